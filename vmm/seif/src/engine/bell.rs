//! Waking one thread.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::time::Instant;

use rustix::thread::futex::{self, Flags};

const QUIET: u32 = 0;
const RUNG: u32 = 1;
const SLEEPING: u32 = 2;

/// Any thread may ring it, and one waits for it. A ring that comes early is kept.
#[derive(Default)]
pub(super) struct Bell {
    state: AtomicU32,
    /// The core that it was last rung from.
    core: AtomicUsize,
}

impl Bell {
    pub fn ring(&self) {
        self.core.store(rustix::thread::sched_getcpu(), Relaxed);
        if self.state.swap(RUNG, AcqRel) == SLEEPING {
            // It fails only for a bad address.
            let _ = futex::wake(&self.state, Flags::PRIVATE, 1);
        }
    }

    /// Whether it was last rung from the core that this thread is on.
    pub fn was_rung_here(&self) -> bool {
        self.core.load(Relaxed) == rustix::thread::sched_getcpu()
    }

    /// Whether it has rung since this last said so.
    pub fn take(&self) -> bool {
        self.state.load(Relaxed) == RUNG && self.state.swap(QUIET, AcqRel) == RUNG
    }

    /// Sleeps until it rings, or returns false at the deadline.
    pub fn sleep(&self, deadline: Option<Instant>) -> bool {
        while self.state.compare_exchange(QUIET, SLEEPING, AcqRel, Acquire) != Err(RUNG) {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if left.is_some_and(|left| left.is_zero()) {
                break;
            }
            let timeout = left.and_then(|left| left.try_into().ok());
            // Whatever ended the wait, the loop looks again.
            let _ = futex::wait(&self.state, Flags::PRIVATE, SLEEPING, timeout.as_ref());
        }
        self.state.swap(QUIET, AcqRel) == RUNG
    }
}
