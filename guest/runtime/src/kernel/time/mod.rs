//! The clocks that a program can name, and sleeping by them. Times are nanoseconds in a `u64`.

pub mod timer;
pub mod usage;

use linux_raw_sys::general::{CLOCK_PROCESS_CPUTIME_ID, CLOCK_THREAD_CPUTIME_ID};

use super::{Context, Kernel};
use crate::platform::clock::{self, WallClock};
use crate::platform::host::Pid;
use crate::platform::{Errno, Result};
use crate::sched::{self, ThreadKey};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    Wall(WallClock),
    /// The task's processor time.
    Process,
    /// A thread's processor time. It reads zero once the thread has exited.
    Thread(ThreadKey),
}

impl Clock {
    pub const MONOTONIC: Self = Self::Wall(WallClock::Monotonic);

    /// The clock that a `clockid_t` names, or `EINVAL`.
    pub fn from_id(kernel: &Kernel, id: i32) -> Result<Self> {
        // A negative id holds the complement of a pid or a tid, and below that its kind.
        let (owner, kind) = (Pid(!(id >> 3)), id & 7);
        match id.cast_unsigned() {
            CLOCK_PROCESS_CPUTIME_ID => Some(Self::Process),
            CLOCK_THREAD_CPUTIME_ID => Some(Self::Thread(kernel.scheduler.current())),
            _ if id >= 0 => WallClock::from_id(id).map(Self::Wall),
            _ if kind < 3 => {
                [Pid::CALLER, kernel.process().pid()].contains(&owner).then_some(Self::Process)
            }
            _ if kind & 3 == 3 => None,
            _ => kernel.find_thread(owner).map(Self::Thread),
        }
        .ok_or(Errno::EINVAL)
    }

    pub fn read(self, kernel: &Kernel) -> u64 {
        match self {
            Self::Wall(clock) => clock.read(),
            Self::Process => usage::process_time(kernel),
            Self::Thread(thread) => usage::thread_time(kernel, thread),
        }
    }
}

/// Sleeps until `clock` shows `end`. Fails with `EINTR` for a signal.
pub fn sleep(cx: &mut Context, clock: Clock, end: u64) -> Result {
    loop {
        let left = end.saturating_sub(clock.read(cx));
        if left == 0 {
            // Programs sleep for no time in order to let others run.
            sched::yield_now(cx);
            return Ok(());
        }
        if sched::sleep_until(cx, clock::after(left), |_| false) == Err(Errno::RESTART) {
            return Err(Errno::EINTR);
        }
        if clock.read(cx) >= end {
            return Ok(());
        }
    }
}
