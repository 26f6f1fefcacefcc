//! Calls that change the task's address space. The host keeps the only table of mappings and
//! pages them in on demand, also for the buffers of a call. Errors are Linux's, and addresses
//! lie between `USER_START` and `USER_END`. A mapping is private unless it is [`SHARED`].

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::Error;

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

/// `(address, expected, bitset, name)`. Waits on a word of a [`SHARED`] mapping, under a name that the
/// runtime chooses. It fails with `EAGAIN` unless the word holds what is expected. Otherwise it gives
/// `WOULD_BLOCK` until a [`FUTEX_WAKE`] has chosen that waiter, however often it is repeated.
pub const FUTEX_WAIT: u32 = 0x207;
/// `(address, count, bitset) -> (count)`. Wakes those who wait on that word, in any task.
pub const FUTEX_WAKE: u32 = 0x208;
/// `(0, 0, 0, name) -> (1 if it had been woken)`. Ends a [`FUTEX_WAIT`].
pub const FUTEX_CANCEL: u32 = 0x209;

/// A futex call's address is not in a [`SHARED`] mapping: `ENXIO`.
pub const NOT_SHARED: Error = Error::errno(6);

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
/// With [`FILE`]: map the file's own pages, which other tasks and the file calls see too. That is a
/// read of the file, and with [`WRITE`] also a write. It needs [`crate::boot::option::SHARE_MEMORY`].
/// After a rise that ends the right, and in any clone but a forked child, it is a private copy.
pub const SHARED: u32 = 1 << 14;
/// In place of [`FILE`]: map the [ring](crate::ring) that a pipe handle reads, or with an offset of
/// one writes. It is there for a task that has been told [`crate::process::IN_RING`]. After a rise, and
/// in any clone but a forked child, nothing is behind the mapping.
pub const RING: u32 = 1 << 15;

/// Readable.
pub const READ: u32 = 1;
/// Writable.
pub const WRITE: u32 = 2;
/// Executable.
pub const EXECUTE: u32 = 4;

/// The most mappings a task may have.
pub const MAX_REGIONS: usize = 65_530;
/// The most [`FUTEX_WAIT`]s that it may have under way.
pub const MAX_WAITERS: usize = 16_384;
/// The host maps a shared file in windows, each within one aligned part of this size.
pub const WINDOW: u64 = 256 << 20;
/// How many whole windows a guest has room for.
pub const MAX_WINDOWS: u64 = 40;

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
    /// If it is shared, a handle on its file that lasts as long as the mapping. Otherwise zero.
    pub file: u64,
    /// Its protection.
    pub prot: u32,
    /// Whatever the runtime gave; the host only keeps unequal tags apart.
    pub tag: u32,
}
