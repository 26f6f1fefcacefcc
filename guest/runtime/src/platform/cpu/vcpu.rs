//! What belongs to one vCPU and is reached without the kernel lock.
//!
//! All of it is one block in the shared page, of which each vCPU sees its own at the same address.
//! What a vCPU needs only under the lock, such as its current thread, is in the scheduler, by
//! [`index`].

use core::mem::offset_of;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64};

use seif_abi::layout::{RUNTIME, SHARED_PAGE};
use seif_abi::page::Page;

use super::Registers;
use crate::platform::{Narrow, host};

/// Only its own vCPU touches a block. It starts as zeros.
#[repr(C)]
pub(in crate::platform) struct Block {
    /// Where the running thread's registers are saved. Its stack in the runtime ends here too.
    pub(super) frame: AtomicPtr<Registers>,
    /// Room for one register while there is no stack.
    pub(super) scratch: AtomicU64,
    /// The parts of the floating-point state that are in use, or zero until they are asked for.
    pub(super) fpu_components: AtomicU64,
    /// The vCPUs to wake once the kernel lock has been released.
    pub to_wake: AtomicU64,
    /// Events that it took from the host so that it could sleep until the lock was free.
    pub events_put_aside: AtomicU32,
    /// What `getcpu` tells the running thread.
    shown_cpu: AtomicU32,
    /// Whether the vCPU is on a stack of the runtime's. The vDSO and the gate's first and last
    /// instructions are the runtime's code, but count as the program.
    pub(super) in_runtime: AtomicBool,
    /// Whether there is more to do before the program runs again.
    attention: AtomicBool,
}

/// Where the block is, from the start of the runtime's code.
pub(super) const BLOCK_OFFSET: u64 = SHARED_PAGE - RUNTIME + offset_of!(Page, runtime) as u64;

/// This vCPU's. A thread may be on another after any wait, but then finds that one's here.
pub(in crate::platform) fn block() -> &'static Block {
    let room: &[AtomicU64; 8] = &host::page().runtime;
    const { assert!(size_of::<Block>() <= size_of::<[AtomicU64; 8]>()) };
    // SAFETY: the block fits, all of it is atomic, zeros are valid, and nothing else uses the room.
    unsafe { &*room.as_ptr().cast() }
}

/// Which vCPU this is, from zero. A thread may be on another after any wait.
pub fn index() -> usize {
    host::info().vcpu.load(Relaxed).usize()
}

/// How many vCPUs the guest may have. It is what programs are told.
pub fn max_count() -> usize {
    host::info().max_vcpus.load(Relaxed).usize()
}

/// The set of the first `count` vCPUs, of which there is at least one.
pub fn first(count: usize) -> u64 {
    u64::MAX >> (u64::BITS as usize - count)
}

/// The first vCPU of a set, as a set.
pub fn lowest(set: u64) -> u64 {
    set & set.wrapping_neg()
}

/// Has some other vCPUs look at the scheduler, once this one has released the kernel lock.
pub fn wake(set: u64) {
    block().to_wake.store(block().to_wake.load(Relaxed) | set, Relaxed);
}

pub fn shown_cpu() -> u32 {
    block().shown_cpu.load(Relaxed)
}

pub fn set_shown_cpu(cpu: u32) {
    block().shown_cpu.store(cpu, Relaxed);
}

/// Has this vCPU look at signals, timers and other threads before it returns to the program.
pub fn request_attention() {
    block().attention.store(true, Relaxed);
}

/// Records that this vCPU has looked.
pub fn clear_attention() {
    block().attention.store(false, Relaxed);
}

/// Whether the runtime or the host has asked this vCPU to look.
pub fn needs_attention() -> bool {
    block().attention.load(Relaxed) || host::has_events()
}
