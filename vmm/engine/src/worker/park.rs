//! How a vCPU's thread sleeps. Waking a thread on another core can cost as much as several exits,
//! so one whose waits are brief spins instead.

use std::hint::spin_loop;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use seif_abi::NEVER;
use seif_monitor::Scheduler;

use super::Thread;
use crate::Platform;

/// How many nanoseconds a thread spins before it sleeps, if its last wait was no longer.
const SPIN: u64 = 600_000;
/// A thread moves after so many waits in a row that were brief and ended from its own core.
/// If that does not help, it tries less and less often.
const CROWDED: u32 = 8;

/// What the task's latest waits were like.
#[derive(Default)]
pub(super) struct Sleeps {
    was_brief: bool,
    /// How many brief ones in a row were ended by a thread on its own core.
    crowded: u32,
}

impl<P: Platform> Thread<P> {
    /// Waits until the thread is unparked, or until the deadline.
    pub(super) fn park(&mut self, deadline: u64) {
        self.spin_then_sleep(deadline);
        let is_crowded = self.run.scheduler == Scheduler::RoundRobin
            && self.own.parker.was_unparked_here()
            && self.sleeps.was_brief
            && self.run.has_cores_for(0);
        self.sleeps.crowded = if is_crowded { self.sleeps.crowded.wrapping_add(1) } else { 0 };
        if self.sleeps.crowded >= CROWDED && self.sleeps.crowded.is_power_of_two() {
            self.run.cores.step_aside();
        }
    }

    fn spin_then_sleep(&mut self, deadline: u64) {
        let (run, parker, start) = (&self.run, &self.own.parker, self.run.platform.now());
        let has_core = || run.has_cores_for(run.poller.is_spinning.load(Relaxed).into());
        while self.sleeps.was_brief && has_core() && run.platform.now() < deadline.min(start + SPIN)
        {
            for _ in 0..256 {
                if parker.take() {
                    return;
                }
                spin_loop();
            }
            // The thread that will unpark this one may be waiting for this very core.
            std::thread::yield_now();
        }
        let left = Duration::from_nanos(deadline.saturating_sub(run.platform.now()));
        run.awake.fetch_sub(1, Relaxed);
        let is_unparked = parker.park((deadline != NEVER).then_some(left));
        run.awake.fetch_add(1, Relaxed);
        self.sleeps.was_brief = is_unparked && run.platform.now() - start < SPIN;
    }
}
