//! What a descriptor refers to.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::any::Any;
use core::cell::Cell;

use linux_raw_sys::general::{self, O_ACCMODE, O_APPEND, O_NONBLOCK, O_PATH, O_RDONLY, O_RDWR};
use seif_abi::file::{GID, Stat, UID};
use seif_abi::{Call, NEVER, Values};

use super::{Export, Source, Target};
use crate::errno::{Errno, Result};
use crate::user::Ptr;
use crate::{host, thread};

/// One kind of open file. The defaults are those of a file that can do nothing.
pub trait File: Any {
    fn read(&self, _into: Target<'_>, _how: How) -> Result<usize> {
        Err(Errno::EINVAL)
    }

    fn write(&self, _from: Source<'_>, _how: How) -> Result<usize> {
        Err(Errno::EINVAL)
    }

    /// Whether [`How::offset`] means anything to it.
    fn seekable(&self) -> bool {
        false
    }

    fn seek(&self, _offset: i64, _whence: u32) -> Result<u64> {
        Err(Errno::ESPIPE)
    }

    /// What `poll` would say. A file in the guest calls [`thread::wake`] when this changes.
    fn readiness(&self) -> Readiness {
        Readiness::Always
    }

    /// A number that changes whenever an edge-triggered `epoll` should report the file again,
    /// though nobody has read or written it.
    fn edge(&self) -> u64 {
        0
    }

    /// As `ioctl`.
    fn control(&self, _request: u32, _argument: Ptr) -> Result<u64> {
        Err(Errno::ENOTTY)
    }

    fn stat(&self) -> Result<Stat> {
        Ok(made_up_stat(device::ANONYMOUS, 1, 0o600))
    }

    /// What its link in `/proc/self/fd` says.
    fn path(&self) -> Result<Vec<u8>>;

    /// Moves to the host whatever another process must share, before a `fork` or a spawn.
    fn share(&self) -> Result {
        Ok(())
    }

    /// The same before a `sandbox`.
    fn share_with_sandbox(&self) -> Result {
        self.share()
    }

    /// Describes it to a fresh guest, which by default opens its path anew.
    fn export(&self, out: &mut Export) -> Result {
        out.reopen(&self.path()?);
        Ok(())
    }
}

/// The manner of one read or write.
#[derive(Clone, Copy)]
pub struct How {
    /// Where in the file, if not at its own offset.
    pub offset: Option<u64>,
    pub append: bool,
    /// When to stop waiting, or `None` for not waiting at all.
    pub deadline: Option<u64>,
}

impl How {
    pub const NOW: Self = Self { offset: None, append: false, deadline: None };
    pub const WAITING: Self = Self { deadline: Some(NEVER), ..Self::NOW };

    /// Makes `attempt`, again and again while it fails with `EAGAIN` if waiting is wanted.
    pub fn wait<T>(self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        match self.deadline {
            None => attempt(),
            Some(deadline) => thread::block_until(deadline, attempt).map_err(|it| self.ended(it)),
        }
    }

    /// The same for a hypercall.
    pub fn call(self, call: Call) -> Result<Values> {
        let reply = match self.deadline {
            None => host::request(&call),
            Some(deadline) => thread::call_waiting(&Call { deadline, ..call }),
        };
        reply.result().map_err(|error| self.ended(error.into()))
    }

    /// Hands `write` the rest of `from` until all is taken, or just once if not waiting.
    pub fn write_all(
        self,
        from: Source<'_>,
        mut write: impl FnMut(Source<'_>) -> Result<usize>,
    ) -> Result<usize> {
        let mut done = write(from)?;
        while done < from.len() && self.deadline.is_some() {
            match write(from.skip(done)) {
                Ok(count @ 1..) => done += count,
                _ => break,
            }
        }
        Ok(done)
    }

    /// A socket's time limit ends a wait with `EAGAIN`, and such a wait is never restarted.
    fn ended(self, errno: Errno) -> Errno {
        match (self.deadline, errno) {
            (None | Some(NEVER), _) => errno,
            (_, Errno::ETIMEDOUT) => Errno::EAGAIN,
            _ => errno.never_restart(),
        }
    }
}

/// How to tell whether a file is ready. Events are Linux's `POLL*` bits.
#[derive(Clone, Copy)]
pub enum Readiness {
    /// It never blocks, and `epoll` refuses it.
    Always,
    /// These events hold now.
    Now(u32),
    /// It is readable from this time on.
    From(u64),
    /// The host knows: a [`seif_abi::boot::kind`] and a handle.
    Host(u32, u64),
}

/// An open file description, which duplicated descriptors share.
pub struct Description<F: ?Sized = dyn File> {
    /// The access mode and the status flags.
    pub flags: Cell<u32>,
    /// Counts reads, and writes that met a full buffer: after either, an edge may follow.
    pub activity: Cell<[u32; 2]>,
    /// Whether an edge-triggered `epoll` has watched it, and so must hear of that activity.
    pub edge_triggered: Cell<bool>,
    pub file: F,
}

impl Description {
    pub fn new(file: impl File, flags: u32) -> Rc<Self> {
        let (activity, edge_triggered) = Default::default();
        Rc::new(Description { flags: Cell::new(flags), activity, edge_triggered, file })
    }

    /// The file, if it is of that kind.
    pub fn get<F: File>(&self) -> Option<&F> {
        (&self.file as &dyn Any).downcast_ref()
    }

    pub fn has(&self, flags: u32) -> bool {
        self.flags.get() & flags != 0
    }

    pub fn readable(&self) -> bool {
        matches!(self.flags.get() & (O_ACCMODE | O_PATH), O_RDONLY | O_RDWR)
    }

    pub fn writable(&self) -> bool {
        matches!(self.flags.get() & (O_ACCMODE | O_PATH), general::O_WRONLY | O_RDWR)
    }

    /// The manner that its flags ask for.
    pub fn how(&self) -> How {
        let deadline = (!self.has(O_NONBLOCK)).then_some(NEVER);
        How { offset: None, append: self.has(O_APPEND), deadline }
    }

    pub fn read(&self, into: Target<'_>, how: How) -> Result<usize> {
        let result = self.file.read(into, how);
        self.note_read();
        result
    }

    pub fn write(&self, from: Source<'_>, how: How) -> Result<usize> {
        let result = self.file.write(from, how);
        if result != Ok(from.len()) {
            self.note_full();
        }
        result
    }

    pub fn note_read(&self) {
        self.note(0);
    }

    pub fn note_full(&self) {
        self.note(1);
    }

    fn note(&self, which: usize) {
        if self.edge_triggered.get() {
            let mut counts = self.activity.get();
            counts[which] = counts[which].wrapping_add(1);
            self.activity.set(counts);
            thread::wake();
        }
    }
}

/// The device numbers of the file systems that the runtime makes up.
pub mod device {
    pub const PROC: u64 = 1;
    pub const DEV: u64 = 2;
    pub const SYS: u64 = 3;
    pub const PIPES: u64 = 4;
    pub const SOCKETS: u64 = 5;
    pub const ANONYMOUS: u64 = 6;
}

/// The attributes of an empty file that belongs to the task's user.
pub fn made_up_stat(device: u64, inode: u64, mode: u32) -> Stat {
    Stat { device, inode, mode, links: 1, uid: UID, gid: GID, block_size: 4096, ..Stat::default() }
}
