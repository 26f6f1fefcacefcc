//! Each thread's stack in the runtime, and leaving it to come back later: to run another thread,
//! or in a clone of the guest.
//!
//! A stack of its own makes a syscall's handler straight-line code that may block.

use alloc::alloc::{Layout, alloc, dealloc};
use core::arch::global_asm;
use core::marker::PhantomData;
use core::mem::{ManuallyDrop, MaybeUninit, offset_of};
use core::ptr::NonNull;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use seif_abi::task::MAX_VCPUS;
use seif_abi::{Reply, layout};

use super::vcpu::{self, block};
use super::{FpuState, Registers, SegmentBases};
use crate::platform::host::{self, CloneRequest};
use crate::platform::{Guard, KernelLock, clock, lock};

/// The size of each thread's stack in the runtime. Nothing guards its end.
const STACK_SIZE: usize = 60 << 10;

/// All that the processor leaves of a thread. Its stack grows down from the program's registers.
#[repr(C, align(64))]
pub(super) struct ThreadArea {
    stack: MaybeUninit<[u8; STACK_SIZE]>,
    registers: Registers,
    /// The program's SSE registers: the only vector registers that the runtime's code changes.
    pub xmm: [u128; 16],
    // The fields below hold only while the thread is suspended.
    stack_pointer: *mut u64,
    bases: SegmentBases,
    fpu: FpuState,
}

/// The first thread's area is the start of the heap's pages, which are zeros.
const FIRST_AREA: u64 = layout::HEAP;
pub(super) const FIRST_FRAME: u64 = FIRST_AREA + FRAME_OFFSET as u64;
pub const FIRST_THREAD_END: u64 = FIRST_AREA + AREA_SIZE;

/// In a guest with several vCPUs, one that has no thread to run waits on an idle stack of its own.
/// Those are at the end of the heap's pages, from the first vCPU's downwards.
const FIRST_IDLE_AREA: u64 = layout::HEAP_END - AREA_SIZE;
pub(super) const FIRST_IDLE_FRAME: u64 = FIRST_IDLE_AREA + FRAME_OFFSET as u64;
pub const IDLE_STACKS: u64 = layout::HEAP_END - MAX_VCPUS as u64 * AREA_SIZE;

pub(super) const AREA_SIZE: u64 = size_of::<ThreadArea>() as u64;

const FRAME_OFFSET: usize = offset_of!(ThreadArea, registers);
/// Where the SSE registers are saved, from the frame.
pub(super) const XMM_OFFSET: usize = offset_of!(ThreadArea, xmm) - FRAME_OFFSET;

/// The stack pointer that a clone starts from. It is set under the kernel lock.
static CLONE_STACK: AtomicU64 = AtomicU64::new(0);

/// The running thread's area.
pub(super) fn current_area() -> *mut ThreadArea {
    block().frame.load(Relaxed).wrapping_byte_sub(FRAME_OFFSET).cast()
}

global_asm!(
    r#"
    .macro seif_push_callee_saved
        .irp register, rbx, rbp, r12, r13, r14, r15
            push \register
        .endr
    .endm

    .globl seif_switch, seif_thread_start, seif_clone, seif_cloned
    seif_switch:
        seif_push_callee_saved
        mov [rdi], rsp
        mov rsp, rsi
        mov rax, rdx
        jmp .Lpop_callee_saved

    seif_thread_start:
        mov rdi, r15
        mov rsi, r14
        mov rdx, rax
        call r13
        jmp seif_return

    seif_clone:
        seif_push_callee_saved
        mov [rip + {clone_stack}], rsp
        push rax
        call {send_clone}
        pop rax
        xor eax, eax
        jmp .Lpop_callee_saved

    seif_cloned:
        mov rsp, [rip + {clone_stack}]
        mov eax, 1
    .Lpop_callee_saved:
        .irp register, r15, r14, r13, r12, rbp, rbx
            pop \register
        .endr
        ret
    "#,
    clone_stack = sym CLONE_STACK,
    send_clone = sym send_clone,
);

unsafe extern "C" {
    /// Saves the stack pointer at `old`, and returns `from` on the stack `new`.
    fn seif_switch(old: *mut *mut u64, new: *mut u64, from: *mut ()) -> *mut ();
    /// Where `seif_switch` first returns in a new thread. Calls `r13(r15, r14, rax)`.
    fn seif_thread_start();
    /// Sends the request. Returns `false`, and in the clone `true`.
    fn seif_clone(request: *const ()) -> bool;
}

/// What a new thread does before its program runs. It is given the thread that ran before it.
pub type ThreadStart<K> = fn(&mut Guard<K>, SuspendedThread);

/// The stack and registers of a thread that is not running. Dropping it frees them, without
/// dropping what is on the stack.
pub struct SuspendedThread(NonNull<ThreadArea>);

// SAFETY: a stack moves between vCPUs as a whole. A value on it that is not `Send` has no relative
// elsewhere, since threads share only the state, which is `Send`, and nothing is thread-local.
unsafe impl Send for SuspendedThread {}

