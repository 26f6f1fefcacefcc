//! Folders and the names in them.

use alloc::rc::Rc;
use alloc::vec::Vec;

use linux_raw_sys::general::{
    AT_EMPTY_PATH, AT_FDCWD, AT_REMOVEDIR, AT_SYMLINK_FOLLOW, AT_SYMLINK_NOFOLLOW, O_DIRECTORY,
    O_PATH, S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFMT, S_IFREG, S_IFSOCK, X_OK,
};
use seif_abi::file;

use super::place::{Found, Place, only};
use super::tree::TreeFile;
use super::{Description, HostFile, Target, context, get, get_any};
use crate::errno::{Errno, Result};
use crate::host;
use crate::num::Narrow;
use crate::user::Ptr;

/// Where `d_reclen` and `d_type` are in a `linux_dirent64`.
const RECORD_LEN: usize = 16;
const RECORD_TYPE: usize = 18;

/// A name in a folder, not what it may link to.
fn name(folder: i32, path: Ptr) -> Result<Place> {
    Place::at(folder, path, AT_SYMLINK_NOFOLLOW)
}

fn create(mut place: Place, mode: u32, target: &[u8]) -> Result {
    let arguments = [mode.into(), host::address(target), target.len() as u64];
    place.change(file::CREATE, 0, &arguments, Errno::EEXIST)
}

fn masked(mode: u32) -> u32 {
    mode & 0o7777 & !context::with(|context| context.umask)
}

/// Makes the name of a Unix socket.
pub fn create_socket(path: &[u8]) -> Result {
    create(Place::new(AT_FDCWD, path.into(), AT_SYMLINK_NOFOLLOW)?, S_IFSOCK | masked(0o777), b"")
}

pub fn umask(mask: u32) -> Result<u32> {
    Ok(context::with(|context| core::mem::replace(&mut context.umask, mask & 0o777)))
}

pub fn mkdir(path: Ptr, mode: u32) -> Result {
    mkdirat(AT_FDCWD, path, mode)
}

pub fn mkdirat(folder: i32, path: Ptr, mode: u32) -> Result {
    create(name(folder, path)?, S_IFDIR | masked(mode & 0o1777), b"")
}

pub fn mknod(path: Ptr, mode: u32) -> Result {
    mknodat(AT_FDCWD, path, mode)
}

pub fn mknodat(folder: i32, path: Ptr, mode: u32) -> Result {
    let kind = match mode & S_IFMT {
        0 => S_IFREG,
        kind @ (S_IFREG | S_IFIFO | S_IFSOCK) => kind,
        S_IFCHR | S_IFBLK | S_IFDIR => return Err(Errno::EPERM),
        _ => return Err(Errno::EINVAL),
    };
    create(name(folder, path)?, kind | masked(mode), b"")
}

pub fn symlink(target: Ptr, path: Ptr) -> Result {
    symlinkat(target, AT_FDCWD, path)
}

pub fn symlinkat(target: Ptr, folder: i32, path: Ptr) -> Result {
    let target = Some(target.read_path()?).filter(|it| !it.is_empty()).ok_or(Errno::ENOENT)?;
    create(name(folder, path)?, S_IFLNK | 0o777, &target)
}

pub fn link(old: Ptr, new: Ptr) -> Result {
    linkat(AT_FDCWD, old, AT_FDCWD, new, 0)
}

pub fn linkat(old_folder: i32, old: Ptr, new_folder: i32, new: Ptr, flags: u32) -> Result {
    let follow = only(flags, AT_SYMLINK_FOLLOW | AT_EMPTY_PATH)? & AT_SYMLINK_FOLLOW != 0;
    let old = Place::at(old_folder, old, if follow { flags } else { flags | AT_SYMLINK_NOFOLLOW })?;
    Place::call_pair([old, name(new_folder, new)?], file::LINK, 0)
}

pub fn rename(old: Ptr, new: Ptr) -> Result {
    renameat(AT_FDCWD, old, AT_FDCWD, new)
}

pub fn renameat(old_folder: i32, old: Ptr, new_folder: i32, new: Ptr) -> Result {
    renameat2(old_folder, old, new_folder, new, 0)
}

