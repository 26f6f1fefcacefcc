//! A value in a file, which processes change one at a time and can wait on.
//!
//! The file starts with a [`ValueHeader`] that says where the value is. One short write puts a new value
//! in force, so a process that is killed leaves the old one whole, and a reader needs no lock.

use alloc::vec;
use alloc::vec::Vec;
use core::cell::Cell;
use core::marker::PhantomData;

use linux_raw_sys::general::{
    F_GETLK, F_OFD_SETLK, F_RDLCK, F_SETLK, F_UNLCK, F_WRLCK, LOCK_EX, LOCK_UN,
};
use seif_abi::boot::{Reader, Writer};
use seif_abi::file::MAX_TRANSFER;
use seif_abi::layout::PAGE;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::kernel::file::hidden::HiddenFile;
use crate::kernel::{Context, Kernel};
use crate::platform::host::file::FileLock;
use crate::platform::host::{FileHandle, Pid};
use crate::platform::{Errno, Narrow, Result, Source};
use crate::sched::{self, Lifecycle, Transition};

/// What can be a [`SharedValue`].
pub trait Stored: Sized {
    fn encode(&self, out: &mut Writer);
    fn decode(input: &mut Reader<'_>) -> Option<Self>;
}

/// Reads a value that was written as bytes.
pub fn take<T: FromBytes>(input: &mut Reader<'_>) -> Option<T> {
    T::read_from_bytes(input.bytes()?).ok()
}

/// The same for a slice.
pub fn take_all<T: FromBytes>(input: &mut Reader<'_>) -> Option<Vec<T>> {
    input.bytes()?.chunks(size_of::<T>()).map(|it| T::read_from_bytes(it).ok()).collect()
}

#[derive(Clone, Copy, Default, PartialEq, Eq, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct ValueHeader {
    version: u64,
    offset: u64,
    len: u64,
}

const HEADER: u64 = size_of::<ValueHeader>() as u64;

pub struct SharedValue<S> {
    pub file: HiddenFile,
    value: PhantomData<fn() -> S>,
}

/// Where a call of [`SharedValue::wait`] stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// It has not had to wait.
    First,
    Waiting(TicketId),
    /// It gives up, unless this last look finds that it is done.
    Leaving(TicketId),
}

impl<S: Stored> SharedValue<S> {
    /// One with no name yet, in a file of at least `size` bytes.
    pub fn create(value: &S, size: u64) -> Result<Self> {
        let new = Self::new(HiddenFile::unnamed(size)?);
        new.store(ValueHeader::default(), &encoded(value)).and(Ok(new))
    }

    pub fn new(file: HiddenFile) -> Self {
        Self { file, value: PhantomData }
    }

    pub fn get(&self) -> Result<S> {
        decoded(&self.load()?.1)
    }

    /// A number that grows with each change.
    pub fn version(&self) -> u64 {
        self.load().map_or(0, |(header, _)| header.version)
    }

    /// Runs `change` while no other process can, and keeps what it made of the value even if it fails.
    pub fn exclusively<T>(
        &self,
        cx: &mut Context,
        change: impl FnOnce(&mut S) -> Result<T>,
    ) -> Result<T> {
        let lock = |operation| self.file.handle().lock(FileLock::Mapping(operation)).run();
        let locked = Cell::new(Ok(()));
        sched::wait_uninterruptibly(cx, |kernel| {
            // A thread that is to exit may be a mere copy, in a clone.
            let is_exiting = kernel.scheduler.is_exiting(kernel.scheduler.current());
            locked.set(if is_exiting { Err(Errno::RESTART) } else { lock(LOCK_EX) });
            locked.get() != Err(Errno::EAGAIN)
        });
        locked.get()?;
        let result = self.load().and_then(|(header, old)| {
            let mut value = decoded(&old)?;
            let (result, new) = (change(&mut value), encoded(&value));
            if new != old {
                self.store(header, &new)?;
            }
            result
        });
        let _ = lock(LOCK_UN);
        result
    }

    /// As [`Self::exclusively`], but takes no lock and so wakes nobody if nothing changes. `step` may
    /// run twice, and must change only the value.
    pub fn update<T>(
        &self,
        cx: &mut Context,
        mut step: impl FnMut(&mut S) -> Result<T>,
    ) -> Result<T> {
        self.look(&mut step)?.map_or_else(|| self.exclusively(cx, step), Ok)
    }

    /// Repeats an [`Self::update`] for as long as it gives `None`. It fails as
    /// [`sched::block_until`] does.
    pub fn wait<T>(
        &self,
        cx: &mut Context,
        deadline: u64,
        mut step: impl FnMut(&mut S, Stage) -> Result<Option<T>>,
    ) -> Result<T> {
        if let Some(done) = self.update(cx, |value| step(value, Stage::First))? {
            return Ok(done);
        }
        let ticket = self.new_ticket(cx)?;
        let mut attempt = |cx: &mut Context| loop {
            let mut step = |value: &mut S| step(value, Stage::Waiting(ticket.id));
            ticket.watch()?;
            // Taking the lock uses up the watch.
            match self.look(&mut step)? {
                Some(done) => return Ok(done),
                None if let Some(done) = self.exclusively(cx, step)? => return Ok(Some(done)),
                None => {}
            }
        };
        sched::block_until(cx, deadline, |cx| attempt(cx).transpose().ok_or(Errno::EAGAIN))
            .unwrap_or_else(|errno| {
                self.update(cx, |value| step(value, Stage::Leaving(ticket.id)))?.ok_or(errno)
            })
    }

