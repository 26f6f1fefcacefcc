//! Reading the attributes of files and file systems.

use linux_raw_sys::general::{
    ANON_INODE_FS_MAGIC, AT_EACCESS, AT_EMPTY_PATH, AT_FDCWD, AT_NO_AUTOMOUNT, AT_STATX_SYNC_TYPE,
    AT_SYMLINK_NOFOLLOW, NAME_MAX, PIPEFS_MAGIC, PROC_SUPER_MAGIC, R_OK, SOCKFS_MAGIC,
    STATX__RESERVED, STATX_BASIC_STATS, SYSFS_MAGIC, TMPFS_MAGIC, W_OK, X_OK, statx,
    statx_timestamp,
};
use seif_abi::file::{self, Stat, StatFs, Time};

use super::place::{Found, Place, only};
use super::{device, get_any};
use crate::errno::{Errno, Result};
use crate::host;
use crate::num::Narrow;
use crate::user::{Plain, Ptr, plain};

plain!(Stat, StatFs, statx);

const STAT_FLAGS: u32 = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH | AT_NO_AUTOMOUNT | AT_STATX_SYNC_TYPE;

impl Place {
    pub fn stat(mut self) -> Result<Stat> {
        if let Some(description) = self.itself() {
            return description.file.stat();
        }
        let mut stat = Stat::default();
        match self.call(file::STAT, 0, &[host::address_mut(&mut stat)])? {
            Found::Host(_) => self.itself().map_or(Ok(stat), |linked| linked.file.stat()),
            Found::Node(node) => Ok(node.stat()),
            Found::Open(description) => description.file.stat(),
        }
    }
}

/// The attributes of what a path leads to.
pub fn of_path(path: &[u8]) -> Result<Stat> {
    Place::new(AT_FDCWD, path.into(), 0)?.stat()
}

pub fn stat(path: Ptr, into: Ptr<Stat>) -> Result {
    fstatat(AT_FDCWD, path, into, 0)
}

pub fn lstat(path: Ptr, into: Ptr<Stat>) -> Result {
    fstatat(AT_FDCWD, path, into, AT_SYMLINK_NOFOLLOW)
}

pub fn fstat(fd: i32, into: Ptr<Stat>) -> Result {
    into.write(get_any(fd)?.file.stat()?)
}

pub fn fstatat(folder: i32, path: Ptr, into: Ptr<Stat>, flags: u32) -> Result {
    into.write(Place::at(folder, path, only(flags, STAT_FLAGS)?)?.stat()?)
}

pub fn extended(folder: i32, path: Ptr, flags: u32, mask: u32, into: Ptr<statx>) -> Result {
    only(mask, !STATX__RESERVED)?;
    let stat = Place::at(folder, path, only(flags, STAT_FLAGS)?)?.stat()?;
    let time = |time: Time| statx_timestamp {
        tv_sec: time.seconds,
        tv_nsec: time.nanoseconds.cast_unsigned().u32(),
        __reserved: 0,
    };
    let major = |device: u64| (device >> 8 & 0xfff | device >> 32 & !0xfff).u32();
    let minor = |device: u64| (device & 0xff | device >> 12 & 0xffff_ff00).u32();
    into.write(statx {
        stx_mask: STATX_BASIC_STATS,
        stx_blksize: stat.block_size.u32(),
        stx_nlink: stat.links.u32(),
        stx_uid: stat.uid,
        stx_gid: stat.gid,
        stx_mode: u16::try_from(stat.mode).unwrap_or_default(),
        stx_ino: stat.inode,
        stx_size: stat.size,
        stx_blocks: stat.blocks,
        stx_atime: time(stat.accessed),
        stx_ctime: time(stat.changed),
        stx_mtime: time(stat.modified),
        stx_rdev_major: major(stat.special),
        stx_rdev_minor: minor(stat.special),
        stx_dev_major: major(stat.device),
        stx_dev_minor: minor(stat.device),
        ..statx::zeroed()
    })
}

pub fn access(path: Ptr, mode: u32) -> Result {
    faccessat(AT_FDCWD, path, mode)
}

pub fn faccessat(folder: i32, path: Ptr, mode: u32) -> Result {
    faccessat2(folder, path, mode, 0)
}

pub fn faccessat2(folder: i32, path: Ptr, mode: u32, flags: u32) -> Result {
    only(mode, R_OK | W_OK | X_OK)?;
    let flags = only(flags, AT_EACCESS | AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH)?;
    let stat = match Place::at(folder, path, flags)?.call(file::ACCESS, 0, &[mode.into()])? {
        Found::Host(_) => return Ok(()),
        Found::Node(node) => node.stat(),
        Found::Open(description) => description.file.stat()?,
    };
    if mode & !(stat.mode >> 6) == 0 { Ok(()) } else { Err(Errno::EACCES) }
}

pub fn statfs(path: Ptr, into: Ptr<StatFs>) -> Result {
    file_system(Place::at(AT_FDCWD, path, 0)?, into)
}

pub fn fstatfs(fd: i32, into: Ptr<StatFs>) -> Result {
    file_system(Place::of(get_any(fd)?), into)
}

fn file_system(mut place: Place, into: Ptr<StatFs>) -> Result {
    let id = match place.call(file::STAT_FS, 0, &[into.address()])? {
        Found::Host(_) => return Ok(()),
        Found::Node(node) => node.stat().device,
        Found::Open(description) => description.file.stat()?.device,
    };
    let kind = match id {
        device::PROC => PROC_SUPER_MAGIC,
        device::DEV => TMPFS_MAGIC,
        device::SYS => SYSFS_MAGIC,
        device::PIPES => PIPEFS_MAGIC,
        device::SOCKETS => SOCKFS_MAGIC,
        _ => ANON_INODE_FS_MAGIC,
    };
    let (kind, max_name) = (kind.into(), NAME_MAX.into());
    let (block_size, fragment_size) = (4096, 4096);
    into.write(StatFs { kind, id, max_name, block_size, fragment_size, ..StatFs::default() })
}

/// No file has extended attributes. One that does not exist still gets its own error.
pub fn xattr(path: Ptr) -> Result {
    Place::at(AT_FDCWD, path, 0)?.stat().and(Err(Errno::EOPNOTSUPP))
}

pub fn lxattr(path: Ptr) -> Result {
    Place::at(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW)?.stat().and(Err(Errno::EOPNOTSUPP))
}

pub fn fxattr(fd: i32) -> Result {
    super::get(fd).and(Err(Errno::EOPNOTSUPP))
}
