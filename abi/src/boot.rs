//! What a freshly booted guest is told.

use alloc::vec::Vec;

/// The largest encoded [`Boot`].
pub const MAX_BOOT: usize = 4 << 20;

/// Which calls a handle belongs to.
pub mod kind {
    /// The file calls.
    pub const FILE: u32 = 0;
    /// The pipe calls.
    pub const PIPE: u32 = 1;
    /// In a poll: a pipe whose next change brings the ready event even if it is ready now.
    pub const PIPE_CHANGES: u32 = 2;
}

/// Bits of [`Boot::options`].
pub mod option {
    /// The runtime turns `syscall` instructions that run often into jumps.
    pub const REWRITE_SYSCALLS: u64 = 1 << 8;
    /// A forked child gets a copy of writable shared mappings, not a fault on touching them.
    pub const COPY_SHARED_MEMORY: u64 = 1;
    /// The host makes [shared](crate::memory::SHARED) mappings.
    pub const SHARE_MEMORY: u64 = 2;
}

/// The program to start and its surroundings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Boot {
    /// The program's path inside the task.
    pub program: Vec<u8>,
    /// Its arguments, its own name first.
    pub args: Vec<Vec<u8>>,
    /// Its environment, as `K=V`.
    pub env: Vec<Vec<u8>>,
    /// Its working directory.
    pub cwd: Vec<u8>,
    /// The kind and handle of descriptors 0, 1 and 2.
    pub stdio: [Option<(u32, u64)>; 3],
    /// See [`option`].
    pub options: u64,
    /// What a process inherits across `execve`, from the parent's runtime; opaque to the host.
    pub inherited: Vec<u8>,
}

impl Boot {
    /// The record as bytes.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.bytes(&self.program);
        for list in [&self.args, &self.env] {
            out.word(list.len() as u64);
            list.iter().for_each(|item| out.bytes(item));
        }
        out.bytes(&self.cwd);
        for slot in self.stdio {
            out.word(slot.map_or(u64::MAX, |(kind, _)| kind.into()));
            out.word(slot.map_or(0, |(_, handle)| handle));
        }
        out.word(self.options);
        out.bytes(&self.inherited);
        out.0
    }

    /// The record that `bytes` encode, if they do.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = Reader(bytes);
        let program = input.bytes()?.to_vec();
        let mut list = || -> Option<Vec<Vec<u8>>> {
            (0..input.word()?).map(|_| Some(input.bytes()?.to_vec())).collect()
        };
        let (args, env) = (list()?, list()?);
        let cwd = input.bytes()?.to_vec();
        let mut stdio = [None; 3];
        for slot in &mut stdio {
            *slot = u32::try_from(input.word()?).ok().zip(Some(input.word()?));
        }
        let options = input.word()?;
        let inherited = input.bytes()?.to_vec();
        Some(Self { program, args, env, cwd, stdio, options, inherited })
    }
}

/// Builds a record of words and counted byte strings.
#[derive(Debug, Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
    /// Adds a word.
    pub fn word(&mut self, word: u64) {
        self.0.extend_from_slice(&word.to_le_bytes());
    }

    /// Adds a byte string.
    pub fn bytes(&mut self, bytes: &[u8]) {
        self.word(bytes.len() as u64);
        self.0.extend_from_slice(bytes);
    }
}

/// Reads what a [`Writer`] built.
#[derive(Debug)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// The next word.
    pub fn word(&mut self) -> Option<u64> {
        let (word, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(u64::from_le_bytes(*word))
    }

    /// The next byte string.
    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = usize::try_from(self.word()?).ok()?;
        self.0.split_off(..len)
    }
}
