//! Descriptors that name processes.

use alloc::vec::Vec;
use core::cell::Cell;

use linux_raw_sys::general::{O_CLOEXEC, O_NONBLOCK, POLLHUP};
use seif_abi::process::{IDENTITY, PEEK, WAIT};
use seif_abi::{Call, Error};

use crate::errno::{Errno, Result};
use crate::fs::{self, File, Readiness};
use crate::io::{self, READABLE};
use crate::num::word;
use crate::signal::{Info, send};
use crate::user::Ptr;
use crate::{host, time};

/// How often to look for the end of a process that is not a child, in nanoseconds. The host does
/// not announce it.
const INTERVAL: u64 = 10_000_000;

struct Pidfd(Cell<i32>);

fn exists(pid: i32) -> Result {
    super::call(IDENTITY, [word(pid)]).map(drop)
}

impl File for Pidfd {
    fn readiness(&self) -> Readiness {
        let pid = self.0.get();
        if pid == 0 || pid == super::pid() {
            return Readiness::Now(0);
        }
        match host::request(&Call::new(WAIT, [word(pid)]).with(PEEK)).result() {
            Ok(_) => Readiness::Now(READABLE),
            Err(Error::WOULD_BLOCK) => Readiness::Now(0),
            Err(_) if exists(pid).is_err() => Readiness::Now(READABLE | POLLHUP),
            // This time moves on before it is reached.
            Err(_) => Readiness::From((time::now() / INTERVAL + 2) * INTERVAL),
        }
    }

    fn path(&self) -> Result<Vec<u8>> {
        Ok(b"anon_inode:[pidfd]".into())
    }
}

/// The process that a descriptor names.
pub(super) fn pid_of(fd: i32) -> Result<i32> {
    let pid = fs::get(fd)?.get().map(|Pidfd(pid)| pid.get());
    pid.filter(|&pid| pid != 0).ok_or(Errno::EBADF)
}

/// Runs `start`, which returns as `fork` does, and gives the parent a descriptor for the child.
pub(super) fn for_child(number: Ptr<u32>, start: impl FnOnce() -> Result<i32>) -> Result<i32> {
    let fd = io::install(Pidfd(Cell::new(0)), O_CLOEXEC)?;
    let fd = u32::try_from(fd).map_err(|_| Errno::EMFILE)?;
    let description = fs::get(fd.cast_signed())?;
    let result = number.write(fd).and_then(|()| start());
    match (result, description.get()) {
        (Ok(child @ 1..), Some(Pidfd(pid))) => pid.set(child),
        _ => drop(fs::control::close(fd)),
    }
    result
}

pub fn open(pid: i32, flags: u32) -> Result<usize> {
    if fs::only(flags, O_NONBLOCK).is_err() || pid <= 0 {
        return Err(Errno::EINVAL);
    }
    exists(pid)?;
    io::install(Pidfd(Cell::new(pid)), flags | O_CLOEXEC)
}

pub fn send_signal(fd: i32, signal: u32, info: Ptr<Info>, flags: u32) -> Result {
    fs::only(flags, 0)?;
    let pid = pid_of(fd)?;
    if info.is_null() { send::kill(pid, signal) } else { send::rt_sigqueueinfo(pid, signal, info) }
}