impl SuspendedThread {
    /// A thread that will call `start` and then run the program with these registers and the
    /// running thread's floating-point state. `None` if the heap is full.
    pub fn new<K>(
        cx: &Guard<K>,
        registers: Registers,
        bases: SegmentBases,
        start: ThreadStart<K>,
    ) -> Option<Self> {
        // SAFETY: the layout is not empty, and the new allocation is nobody else's.
        unsafe {
            let area = NonNull::new(alloc(Layout::new::<ThreadArea>()).cast())?;
            Some(Self::at(area, cx, (registers, bases), start))
        }
    }

    /// Gives the guest a second vCPU, and returns the idle stack of the first, which will call `start`.
    /// `None` if the host has no vCPU to give.
    pub fn with_second_vcpu<K>(cx: &Guard<K>, start: ThreadStart<K>) -> Option<Self> {
        let area = NonNull::new(FIRST_IDLE_AREA as *mut ThreadArea)?;
        assert!(host::task::add_vcpu()? == 1, "the guest had several vCPUs already");
        // SAFETY: a guest gets its second vCPU once. Its parent may have used this area, but a clone
        // is on a thread's stack, and must drop any idle stack that it finds.
        Some(unsafe { Self::at(area, cx, (*cx.registers(), SegmentBases::read()), start) })
    }

    /// # Safety
    ///
    /// The area must be writable, and nothing else may use it.
    unsafe fn at<K>(
        area: NonNull<ThreadArea>,
        cx: &Guard<K>,
        (registers, bases): (Registers, SegmentBases),
        start: ThreadStart<K>,
    ) -> Self {
        let fpu = cx.fpu_state();
        // As `seif_switch` pops them: r15, r14, r13, three unused, and where to return.
        let switch_frame = [
            core::ptr::from_ref(cx.lock) as u64,
            start as *const () as u64,
            run_new_thread::<K> as *const () as u64,
            0,
            0,
            0,
            seif_thread_start as *const () as u64,
        ];
        // SAFETY: all writes are inside the area.
        unsafe {
            let new = area.as_ptr();
            let top_of_stack = new.byte_add(FRAME_OFFSET).cast::<[u64; 7]>().sub(1);
            top_of_stack.write(switch_frame);
            (&raw mut (*new).registers).write(registers);
            (&raw mut (*new).xmm).write((*current_area()).xmm);
            (&raw mut (*new).stack_pointer).write(top_of_stack.cast());
            (&raw mut (*new).bases).write(bases);
            (&raw mut (*new).fpu).write(fpu);
            Self(area)
        }
    }
}

impl Drop for SuspendedThread {
    fn drop(&mut self) {
        if (FIRST_THREAD_END..IDLE_STACKS).contains(&(self.0.as_ptr() as u64)) {
            // SAFETY: `new` allocated it, and no vCPU is on it.
            unsafe { dealloc(self.0.as_ptr().cast(), Layout::new::<ThreadArea>()) }
        }
    }
}

/// A new thread's first Rust code. The thread that switched to it held the kernel lock.
#[expect(improper_ctypes_definitions, reason = "`start` only passes through a register")]
extern "C" fn run_new_thread<K>(
    lock: &'static KernelLock<K>,
    start: ThreadStart<K>,
    previous: NonNull<ThreadArea>,
) {
    start(&mut Guard { lock, not_send: PhantomData }, SuspendedThread(previous));
    lock::release();
}

extern "C" fn send_clone(request: &CloneRequest) {
    request.send();
}

impl<K> Guard<K> {
    /// Runs `next` on this vCPU, and hands it the kernel lock. This returns once some thread
    /// switches back, with that thread.
    pub fn switch_to(&mut self, next: SuspendedThread) -> SuspendedThread {
        let (from, to) = (current_area(), ManuallyDrop::new(next).0.as_ptr());
        // SAFETY: `from` is the running thread's and `to` was owned by `next`, so nothing else
        // refers to either. Whoever runs next is given `from` only after this stack has been left.
        unsafe {
            (*from).bases = SegmentBases::read();
            (*from).fpu.save();
            (*to).fpu.restore();
            (*to).bases.write();
            block().frame.store(&raw mut (*to).registers, Relaxed);
            let (old, new) = (&raw mut (*from).stack_pointer, (*to).stack_pointer);
            SuspendedThread(NonNull::new_unchecked(seif_switch(old, new, from.cast()).cast()))
        }
    }

    /// Makes a call that may clone the guest. It returns in the clone too, with `true`. The lock is
    /// held throughout, so the clone's copy of the state is whole.
    pub fn clone_guest(&mut self, request: &CloneRequest) -> (Reply, bool) {
        clock::before_clone();
        let (area, bases) = (current_area(), SegmentBases::read());
        // SAFETY: the running thread does not use `fpu`. A clone has the stack as it was during the
        // call, so the function returns there just as it does here, but with fresh registers.
        let is_clone = unsafe {
            (*area).fpu.save();
            let is_clone = seif_clone(core::ptr::from_ref(request).cast());
            if is_clone {
                block().frame.store(&raw mut (*area).registers, Relaxed);
                block().in_runtime.store(true, Relaxed);
                vcpu::request_attention();
                lock::after_clone();
                (*area).fpu.restore();
                bases.write();
                clock::start();
            }
            is_clone
        };
        (host::last_reply(), is_clone)
    }
}
