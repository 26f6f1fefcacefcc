//! The shape of every request and reply.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::Error;

/// The deadline that never comes.
pub const NEVER: u64 = u64::MAX;

/// Bits of [`Call::flags`] that mean the same for every call. Bits 8 and up belong to the call.
pub mod flag {
    /// Sleep instead of failing with `WOULD_BLOCK`: until the call can complete, its deadline
    /// passes (`TIMED_OUT`), or the runtime has some other event to look at (`INTERRUPTED`).
    pub const WAIT: u32 = 1;
}

/// A request. Buffers are passed as two arguments, a guest address and a length.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Call {
    /// What to do. The high byte of the low 16 bits is the [`Group`].
    pub op: u32,
    /// See [`flag`].
    pub flags: u32,
    /// With [`flag::WAIT`]: nanoseconds on the task's monotonic clock, or [`NEVER`].
    pub deadline: u64,
    /// The call's arguments; unused ones are zero.
    pub args: [u64; 10],
}

impl Call {
    /// A call that does not wait.
    pub const fn new<const N: usize>(op: u32, given: [u64; N]) -> Self {
        let mut args = [0; 10];
        let mut i = 0;
        while i < N {
            args[i] = given[i];
            i += 1;
        }
        Self { op, flags: 0, deadline: NEVER, args }
    }

    /// The same call with more flags.
    #[must_use]
    pub const fn with(mut self, flags: u32) -> Self {
        self.flags |= flags;
        self
    }

    /// The part of the host that answers this call.
    pub const fn group(&self) -> Option<Group> {
        Some(match self.op >> 8 {
            0 => Group::Ifc,
            1 => Group::Task,
            2 => Group::Memory,
            3 => Group::File,
            4 => Group::Process,
            _ => return None,
        })
    }
}

/// The families of calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    /// `0x0..`: the IFC language. Stable.
    Ifc,
    /// `0x1..`: the task's own life, see [`crate::task`].
    Task,
    /// `0x2..`: its address space, see [`crate::memory`].
    Memory,
    /// `0x3..`: mounts, stdio and the network.
    File,
    /// `0x4..`: pipes, signals and children.
    Process,
}

/// What a call returns; unused values are zero.
pub type Values = [u64; 5];

/// The answer to a [`Call`].
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Reply {
    /// Zero, or an [`Error`].
    pub error: u64,
    /// The results. Only an error that says so comes with any.
    pub values: Values,
}

impl Reply {
    /// Success, with leading values.
    pub const fn ok<const N: usize>(given: [u64; N]) -> Self {
        let mut values = [0; 5];
        let mut i = 0;
        while i < N {
            values[i] = given[i];
            i += 1;
        }
        Self { error: 0, values }
    }

    /// Failure, with leading values.
    pub const fn failed<const N: usize>(error: Error, given: [u64; N]) -> Self {
        Self { error: error.0, values: Self::ok(given).values }
    }

    /// The values, or the error.
    pub const fn result(&self) -> Result<Values, Error> {
        match self.error {
            0 => Ok(self.values),
            code => Err(Error(code)),
        }
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        Self::failed(error, [])
    }
}
