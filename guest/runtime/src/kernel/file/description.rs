//! Open file descriptions: what duplicated descriptors share.

use alloc::sync::Arc;
use core::any::Any;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use linux_raw_sys::general::{
    FASYNC, O_ACCMODE, O_APPEND, O_DIRECT, O_DSYNC, O_NOATIME, O_NONBLOCK, O_PATH, O_RDONLY,
    O_RDWR, O_WRONLY, SIGPIPE,
};
use seif_abi::NEVER;

use super::{Export, File, Import, IoOptions};
use crate::kernel::memory::MappedFile;
use crate::kernel::{Context, signal};
use crate::platform::{Errno, LockCell, Narrow, Result, Sink, Source, host};
use crate::sched::CloneKind;

/// The flags that `F_SETFL` changes.
pub const STATUS_FLAGS: u32 = O_APPEND | O_NONBLOCK | O_DIRECT | O_NOATIME | FASYNC;

pub struct Description<F: ?Sized = dyn File> {
    /// The access mode, and the other flags that never change.
    fixed_flags: u32,
    /// What other processes know it by, or zero while none can have it.
    id: LockCell<u64>,
    /// These are atomic so that a look at the flags can bring them up to date.
    status_flags: AtomicU32,
    /// What [`host::flag_changes`] was when they last were.
    flags_as_of: AtomicU64,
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
        Arc::new(Description {
            fixed_flags: flags & !STATUS_FLAGS,
            id: LockCell::new(0),
            status_flags: (flags & STATUS_FLAGS).into(),
            flags_as_of: 0.into(),
            activity: LockCell::new(None),
            file,
        })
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
        if let id @ 1.. = self.id.get(cx)
            && let changes = host::flag_changes()
            && self.flags_as_of.load(Relaxed) != changes
        {
            self.flags_as_of.store(changes, Relaxed);
            let flags = host::pipe::status_flags(id, None);
            flags.into_iter().for_each(|it| self.status_flags.store(it & STATUS_FLAGS, Relaxed));
        }
        self.fixed_flags | self.status_flags.load(Relaxed)
    }

    pub fn has_flag(&self, cx: &Context, flag: u32) -> bool {
        self.flags(cx) & flag != 0
    }

    /// As `F_SETFL`.
    pub fn set_status_flags(&self, cx: &mut Context, flags: u32) {
        let (old, new) = (self.flags(cx) & STATUS_FLAGS, flags & STATUS_FLAGS);
        self.status_flags.store(new, Relaxed);
        if old != new
            && let id @ 1.. = self.id.get(cx)
        {
            host::pipe::status_flags(id, Some(new));
            self.flags_as_of.store(host::flag_changes(), Relaxed);
        }
    }

    /// What other processes know it by. From now on they share its flags.
    pub fn id(&self, cx: &mut Context) -> u64 {
        if self.id.get(cx) == 0 {
            let id = cx.new_id();
            self.id.set(cx, id);
            self.flags_as_of.store(host::flag_changes(), Relaxed);
        }
        self.id.get(cx)
    }

    pub fn has_id(&self, cx: &Context, id: u64) -> bool {
        self.id.get(cx) == id
    }

    /// As [`File::share`].
    pub fn share(&self, cx: &mut Context, child: CloneKind) -> Result {
        self.id(cx);
        self.file.share(cx, child)
    }

    /// Shares it, and describes it for [`Self::import`] in another guest.
    pub(super) fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        self.share(cx, CloneKind::Fork)?;
        out.word(self.flags(cx));
        out.word(self.id(cx));
        out.word(self.flags_as_of.load(Relaxed));
        self.file.export(cx, out)
    }

    pub(super) fn import(cx: &mut Context, input: &mut Import<'_>) -> Option<Arc<Self>> {
        let (flags, id, flags_as_of) = (input.word()?.u32(), input.word()?, input.word()?);
        let description = cx.file_kinds.import(cx, input, flags)?;
        description.id.set(cx, id);
        description.flags_as_of.store(flags_as_of, Relaxed);
        Some(description)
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
