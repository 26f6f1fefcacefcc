//! Opening files.

use alloc::rc::Rc;

use linux_raw_sys::general::{
    __O_TMPFILE, AT_FDCWD, AT_SYMLINK_NOFOLLOW, FASYNC, MFD_ALLOW_SEALING, MFD_CLOEXEC, MFD_EXEC,
    MFD_NOEXEC_SEAL, O_ACCMODE, O_APPEND, O_CLOEXEC, O_CREAT, O_DIRECT, O_DIRECTORY, O_EXCL,
    O_LARGEFILE, O_NOATIME, O_NOCTTY, O_NOFOLLOW, O_NONBLOCK, O_PATH, O_RDWR, O_SYNC, O_TMPFILE,
    O_TRUNC, O_WRONLY, S_IFIFO, S_IFMT,
};
use seif_abi::Call;
use seif_abi::file::{self, Stat};

use super::place::{Found, Place, only};
use super::{Description, HostFile, How, context, install};
use crate::errno::{Errno, Result};
use crate::host;
use crate::io::pipe::Pipe;
use crate::pty::Slave;
use crate::user::Ptr;

/// The flags that `F_SETFL` changes.
pub const STATUS_FLAGS: u32 = O_APPEND | O_NONBLOCK | O_DIRECT | O_NOATIME | FASYNC;
/// The flags that a description keeps.
const KEPT: u32 = STATUS_FLAGS | O_ACCMODE | O_SYNC | O_PATH | O_TMPFILE | O_NOFOLLOW;
/// The longest name of a `memfd`.
const MAX_MEMFD_NAME: usize = 249;

pub fn open(path: Ptr, flags: u32, mode: u32) -> Result<usize> {
    openat(AT_FDCWD, path, flags, mode)
}

pub fn creat(path: Ptr, mode: u32) -> Result<usize> {
    open(path, O_CREAT | O_WRONLY | O_TRUNC, mode)
}

pub fn openat(folder: i32, path: Ptr, mut flags: u32, mode: u32) -> Result<usize> {
    if flags & O_PATH != 0 {
        flags &= O_PATH | O_CLOEXEC | O_DIRECTORY | O_NOFOLLOW;
    }
    let last_link = flags & O_NOFOLLOW != 0 || flags & (O_CREAT | O_EXCL) == O_CREAT | O_EXCL;
    let place = Place::at(folder, path, if last_link { AT_SYMLINK_NOFOLLOW } else { 0 })?;
    // Nothing may be created or truncated for a descriptor that cannot be had.
    let umask = context::with(|context| context.vacancy(0).map(|_| context.umask))?;
    let creates = flags & (O_CREAT | __O_TMPFILE) != 0;
    let description = place.open(flags, if creates { mode & 0o7777 & !umask } else { 0 })?;
    if let Some(slave) = description.get::<Slave>().filter(|_| flags & O_NOCTTY == 0) {
        slave.claim_if_free();
    }
    install(description, flags)
}

/// Opens a path from the root, before there is a process.
pub(super) fn absolute(path: &[u8], flags: u32) -> Result<Rc<Description>> {
    Place::absolute(path).open(flags, 0)
}

/// Opens again what another guest had open in `/proc`, `/sys` or `/dev`.
pub(super) fn made_up(path: &[u8], flags: u32) -> Result<Rc<Description>> {
    super::tree::find_static(path)?.open(flags)
}

impl Place {
    pub fn open(mut self, flags: u32, mode: u32) -> Result<Rc<Description>> {
        let kept = flags & KEPT | if flags & O_PATH == 0 { O_LARGEFILE } else { 0 };
        let mut stat = Stat::default();
        let arguments = [flags.into(), mode.into(), host::address_mut(&mut stat)];
        match self.call(file::OPEN, 0, &arguments)? {
            Found::Host([handle, traits, ..]) => {
                let mut file = HostFile::opened(handle, traits, Some(stat));
                file.opened_as = self.into_absolute();
                if stat.mode & S_IFMT == S_IFIFO && flags & (O_NONBLOCK | O_PATH) == 0 {
                    How::WAITING.call(Call::new(file::ESTABLISHED, [handle]))?;
                }
                Ok(Description::new(file, kept))
            }
            Found::Node(_) if flags & (O_CREAT | O_EXCL) == O_CREAT | O_EXCL => Err(Errno::EEXIST),
            Found::Node(node) => node.open(kept),
            Found::Open(_) if flags & O_DIRECTORY != 0 => Err(Errno::ENOTDIR),
            Found::Open(old) => reopen(old, kept),
        }
    }
}

/// Opens `/proc/self/fd/N` for a file that has no name.
fn reopen(old: Rc<Description>, flags: u32) -> Result<Rc<Description>> {
    if let Some(slave) = old.get::<Slave>() {
        return Slave::open(slave.number(), flags);
    }
    match old.get::<Pipe>() {
        Some(Pipe(end)) => Ok(Description::new(Pipe(end.clone()), flags)),
        None if old.file.path()?.starts_with(b"/dev/") => made_up(&old.file.path()?, flags),
        None => Err(Errno::ENXIO),
    }
}

/// A `memfd` is a file in `/tmp` that has no name.
pub fn memfd_create(name: Ptr, flags: u32) -> Result<usize> {
    only(flags, MFD_CLOEXEC | MFD_ALLOW_SEALING | MFD_NOEXEC_SEAL | MFD_EXEC)?;
    let name = name
        .read_string(MAX_MEMFD_NAME)
        .map_err(|errno| if errno == Errno::ENAMETOOLONG { Errno::EINVAL } else { errno })?;
    let mode = if flags & MFD_NOEXEC_SEAL == 0 { 0o777 } else { 0o666 };
    let arguments = [(O_TMPFILE | O_RDWR).into(), mode];
    let Found::Host([handle, traits, ..]) =
        Place::absolute(b"/tmp").call(file::OPEN, 0, &arguments)?
    else {
        return Err(Errno::ENOSYS);
    };
    let mut file = HostFile::opened(handle, traits, None);
    file.alias = Some([b"/memfd:", &name[..], b" (deleted)"].concat());
    let close_on_exec = if flags & MFD_CLOEXEC == 0 { 0 } else { O_CLOEXEC };
    install(Description::new(file, O_RDWR | O_LARGEFILE), close_on_exec)
}
