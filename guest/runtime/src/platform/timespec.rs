//! Linux's two forms of a time. Everywhere else, a time is nanoseconds in a `u64`.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Errno, Result};

/// A second, in nanoseconds.
pub const SECOND: u64 = 1_000_000_000;

/// Linux's `struct timespec`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Timespec {
    pub seconds: i64,
    pub nanoseconds: i64,
}

/// Linux's `struct timeval`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Timeval {
    pub seconds: i64,
    pub microseconds: i64,
}

impl Timespec {
    pub fn from_nanos(time: u64) -> Self {
        Self { seconds: (time / SECOND).cast_signed(), nanoseconds: (time % SECOND).cast_signed() }
    }

    /// Fails with `EINVAL` if the time is negative or not normalised, and saturates.
    pub fn to_nanos(self) -> Result<u64> {
        match (u64::try_from(self.seconds), u64::try_from(self.nanoseconds)) {
            (Ok(seconds), Ok(rest @ ..SECOND)) => {
                Ok(seconds.saturating_mul(SECOND).saturating_add(rest))
            }
            _ => Err(Errno::EINVAL),
        }
    }
}

impl Timeval {
    pub fn from_nanos(time: u64) -> Self {
        let Timespec { seconds, nanoseconds } = Timespec::from_nanos(time);
        Self { seconds, microseconds: nanoseconds / 1000 }
    }

    /// As [`Timespec::to_nanos`].
    pub fn to_nanos(self) -> Result<u64> {
        Timespec::from(self).to_nanos()
    }
}

impl From<Timeval> for Timespec {
    fn from(Timeval { seconds, microseconds }: Timeval) -> Self {
        Self { seconds, nanoseconds: microseconds.saturating_mul(1000) }
    }
}
