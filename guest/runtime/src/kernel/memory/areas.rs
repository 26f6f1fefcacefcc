//! The two mappings that Linux grows by itself: the heap and the first thread's stack.

use core::cmp::Ordering;

use seif_abi::layout::{MAP_TOP, PAGE, USER_END};
use seif_abi::memory::{EXECUTE, FIXED, READ, STACK, VACANT, WRITE};

use super::{AddressSpace, MappingTag, map};
use crate::platform::{Errno, Result, bits_if, host};

/// The least stack, which holds the longest arguments under a small limit.
const MIN_STACK: u64 = 256 << 10;
const MAX_STACK: u64 = 4 << 30;
/// What is left unmapped below the stack, so that an overflow faults.
const GUARD: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct ProgramBreak {
    /// Where the heap starts.
    start: u64,
    current: u64,
}

/// The stack's mapping, which ends at `USER_END`.
#[derive(Default)]
pub(super) struct StackArea {
    size: u64,
    prot: u32,
}

impl StackArea {
    fn bottom(&self) -> u64 {
        USER_END - self.size
    }
}

/// The size of the stack under the soft `RLIMIT_STACK`.
fn stack_size(limit: u64) -> u64 {
    limit.clamp(MIN_STACK, MAX_STACK) / PAGE * PAGE
}

impl AddressSpace {
    pub(in crate::kernel) fn start_heap(&mut self, address: u64) {
        self.program_break = ProgramBreak { start: address, current: address };
    }

    /// As `brk`: moves the break if it can, and returns where it then is.
    pub fn set_break(&mut self, wanted: u64) -> u64 {
        let ProgramBreak { start, current } = &mut self.program_break;
        if (*start..USER_END).contains(&wanted) {
            let (old, new) = (current.next_multiple_of(PAGE), wanted.next_multiple_of(PAGE));
            let has_moved = match new.cmp(&old) {
                Ordering::Greater => {
                    map(old, new - old, READ | WRITE, VACANT, MappingTag::HEAP, None).is_ok()
                }
                Ordering::Less => host::memory::unmap(&(new..old)).is_ok(),
                Ordering::Equal => true,
            };
            if has_moved {
                *current = wanted;
            }
        }
        *current
    }

    /// Maps all the stack that the limit allows, in an empty address space.
    pub(in crate::kernel) fn map_stack(&mut self, limit: u64, is_executable: bool) -> Result {
        let (size, prot) = (stack_size(limit), READ | WRITE | bits_if(is_executable, EXECUTE));
        self.stack = StackArea { size, prot };
        let bottom = self.stack.bottom();
        map(bottom, size, prot, FIXED | STACK, MappingTag::STACK, None)?;
        if bottom - GUARD < MAP_TOP {
            map(bottom - GUARD, GUARD, 0, FIXED, MappingTag::PLAIN, None)?;
        }
        Ok(())
    }

    /// Follows a raised limit, as far as the room above the other mappings allows.
    pub(in crate::kernel) fn grow_stack(&mut self, limit: u64) {
        let size = stack_size(limit).min(USER_END - MAP_TOP - GUARD);
        let StackArea { size: old, prot } = self.stack;
        let grow =
            || map(USER_END - size, size - old, prot, VACANT | STACK, MappingTag::STACK, None);
        if size > old && grow().is_ok() {
            self.stack.size = size;
        }
    }

    /// For `PROT_GROWSDOWN` at `address`: notes the protection for when the stack grows, and
    /// returns its bottom.
    pub fn protect_stack_from(&mut self, address: u64, prot: u32) -> Result<u64> {
        if address < self.stack.bottom() {
            return Err(Errno::EINVAL);
        }
        self.stack.prot = prot;
        Ok(self.stack.bottom())
    }
}