pub fn renameat2(old_folder: i32, old: Ptr, new_folder: i32, new: Ptr, flags: u32) -> Result {
    Place::call_pair([name(old_folder, old)?, name(new_folder, new)?], file::RENAME, flags.into())
}

pub fn unlink(path: Ptr) -> Result {
    unlinkat(AT_FDCWD, path, 0)
}

pub fn rmdir(path: Ptr) -> Result {
    unlinkat(AT_FDCWD, path, AT_REMOVEDIR)
}

pub fn unlinkat(folder: i32, path: Ptr, flags: u32) -> Result {
    let flags = if only(flags, AT_REMOVEDIR)? == 0 { 0 } else { file::DIRECTORY };
    name(folder, path)?.change(file::REMOVE, flags, &[], Errno::EACCES)
}

pub fn readlink(path: Ptr, buffer: Ptr, len: i32) -> Result<usize> {
    readlinkat(AT_FDCWD, path, buffer, len)
}

pub fn readlinkat(folder: i32, path: Ptr, buffer: Ptr, len: i32) -> Result<usize> {
    let len = usize::try_from(len).ok().filter(|&len| len > 0).ok_or(Errno::EINVAL)?;
    let path = path.read_path()?;
    let itself = if folder == AT_FDCWD { 0 } else { AT_EMPTY_PATH };
    let mut place = Place::new(folder, path, AT_SYMLINK_NOFOLLOW | itself)?;
    match place.call(file::READ_LINK, 0, &[buffer.address(), len as u64])? {
        Found::Host([count, ..]) => Ok(count.usize()),
        Found::Node(node) => Target::program(buffer, len)?.fill(&node.target()?),
        Found::Open(_) => Err(Errno::ENOENT),
    }
}

pub fn chdir(path: Ptr) -> Result {
    enter(Place::at(AT_FDCWD, path, 0)?.open(O_PATH | O_DIRECTORY, 0)?)
}

pub fn fchdir(fd: i32) -> Result {
    let folder = get_any(fd)?;
    if folder.file.stat()?.mode & S_IFMT == S_IFDIR { enter(folder) } else { Err(Errno::ENOTDIR) }
}

fn enter(folder: Rc<Description>) -> Result {
    Place::of(folder.clone()).call(file::ACCESS, 0, &[X_OK.into()])?;
    context::with(|context| context.folder = folder);
    Ok(())
}

pub fn getcwd(buffer: Ptr, len: usize) -> Result<usize> {
    let mut path = context::with(|context| context.folder.clone()).file.path()?;
    path.push(0);
    if path.len() > len { Err(Errno::ERANGE) } else { Target::program(buffer, len)?.fill(&path) }
}

pub fn getdents64(fd: i32, buffer: Ptr, len: u32) -> Result<usize> {
    let folder = get(fd)?;
    if let Some(file) = folder.get::<HostFile>() {
        return Ok(
            host::call(file::LIST, [file.handle(), buffer.address(), len.into()])?[0].usize()
        );
    }
    folder.get::<TreeFile>().ok_or(Errno::ENOTDIR)?.list(Target::program(buffer, len as usize)?)
}

/// The older record has the same length, with the type in its last byte and the name one earlier.
pub fn getdents(fd: i32, buffer: Ptr, len: u32) -> Result<usize> {
    let mut records = buffer.read_vec(getdents64(fd, buffer, len)?)?;
    let mut rest = &mut records[..];
    while let Some(&[low, high]) = rest.get(RECORD_LEN..RECORD_TYPE) {
        let len = usize::from(u16::from_le_bytes([low, high]));
        let record = rest.split_off_mut(..len).filter(|_| len > RECORD_TYPE).ok_or(Errno::EIO)?;
        record[RECORD_TYPE..].rotate_left(1);
    }
    buffer.write_slice(&records).map(|()| records.len())
}

/// One record of `getdents64`. `next` is the offset of the entry after it.
pub(super) fn record(inode: u64, next: u64, mode: u32, name: &[u8]) -> Vec<u8> {
    let len = (RECORD_TYPE + name.len() + 2).next_multiple_of(8);
    let kind = (mode >> 12).to_le_bytes();
    let (inode, next) = (inode.to_le_bytes(), next.to_le_bytes());
    let mut record = [&inode, &next, &len.to_le_bytes()[..2], &kind[..1], name].concat();
    record.resize(len, 0);
    record
}
