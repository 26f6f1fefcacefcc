//! Opening files, and folders and the names in them.

use alloc::vec::Vec;

use linux_raw_sys::general::{
    AT_EMPTY_PATH, AT_REMOVEDIR, AT_SYMLINK_FOLLOW, AT_SYMLINK_NOFOLLOW, MFD_ALLOW_SEALING,
    MFD_CLOEXEC, MFD_EXEC, MFD_NOEXEC_SEAL, O_CLOEXEC, O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW,
    O_PATH, O_TRUNC, O_WRONLY, S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFMT, S_IFREG, S_IFSOCK,
};

use crate::files::path::{self, Lookup};
use crate::kernel::Context;
use crate::kernel::file::{Fd, dirent};
use crate::platform::{Errno, Result, Sink, UserPtr, bits_if, check_flags};

/// The longest name of a `memfd`.
const MAX_MEMFD_NAME: usize = 249;

/// The path of a `*at` syscall. Of `flags`, `AT_EMPTY_PATH` and `AT_SYMLINK_NOFOLLOW` count.
pub fn lookup(cx: &Context, folder: Fd, path: UserPtr, flags: u32) -> Result<Lookup> {
    let is_omitted = path.is_null() && flags & AT_EMPTY_PATH != 0;
    Lookup::new(cx, folder, if is_omitted { Vec::new() } else { path.read_path()? }, flags)
}

/// A name in a folder, and not what it may link to.
fn name(cx: &Context, folder: Fd, path: UserPtr) -> Result<Lookup> {
    lookup(cx, folder, path, AT_SYMLINK_NOFOLLOW)
}

pub fn open(cx: &mut Context, path: UserPtr, flags: u32, mode: u32) -> Result<Fd> {
    openat(cx, Fd::CWD, path, flags, mode)
}

pub fn creat(cx: &mut Context, path: UserPtr, mode: u32) -> Result<Fd> {
    open(cx, path, O_CREAT | O_WRONLY | O_TRUNC, mode)
}

pub fn openat(
    cx: &mut Context,
    folder: Fd,
    path: UserPtr,
    mut flags: u32,
    mode: u32,
) -> Result<Fd> {
    if flags & O_PATH != 0 {
        flags &= O_PATH | O_CLOEXEC | O_DIRECTORY | O_NOFOLLOW;
    }
    let no_follow = flags & O_NOFOLLOW != 0 || flags & (O_CREAT | O_EXCL) == O_CREAT | O_EXCL;
    let lookup = lookup(cx, folder, path, bits_if(no_follow, AT_SYMLINK_NOFOLLOW))?;
    path::open_descriptor(cx, lookup, flags, mode)
}

pub fn memfd_create(cx: &mut Context, name: UserPtr, flags: u32) -> Result<Fd> {
    check_flags(flags, MFD_CLOEXEC | MFD_ALLOW_SEALING | MFD_NOEXEC_SEAL | MFD_EXEC)?;
    let name = name.read_string(MAX_MEMFD_NAME);
    let name = name.map_err(|errno| errno.replace(Errno::ENAMETOOLONG, Errno::EINVAL))?;
    let mode = if flags & MFD_NOEXEC_SEAL == 0 { 0o777 } else { 0o666 };
    let may_seal = flags & (MFD_ALLOW_SEALING | MFD_NOEXEC_SEAL) != 0;
    cx.install(
        path::open_memfd(&name, mode, may_seal)?,
        bits_if(flags & MFD_CLOEXEC != 0, O_CLOEXEC),
    )
}

pub fn umask(cx: &mut Context, mask: u32) -> Result<u32> {
    let old = cx.files().umask;
    cx.change_folders(|it| it.umask = mask & 0o777);
    Ok(old)
}

pub fn mkdir(cx: &mut Context, path: UserPtr, mode: u32) -> Result {
    mkdirat(cx, Fd::CWD, path, mode)
}

pub fn mkdirat(cx: &mut Context, folder: Fd, path: UserPtr, mode: u32) -> Result {
    name(cx, folder, path)?.create(cx, S_IFDIR, mode & 0o1777)
}

pub fn mknod(cx: &mut Context, path: UserPtr, mode: u32) -> Result {
    mknodat(cx, Fd::CWD, path, mode)
}

pub fn mknodat(cx: &mut Context, folder: Fd, path: UserPtr, mode: u32) -> Result {
    let kind = match mode & S_IFMT {
        0 => S_IFREG,
        kind @ (S_IFREG | S_IFIFO | S_IFSOCK) => kind,
        S_IFCHR | S_IFBLK | S_IFDIR => return Err(Errno::EPERM),
        _ => return Err(Errno::EINVAL),
    };
    name(cx, folder, path)?.create(cx, kind, mode)
}

