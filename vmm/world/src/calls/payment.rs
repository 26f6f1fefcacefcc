//! Paying for what the host keeps on one task's behalf: descriptors, and records in memory.

use rustix::io::Errno;

use super::Caller;
use crate::Resource;
use crate::failure::{Result, require};

/// The price of a handle and of a mapped file, in bytes.
pub(super) const HANDLE: u64 = 512;
pub(super) const LOAN: u64 = 256;
/// Records are charged in steps of this. The first step comes with the task.
const STEP: u64 = 64 << 10;

impl Caller<'_> {
    /// Pays for the host descriptors that the task holds, and for `more`.
    pub fn afford_descriptors(&mut self, more: u64) -> Result<()> {
        let due = (self.own.descriptors + more).saturating_sub(self.own.paid);
        require(due == 0 || self.guard.charge(Resource::Descriptors, due), Errno::MFILE)?;
        self.own.paid += due;
        Ok(())
    }

    /// Pays for the task's records, and for `more` bytes.
    pub fn afford_memory(&mut self, more: u64) -> Result<()> {
        let due = self.memory_price(more).saturating_sub(self.own.paid_memory);
        require(due == 0 || self.guard.charge(Resource::Memory, due), Errno::NOMEM)?;
        self.own.paid_memory += due;
        Ok(())
    }

    /// Gives back what was paid for things that the task does not hold.
    pub fn return_excess(&mut self) {
        let memory = self.memory_price(0);
        for (resource, paid, price) in [
            (Resource::Descriptors, &mut self.own.paid, self.own.descriptors),
            (Resource::Memory, &mut self.own.paid_memory, memory),
        ] {
            if *paid > price {
                self.guard.refund(resource, std::mem::replace(paid, price) - price);
            }
        }
    }

    fn memory_price(&self, more: u64) -> u64 {
        let (handles, loans) = (self.own.handles.len() as u64, self.own.loans.len() as u64);
        let listing = self.own.listing.as_ref().map_or(0, |listing| listing.price);
        (handles * HANDLE + loans * LOAN + listing + more) / STEP * STEP
    }
}
