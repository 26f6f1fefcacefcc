//! Changing the attributes of files.

use linux_raw_sys::general::{
    AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW, UTIME_NOW, UTIME_OMIT, timespec, timeval,
};
use seif_abi::file::{self, set};

use super::place::{Place, only};
use super::transfer::{unsigned, writable};
use super::{HostFile, get};
use crate::errno::{Errno, Result};
use crate::memory;
use crate::user::Ptr;

const FLAGS: u32 = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH;

fn change(mut place: Place, arguments: &[u64]) -> Result {
    place.change(file::SET, 0, arguments, Errno::EPERM)
}

pub fn chmod(path: Ptr, mode: u32) -> Result {
    fchmodat(AT_FDCWD, path, mode)
}

pub fn fchmod(fd: i32, mode: u32) -> Result {
    change(Place::of(get(fd)?), &[set::MODE, (mode & 0o7777).into()])
}

pub fn fchmodat(folder: i32, path: Ptr, mode: u32) -> Result {
    fchmodat2(folder, path, mode, 0)
}

pub fn fchmodat2(folder: i32, path: Ptr, mode: u32, flags: u32) -> Result {
    change(Place::at(folder, path, only(flags, FLAGS)?)?, &[set::MODE, (mode & 0o7777).into()])
}

pub fn chown(path: Ptr, uid: u32, gid: u32) -> Result {
    fchownat(AT_FDCWD, path, uid, gid, 0)
}

pub fn lchown(path: Ptr, uid: u32, gid: u32) -> Result {
    fchownat(AT_FDCWD, path, uid, gid, AT_SYMLINK_NOFOLLOW)
}

pub fn fchown(fd: i32, uid: u32, gid: u32) -> Result {
    change(Place::of(get(fd)?), &[set::OWNER, uid.into(), gid.into()])
}

pub fn fchownat(folder: i32, path: Ptr, uid: u32, gid: u32, flags: u32) -> Result {
    change(Place::at(folder, path, only(flags, FLAGS)?)?, &[set::OWNER, uid.into(), gid.into()])
}

pub fn truncate(path: Ptr, size: i64) -> Result {
    let arguments = [set::SIZE, unsigned(size)?];
    Place::at(AT_FDCWD, path, 0)?.change(file::SET, 0, &arguments, Errno::EINVAL)
}

pub fn ftruncate(fd: i32, size: i64) -> Result {
    let size = unsigned(size)?;
    if get(fd)?.writable() { resize(fd, &[set::SIZE, size]) } else { Err(Errno::EINVAL) }
}

pub fn fallocate(fd: i32, flags: u32, offset: i64, len: i64) -> Result {
    let description = get(fd)?;
    let (offset, len) = (unsigned(offset)?, unsigned(len.saturating_sub(1))? + 1);
    writable(fd)?;
    if !description.file.seekable() {
        return Err(Errno::ESPIPE);
    }
    resize(fd, &[set::ALLOCATE, flags.into(), offset, len])
}

fn resize(fd: i32, arguments: &[u64]) -> Result {
    let description = get(fd)?;
    let handle = description.get().map(HostFile::handle).ok_or(Errno::EINVAL)?;
    memory::coherently(handle, true, || change(Place::of(description), arguments))
}

pub fn utime(path: Ptr, times: Ptr<[i64; 2]>) -> Result {
    let whole = |tv_sec| timespec { tv_sec, tv_nsec: 0 };
    set_times(AT_FDCWD, path, times.read_optional()?.map(|times| times.map(whole)), 0)
}

pub fn utimes(path: Ptr, times: Ptr<[timeval; 2]>) -> Result {
    futimesat(AT_FDCWD, path, times)
}

pub fn futimesat(folder: i32, path: Ptr, times: Ptr<[timeval; 2]>) -> Result {
    let finer =
        |it: timeval| timespec { tv_sec: it.tv_sec, tv_nsec: it.tv_usec.saturating_mul(1000) };
    set_times(folder, path, times.read_optional()?.map(|times| times.map(finer)), 0)
}

pub fn utimensat(folder: i32, path: Ptr, times: Ptr<[timespec; 2]>, flags: u32) -> Result {
    set_times(folder, path, times.read_optional()?, only(flags, FLAGS)?)
}

fn set_times(folder: i32, path: Ptr, times: Option<[timespec; 2]>, flags: u32) -> Result {
    let times = times.unwrap_or([timespec { tv_sec: 0, tv_nsec: UTIME_NOW.into() }; 2]);
    let valid = |it: &timespec| {
        matches!(u32::try_from(it.tv_nsec), Ok(..1_000_000_000 | UTIME_NOW | UTIME_OMIT))
    };
    if !times.iter().all(valid) {
        return Err(Errno::EINVAL);
    }
    let place = if path.is_null() && folder != AT_FDCWD {
        Place::of(get(folder)?)
    } else {
        Place::at(folder, path, flags)?
    };
    let [[a, b], [c, d]] = times.map(|it| [it.tv_sec, it.tv_nsec].map(i64::cast_unsigned));
    change(place, &[set::TIMES, a, b, c, d])
}
