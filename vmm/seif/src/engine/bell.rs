//! Waking one thread.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::time::Instant;

use rustix::thread::futex::{self, Flags};

const QUIET: u32 = 0;
const RUNG: u32 = 1;
const SLEEPING: u32 = 2;

/// Any thread may ring it, and one waits for it. A ring that comes early is kept.
#[derive(Default)]
pub(super) struct Bell(AtomicU32);

impl Bell {
    pub fn ring(&self) {
        if self.0.swap(RUNG, AcqRel) == SLEEPING {
            // It fails only for a bad address.
            let _ = futex::wake(&self.0, Flags::PRIVATE, 1);
        }
    }

    /// Whether it has rung since this last said so.
    pub fn take(&self) -> bool {
        self.0.load(Relaxed) == RUNG && self.0.swap(QUIET, AcqRel) == RUNG
    }

    /// Sleeps until it rings, or returns false at the deadline.
    pub fn sleep(&self, deadline: Option<Instant>) -> bool {
        while self.0.compare_exchange(QUIET, SLEEPING, AcqRel, Acquire) != Err(RUNG) {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if left.is_some_and(|left| left.is_zero()) {
                break;
            }
            let timeout = left.and_then(|left| left.try_into().ok());
            // Whatever ended the wait, the loop looks again.
            let _ = futex::wait(&self.0, Flags::PRIVATE, SLEEPING, timeout.as_ref());
        }
        self.0.swap(QUIET, AcqRel) == RUNG
    }
}
