//! Changing the attributes of files.

use linux_raw_sys::general::{AT_EMPTY_PATH, AT_SYMLINK_NOFOLLOW, UTIME_NOW, UTIME_OMIT};

use super::io::unsigned;
use super::path::lookup;
use crate::files::path::Lookup;
use crate::files::socket::Socket;
use crate::kernel::Context;
use crate::kernel::file::Fd;
use crate::platform::host::file::Attribute;
use crate::platform::{Errno, Result, Timespec, Timeval, UserPtr, check_flags};

const FLAGS: u32 = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH;

fn set_at(cx: &mut Context, folder: Fd, path: UserPtr, flags: u32, attribute: Attribute) -> Result {
    lookup(cx, folder, path, check_flags(flags, FLAGS)?)?.set(cx, attribute)
}

fn set_open(cx: &mut Context, fd: Fd, attribute: Attribute) -> Result {
    Lookup::of(cx.files().get(fd)?).set(cx, attribute)
}

pub fn chmod(cx: &mut Context, path: UserPtr, mode: u32) -> Result {
    fchmodat(cx, Fd::CWD, path, mode)
}

pub fn fchmod(cx: &mut Context, fd: Fd, mode: u32) -> Result {
    match cx.files().get(fd)?.downcast::<Socket>() {
        Some(socket) => socket.set_mode(cx, mode & 0o777),
        None => set_open(cx, fd, Attribute::Mode(mode & 0o7777))?,
    }
    Ok(())
}

pub fn fchmodat(cx: &mut Context, folder: Fd, path: UserPtr, mode: u32) -> Result {
    fchmodat2(cx, folder, path, mode, 0)
}

pub fn fchmodat2(cx: &mut Context, folder: Fd, path: UserPtr, mode: u32, flags: u32) -> Result {
    set_at(cx, folder, path, flags, Attribute::Mode(mode & 0o7777))
}

pub fn chown(cx: &mut Context, path: UserPtr, uid: u32, gid: u32) -> Result {
    fchownat(cx, Fd::CWD, path, uid, gid, 0)
}

pub fn lchown(cx: &mut Context, path: UserPtr, uid: u32, gid: u32) -> Result {
    fchownat(cx, Fd::CWD, path, uid, gid, AT_SYMLINK_NOFOLLOW)
}

pub fn fchown(cx: &mut Context, fd: Fd, uid: u32, gid: u32) -> Result {
    set_open(cx, fd, Attribute::Owner { uid, gid })
}

pub fn fchownat(
    cx: &mut Context,
    folder: Fd,
    path: UserPtr,
    uid: u32,
    gid: u32,
    flags: u32,
) -> Result {
    set_at(cx, folder, path, flags, Attribute::Owner { uid, gid })
}

pub fn truncate(cx: &mut Context, path: UserPtr, size: i64) -> Result {
    set_at(cx, Fd::CWD, path, 0, Attribute::Size(unsigned(size)?))
}

pub fn ftruncate(cx: &mut Context, fd: Fd, size: i64) -> Result {
    let (size, description) = (Attribute::Size(unsigned(size)?), cx.files().get(fd)?);
    if description.is_writable() { description.file.resize(cx, size) } else { Err(Errno::EINVAL) }
}

pub fn fallocate(cx: &mut Context, fd: Fd, flags: u32, offset: i64, len: i64) -> Result {
    let description = cx.files().get(fd)?;
    let (offset, len) = (unsigned(offset)?, unsigned(len.saturating_sub(1))? + 1);
    if !description.is_writable() {
        return Err(Errno::EBADF);
    }
    if !description.file.is_seekable(cx) {
        return Err(Errno::ESPIPE);
    }
    description.file.resize(cx, Attribute::Allocated { flags, offset, len })
}

pub fn utime(cx: &mut Context, path: UserPtr, times: UserPtr<[i64; 2]>) -> Result {
    let whole = |seconds| Timespec { seconds, nanoseconds: 0 };
    set_times(cx, Fd::CWD, path, times.read_optional()?.map(|times| times.map(whole)), 0)
}

pub fn utimes(cx: &mut Context, path: UserPtr, times: UserPtr<[Timeval; 2]>) -> Result {
    futimesat(cx, Fd::CWD, path, times)
}

pub fn futimesat(
    cx: &mut Context,
    folder: Fd,
    path: UserPtr,
    times: UserPtr<[Timeval; 2]>,
) -> Result {
    set_times(cx, folder, path, times.read_optional()?.map(|times| times.map(Timespec::from)), 0)
}

pub fn utimensat(
    cx: &mut Context,
    folder: Fd,
    path: UserPtr,
    times: UserPtr<[Timespec; 2]>,
    flags: u32,
) -> Result {
    set_times(cx, folder, path, times.read_optional()?, check_flags(flags, FLAGS)?)
}

fn set_times(
    cx: &mut Context,
    folder: Fd,
    path: UserPtr,
    times: Option<[Timespec; 2]>,
    flags: u32,
) -> Result {
    let times = times.unwrap_or([Timespec { seconds: 0, nanoseconds: UTIME_NOW.into() }; 2]);
    let is_valid = |it: &Timespec| {
        matches!(u32::try_from(it.nanoseconds), Ok(..1_000_000_000 | UTIME_NOW | UTIME_OMIT))
    };
    if !times.iter().all(is_valid) {
        Err(Errno::EINVAL)
    } else if path.is_null() && folder != Fd::CWD {
        set_open(cx, folder, Attribute::Times(times))
    } else {
        set_at(cx, folder, path, flags, Attribute::Times(times))
    }
}
