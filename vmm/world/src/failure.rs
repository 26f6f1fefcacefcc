//! Why a call stopped short.

use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::io::Errno;
use seif_abi::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The caller gets this error.
    Error(Error),
    /// A check raised the task before the call had any effect. The call starts again, so that all
    /// of it happens at one label.
    Rose,
    /// This one of the call's paths leads to `/proc` or `/dev`.
    Redirect(u64),
}

pub(crate) type Result<T> = std::result::Result<T, Failure>;

pub(crate) const WOULD_BLOCK: Failure = Failure::Error(Error::WOULD_BLOCK);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Error(Error::errno(errno.raw_os_error()))
    }
}

pub(crate) fn fail<T>(errno: Errno) -> Result<T> {
    Err(errno.into())
}

/// Fails with `errno` unless `holds`.
pub(crate) fn require(holds: bool, errno: Errno) -> Result<()> {
    if holds { Ok(()) } else { fail(errno) }
}

/// A length from a guest, cut to `limit`.
pub(crate) fn at_most(len: u64, limit: usize) -> usize {
    usize::try_from(len).map_or(limit, |len| len.min(limit))
}

/// Locks a mutex. A panic in one task's thread does not spread to the others.
pub(crate) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
