//! Calls about the task's own life.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `()`. Does nothing. With `WAIT` it sleeps until an event or the deadline.
pub const IDLE: u32 = 0x100;
/// `(buffer, len) -> (len)`. Reads the task's [`crate::boot::Boot`] record.
pub const BOOT: u32 = 0x101;
/// `(how, code, address, rip, text, len)`. Ends the task; see [`exit`].
pub const EXIT: u32 = 0x102;
/// `(deadline)`. Raises this vCPU's timer event then. Replaces the last one; `NEVER` cancels it.
pub const SET_TIMER: u32 = 0x103;
/// `(what, number, text, len)`. Tells the operator something; see [`note`].
pub const NOTE: u32 = 0x104;
/// `() -> (CPU nanoseconds, memory in use, peak memory, memory limit)`, of this task alone.
pub const USAGE: u32 = 0x105;
/// `(watches, count) -> (how many are ready)`. Fills in each [`Watch`]. If none is ready it fails
/// with `WOULD_BLOCK`, and the ready event comes when one may be.
pub const POLL: u32 = 0x106;
/// `() -> (index)`. Gives the guest one more vCPU, or fails with `BUDGET` or `HOST`. A clone has one again.
pub const ADD_VCPU: u32 = 0x107;
/// `(vCPUs)`. Raises the woken event on each vCPU whose bit is set.
pub const WAKE: u32 = 0x108;
/// `()`. Returns once every other vCPU has been out of the guest, which orders its memory accesses
/// and has it fetch its instructions anew.
pub const FENCE: u32 = 0x109;
/// A flag of [`POLL`]: the caller will not wait, and needs no ready event.
pub const GLANCE: u32 = 1 << 8;

/// The most vCPUs of one guest. A set of them is one word.
pub const MAX_VCPUS: usize = 64;
/// The most text that [`EXIT`] and [`NOTE`] keep.
pub const MAX_TEXT: usize = 1024;
/// The most watches in one [`POLL`].
pub const MAX_WATCHES: usize = 16_384;

/// How a task ends.
pub mod exit {
    /// With the status in `code`.
    pub const STATUS: u64 = 0;
    /// By the signal in `code`, sent to it.
    pub const SIGNAL: u64 = 1;
    /// By the signal in `code`, for a fault at `address` and `rip`. Text may explain it.
    pub const FAULT: u64 = 2;
    /// Its program could not be started: `code` is 126 or 127, and the text says why.
    pub const NOT_STARTED: u64 = 3;
}

/// What a task may tell the operator.
pub mod note {
    /// The text is the name of the program it now runs.
    pub const PROGRAM: u64 = 0;
    /// It made a syscall that the runtime lacks; the text is its name.
    pub const UNIMPLEMENTED: u64 = 1;
}

/// One handle in a [`POLL`].
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Watch {
    /// The handle.
    pub handle: u64,
    /// A [`crate::boot::kind`].
    pub kind: u32,
    /// Linux's `POLL*` bits that the caller wants.
    pub events: u16,
    /// Those that hold, with `POLLERR`, `POLLHUP` and `POLLNVAL` even if not wanted.
    pub ready: u16,
    /// For a pipe: a number that changes whenever there is something new to read.
    pub edge: u64,
}
