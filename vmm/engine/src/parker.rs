//! Putting one thread to sleep, and waking it.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::time::{Duration, Instant};

use rustix::thread::futex::{self, Flags};

const EMPTY: u32 = 0;
const NOTIFIED: u32 = 1;
const PARKED: u32 = 2;
/// They take about as long as an exit under PVM.
const SPINS: u32 = 2048;

/// Any thread may unpark it, and one parks. An unpark that comes early is kept.
#[derive(Default)]
pub(crate) struct Parker {
    state: AtomicU32,
    /// The core that it was last unparked from.
    core: AtomicUsize,
}

impl Parker {
    pub fn unpark(&self) {
        self.core.store(rustix::thread::sched_getcpu(), Relaxed);
        if self.state.swap(NOTIFIED, AcqRel) == PARKED {
            // It fails only for a bad address.
            let _ = futex::wake(&self.state, Flags::PRIVATE, 1);
        }
    }

    /// Whether it was last unparked from the core that this thread is on.
    pub fn was_unparked_here(&self) -> bool {
        self.core.load(Relaxed) == rustix::thread::sched_getcpu()
    }

    pub fn is_unparked(&self) -> bool {
        self.state.load(Relaxed) == NOTIFIED
    }

    /// Whether it has been unparked since this last said so.
    pub fn take(&self) -> bool {
        self.is_unparked() && self.state.swap(EMPTY, AcqRel) == NOTIFIED
    }

    /// Waits for an unpark that should come within about an exit's time.
    pub fn spin_then_park(&self) {
        for _ in 0..SPINS {
            if self.take() {
                return;
            }
            std::hint::spin_loop();
        }
        self.park(None);
    }

    /// Sleeps until it is unparked, or returns false after `timeout`.
    pub fn park(&self, timeout: Option<Duration>) -> bool {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        while self.state.compare_exchange(EMPTY, PARKED, AcqRel, Acquire) != Err(NOTIFIED) {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if left.is_some_and(|left| left.is_zero()) {
                break;
            }
            let timeout = left.and_then(|left| left.try_into().ok());
            // Whatever ended the wait, the loop looks again.
            let _ = futex::wait(&self.state, Flags::PRIVATE, PARKED, timeout.as_ref());
        }
        self.state.swap(EMPTY, AcqRel) == NOTIFIED
    }
}
