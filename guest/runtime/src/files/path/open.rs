//! Opening files.

use alloc::sync::Arc;

use linux_raw_sys::general::{
    __O_TMPFILE, AT_EMPTY_PATH, AT_SYMLINK_NOFOLLOW, F_SEAL_SEAL, O_ACCMODE, O_CREAT, O_DIRECTORY,
    O_EXCL, O_LARGEFILE, O_NOCTTY, O_NOFOLLOW, O_NONBLOCK, O_PATH, O_RDWR, O_SYNC, O_TMPFILE,
    O_TRUNC, S_IFIFO, S_IFMT, S_IFREG, X_OK,
};
use seif_abi::file::UID;

use super::{Lookup, Resolved};
use crate::files::host_file::{LateClose, READ_WITH_OPEN};
use crate::files::pipe::{Fifo, Pipe};
use crate::files::pty::Slave;
use crate::files::{HostFile, pseudo};
use crate::kernel::Context;
use crate::kernel::file::{Description, Executable, Fd, STATUS_FLAGS};
use crate::platform::host::FileHandle;
use crate::platform::host::file::{Attribute, HostPath};
use crate::platform::{Errno, Result, bits_if, check_flags};

/// The flags that a description keeps.
const KEPT_FLAGS: u32 = STATUS_FLAGS | O_ACCMODE | O_SYNC | O_PATH | O_TMPFILE | O_NOFOLLOW;

impl Lookup {
    pub(in crate::files) fn open(
        mut self,
        cx: &mut Context,
        flags: u32,
        mode: u32,
    ) -> Result<Arc<Description>> {
        let kept = flags & KEPT_FLAGS | bits_if(flags & O_PATH == 0, O_LARGEFILE);
        let late = LateClose::of(cx);
        let ahead =
            if flags & (O_ACCMODE | O_PATH | O_DIRECTORY) == 0 { READ_WITH_OPEN } else { 0 };
        let open = |lookup: &mut Self, cx: &mut Context| {
            lookup.resolve(cx, |path| path.open_and_read((flags, mode), ahead, late.take()))
        };
        let found = match flags & (O_CREAT | O_ACCMODE | O_TRUNC | __O_TMPFILE) {
            0 => self.unless_missing(cx, flags & O_NOFOLLOW == 0, open),
            _ => open(&mut self, cx),
        };
        match found? {
            Resolved::Host(opened) => {
                let stat = opened.stat;
                let mut file = HostFile::opened_by_path(cx, opened);
                file.opened_as = self.base.is_none().then_some(self.path);
                // Stdio may look like one too.
                let is_name = stat.mode & S_IFMT == S_IFIFO && !file.traits(cx).is_stream();
                if is_name && flags & O_PATH == 0 {
                    return Ok(Description::new(Fifo::open(cx, file, stat.inode, flags)?, kept));
                }
                Ok(Description::new(file, kept))
            }
            Resolved::Node(_) if flags & (O_CREAT | O_EXCL) == O_CREAT | O_EXCL => {
                Err(Errno::EEXIST)
            }
            Resolved::Node(node) => node.open(cx, kept),
            Resolved::Open(_) if flags & O_DIRECTORY != 0 => Err(Errno::ENOTDIR),
            Resolved::Open(old) => reopen(cx, &old, kept),
        }
    }
}

/// Opens `/proc/self/fd/N` for a file that has no name.
fn reopen(cx: &mut Context, old: &Description, flags: u32) -> Result<Arc<Description>> {
    if let Some(slave) = old.downcast::<Slave>() {
        return Slave::open(slave.number(), flags);
    }
    if let Some(Pipe(end)) = old.downcast() {
        return Ok(Description::new(Pipe(end.clone()), flags));
    }
    let path = old.file.path(cx)?;
    if path.starts_with(b"/dev/") { pseudo::reopen(cx, &path, flags) } else { Err(Errno::ENXIO) }
}

/// As `openat`: opens a path under the process's umask, and gives it a descriptor.
pub fn open_descriptor(cx: &mut Context, lookup: Lookup, flags: u32, mode: u32) -> Result<Fd> {
    // Nothing may be created or truncated for a descriptor that cannot be had.
    cx.free_fd(Fd(0))?;
    let creates = flags & (O_CREAT | __O_TMPFILE) != 0;
    let description =
        lookup.open(cx, flags, bits_if(creates, mode & 0o7777 & !cx.files().umask))?;
    if let Some(slave) = description.downcast::<Slave>().filter(|_| flags & O_NOCTTY == 0) {
        slave.claim_if_free(cx);
    }
    cx.install(description, flags)
}

/// A `memfd` is a file in `/dev/shm` that has no name.
pub fn open_memfd(name: &[u8], mode: u32, may_seal: bool) -> Result<Arc<Description>> {
    let tmp = HostPath { base: FileHandle::ROOT, path: b"/dev/shm", follow: true };
    let mut file = HostFile::opened(tmp.open(O_TMPFILE | O_RDWR, mode)?, None);
    if !may_seal {
        // It fails only on a mount, where nothing can be sealed anyway.
        let _ = file.handle().as_path().set(Attribute::Seals(F_SEAL_SEAL));
    }
    file.alias = Some([b"/memfd:", name, b" (deleted)"].concat());
    Ok(Description::new(file, O_RDWR | O_LARGEFILE))
}

/// Opens as `execveat` does, with its errors.
pub fn open_executable(
    cx: &mut Context,
    folder: Fd,
    path: &[u8],
    flags: u32,
) -> Result<Executable> {
    let flags = check_flags(flags, AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW)?;
    let no_follow = bits_if(flags & AT_SYMLINK_NOFOLLOW != 0, O_NOFOLLOW);
    let description =
        Lookup::new(cx, folder, path.into(), flags)?.open(cx, O_NONBLOCK | no_follow, 0)?;
    let stat = description.file.stat(cx)?;
    let handle = description.downcast().map(HostFile::handle);
    let handle = handle.filter(|_| stat.mode & S_IFMT == S_IFREG).ok_or(Errno::EACCES)?;
    // The host is asked only when the mode leaves it open.
    if stat.mode & 0o111 != 0o111 && (stat.uid != UID || stat.mode & 0o100 == 0) {
        handle.as_path().access(X_OK)?;
    }
    Ok(Executable { description, handle })
}
