//! Calls on descriptors themselves.

use linux_raw_sys::general::{
    F_DUPFD, F_DUPFD_CLOEXEC, F_GETFD, F_GETFL, F_GETLK, F_GETPIPE_SZ, F_OFD_GETLK, F_OFD_SETLK,
    F_OFD_SETLKW, F_SETFD, F_SETFL, F_SETLK, F_SETLKW, F_SETPIPE_SZ, FD_CLOEXEC, O_CLOEXEC,
    O_NONBLOCK, POSIX_FADV_NOREUSE,
};
use linux_raw_sys::ioctl::{FIOCLEX, FIONBIO, FIONCLEX};
use seif_abi::file;

use super::open::STATUS_FLAGS;
use super::transfer::{readable, unsigned};
use super::{HostFile, context, get, get_any, install, lock, only};
use crate::errno::{Errno, Result};
use crate::host;
use crate::io::pipe::Pipe;
use crate::num::Narrow;
use crate::user::Ptr;

const CLOSE_RANGE_UNSHARE: u32 = 2;
const CLOSE_RANGE_CLOEXEC: u32 = 4;

pub fn close(fd: u32) -> Result {
    let slot = context::with(|context| context.slots.get_mut(fd as usize)?.take());
    slot.map(drop).ok_or(Errno::EBADF)
}

pub fn close_range(first: u32, last: u32, flags: u32) -> Result {
    only(flags, CLOSE_RANGE_UNSHARE | CLOSE_RANGE_CLOEXEC)?;
    let count = last.checked_sub(first).ok_or(Errno::EINVAL)? as usize + 1;
    context::with(|context| {
        for slot in context.slots.iter_mut().skip(first as usize).take(count) {
            match slot {
                Some(slot) if flags & CLOSE_RANGE_CLOEXEC != 0 => slot.close_on_exec = true,
                _ => *slot = None,
            }
        }
    });
    Ok(())
}

pub fn dup(fd: i32) -> Result<usize> {
    install(get_any(fd)?, 0)
}

pub fn dup2(old: i32, new: i32) -> Result<i32> {
    if old == new { get_any(old).map(|_| new) } else { dup3(old, new, 0) }
}

pub fn dup3(old: i32, new: i32, flags: u32) -> Result<i32> {
    if only(flags, O_CLOEXEC).is_err() || old == new {
        return Err(Errno::EINVAL);
    }
    let index =
        usize::try_from(new).ok().filter(|&fd| fd < context::limit()).ok_or(Errno::EBADF)?;
    let description = get_any(old)?;
    context::with(|context| context.put(index, description, flags != 0));
    Ok(new)
}

pub fn fcntl(fd: i32, command: u32, argument: u64) -> Result<u64> {
    let description = get_any(fd)?;
    match command {
        F_DUPFD | F_DUPFD_CLOEXEC => context::with(|context| {
            let lowest = Some(argument.u32() as usize).filter(|&fd| fd < context::limit());
            let new = context.vacancy(lowest.ok_or(Errno::EINVAL)?)?;
            context.put(new, description, command == F_DUPFD_CLOEXEC);
            Ok(new as u64)
        }),
        F_GETFD => context::with(|context| Ok(context.slot(fd)?.close_on_exec.into())),
        F_SETFD => set_close_on_exec(fd, argument.u32() & FD_CLOEXEC != 0),
        F_GETFL => Ok(description.flags.get().into()),
        F_SETFL => {
            get(fd)?.flags.update(|old| old & !STATUS_FLAGS | argument.u32() & STATUS_FLAGS);
            Ok(0)
        }
        F_GETLK | F_SETLK | F_SETLKW | F_OFD_GETLK | F_OFD_SETLK | F_OFD_SETLKW => {
            lock::record(fd, command, argument).map(|()| 0)
        }
        F_GETPIPE_SZ | F_SETPIPE_SZ => {
            let Pipe(end) = description.get().ok_or(Errno::EBADF)?;
            if command == F_SETPIPE_SZ {
                end.resize(argument.u32() as usize)?;
            }
            Ok(end.status()?.capacity as u64)
        }
        _ => Err(Errno::EINVAL),
    }
}

fn set_close_on_exec(fd: i32, wanted: bool) -> Result<u64> {
    context::with(|context| context.slot(fd).map(|slot| slot.close_on_exec = wanted)).map(|()| 0)
}

pub fn ioctl(fd: i32, request: u32, argument: Ptr) -> Result<u64> {
    let description = get(fd)?;
    match request {
        FIOCLEX | FIONCLEX => set_close_on_exec(fd, request == FIOCLEX),
        FIONBIO => {
            let flag = if argument.cast::<i32>().read()? == 0 { 0 } else { O_NONBLOCK };
            description.flags.update(|old| old & !O_NONBLOCK | flag);
            Ok(0)
        }
        _ => description.file.control(request, argument),
    }
}

pub fn fsync(fd: i32) -> Result {
    let handle = get(fd)?.get().map(HostFile::handle).ok_or(Errno::EINVAL)?;
    host::call(file::SYNC, [handle]).map(drop)
}

/// Syncs the files that the process has open for writing: it can name no others to the host.
pub fn sync() -> Result {
    context::with(|context| {
        let written = context.open().filter(|(_, slot)| slot.description.writable());
        for file in written.filter_map(|(_, slot)| slot.description.get::<HostFile>()) {
            let _ = host::call(file::SYNC, [file.handle()]);
        }
    });
    Ok(())
}

pub fn syncfs(fd: i32) -> Result {
    get(fd).and_then(|_| sync())
}

/// Advice changes nothing: reading ahead follows what the program does.
pub fn fadvise(fd: i32, _offset: i64, len: i64, advice: u32) -> Result {
    if !get(fd)?.file.seekable() {
        return Err(Errno::ESPIPE);
    }
    if advice > POSIX_FADV_NOREUSE { Err(Errno::EINVAL) } else { unsigned(len).map(drop) }
}

pub fn readahead(fd: i32) -> Result {
    if readable(fd)?.file.seekable() { Ok(()) } else { Err(Errno::EINVAL) }
}
