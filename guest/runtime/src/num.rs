//! The narrowing conversions that the Linux ABI is full of.

/// An `int` as a call's argument.
pub fn word(number: i32) -> u64 {
    i64::from(number).cast_unsigned()
}

/// Takes the low bits of a 64-bit register.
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
