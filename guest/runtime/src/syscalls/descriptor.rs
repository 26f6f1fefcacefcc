//! Calls on descriptors themselves.

use linux_raw_sys::general::{
    F_ADD_SEALS, F_DUPFD, F_DUPFD_CLOEXEC, F_GET_SEALS, F_GETFD, F_GETFL, F_GETLK, F_GETPIPE_SZ,
    F_NOTIFY, F_OFD_GETLK, F_OFD_SETLK, F_OFD_SETLKW, F_SETFD, F_SETFL, F_SETLK, F_SETLKW,
    F_SETPIPE_SZ, FD_CLOEXEC, LOCK_EX, LOCK_NB, LOCK_SH, LOCK_UN, O_CLOEXEC, O_NONBLOCK,
};
use linux_raw_sys::ioctl::{FIOCLEX, FIONBIO, FIONCLEX};

use super::handler::IntoRegister;
use crate::files::pipe::{Fifo, Pipe};
use crate::files::{HostFile, notify};
use crate::kernel::Context;
use crate::kernel::file::{Fd, IoOptions};
use crate::platform::host::file::{Attribute, FileLock};
use crate::platform::{Errno, Narrow, Result, UserPtr, bits_if, check_flags};

/// The flags that most calls which make a descriptor take.
pub const NEW_DESCRIPTOR_FLAGS: u32 = O_CLOEXEC | O_NONBLOCK;

const CLOSE_RANGE_UNSHARE: u32 = 2;
const CLOSE_RANGE_CLOEXEC: u32 = 4;

pub fn close(cx: &mut Context, fd: Fd) -> Result {
    cx.files_mut().close(fd)
}

pub fn close_range(cx: &mut Context, first: u32, last: u32, flags: u32) -> Result {
    check_flags(flags, CLOSE_RANGE_UNSHARE | CLOSE_RANGE_CLOEXEC)?;
    let count = last.checked_sub(first).ok_or(Errno::EINVAL)? as usize + 1;
    cx.files_mut().close_range(first as usize, count, flags & CLOSE_RANGE_CLOEXEC != 0);
    Ok(())
}

pub fn dup(cx: &mut Context, fd: Fd) -> Result<Fd> {
    let description = cx.files().get_any(fd)?;
    cx.install(description, 0)
}

pub fn dup2(cx: &mut Context, old: Fd, new: Fd) -> Result<Fd> {
    if old == new { cx.files().descriptor(old).map(|_| new) } else { dup3(cx, old, new, 0) }
}

pub fn dup3(cx: &mut Context, old: Fd, new: Fd, flags: u32) -> Result<Fd> {
    if check_flags(flags, O_CLOEXEC).is_err() || old == new {
        return Err(Errno::EINVAL);
    }
    let description = cx.files().get_any(old)?;
    cx.install_at(new, description, flags)
}

pub fn pipe(cx: &mut Context, fds: UserPtr<[Fd; 2]>) -> Result {
    pipe2(cx, fds, 0)
}

pub fn pipe2(cx: &mut Context, fds: UserPtr<[Fd; 2]>, flags: u32) -> Result {
    let pair = Pipe::pair(cx, check_flags(flags, NEW_DESCRIPTOR_FLAGS)?);
    cx.install_pair(pair, flags, |numbers| fds.write(numbers))
}

pub fn fcntl(cx: &mut Context, fd: Fd, command: u32, argument: u64) -> Result<u64> {
    let description = cx.files().get_any(fd)?;
    let record = |command| FileLock::Record(command, UserPtr::new(argument));
    match command {
        F_DUPFD | F_DUPFD_CLOEXEC => {
            let lowest = Some(Fd(argument.i32())).filter(|&fd| cx.is_within_limit(fd));
            let new = cx.free_fd(lowest.ok_or(Errno::EINVAL)?)?;
            let flags = bits_if(command == F_DUPFD_CLOEXEC, O_CLOEXEC);
            cx.install_at(new, description, flags).map(Fd::into_register)
        }
        F_GETFD => Ok(cx.files().descriptor(fd)?.close_on_exec.into()),
        F_SETFD => set_close_on_exec(cx, fd, argument.u32() & FD_CLOEXEC != 0),
        F_GETFL => Ok(description.flags(cx).into()),
        F_SETFL => {
            cx.files().get(fd)?.set_status_flags(cx, argument.u32());
            Ok(0)
        }
        F_GETLK | F_SETLK | F_OFD_GETLK | F_OFD_SETLK => lock(cx, fd, record(command), false),
        F_SETLKW => lock(cx, fd, record(F_SETLK), true),
        F_OFD_SETLKW => lock(cx, fd, record(F_OFD_SETLK), true),
        F_NOTIFY => notify::watch_folder(cx, &description, argument.u32()).map(|()| 0),
        F_GET_SEALS | F_ADD_SEALS => {
            let file = description.downcast().map(HostFile::handle).ok_or(Errno::EINVAL)?;
            if command == F_GET_SEALS {
                return Ok(file.sharing()?.seals.into());
            }
            Ok(file.as_path().set(Attribute::Seals(argument.u32())).map(|()| 0)?)
        }
        F_GETPIPE_SZ | F_SETPIPE_SZ => {
            if let Some(fifo) = description.downcast::<Fifo>() {
                if command == F_SETPIPE_SZ {
                    fifo.handle()?.resize(argument.u32() as usize)?;
                }
                return Ok(fifo.handle()?.status()?.capacity as u64);
            }
            let pipe: &Pipe = description.downcast().ok_or(Errno::EBADF)?;
            if command == F_SETPIPE_SZ {
                pipe.set_capacity(cx, argument.u32() as usize)?;
            }
            Ok(pipe.capacity(cx)? as u64)
        }
        _ => Err(Errno::EINVAL),
    }
}

pub fn flock(cx: &mut Context, fd: Fd, operation: u32) -> Result<u64> {
    match operation & !LOCK_NB {
        kind @ (LOCK_SH | LOCK_EX | LOCK_UN) => {
            lock(cx, fd, FileLock::Whole(kind), operation & LOCK_NB == 0)
        }
        _ => Err(Errno::EINVAL),
    }
}

pub fn ioctl(cx: &mut Context, fd: Fd, request: u32, argument: UserPtr) -> Result<u64> {
    let description = cx.files().get(fd)?;
    match request {
        FIOCLEX | FIONCLEX => set_close_on_exec(cx, fd, request == FIOCLEX),
        FIONBIO => {
            let nonblocking = bits_if(argument.cast::<i32>().read()? != 0, O_NONBLOCK);
            description.set_status_flags(cx, description.flags(cx) & !O_NONBLOCK | nonblocking);
            Ok(0)
        }
        _ => description.file.ioctl(cx, request, argument),
    }
}

fn set_close_on_exec(cx: &mut Context, fd: Fd, close_on_exec: bool) -> Result<u64> {
    cx.files_mut().descriptor_mut(fd)?.close_on_exec = close_on_exec;
    Ok(0)
}

fn lock(cx: &mut Context, fd: Fd, lock: FileLock, waits: bool) -> Result<u64> {
    let options = if waits { IoOptions::BLOCKING } else { IoOptions::NONBLOCKING };
    cx.files().get(fd)?.file.lock(cx, lock, options).map(|()| 0)
}
