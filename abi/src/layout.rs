//! Where things are in every guest's address space.

use core::ops::Range;

/// The size of a page.
pub const PAGE: u64 = 4096;

/// The lowest address a program may map.
pub const USER_START: u64 = 0x1_0000;
/// The end of what a program may map. Its stack ends here.
pub const USER_END: u64 = 0x7fff_8000_0000;
/// Mappings with no address of their own go below this, highest first.
pub const MAP_TOP: u64 = USER_END - (128 << 20);

/// Room for code that the runtime writes: zeros, paged in on demand. Nothing lies between it and the
/// program's memory.
pub const TRAMPOLINES: Range<u64> = USER_END + 0x1e_0000..FIRST_SHARED_PAGE;
/// Where the runtime image is linked: a huge page of code and constants, and then its data.
pub const RUNTIME: u64 = USER_END + 0x20_0000;
/// The end of the room for the image, its `.bss` included.
pub const RUNTIME_END: u64 = RUNTIME + 0x21_0000;

/// The runtime's heap: zeros, paged in on demand. Use it from the bottom, since a clone copies
/// what has been touched.
pub const HEAP: u64 = RUNTIME_END;
/// The end of the runtime's heap.
pub const HEAP_END: u64 = USER_END + (1 << 30);

/// The [`crate::page::Page`] shared with the host. Each vCPU sees its own here.
pub const SHARED_PAGE: u64 = HEAP_END + (512 << 20);
/// A 32-bit store here exits to the host, which answers the request in the shared page.
pub const DOORBELL: u64 = SHARED_PAGE + PAGE;
/// The first vCPU's shared page and the doorbell are here too, where the first release had them. So a
/// program that makes its own hypercalls there goes on working.
pub const FIRST_SHARED_PAGE: u64 = USER_END + 0x1f_0000;
/// Pages that only ring 0 can reach.
pub const SUPERVISOR: u64 = DOORBELL + PAGE;

/// The selector of ring 3 code, as on Linux.
pub const USER_CS: u16 = 0x33;
/// The selector of ring 3 data, as on Linux.
pub const USER_SS: u16 = 0x2b;

/// Ways into the runtime, as offsets from its ELF entry point. All are entered in ring 3, and
/// none is given a stack.
pub mod entry {
    /// A fresh boot, with every register in its reset state.
    pub const BOOT: u64 = 0;
    /// Straight from `syscall`: `rcx` and `r11` hold the caller's `rip` and flags.
    pub const SYSCALL: u64 = 8;
    /// From `syscall` by way of ring 0: `rcx` and `r11` are in [`crate::page::Page::syscall`].
    pub const SYSCALL_RELAYED: u64 = 16;
    /// A fault or an interrupt. [`crate::page::Page::upcall`] has the old `rip` and flags, the
    /// trap, direction and alignment flags are clear, and all other registers are untouched.
    pub const UPCALL: u64 = 24;
    /// A clone's first instruction. Memory is as the parent's was during the call, the shared
    /// page is new and holds the child's reply, and every register is in its reset state: the
    /// runtime saves registers, vector state and the FS and GS bases in memory before it asks.
    pub const CLONED: u64 = 32;
    /// A further vCPU's first instruction, with every register in its reset state.
    pub const ADDED_VCPU: u64 = 40;
}
