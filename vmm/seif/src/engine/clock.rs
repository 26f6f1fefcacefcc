//! A run's real time, in the nanoseconds that guests count in.

use std::time::{Duration, Instant, SystemTime};

use rustix::time::{ClockId, clock_gettime};
use seif_abi::NEVER;

/// When a run starts under `lockstep`: the beginning of 2026.
pub(super) const LOGICAL_EPOCH: Duration = Duration::from_secs(1_767_225_600);

pub(super) struct Clock {
    start: Instant,
    /// The time of day when the guests' monotonic clocks are at zero.
    pub epoch: Duration,
}

impl Clock {
    pub fn new(is_logical: bool) -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { start: Instant::now(), epoch: if is_logical { LOGICAL_EPOCH } else { now } }
    }

    pub fn now(&self) -> u64 {
        nanoseconds(self.start.elapsed())
    }
}

pub(super) fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(NEVER)
}

/// The moment when a clock that shows `now` reaches `deadline`, if it ever does.
pub(super) fn instant(deadline: u64, now: u64) -> Option<Instant> {
    let left = Duration::from_nanos(deadline.saturating_sub(now));
    Instant::now().checked_add(left).filter(|_| deadline != NEVER)
}

/// The CPU time of the calling thread, in its guests and outside them.
pub(super) fn thread_cpu() -> u64 {
    clock_gettime(ClockId::ThreadCPUTime).try_into().map_or(0, nanoseconds)
}
