//! What belongs to one vCPU and is reached without the kernel lock.
//!
//! All of it is one block at one symbol, and the assembly names nothing else that changes. To give
//! each vCPU its own, map a private page there. What a vCPU needs only under the lock, such as its
//! current thread, is in the scheduler, by [`index`].

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};

use super::Registers;
use super::stack::FIRST_FRAME;
use crate::platform::host;

/// How many vCPUs a guest can have.
pub const MAX_COUNT: usize = 1;

/// Only its own vCPU touches a block. The fields are atomic so that it can be a `static`.
#[repr(C)]
pub(super) struct Block {
    /// Where the running thread's registers are saved. Its stack in the runtime ends here too.
    pub frame: AtomicPtr<Registers>,
    /// Room for one register while there is no stack.
    pub scratch: AtomicU64,
    /// The stack pointer that a clone starts from.
    pub clone_stack: AtomicU64,
    /// The parts of the floating-point state that are in use, or zero until they are asked for.
    pub fpu_components: AtomicU64,
    index: AtomicUsize,
    /// Whether the vCPU is on a stack of the runtime's. The vDSO and the gate's first and last
    /// instructions are the runtime's code, but count as the program.
    pub in_runtime: AtomicBool,
    /// Whether there is more to do before the program runs again.
    attention: AtomicBool,
}

pub(super) static VCPU: Block = Block {
    frame: AtomicPtr::new(FIRST_FRAME as *mut Registers),
    scratch: AtomicU64::new(0),
    clone_stack: AtomicU64::new(0),
    fpu_components: AtomicU64::new(0),
    index: AtomicUsize::new(0),
    in_runtime: AtomicBool::new(true),
    attention: AtomicBool::new(true),
};

/// Which vCPU this is, below [`MAX_COUNT`]. A thread may be on another after any wait.
pub fn index() -> usize {
    VCPU.index.load(Relaxed)
}

/// Has this vCPU look at signals, timers and other threads before it returns to the program.
pub fn request_attention() {
    VCPU.attention.store(true, Relaxed);
}

/// Records that this vCPU has looked.
pub fn clear_attention() {
    VCPU.attention.store(false, Relaxed);
}

/// Whether the runtime or the host has asked this vCPU to look.
pub fn needs_attention() -> bool {
    VCPU.attention.load(Relaxed) || host::has_events()
}
