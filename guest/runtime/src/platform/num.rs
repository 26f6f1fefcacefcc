//! The conversions and bit masks that the Linux ABI is full of.

use super::{Errno, Result};

/// Takes the low bits of a 64-bit value.
pub trait Narrow {
    /// The whole value: the runtime is only built for x86-64.
    fn usize(self) -> usize;
    /// The low half, as C's `unsigned`.
    fn u32(self) -> u32;
    /// The low half, as C's `int`.
    fn i32(self) -> i32;
}

#[expect(clippy::cast_possible_truncation, reason = "truncating is the purpose")]
impl Narrow for u64 {
    fn usize(self) -> usize {
        self as usize
    }

    fn u32(self) -> u32 {
        self as u32
    }

    fn i32(self) -> i32 {
        self as i32
    }
}

impl Narrow for usize {
    fn usize(self) -> usize {
        self
    }

    fn u32(self) -> u32 {
        (self as u64).u32()
    }

    fn i32(self) -> i32 {
        (self as u64).i32()
    }
}

/// `bits` if the condition holds, and otherwise none.
pub fn bits_if(condition: bool, bits: u32) -> u32 {
    if condition { bits } else { 0 }
}

/// Returns `flags`, or fails with `EINVAL` if they have a bit outside `known`.
pub fn check_flags(flags: u32, known: u32) -> Result<u32> {
    if flags & !known == 0 { Ok(flags) } else { Err(Errno::EINVAL) }
}
