//! Reading the attributes of files and file systems.

use linux_raw_sys::general::{
    AT_EACCESS, AT_EMPTY_PATH, AT_NO_AUTOMOUNT, AT_STATX_SYNC_TYPE, AT_SYMLINK_NOFOLLOW, R_OK,
    STATX__RESERVED, STATX_BASIC_STATS, W_OK, X_OK,
};
use seif_abi::file::{Stat, StatFs, Time};
use zerocopy::{FromZeros, Immutable, IntoBytes};

use super::path::lookup;
use crate::files::path::Lookup;
use crate::kernel::Context;
use crate::kernel::file::Fd;
use crate::platform::{Errno, Narrow, Result, UserPtr, check_flags};

const STAT_FLAGS: u32 = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH | AT_NO_AUTOMOUNT | AT_STATX_SYNC_TYPE;

/// Linux's `struct statx`. Its times have 32 bits of nanoseconds and 32 of zeros, which is a
/// [`Time`].
#[derive(FromZeros, Immutable, IntoBytes)]
#[repr(C)]
pub struct Statx {
    mask: u32,
    block_size: u32,
    attributes: u64,
    links: u32,
    uid: u32,
    gid: u32,
    /// Sixteen bits, and as many zeros.
    mode: u32,
    inode: u64,
    size: u64,
    blocks: u64,
    attributes_mask: u64,
    accessed: Time,
    born: Time,
    changed: Time,
    modified: Time,
    /// A major and a minor number.
    special: [u32; 2],
    device: [u32; 2],
    rest: [u64; 14],
}

const _: () = assert!(size_of::<Statx>() == size_of::<linux_raw_sys::general::statx>());

impl From<Stat> for Statx {
    fn from(stat: Stat) -> Self {
        let split = |device: u64| {
            [
                device >> 8 & 0xfff | device >> 32 & !0xfff,
                device & 0xff | device >> 12 & 0xffff_ff00,
            ]
            .map(Narrow::u32)
        };
        let Stat { uid, gid, mode, inode, size, blocks, accessed, changed, modified, .. } = stat;
        Self {
            mask: STATX_BASIC_STATS,
            block_size: stat.block_size.u32(),
            links: stat.links.u32(),
            uid,
            gid,
            mode,
            inode,
            size,
            blocks,
            accessed,
            changed,
            modified,
            special: split(stat.special),
            device: split(stat.device),
            ..Self::new_zeroed()
        }
    }
}

pub fn stat(cx: &mut Context, path: UserPtr, out: UserPtr<Stat>) -> Result {
    newfstatat(cx, Fd::CWD, path, out, 0)
}

pub fn lstat(cx: &mut Context, path: UserPtr, out: UserPtr<Stat>) -> Result {
    newfstatat(cx, Fd::CWD, path, out, AT_SYMLINK_NOFOLLOW)
}

pub fn fstat(cx: &mut Context, fd: Fd, out: UserPtr<Stat>) -> Result {
    out.write(cx.files().get_any(fd)?.file.stat(cx)?)
}

pub fn newfstatat(
    cx: &mut Context,
    folder: Fd,
    path: UserPtr,
    out: UserPtr<Stat>,
    flags: u32,
) -> Result {
    out.write(lookup(cx, folder, path, check_flags(flags, STAT_FLAGS)?)?.stat(cx)?)
}

pub fn statx(
    cx: &mut Context,
    folder: Fd,
    path: UserPtr,
    flags: u32,
    mask: u32,
    out: UserPtr<Statx>,
) -> Result {
    check_flags(mask, !STATX__RESERVED)?;
    out.write(lookup(cx, folder, path, check_flags(flags, STAT_FLAGS)?)?.stat(cx)?.into())
}

pub fn access(cx: &mut Context, path: UserPtr, mode: u32) -> Result {
    faccessat(cx, Fd::CWD, path, mode)
}

pub fn faccessat(cx: &mut Context, folder: Fd, path: UserPtr, mode: u32) -> Result {
    faccessat2(cx, folder, path, mode, 0)
}

pub fn faccessat2(cx: &mut Context, folder: Fd, path: UserPtr, mode: u32, flags: u32) -> Result {
    check_flags(mode, R_OK | W_OK | X_OK)?;
    check_flags(flags, AT_EACCESS | AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH)?;
    lookup(cx, folder, path, flags)?.access(cx, mode)
}

pub fn statfs(cx: &mut Context, path: UserPtr, out: UserPtr<StatFs>) -> Result {
    out.write(lookup(cx, Fd::CWD, path, 0)?.stat_fs(cx)?)
}

pub fn fstatfs(cx: &mut Context, fd: Fd, out: UserPtr<StatFs>) -> Result {
    out.write(Lookup::of(cx.files().get_any(fd)?).stat_fs(cx)?)
}

/// No file has extended attributes. One that does not exist still gets its own error.
pub fn xattr(cx: &mut Context, path: UserPtr) -> Result {
    lookup(cx, Fd::CWD, path, 0)?.stat(cx).and(Err(Errno::EOPNOTSUPP))
}

pub fn lxattr(cx: &mut Context, path: UserPtr) -> Result {
    lookup(cx, Fd::CWD, path, AT_SYMLINK_NOFOLLOW)?.stat(cx).and(Err(Errno::EOPNOTSUPP))
}

pub fn fxattr(cx: &mut Context, fd: Fd) -> Result {
    cx.files().get(fd).and(Err(Errno::EOPNOTSUPP))
}
