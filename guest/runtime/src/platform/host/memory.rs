//! Hypercalls that change the address space; see [`seif_abi::memory`].
//!
//! The host refuses any address outside the program's part, so none can pull memory from under
//! the runtime.

use core::ops::Range;

use seif_abi::memory::{self, Region};

use super::{FileHandle, PipeHandle, Request};
use crate::platform::{Narrow, Result, UserPtr, bits_if};

/// Maps zeros, or a file from an offset, and returns the address.
pub fn map(
    address: u64,
    len: u64,
    prot: u32,
    flags: u32,
    tag: u32,
    file: Option<(FileHandle, u64)>,
) -> Result<u64> {
    let request = Request::new(memory::MAP).flags(flags | bits_if(file.is_some(), memory::FILE));
    let (handle, offset) = file.map_or((0, 0), |(handle, offset)| (handle.0, offset));
    Ok(request.word(address).word(len).word(prot).word(tag).word(handle).word(offset).call()?[0])
}

/// Maps the ring that a pipe handle reads or writes, near `hint`, and returns the address.
pub fn map_ring(hint: u64, handle: PipeHandle, writes: bool) -> Result<u64> {
    let request = Request::new(memory::MAP).flags(memory::RING).word(hint);
    Ok(request.word(0_u32).word(0_u32).word(0_u32).word(handle.0).word(writes).call()?[0])
}

pub fn unmap(range: &Range<u64>) -> Result {
    on(memory::UNMAP, range).run()
}

pub fn protect(range: &Range<u64>, prot: u32) -> Result {
    on(memory::PROTECT, range).word(prot).run()
}

/// Resizes or moves a mapping, and returns its new address.
pub fn remap(old: &Range<u64>, new_len: u64, new_address: u64, flags: u32) -> Result<u64> {
    Ok(on(memory::REMAP, old).word(new_len).word(new_address).flags(flags).call()?[0])
}

/// Gives pages back. They next read as zeros, or as their file.
pub fn discard(range: &Range<u64>) -> Result {
    on(memory::DISCARD, range).run()
}

pub fn retag(range: &Range<u64>, tag: u32) -> Result {
    on(memory::RETAG, range).word(tag).run()
}

/// Lists the mappings that end above `address`, and says how many it gave.
pub fn regions(address: u64, into: &mut [Region]) -> Result<usize> {
    Ok(Request::new(memory::REGIONS).word(address).output(into).call()?[0].usize())
}

/// Would block until the waiter of this name has been woken; see [`memory::FUTEX_WAIT`].
pub fn futex_wait(word: UserPtr<u32>, expected: u32, bitset: u32, name: u32) -> Request<'static> {
    Request::new(memory::FUTEX_WAIT).user(word).word(expected).word(bitset).word(name)
}

/// Says how many it woke.
pub fn futex_wake(word: UserPtr<u32>, count: u32, bitset: u32) -> Result<usize> {
    Ok(Request::new(memory::FUTEX_WAKE).user(word).word(count).word(bitset).call()?[0].usize())
}

/// Ends a wait, and says whether it had been woken.
pub fn futex_cancel(name: u32) -> bool {
    let request = Request::new(memory::FUTEX_CANCEL).word(0_u32).word(0_u32).word(0_u32).word(name);
    request.call().is_ok_and(|[is_woken, ..]| is_woken != 0)
}

fn on(op: u32, range: &Range<u64>) -> Request<'static> {
    Request::new(op).word(range.start).word(range.end - range.start)
}
