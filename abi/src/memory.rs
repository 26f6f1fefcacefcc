//! Calls that change the task's address space. The host keeps the only table of mappings and
//! pages them in on demand, also for the buffers of a call. Errors are Linux's, and addresses
//! lie between `USER_START` and `USER_END`. Every mapping is private to the task.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `(address, len, prot, tag, file, offset) -> (address)`. Without [`FIXED`] or [`VACANT`] the
/// address is a hint. The mapping outlives the file handle.
pub const MAP: u32 = 0x200;
/// `(address, len)`.
pub const UNMAP: u32 = 0x201;
/// `(address, len, prot)`.
pub const PROTECT: u32 = 0x202;
/// `(address, len, new len, new address) -> (address)`, with [`MAY_MOVE`] and [`FIXED`].
pub const REMAP: u32 = 0x203;
/// `(address, len)`. Gives pages back; they next read as zeros, or as their file.
pub const DISCARD: u32 = 0x204;
/// `(address, regions, count) -> (count)`. Lists the [`Region`]s that end above the address.
pub const REGIONS: u32 = 0x205;
/// `(address, len, tag)`. Changes the tag of what is mapped there.
pub const RETAG: u32 = 0x206;

/// Map exactly there, replacing what was there.
pub const FIXED: u32 = 1 << 8;
/// Map exactly there, or fail with `EEXIST`.
pub const VACANT: u32 = 1 << 9;
/// Map the file, not zeros.
pub const FILE: u32 = 1 << 10;
/// Choose an address below 2 GiB.
pub const LOW: u32 = 1 << 11;
/// The mapping is a stack: it will be used from the top, and sparsely.
pub const STACK: u32 = 1 << 12;
/// [`REMAP`] may move the mapping.
pub const MAY_MOVE: u32 = 1 << 13;

/// Readable.
pub const READ: u32 = 1;
/// Writable.
pub const WRITE: u32 = 2;
/// Executable.
pub const EXECUTE: u32 = 4;

/// The most mappings a task may have.
pub const MAX_REGIONS: usize = 65_530;

/// One mapping.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Region {
    /// Its first address.
    pub start: u64,
    /// The address after its last.
    pub end: u64,
    /// Where `start` is in its file.
    pub offset: u64,
    /// Its protection.
    pub prot: u32,
    /// Whatever the runtime gave; the host only keeps unequal tags apart.
    pub tag: u32,
}
