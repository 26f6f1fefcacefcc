//! A thread's general and segment registers.

use core::arch::asm;
use core::sync::atomic::Ordering::Relaxed;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::vcpu::block;
use crate::platform::Guard;

/// The flags that a program starts with.
pub const INITIAL_FLAGS: u64 = 0x202;

/// The general registers, in the order of Linux's `sigcontext`.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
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

impl Registers {
    /// Has the program make again the syscall that it has just made.
    pub fn restart_syscall(&mut self) {
        const INSTRUCTION_LEN: u64 = 2;
        self.rip -= INSTRUCTION_LEN;
    }
}

impl<K> Guard<K> {
    /// The registers that the running thread's program will get back.
    pub fn registers(&self) -> &Registers {
        // SAFETY: the frame lives as long as its thread, and only that thread's guard reaches it.
        unsafe { &*block().frame.load(Relaxed) }
    }

    pub fn registers_mut(&mut self) -> &mut Registers {
        // SAFETY: as in `registers`.
        unsafe { &mut *block().frame.load(Relaxed) }
    }
}

/// Whether the processor would accept `address` as a program's `rip` or segment base.
pub fn is_canonical(address: u64) -> bool {
    address < 1 << 47
}

/// The bases of FS and GS. The runtime uses neither, so they stay in the processor while it runs.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct SegmentBases {
    pub fs: u64,
    pub gs: u64,
}

impl SegmentBases {
    /// The running thread's.
    pub fn read() -> Self {
        let (fs, gs);
        // SAFETY: the host enables these instructions.
        unsafe { asm!("rdfsbase {}", "rdgsbase {}", out(reg) fs, out(reg) gs, options(nostack)) }
        Self { fs, gs }
    }

    /// Makes them the running thread's. One that is not canonical ends the task.
    pub fn write(self) {
        let Self { fs, gs } = self;
        // SAFETY: the host enables these instructions, and the runtime uses neither segment.
        unsafe { asm!("wrfsbase {}", "wrgsbase {}", in(reg) fs, in(reg) gs, options(nostack)) }
    }
}
