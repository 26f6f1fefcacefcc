//! The two mappings that Linux grows by itself: the heap and the first thread's stack.

use linux_raw_sys::general::RLIMIT_STACK;
use seif_abi::layout::{MAP_TOP, PAGE, USER_END};
use seif_abi::memory::{EXECUTE, FIXED, READ, STACK, VACANT, WRITE};

use super::{Tag, map, unmap};
use crate::errno::{Errno, Result};
use crate::global::GlobalCell;
use crate::process;

/// The least stack, which holds the longest arguments under a small limit, and the most.
const STACK_SIZES: (u64, u64) = (256 << 10, 4 << 30);
/// What is left unmapped below the stack, so that an overflow faults.
const GUARD: u64 = 1 << 20;

/// Where the heap starts, and the program's break.
static HEAP: GlobalCell<(u64, u64)> = GlobalCell::new((0, 0));
/// Where the stack's mapping starts, and its protection.
static BOTTOM: GlobalCell<(u64, u32)> = GlobalCell::new((USER_END, 0));

pub fn start_heap(address: u64) {
    HEAP.set((address, address));
}

pub fn brk(wanted: u64) -> Result<u64> {
    let (start, current) = HEAP.get();
    if !(start..USER_END).contains(&wanted) {
        return Ok(current);
    }
    let (old, new) = (current.next_multiple_of(PAGE), wanted.next_multiple_of(PAGE));
    let moved = match new.cmp(&old) {
        core::cmp::Ordering::Greater => {
            map(old, new - old, READ | WRITE, VACANT, Tag::HEAP, None).is_ok()
        }
        core::cmp::Ordering::Less => unmap(&(new..old)).is_ok(),
        core::cmp::Ordering::Equal => true,
    };
    HEAP.set((start, if moved { wanted } else { current }));
    Ok(HEAP.get().1)
}

fn allowed_bottom() -> u64 {
    USER_END - process::limit(RLIMIT_STACK).clamp(STACK_SIZES.0, STACK_SIZES.1) / PAGE * PAGE
}

/// Maps all the stack that the limit allows, in an empty address space.
pub fn map_stack(executable: bool) -> Result {
    let (bottom, prot) = (allowed_bottom(), READ | WRITE | if executable { EXECUTE } else { 0 });
    map(bottom, USER_END - bottom, prot, FIXED | STACK, Tag::STACK, None)?;
    if bottom - GUARD < MAP_TOP {
        map(bottom - GUARD, GUARD, 0, FIXED, Tag::PLAIN, None)?;
    }
    BOTTOM.set((bottom, prot));
    Ok(())
}

/// Follows a raised limit, as far as the room above the other mappings allows.
pub fn grow_stack() {
    let ((old, prot), new) = (BOTTOM.get(), allowed_bottom().max(MAP_TOP + GUARD));
    if new < old && map(new, old - new, prot, VACANT | STACK, Tag::STACK, None).is_ok() {
        BOTTOM.set((new, prot));
    }
}

/// For `PROT_GROWSDOWN` at `address`: notes the protection, and returns the stack's bottom.
pub fn protect_stack_from(address: u64, prot: u32) -> Result<u64> {
    let (bottom, _) = BOTTOM.get();
    if address < bottom {
        return Err(Errno::EINVAL);
    }
    BOTTOM.set((bottom, prot));
    Ok(bottom)
}
