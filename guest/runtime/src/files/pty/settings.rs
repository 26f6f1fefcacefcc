//! What the two sides of a pseudo-terminal agree on.

use linux_raw_sys::general::*;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::platform::host::Pid;

/// It begins with Linux's `struct termios`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct TerminalSettings {
    pub input: u32,
    pub output: u32,
    control: u32,
    pub local: u32,
    discipline: u8,
    characters: [u8; NCCS as usize],
    /// A `struct winsize`.
    pub size: [u8; 8],
    /// The session that it controls, or zero.
    pub session: Pid,
    pub foreground: Pid,
    /// Whether the slave may not be opened yet.
    pub locked: u16,
    /// Whether the slave has been opened.
    pub used: u16,
}

impl TerminalSettings {
    /// Those of a new terminal, as on Linux.
    pub fn initial() -> Self {
        Self {
            input: ICRNL | IXON,
            output: OPOST | ONLCR,
            control: B38400 | CS8 | CREAD,
            local: ISIG | ICANON | ECHO | ECHOE | ECHOK | ECHOCTL | ECHOKE | IEXTEN,
            characters: *b"\x03\x1c\x7f\x15\x04\0\x01\0\x11\x13\x1a\0\x12\x0f\x17\x16\0\0\0",
            locked: 1,
            ..Self::new_zeroed()
        }
    }

    /// Those in a record. A terminal that a rise has cut off has none, and starts afresh.
    pub fn parse(record: &[u8]) -> Self {
        Self::read_from_bytes(record).unwrap_or(Self { locked: 0, used: 1, ..Self::initial() })
    }

    /// Its `struct termios`.
    pub fn modes(&self) -> &[u8] {
        &self.as_bytes()[..size_of::<termios>()]
    }

    pub fn modes_mut(&mut self) -> &mut [u8] {
        &mut self.as_mut_bytes()[..size_of::<termios>()]
    }

    /// Whether a local mode, such as `ECHO`, is on.
    pub fn has(&self, mode: u32) -> bool {
        self.local & mode != 0
    }

    /// An entry such as `VMIN`.
    pub fn character(&self, which: u32) -> u8 {
        self.characters[which as usize]
    }

    /// Whether `byte` is a special character such as `VERASE`.
    pub fn is(&self, byte: u8, which: u32) -> bool {
        byte != 0 && byte == self.character(which)
    }
}
