//! Clocks, sleeping and timers. Times are nanoseconds in a `u64`.

pub mod clock;

use linux_raw_sys::general::{timespec, timeval};
use seif_abi::NEVER;

pub use clock::{epoch, now, realtime};

use crate::errno::{Errno, Result};
use crate::user::Ptr;

pub const SECOND: u64 = 1_000_000_000;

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
