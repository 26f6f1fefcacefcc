//! The processor: the ways into and out of the runtime, and what a thread leaves in registers.

mod entry;
mod switch;
mod vector;

use core::arch::asm;
use core::mem::MaybeUninit;

pub use entry::{copy, gate_address, resume};
pub use switch::{Saved, fork_point};
pub use vector::Vector;

use crate::global::GlobalCell;
use crate::user::plain;

/// The size of each thread's stack in the runtime. Nothing guards its end.
const STACK_SIZE: usize = 60 << 10;

/// The trap flag.
pub const SINGLE_STEP: u64 = 0x100;
/// The flags that a program starts with.
pub const INITIAL_FLAGS: u64 = 0x202;

/// The general registers, in the order of Linux's `sigcontext`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Registers {
    pub r8: u64,
    pub r9: u64,
    pub r10: u64,
    pub r11: u64,
    pub r12: u64,
    pub r13: u64,
    pub r14: u64,
    pub r15: u64,
    pub rdi: u64,
    pub rsi: u64,
    pub rbp: u64,
    pub rbx: u64,
    pub rdx: u64,
    pub rax: u64,
    pub rcx: u64,
    pub rsp: u64,
    pub rip: u64,
    pub rflags: u64,
}

plain!(Registers);

/// A thread's place in the runtime. Its stack grows down from the program's registers.
#[repr(C, align(64))]
pub struct Context {
    stack: MaybeUninit<[u8; STACK_SIZE]>,
    registers: Registers,
    /// The only vector registers that the runtime's own code changes.
    xmm: [u128; 16],
    /// The rest of them, while the thread is not running.
    vector: Vector,
}

/// The running thread's `Context::registers`.
static FRAME: GlobalCell<*mut Registers> =
    GlobalCell::new((seif_abi::layout::HEAP + STACK_SIZE as u64) as *mut Registers);

fn context() -> *mut Context {
    FRAME.get().wrapping_byte_sub(STACK_SIZE).cast()
}

/// Gives `action` the registers that the running thread's program will get back. It must not
/// block or nest.
pub fn with_frame<R>(action: impl FnOnce(&mut Registers) -> R) -> R {
    // SAFETY: the frame outlives its thread's run, and no other reference to it is live.
    action(unsafe { &mut *FRAME.get() })
}

/// Whether the processor would accept `address` as a program's `rip` or segment base.
pub fn is_canonical(address: u64) -> bool {
    address < 1 << 47
}

/// The bases of FS and GS.
pub fn bases() -> [u64; 2] {
    let (fs, gs);
    // SAFETY: the host enables these instructions.
    unsafe { asm!("rdfsbase {}", "rdgsbase {}", out(reg) fs, out(reg) gs, options(nostack)) }
    [fs, gs]
}

/// Sets the bases of FS and GS, which must be canonical.
pub fn set_bases([fs, gs]: [u64; 2]) {
    // SAFETY: the host enables these instructions, and the runtime uses neither segment.
    unsafe { asm!("wrfsbase {}", "wrgsbase {}", in(reg) fs, in(reg) gs, options(nostack)) }
}
