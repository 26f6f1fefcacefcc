//! What the host's parts need of each other to answer calls, free of KVM so that they can be
//! tested and fuzzed in-process.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::any::Any;
use core::ops::Range;
use core::sync::atomic::AtomicU32;

use crate::Error;

/// An address that a guest gave. Nothing about it has been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UncheckedAddress(pub u64);

/// The memory of the calling task. It can change at any moment: read once, then check.
pub trait GuestMemory {
    /// Fills `into` from the guest, or fails with `FAULT`.
    fn read(&mut self, from: UncheckedAddress, into: &mut [u8]) -> Result<(), Error>;

    /// Copies `from` to the guest, or fails with `FAULT`.
    fn write(&mut self, to: UncheckedAddress, from: &[u8]) -> Result<(), Error>;

    /// Makes sure that writing `len` bytes will succeed, before something is consumed for it.
    fn prepare(&mut self, to: UncheckedAddress, len: usize) -> Result<(), Error>;

    /// Copies out a buffer, or fails with `TOO_LARGE` if it is longer than `limit`.
    fn read_vec(
        &mut self,
        from: UncheckedAddress,
        len: u64,
        limit: usize,
    ) -> Result<Vec<u8>, Error> {
        let len = usize::try_from(len).ok().filter(|&len| len <= limit).ok_or(Error::TOO_LARGE)?;
        let mut bytes = vec![0; len];
        self.read(from, &mut bytes)?;
        Ok(bytes)
    }
}

/// Memory that starts at address zero, for tests.
impl GuestMemory for Vec<u8> {
    fn read(&mut self, from: UncheckedAddress, into: &mut [u8]) -> Result<(), Error> {
        into.copy_from_slice(span(self, from, into.len())?);
        Ok(())
    }

    fn write(&mut self, to: UncheckedAddress, from: &[u8]) -> Result<(), Error> {
        span(self, to, from.len())?.copy_from_slice(from);
        Ok(())
    }

    fn prepare(&mut self, to: UncheckedAddress, len: usize) -> Result<(), Error> {
        span(self, to, len).map(drop)
    }
}

fn span(memory: &mut [u8], at: UncheckedAddress, len: usize) -> Result<&mut [u8], Error> {
    let start = usize::try_from(at.0).map_err(|_| Error::FAULT)?;
    memory.get_mut(start..).and_then(|rest| rest.get_mut(..len)).ok_or(Error::FAULT)
}

/// A file whose bytes fill a mapping as it is paged in.
pub trait MappedFile: Any + Send + Sync {
    /// Reads at `offset`. The count is short only at the end of the file.
    fn read_at(&self, offset: u64, into: &mut [u8]) -> Result<usize, Error>;

    /// The descriptor of a host file that every task may read and none can write, whose pages
    /// guests may therefore share. It stays open as long as `self` lives.
    fn shareable(&self) -> Option<i32>;

    /// What keeping it mapped costs, with a number that is the same for mappings which keep the
    /// same thing alive. Nobody may be told that number.
    fn cost(&self) -> Option<(usize, Cost)>;

    /// The file, if the mapping is to show its own pages and not copies.
    fn shared(&self) -> Option<&dyn SharedFile> {
        None
    }
}

/// Is shown a private mapping's file and the bytes that it covers, and may give another in its place.
pub type Replace<'a> =
    &'a mut dyn FnMut(&dyn MappedFile, Range<u64>) -> Option<Arc<dyn MappedFile>>;

/// The file of a shared mapping. The right to it holds until its task's label changes.
pub trait SharedFile {
    /// The handle that stands for the mapping among its task's files.
    fn handle(&self) -> u64;

    /// It stays open as long as `self` lives.
    fn descriptor(&self) -> i32;

    /// Whether the task may write to it.
    fn is_writable(&self) -> bool;

    /// Its length now.
    fn size(&self) -> u64;

    /// Writes as a store to the mapping would: what lies beyond the end is lost.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<(), Error>;
}

/// The memory of a [ring](crate::ring). Guests change it at any moment.
pub trait RingMemory: Send + Sync {
    /// The word at [`crate::ring::HEAD`] or [`crate::ring::TAIL`].
    fn word(&self, offset: usize) -> &AtomicU32;

    /// Copies bytes out.
    fn read(&self, offset: usize, into: &mut [u8]);

    /// Copies bytes in.
    fn write(&self, offset: usize, from: &[u8]);

    /// By which guests map it. It stays open as long as `self` lives.
    fn descriptor(&self) -> i32;
}

/// A shared mapping that a task has, or asks for.
#[derive(Clone, Copy, Debug)]
pub struct SharedMapping {
    /// Its [own handle](SharedFile::handle), or that of the file to map.
    pub handle: u64,
    /// Whether any part of it is writable.
    pub is_written: bool,
    /// See [`Cost::windows`].
    pub windows: u64,
}

/// A place in a shared mapping.
#[derive(Clone, Copy, Debug)]
pub struct SharedWord {
    /// The [mapping's handle](SharedFile::handle).
    pub handle: u64,
    /// Where it is in the file.
    pub offset: u64,
}

/// What mapped files keep alive on the host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    /// File descriptors.
    pub descriptors: u64,
    /// Bytes of `/tmp`.
    pub tmp: u64,
    /// Mappings of the host's own; see [`crate::memory::WINDOW`].
    pub windows: u64,
}

impl core::ops::Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            descriptors: self.descriptors + other.descriptors,
            tmp: self.tmp + other.tmp,
            windows: self.windows + other.windows,
        }
    }
}

impl core::ops::Sub for Cost {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            descriptors: self.descriptors - other.descriptors,
            tmp: self.tmp - other.tmp,
            windows: self.windows - other.windows,
        }
    }
}
