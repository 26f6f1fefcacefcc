//! The buffers of reads and writes. Most are the program's, and go to the host uncopied.

use alloc::borrow::Cow;

use seif_abi::layout::USER_END;

use super::{Errno, Result, UserPtr};

/// The most that Linux moves in one call.
const MAX_COUNT: usize = 0x7fff_f000;

/// Where a read puts its bytes.
pub enum Sink<'a> {
    Program(UserPtr, usize),
    Runtime(&'a mut [u8]),
}

/// Where a write takes its bytes.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Program(UserPtr, usize),
    Runtime(&'a [u8]),
}

impl Sink<'_> {
    /// A buffer that the program gave, with the checks that Linux makes before a read.
    pub fn program(at: UserPtr, len: usize) -> Result<Self> {
        at.check_range(len, USER_END).map(|()| Self::Program(at, len.min(MAX_COUNT)))
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Program(_, len) => *len,
            Self::Runtime(bytes) => bytes.len(),
        }
    }

    /// What follows its first `count` bytes.
    pub fn skip(&mut self, count: usize) -> Sink<'_> {
        match self {
            Self::Program(at, len) => Sink::Program(at.add(count), *len - count),
            Self::Runtime(bytes) => Sink::Runtime(&mut bytes[count..]),
        }
    }

    /// All of it, lent for one attempt.
    pub fn reborrow(&mut self) -> Sink<'_> {
        self.skip(0)
    }

    /// The same bytes, to be read back.
    pub fn filled(&self) -> Source<'_> {
        match self {
            Self::Program(at, len) => Source::Program(*at, *len),
            Self::Runtime(bytes) => Source::Runtime(bytes),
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

    /// Copies in `len` bytes of the program's memory, for which it has room.
    pub fn fill_from(&mut self, from: UserPtr, len: usize) -> Result {
        match self {
            Self::Program(at, _) => at.copy_from(from, len),
            Self::Runtime(into) => from.read_slice(&mut into[..len]),
        }
    }

    /// Fills all of it, `N` bytes at a time, with what `generate` writes over zeros or over the
    /// last chunk. A fault is an error only if nothing was written before it.
    pub fn generate<const N: usize>(
        &mut self,
        mut generate: impl FnMut(&mut [u8]),
    ) -> Result<usize> {
        let mut chunk = [0; N];
        let mut done = 0;
        while done < self.len() {
            let len = chunk.len().min(self.len() - done);
            generate(&mut chunk[..len]);
            match self.skip(done).fill(&chunk[..len]) {
                Ok(count) => done += count,
                Err(errno) if done == 0 => return Err(errno),
                Err(_) => break,
            }
        }
        Ok(done)
    }
}

impl<'a> Source<'a> {
    /// A buffer that the program gave, with the checks that Linux makes before a write.
    pub fn program(at: UserPtr, len: usize) -> Result<Self> {
        let inside = isize::try_from(len).is_ok();
        inside.then_some(Self::Program(at, len.min(MAX_COUNT))).ok_or(Errno::EFAULT)
    }

    pub fn len(self) -> usize {
        match self {
            Self::Program(_, len) => len,
            Self::Runtime(bytes) => bytes.len(),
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

    /// Copies all of it to the program's memory.
    pub fn copy_to(self, to: UserPtr) -> Result {
        match self {
            Self::Program(at, len) => to.copy_from(at, len),
            Self::Runtime(bytes) => to.write_slice(bytes),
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
