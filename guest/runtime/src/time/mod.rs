//! Clocks, sleeping and timers. Times are nanoseconds in a `u64`.

pub mod calls;
pub mod clock;
pub mod cpu;
pub mod timer;
pub mod vdso;

use linux_raw_sys::general::*;
use seif_abi::NEVER;

pub use clock::{epoch, now, realtime};

use crate::errno::{Errno, Result};
use crate::user::Ptr;
use crate::{process, thread};

pub const SECOND: u64 = 1_000_000_000;

/// A clock that a program can name. No task is ever suspended or has its time set, so Linux's
/// many clocks of the wall come down to two.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    Real,
    Monotonic,
    /// The task's processor time.
    Process,
    /// That of the thread with this id.
    Thread(i32),
}

impl Clock {
    fn of_wall(id: i32) -> Option<Self> {
        match id.cast_unsigned() {
            CLOCK_REALTIME | CLOCK_REALTIME_COARSE | CLOCK_TAI => Some(Self::Real),
            CLOCK_MONOTONIC | CLOCK_MONOTONIC_COARSE | CLOCK_MONOTONIC_RAW | CLOCK_BOOTTIME => {
                Some(Self::Monotonic)
            }
            _ => None,
        }
    }

    pub fn from_id(id: i32) -> Result<Self> {
        // A negative id holds the complement of a pid or a tid, and below that its kind.
        let (owner, kind) = (!(id >> 3), id & 7);
        let is_owner = |other: i32| owner == 0 || owner == other;
        match id.cast_unsigned() {
            CLOCK_PROCESS_CPUTIME_ID => Some(Self::Process),
            CLOCK_THREAD_CPUTIME_ID => Some(Self::Thread(thread::tid())),
            _ if id >= 0 => Self::of_wall(id),
            _ if kind < 3 => is_owner(process::pid()).then_some(Self::Process),
            _ if kind & 3 == 3 => None,
            _ => [thread::tid()]
                .into_iter()
                .chain(thread::tids())
                .find(|&tid| is_owner(tid))
                .map(Self::Thread),
        }
        .ok_or(Errno::EINVAL)
    }

    pub fn read(self) -> u64 {
        match self {
            Self::Real => realtime(),
            Self::Monotonic => now(),
            Self::Process => cpu::process(),
            Self::Thread(tid) => thread::find(tid).map_or(0, |thread| cpu::of(&thread)),
        }
    }

    /// The deadline at which this clock will show `time`, at the earliest.
    pub fn to_deadline(self, time: u64) -> u64 {
        match self {
            Self::Real if time != NEVER => time.saturating_sub(epoch()),
            Self::Real | Self::Monotonic => time,
            _ => after(time.saturating_sub(self.read())),
        }
    }
}

/// The deadline `duration` from now.
pub fn after(duration: u64) -> u64 {
    now().saturating_add(duration)
}

/// The deadline for a relative timeout; a null one never comes.
pub fn deadline(timeout: Ptr<timespec>) -> Result<u64> {
    timeout.read_optional()?.map_or(Ok(NEVER), |timeout| from_timespec(timeout).map(after))
}

/// Fails with `EINVAL` if the time is negative or not normalised, and saturates.
pub fn from_timespec(time: timespec) -> Result<u64> {
    match (u64::try_from(time.tv_sec), u64::try_from(time.tv_nsec)) {
        (Ok(seconds), Ok(rest @ ..SECOND)) => {
            Ok(seconds.saturating_mul(SECOND).saturating_add(rest))
        }
        _ => Err(Errno::EINVAL),
    }
}

pub fn from_timeval(time: timeval) -> Result<u64> {
    from_timespec(timespec { tv_sec: time.tv_sec, tv_nsec: time.tv_usec.saturating_mul(1000) })
}

pub fn to_timespec(time: u64) -> timespec {
    timespec { tv_sec: (time / SECOND).cast_signed(), tv_nsec: (time % SECOND).cast_signed() }
}

pub fn to_timeval(time: u64) -> timeval {
    let timespec { tv_sec, tv_nsec } = to_timespec(time);
    timeval { tv_sec, tv_usec: tv_nsec / 1000 }
}