    pub fn new_ticket(&self, kernel: &mut Kernel) -> Result<Ticket> {
        let pid = kernel.process().pid();
        let TicketCount(count) = kernel.extensions.get();
        *count = count.wrapping_add(1);
        let id = TicketId(u64::from(pid) << 32 | u64::from(*count));
        let ticket = Ticket { file: HiddenFile::reopen(self.file.handle())?, id };
        ticket.renew().and(Ok(ticket))
    }

    /// Whether the [`Ticket`] with this id still exists, in any process.
    pub fn is_held(&self, id: TicketId) -> bool {
        self.file.handle().lock_byte(F_GETLK, F_WRLCK, id.0).is_ok_and(|kind| kind != F_UNLCK)
    }

    /// What `step` gives for the present value, or `None` if it would change that.
    fn look<T>(&self, step: impl FnOnce(&mut S) -> Result<T>) -> Result<Option<T>> {
        let (_, old) = self.load()?;
        let mut value = decoded(&old)?;
        let result = step(&mut value);
        (encoded(&value) == old).then_some(result).transpose()
    }

    fn load(&self) -> Result<(ValueHeader, Vec<u8>)> {
        let (file, mut page) = (self.file.handle(), vec![0; PAGE.usize()]);
        loop {
            file.read_at(&mut page, 0)?;
            let (header, _) = ValueHeader::read_from_prefix(&page).or(Err(Errno::EIO))?;
            let len = header.len.usize().min(MAX_TRANSFER);
            if let Some(bytes) = page.get(header.offset.usize()..).and_then(|it| it.get(..len)) {
                return Ok((header, bytes.into()));
            }
            let (mut bytes, mut after) = (Vec::new(), ValueHeader::default());
            file.read_to_vec(&mut bytes, len, header.offset)?;
            file.read_at(after.as_mut_bytes(), 0)?;
            if after == header {
                return Ok((header, bytes));
            }
        }
    }

    /// A short value is written with its header. A long one goes beside the old one first.
    fn store(&self, old: ValueHeader, bytes: &[u8]) -> Result {
        let (file, len) = (self.file.handle(), bytes.len() as u64);
        let mut header = ValueHeader { version: old.version.wrapping_add(1), offset: HEADER, len };
        if HEADER + len <= PAGE {
            return write_all(file, &[header.as_bytes(), bytes].concat(), 0);
        }
        if bytes.len() > MAX_TRANSFER {
            return Err(Errno::ENOMEM);
        }
        if HEADER + len > old.offset {
            header.offset = old.offset.saturating_add(old.len).max(HEADER);
        }
        write_all(file, bytes, header.offset)?;
        write_all(file, header.as_bytes(), 0)
    }
}

fn write_all(file: FileHandle, mut bytes: &[u8], mut offset: u64) -> Result {
    while !bytes.is_empty() {
        let count = file.write_at(Source::Runtime(bytes), offset)?;
        (bytes, offset) = (&bytes[count..], offset + count as u64);
    }
    Ok(())
}

fn encoded(value: &impl Stored) -> Vec<u8> {
    let mut out = Writer::default();
    value.encode(&mut out);
    out.0
}

fn decoded<S: Stored>(bytes: &[u8]) -> Result<S> {
    S::decode(&mut Reader(bytes)).ok_or(Errno::EIO)
}

/// Names a [`Ticket`] inside a value.
#[derive(Clone, Copy, Default, PartialEq, Eq, FromBytes, Immutable, IntoBytes)]
#[repr(transparent)]
pub struct TicketId(u64);

impl TicketId {
    pub const NONE: Self = Self(0);

    pub fn holder(self) -> Pid {
        Pid((self.0 >> 32).i32())
    }
}

/// Shows other processes that an entry in a value is still someone's. It is a lock on the byte that
/// its id names, so it ends when it is dropped or its process is killed, which wakes all who watch.
pub struct Ticket {
    file: HiddenFile,
    pub id: TicketId,
}

impl Ticket {
    /// Takes the lock again, which a task loses when it rises alone.
    pub fn renew(&self) -> Result {
        self.file.handle().lock_byte(F_OFD_SETLK, F_RDLCK, self.id.0).map(drop)
    }

    /// Has the pollers woken when the value or its tickets next change. The host does that for a task
    /// that found a lock in its way, so this runs into the ticket's own.
    pub fn watch(&self) -> Result {
        let collide = || self.file.handle().lock_byte(F_SETLK, F_WRLCK, self.id.0);
        loop {
            match self.renew().and_then(|()| collide()) {
                Ok(_) => {}
                Err(Errno::EAGAIN) => return Ok(()),
                Err(errno) => return Err(errno),
            }
        }
    }

    /// Whether the value has lost its last name.
    pub fn is_orphaned(&self) -> bool {
        !self.file.handle().stat().is_ok_and(|(stat, _)| stat.links > 0)
    }
}

#[derive(Default)]
struct TicketCount(u32);

impl Lifecycle for TicketCount {
    fn after(&mut self, _: Transition) {
        let Self(_) = self;
    }
}
