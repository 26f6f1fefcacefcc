//! Paying for what the host keeps on one task's behalf: descriptors, and records in memory.

use rustix::io::Errno;

use super::Caller;
use super::futex::WAITER;
use crate::failure::{Result, require};

/// The price of a handle, in bytes.
pub(super) const HANDLE: u64 = 1024;
/// Records are charged in steps of this. The first step comes with the task.
const STEP: u64 = 64 << 10;

impl Caller<'_> {
    /// Pays for the host descriptors that the task holds, and for `more`.
    pub fn afford_descriptors(&mut self, more: u64) -> Result<()> {
        require(self.own.paid_descriptors.resize(self.own.descriptors + more).is_ok(), Errno::MFILE)
    }

    /// Pays for the task's records, and for `more` bytes.
    pub fn afford_memory(&mut self, more: u64) -> Result<()> {
        let listing = self.own.listing.as_ref().map_or(0, |listing| listing.price);
        let records =
            self.own.handles.len() as u64 * HANDLE + self.own.futexes.len() as u64 * WAITER;
        let price = (records + listing + more) / STEP * STEP;
        require(self.own.paid_memory.resize(price).is_ok(), Errno::NOMEM)
    }

    /// Gives back what was paid for things that the task does not hold.
    pub fn return_excess(&mut self) {
        // They fail only for a task that could not pay for what it inherited, and has ended.
        let _ = (self.afford_descriptors(0), self.afford_memory(0));
    }
}
