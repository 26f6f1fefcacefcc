//! Descriptors that name processes.

use alloc::vec::Vec;

use linux_raw_sys::general::{O_CLOEXEC, POLLHUP};
use seif_abi::Error;
use seif_abi::process::PEEK;

use super::exported;
use crate::kernel::Context;
use crate::kernel::file::poll::{READABLE, Readiness};
use crate::kernel::file::{Description, Export, Fd, File, Import};
use crate::platform::host::{self, Pid};
use crate::platform::{Errno, LockCell, Narrow, Result, clock};

/// How often to look for the end of a process that is not a child, in nanoseconds. The host does
/// not announce it.
const INTERVAL: u64 = 10_000_000;

pub(super) struct PidFd {
    /// `None` while the child that it is for is being made.
    pid: LockCell<Option<Pid>>,
}

impl PidFd {
    pub fn import(input: &mut Import<'_>) -> Option<Self> {
        Some(Self { pid: LockCell::new(Some(Pid(input.word()?.i32())).filter(|pid| pid.0 > 0)) })
    }
}

impl File for PidFd {
    fn readiness(&self, cx: &mut Context) -> Readiness {
        let Some(pid) = self.pid.get(cx).filter(|&pid| pid != cx.process().pid()) else {
            return Readiness::Now(0);
        };
        match host::process::wait(pid, PEEK).send().result() {
            Ok(_) => Readiness::Now(READABLE),
            Err(Error::WOULD_BLOCK) => Readiness::Now(0),
            Err(_) if host::process::identity(pid).is_err() => Readiness::Now(READABLE | POLLHUP),
            Err(_) => Readiness::Later((clock::now() / INTERVAL + 1) * INTERVAL),
        }
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(b"anon_inode:[pidfd]".into())
    }

    fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        out.word(exported::PID_FD);
        out.word(self.pid.get(cx).map_or(0, u64::from));
        Ok(())
    }
}

/// As `pidfd_open`.
pub fn open(cx: &mut Context, pid: Pid, flags: u32) -> Result<Fd> {
    host::process::identity(pid)?;
    cx.install(Description::anonymous(PidFd { pid: LockCell::new(Some(pid)) }, flags), O_CLOEXEC)
}

/// The process that a descriptor names.
pub fn pid_of(cx: &Context, fd: Fd) -> Result<Pid> {
    cx.files().get(fd)?.downcast().and_then(|it: &PidFd| it.pid.get(cx)).ok_or(Errno::EBADF)
}

/// Gives the parent a descriptor for a new child. `make_child` is told its number, and returns as
/// `fork` does.
pub fn for_child(
    cx: &mut Context,
    make_child: impl FnOnce(&mut Context, Fd) -> Result<Pid>,
) -> Result<Pid> {
    let description = Description::anonymous(PidFd { pid: LockCell::new(None) }, 0);
    let fd = cx.install(description.clone(), O_CLOEXEC)?;
    let result = make_child(cx, fd);
    match (result, description.downcast()) {
        (Ok(child @ Pid(1..)), Some(PidFd { pid })) => pid.set(cx, Some(child)),
        // Another thread may have closed it already.
        _ => drop(cx.files_mut().close(fd)),
    }
    result
}
