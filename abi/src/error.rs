//! Why a call failed.

/// Below 4096 a Linux `errno`, as the file, memory and process calls give; above, Seif's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error(pub u64);

impl Error {
    /// The labels do not allow it.
    pub const DENIED: Self = Self(4096);
    /// It cannot complete yet. The host raises [`crate::page::event::READY`] when it may.
    pub const WOULD_BLOCK: Self = Self(4097);
    /// The deadline passed.
    pub const TIMED_OUT: Self = Self(4098);
    /// The wait ended for an event that did not complete the call.
    pub const INTERRUPTED: Self = Self(4099);
    /// The caller's budget does not cover it.
    pub const BUDGET: Self = Self(4100);
    /// An argument is malformed.
    pub const INVALID: Self = Self(4101);
    /// A buffer is not in the caller's memory.
    pub const FAULT: Self = Self(4102);
    /// An argument is over a stated limit.
    pub const TOO_LARGE: Self = Self(4103);
    /// An output buffer is too small. Nothing was consumed, and the values give the sizes needed.
    pub const TOO_SMALL: Self = Self(4104);
    /// The caller holds no such handle.
    pub const BAD_HANDLE: Self = Self(4105);
    /// This host has no such call.
    pub const UNKNOWN_CALL: Self = Self(4106);
    /// The host ran out of something.
    pub const HOST: Self = Self(4107);

    /// A Linux error number.
    pub const fn errno(number: i32) -> Self {
        Self(number.unsigned_abs() as u64)
    }
}
