//! The buffers of reads and writes. Most are the program's, and go to the host uncopied.

use alloc::borrow::Cow;

use seif_abi::layout::USER_END;

use crate::errno::{Errno, Result};
use crate::host;
use crate::user::Ptr;

/// The most that Linux moves in one call.
pub const MAX_COUNT: usize = 0x7fff_f000;

/// Where a read puts its bytes.
pub enum Target<'a> {
    Program(Ptr, usize),
    Runtime(&'a mut [u8]),
}

/// Where a write takes its bytes.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Program(Ptr, usize),
    Runtime(&'a [u8]),
}

impl Target<'_> {
    /// A buffer that the program gave.
    pub fn program(at: Ptr, len: usize) -> Result<Self> {
        let inside = len == 0 || at.address().saturating_add(len as u64) <= USER_END;
        inside.then_some(Self::Program(at, len.min(MAX_COUNT))).ok_or(Errno::EFAULT)
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Program(_, len) => *len,
            Self::Runtime(bytes) => bytes.len(),
        }
    }

    /// Its address, as a hypercall's argument.
    pub fn address(&mut self) -> u64 {
        match self {
            Self::Program(at, _) => at.address(),
            Self::Runtime(bytes) => host::address_mut(*bytes),
        }
    }

    /// What follows its first `count` bytes.
    pub fn skip(&mut self, count: usize) -> Target<'_> {
        match self {
            Self::Program(at, len) => Target::Program(at.add(count), *len - count),
            Self::Runtime(bytes) => Target::Runtime(&mut bytes[count..]),
        }
    }

    /// Copies in as much of `bytes` as fits, and says how much that was.
    pub fn fill(&mut self, bytes: &[u8]) -> Result<usize> {
        let bytes = &bytes[..bytes.len().min(self.len())];
        match self {
            Self::Program(at, _) => at.write_slice(bytes)?,
            Self::Runtime(into) => into[..bytes.len()].copy_from_slice(bytes),
        }
        Ok(bytes.len())
    }
}

impl<'a> Source<'a> {
    /// A buffer that the program gave.
    pub fn program(at: Ptr, len: usize) -> Result<Self> {
        let inside = isize::try_from(len).is_ok();
        inside.then_some(Self::Program(at, len.min(MAX_COUNT))).ok_or(Errno::EFAULT)
    }

    pub fn len(self) -> usize {
        match self {
            Self::Program(_, len) => len,
            Self::Runtime(bytes) => bytes.len(),
        }
    }

    /// Its address, as a hypercall's argument.
    pub fn address(self) -> u64 {
        match self {
            Self::Program(at, _) => at.address(),
            Self::Runtime(bytes) => host::address(bytes),
        }
    }

    /// What follows its first `count` bytes.
    pub fn skip(self, count: usize) -> Self {
        match self {
            Self::Program(at, len) => Self::Program(at.add(count), len - count),
            Self::Runtime(bytes) => Self::Runtime(&bytes[count..]),
        }
    }

    /// At most its first `count` bytes.
    pub fn take(self, count: usize) -> Self {
        let count = count.min(self.len());
        match self {
            Self::Program(at, _) => Self::Program(at, count),
            Self::Runtime(bytes) => Self::Runtime(&bytes[..count]),
        }
    }

    /// Its bytes, copied if they are the program's.
    pub fn bytes(self) -> Result<Cow<'a, [u8]>> {
        match self {
            Self::Program(at, len) => at.read_vec(len).map(Cow::Owned),
            Self::Runtime(bytes) => Ok(Cow::Borrowed(bytes)),
        }
    }
}
