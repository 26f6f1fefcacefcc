//! Blocking signals, and waiting for them.

use linux_raw_sys::general::{SIG_BLOCK, SIG_SETMASK, SIG_UNBLOCK, timespec};
use seif_abi::NEVER;

use super::{FIXED, Info, pending, reassign, take};
use crate::errno::{Errno, Result};
use crate::user::Ptr;
use crate::{thread, time};

pub(super) fn check_size(size: usize) -> Result {
    if size == size_of::<u64>() { Ok(()) } else { Err(Errno::EINVAL) }
}

/// Sets the running thread's mask, and returns the old one.
pub(super) fn replace(mask: u64) -> u64 {
    let old = thread::current().signals.mask.replace(mask & !FIXED);
    if pending() != 0 {
        thread::attention();
        reassign();
    }
    old
}

pub fn rt_sigprocmask(how: u32, set: Ptr<u64>, old: Ptr<u64>, size: usize) -> Result {
    check_size(size)?;
    let previous = thread::current().signals.mask.get();
    if let Some(set) = set.read_optional()? {
        replace(match how {
            SIG_BLOCK => previous | set,
            SIG_UNBLOCK => previous & !set,
            SIG_SETMASK => set,
            _ => return Err(Errno::EINVAL),
        });
    }
    old.write_optional(previous)
}

pub fn rt_sigpending(set: Ptr, size: usize) -> Result {
    let blocked = pending() & thread::current().signals.mask.get();
    set.write_slice(blocked.to_le_bytes().get(..size).ok_or(Errno::EINVAL)?)
}

/// Runs `wait` under the mask at `mask`, if that is not null, as `ppoll` does.
pub fn with_mask<T>(mask: Ptr<u64>, size: usize, wait: impl FnOnce() -> Result<T>) -> Result<T> {
    if mask.is_null() {
        return wait();
    }
    check_size(size)?;
    let old = replace(mask.read()?);
    let result = wait();
    if matches!(result, Err(Errno::EINTR | Errno::RESTART)) {
        thread::current().signals.suspended_mask.set(Some(old));
        thread::attention();
    } else {
        replace(old);
    }
    result
}

pub fn pause() -> Result {
    thread::sleep_until(NEVER, || false).map_err(Errno::never_restart)
}

pub fn rt_sigsuspend(mask: Ptr<u64>, size: usize) -> Result {
    if mask.is_null() { Err(Errno::EFAULT) } else { with_mask(mask, size, pause) }
}

pub fn rt_sigtimedwait(
    set: Ptr<u64>,
    out: Ptr<Info>,
    timeout: Ptr<timespec>,
    size: usize,
) -> Result<u32> {
    check_size(size)?;
    let set = set.read()? & !FIXED;
    match thread::block_until(time::deadline(timeout)?, || take(set).ok_or(Errno::EAGAIN)) {
        Ok(info) => out.write_optional(info).map(|()| info.signal),
        Err(Errno::ETIMEDOUT) => Err(Errno::EAGAIN),
        Err(errno) => Err(errno.never_restart()),
    }
}
