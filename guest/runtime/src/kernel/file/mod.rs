//! Descriptors and open files.
//!
//! A descriptor in a [`FileTable`] names a [`Description`], which holds some kind of [`File`]. The
//! kinds are in the layer above: each implements that trait, and [`FileKinds`] makes one where the
//! kernel itself needs it.

pub mod copy;
mod description;
pub mod dirent;
pub mod hidden;
mod inherit;
mod io;
pub mod named;
pub mod poll;
mod table;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;

use seif_abi::file::{GID, Stat, UID};

pub use self::description::{Activity, Description, STATUS_FLAGS};
pub use self::inherit::{Export, Import, pack, unpack};
pub(super) use self::inherit::{export_table, import_table, share_with_clone};
pub use self::io::{IoOptions, IoVec, IoVecs};
use self::poll::Readiness;
pub use self::table::{Fd, FileTable};
use super::{Context, Kernel};
use crate::platform::host::file::{Attribute, FileLock};
use crate::platform::host::{FileHandle, Handle};
use crate::platform::{Errno, Result, Sink, Source, UserPtr};
use crate::sched::CloneKind;

/// One kind of open file. The defaults are those of a file that can do nothing.
///
/// Several descriptors and threads share a file, so its methods take `&self`, and what changes is
/// in a [`crate::platform::LockCell`]. A `Drop` that must reach the kernel uses
/// [`crate::sched::Deferred`].
pub trait File: Any + Send + Sync {
    fn read(&self, _cx: &mut Context, _into: Sink<'_>, _options: IoOptions) -> Result<usize> {
        Err(Errno::EINVAL)
    }

    fn write(&self, _cx: &mut Context, _from: Source<'_>, _options: IoOptions) -> Result<usize> {
        Err(Errno::EINVAL)
    }

    /// Whether [`IoOptions::offset`] means anything to it.
    fn is_seekable(&self, _cx: &mut Context) -> bool {
        false
    }

    fn seek(&self, _cx: &mut Context, _offset: i64, _whence: u32) -> Result<u64> {
        Err(Errno::ESPIPE)
    }

    /// What `poll` would say. It must not wait. A file in the guest wakes the pollers when this
    /// changes.
    fn readiness(&self, _cx: &mut Context) -> Readiness {
        Readiness::Always
    }

    /// A number that changes whenever an edge-triggered `epoll` should report all of the file's
    /// events again. For new input alone there is [`Readiness::Edged`].
    fn edge(&self, _cx: &mut Context) -> u64 {
        0
    }

    fn ioctl(&self, _cx: &mut Context, _request: u32, _argument: UserPtr) -> Result<u64> {
        Err(Errno::ENOTTY)
    }

    fn stat(&self, _cx: &mut Context) -> Result<Stat> {
        Ok(pseudo_stat(PseudoFs::Anonymous, 1, 0o600))
    }

    /// What its link in `/proc/self/fd` says.
    fn path(&self, cx: &mut Context) -> Result<Vec<u8>>;

    /// As `getdents64`.
    fn read_dir(&self, _cx: &mut Context, _into: Sink<'_>) -> Result<usize> {
        Err(Errno::ENOTDIR)
    }

    /// As `ftruncate` or `fallocate`.
    fn resize(&self, _cx: &mut Context, _size: Attribute) -> Result {
        Err(Errno::EINVAL)
    }

    /// As `fsync`. It is `None` for a kind that is never on a disk.
    fn sync(&self) -> Option<Result> {
        None
    }

    /// Takes, drops or tests a lock, waiting for it as `options` say.
    fn lock(&self, _cx: &mut Context, _lock: FileLock, _options: IoOptions) -> Result {
        Err(Errno::ENOLCK)
    }

    /// What `mmap` maps of it: a file of the host's with a path to show for it, or with `None`
    /// zeros.
    fn mapping(&self, _cx: &mut Context) -> Result<Option<(FileHandle, Vec<u8>)>> {
        Err(Errno::ENODEV)
    }

    /// Moves to the host whatever must stay shared with a child of this kind. A child that `execve`
    /// boots counts as a fork, and so does a process that the file is sent to.
    fn share(&self, _cx: &mut Context, _child: CloneKind) -> Result {
        Ok(())
    }

    /// Describes it, once shared, for [`FileKinds::import`] in another guest. By default that opens
    /// its path anew.
    fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        out.by_path(&self.path(cx)?);
        Ok(())
    }
}

/// What the kernel needs of the kinds of file as a whole.
pub trait FileKinds: Sync {
    /// The root directory, opened with `O_PATH`.
    fn root(&self) -> Arc<Description>;

    /// Opens a path that exists, from the working directory.
    fn open(&self, cx: &mut Context, path: &[u8], flags: u32) -> Result<Arc<Description>>;

    /// Opens as `execveat` does, with its flags and its errors.
    fn open_executable(
        &self,
        cx: &mut Context,
        folder: Fd,
        path: &[u8],
        flags: u32,
    ) -> Result<Executable>;

    /// Makes a file of a handle that the task was started with.
    fn adopt(&self, cx: &mut Context, handle: Handle, flags: u32) -> Arc<Description>;

    /// Makes a file of what [`File::export`] wrote.
    fn import(
        &self,
        cx: &mut Context,
        input: &mut Import<'_>,
        flags: u32,
    ) -> Option<Arc<Description>>;

    /// Stands in for a file that was sent, and could not arrive.
    fn lost(&self) -> Arc<Description>;

    /// Does what other tasks must not be left waiting for while this vCPU sleeps.
    fn before_sleep(&self, kernel: &mut Kernel);

    /// When [`Self::expire`] has work that no thread waits for.
    fn next_deadline(&self, kernel: &Kernel) -> u64;

    fn expire(&self, kernel: &mut Kernel);

    /// As [`File::share`], for what a child inherits whether or not a descriptor is open on it.
    fn share_state(&self, cx: &mut Context, child: CloneKind);

    /// Describes that state, once shared, for a fresh guest.
    fn export_state(&self, cx: &mut Context, out: &mut Export);

    fn import_state(&self, cx: &mut Context, input: &mut Import<'_>) -> Option<()>;
}

/// A regular file of the host's that may be executed.
pub struct Executable {
    /// This keeps the handle open.
    pub description: Arc<Description>,
    pub handle: FileHandle,
}

impl Executable {
    /// The count is short only at the end of the file.
    pub(super) fn read_at(&self, cx: &mut Context, offset: u64, into: &mut [u8]) -> Result<usize> {
        self.description.file.read(cx, Sink::Runtime(into), IoOptions::at(offset))
    }
}

/// The file systems that the runtime makes up, by their device numbers.
#[derive(Clone, Copy)]
pub enum PseudoFs {
    Proc = 1,
    Dev,
    Sys,
    Pipes,
    Sockets,
    Anonymous,
    Queues,
}

/// The attributes of an empty file that belongs to the task's user.
pub fn pseudo_stat(fs: PseudoFs, inode: u64, mode: u32) -> Stat {
    let device = fs as u64;
    Stat { device, inode, mode, links: 1, uid: UID, gid: GID, block_size: 4096, ..Stat::default() }
}
