//! Open file descriptions: what duplicated descriptors share.

use alloc::sync::Arc;
use core::any::Any;

use linux_raw_sys::general::{
    FASYNC, O_ACCMODE, O_APPEND, O_DIRECT, O_DSYNC, O_NOATIME, O_NONBLOCK, O_PATH, O_RDONLY,
    O_RDWR, O_WRONLY, SIGPIPE,
};
use seif_abi::NEVER;

use super::{File, IoOptions};
use crate::kernel::memory::MappedFile;
use crate::kernel::{Context, signal};
use crate::platform::{Errno, LockCell, Result, Sink, Source};

/// The flags that `F_SETFL` changes.
pub const STATUS_FLAGS: u32 = O_APPEND | O_NONBLOCK | O_DIRECT | O_NOATIME | FASYNC;

pub struct Description<F: ?Sized = dyn File> {
    /// The access mode, and the other flags that never change.
    fixed_flags: u32,
    status_flags: LockCell<u32>,
    /// `None` until an edge-triggered `epoll` watches it.
    activity: LockCell<Option<Activity>>,
    pub file: F,
}

/// Counts of what the program has done that an edge may follow.
#[derive(Clone, Copy, Default)]
pub struct Activity {
    pub reads: u32,
    /// Writes that met a full buffer.
    pub short_writes: u32,
}

impl Description {
    /// Opens `file` with these `O_*` flags.
    pub fn new(file: impl File, flags: u32) -> Arc<Self> {
        let (fixed_flags, status_flags) =
            (flags & !STATUS_FLAGS, LockCell::new(flags & STATUS_FLAGS));
        Arc::new(Description { fixed_flags, status_flags, activity: LockCell::new(None), file })
    }

    /// Opens a file that has no name, for reading and writing. Of `flags`, only `O_NONBLOCK`
    /// counts.
    pub fn anonymous(file: impl File, flags: u32) -> Arc<Self> {
        Self::new(file, O_RDWR | flags & O_NONBLOCK)
    }

    /// The file, if it is of that kind.
    pub fn downcast<F: File>(&self) -> Option<&F> {
        (&self.file as &dyn Any).downcast_ref()
    }

    /// As `F_GETFL`.
    pub fn flags(&self, cx: &Context) -> u32 {
        self.fixed_flags | self.status_flags.get(cx)
    }

    pub fn has_flag(&self, cx: &Context, flag: u32) -> bool {
        self.flags(cx) & flag != 0
    }

    /// As `F_SETFL`.
    pub fn set_status_flags(&self, cx: &mut Context, flags: u32) {
        self.status_flags.set(cx, flags & STATUS_FLAGS);
    }

    /// Whether it was opened with `O_PATH`, and so only names a file.
    pub fn is_path_only(&self) -> bool {
        self.fixed_flags & O_PATH != 0
    }

    pub fn is_readable(&self) -> bool {
        matches!(self.fixed_flags & (O_ACCMODE | O_PATH), O_RDONLY | O_RDWR)
    }

    pub fn is_writable(&self) -> bool {
        matches!(self.fixed_flags & (O_ACCMODE | O_PATH), O_WRONLY | O_RDWR)
    }

    /// The options that its flags ask for.
    pub fn options(&self, cx: &Context) -> IoOptions {
        let deadline = (!self.has_flag(cx, O_NONBLOCK)).then_some(NEVER);
        IoOptions { offset: None, append: self.has_flag(cx, O_APPEND), deadline }
    }

    /// The same for a transfer at an offset that the program gave.
    pub fn options_at(&self, cx: &mut Context, offset: i64) -> Result<IoOptions> {
        let offset = Some(u64::try_from(offset).or(Err(Errno::EINVAL))?);
        let options = IoOptions { offset, ..self.options(cx) };
        if self.file.is_seekable(cx) { Ok(options) } else { Err(Errno::ESPIPE) }
    }

    pub fn read(&self, cx: &mut Context, into: Sink<'_>, options: IoOptions) -> Result<usize> {
        let result = self.file.read(cx, into, options);
        self.note_read(cx);
        result
    }

    /// Writes, with `SIGPIPE` and `O_SYNC`. The bytes have reached the host when this returns, so
    /// nothing is lost to a crash or a time limit.
    pub fn write(&self, cx: &mut Context, from: Source<'_>, options: IoOptions) -> Result<usize> {
        let result = self.file.write(cx, from, options);
        self.note_write(cx, from, result);
        if result == Err(Errno::EPIPE) {
            signal::raise(cx, SIGPIPE);
        }
        if result.is_ok() && self.fixed_flags & O_DSYNC != 0 {
            self.sync_written(cx)?;
        }
        result
    }

    /// Has the host put what was written on its disk, if the file is on one.
    pub fn sync_written(&self, cx: &mut Context) -> Result {
        if self.file.is_seekable(cx) { self.file.sync().unwrap_or(Ok(())) } else { Ok(()) }
    }

    /// The file as `mmap` needs it, with that call's errors, or `None` if it maps zeros.
    pub fn into_mapped(self: Arc<Self>, cx: &mut Context) -> Result<Option<MappedFile>> {
        if !self.is_readable() {
            return Err(Errno::EACCES);
        }
        let mapping = self.file.mapping(cx)?;
        Ok(mapping.map(|(handle, path)| MappedFile { description: self, handle, path }))
    }

    /// Its activity, which is counted from the first time that this is asked.
    pub fn watch_activity(&self, cx: &mut Context) -> Activity {
        *self.activity.borrow_mut(cx).get_or_insert_default()
    }

    /// Records a read that did not go through [`Self::read`].
    pub fn note_read(&self, cx: &mut Context) {
        if let Some(activity) = self.activity.borrow_mut(cx) {
            activity.reads = activity.reads.wrapping_add(1);
            cx.scheduler.wake_pollers();
        }
    }

    /// Records how a write ended that did not go through [`Self::write`].
    pub fn note_write(&self, cx: &mut Context, from: Source<'_>, result: Result<usize>) {
        if result != Ok(from.len())
            && let Some(activity) = self.activity.borrow_mut(cx)
        {
            activity.short_writes = activity.short_writes.wrapping_add(1);
            cx.scheduler.wake_pollers();
        }
    }
}