pub fn symlink(cx: &mut Context, target: UserPtr, path: UserPtr) -> Result {
    symlinkat(cx, target, Fd::CWD, path)
}

pub fn symlinkat(cx: &mut Context, target: UserPtr, folder: Fd, path: UserPtr) -> Result {
    let target = Some(target.read_path()?).filter(|it| !it.is_empty()).ok_or(Errno::ENOENT)?;
    name(cx, folder, path)?.create_symlink(cx, &target)
}

pub fn link(cx: &mut Context, old: UserPtr, new: UserPtr) -> Result {
    linkat(cx, Fd::CWD, old, Fd::CWD, new, 0)
}

pub fn linkat(
    cx: &mut Context,
    old_folder: Fd,
    old: UserPtr,
    new_folder: Fd,
    new: UserPtr,
    flags: u32,
) -> Result {
    let follows = check_flags(flags, AT_SYMLINK_FOLLOW | AT_EMPTY_PATH)? & AT_SYMLINK_FOLLOW != 0;
    let old = lookup(cx, old_folder, old, flags | bits_if(!follows, AT_SYMLINK_NOFOLLOW))?;
    old.link(cx, name(cx, new_folder, new)?)
}

pub fn rename(cx: &mut Context, old: UserPtr, new: UserPtr) -> Result {
    renameat(cx, Fd::CWD, old, Fd::CWD, new)
}

pub fn renameat(
    cx: &mut Context,
    old_folder: Fd,
    old: UserPtr,
    new_folder: Fd,
    new: UserPtr,
) -> Result {
    renameat2(cx, old_folder, old, new_folder, new, 0)
}

pub fn renameat2(
    cx: &mut Context,
    old_folder: Fd,
    old: UserPtr,
    new_folder: Fd,
    new: UserPtr,
    flags: u32,
) -> Result {
    name(cx, old_folder, old)?.rename(cx, name(cx, new_folder, new)?, flags)
}

pub fn unlink(cx: &mut Context, path: UserPtr) -> Result {
    unlinkat(cx, Fd::CWD, path, 0)
}

pub fn rmdir(cx: &mut Context, path: UserPtr) -> Result {
    unlinkat(cx, Fd::CWD, path, AT_REMOVEDIR)
}

pub fn unlinkat(cx: &mut Context, folder: Fd, path: UserPtr, flags: u32) -> Result {
    let is_directory = check_flags(flags, AT_REMOVEDIR)? != 0;
    name(cx, folder, path)?.remove(cx, is_directory)
}

pub fn readlink(cx: &mut Context, path: UserPtr, buffer: UserPtr, len: i32) -> Result<usize> {
    readlinkat(cx, Fd::CWD, path, buffer, len)
}

pub fn readlinkat(
    cx: &mut Context,
    folder: Fd,
    path: UserPtr,
    buffer: UserPtr,
    len: i32,
) -> Result<usize> {
    let len = usize::try_from(len).ok().filter(|&len| len > 0).ok_or(Errno::EINVAL)?;
    let flags = AT_SYMLINK_NOFOLLOW | bits_if(folder != Fd::CWD, AT_EMPTY_PATH);
    Lookup::new(cx, folder, path.read_path()?, flags)?.read_link(cx, Sink::Program(buffer, len))
}

pub fn chdir(cx: &mut Context, path: UserPtr) -> Result {
    lookup(cx, Fd::CWD, path, 0)?.change_directory(cx)
}

pub fn fchdir(cx: &mut Context, fd: Fd) -> Result {
    path::change_directory(cx, cx.files().get_any(fd)?)
}

pub fn getcwd(cx: &mut Context, buffer: UserPtr, len: usize) -> Result<usize> {
    let mut path = cx.files().cwd.clone().file.path(cx)?;
    path.push(0);
    if path.len() > len { Err(Errno::ERANGE) } else { Sink::program(buffer, len)?.fill(&path) }
}

pub fn getdents64(cx: &mut Context, fd: Fd, buffer: UserPtr, len: u32) -> Result<usize> {
    cx.files().get(fd)?.file.read_dir(cx, Sink::Program(buffer, len as usize))
}

pub fn getdents(cx: &mut Context, fd: Fd, buffer: UserPtr, len: u32) -> Result<usize> {
    let mut records = buffer.read_vec(getdents64(cx, fd, buffer, len)?)?;
    dirent::convert_to_legacy(&mut records)?;
    buffer.write_slice(&records).map(|()| records.len())
}
