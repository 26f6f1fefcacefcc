//! Leaving a thread's registers in memory and taking them up again: to run another thread, or in
//! a clone.

use alloc::alloc::{Layout, alloc, dealloc};
use core::arch::global_asm;
use core::cell::Cell;

use seif_abi::{Call, Reply, layout};

use super::{Context, FRAME, Registers, Vector, bases, context, set_bases};
use crate::global::GlobalCell;
use crate::host;

/// The stack pointer that a clone starts from.
static FORK_POINT: GlobalCell<u64> = GlobalCell::new(0);

/// The registers that a C function must keep.
const KEPT: usize = 6;

global_asm!(
    r#"
    .macro seif_push_kept
        .irp register, rbx, rbp, r12, r13, r14, r15
            push \register
        .endr
    .endm

    .globl seif_switch, seif_fork_point, seif_cloned
    seif_switch:
        seif_push_kept
        mov [rdi], rsp
        mov rsp, rsi
        jmp .Lpop_kept

    seif_fork_point:
        seif_push_kept
        mov [rip + {fork_point}], rsp
        push rax
        call {ask}
        pop rax
        xor eax, eax
        jmp .Lpop_kept

    seif_cloned:
        mov rsp, [rip + {fork_point}]
        mov eax, 1
    .Lpop_kept:
        .irp register, r15, r14, r13, r12, rbp, rbx
            pop \register
        .endr
        ret
    "#,
    fork_point = sym FORK_POINT,
    ask = sym ask,
);

unsafe extern "C" {
    fn seif_switch(old: *mut u64, new: u64);
    fn seif_fork_point(call: &Call) -> bool;
}

extern "C" fn ask(call: &Call) {
    host::request(call);
}

/// Makes a call that may clone the guest. It returns in the clone too, with `true`.
pub fn fork_point(call: &Call) -> (Reply, bool) {
    let bases = bases();
    // SAFETY: the running thread's vector area is free. A clone has the stack as it was during
    // the call, so the function returns there just as it does here.
    let cloned = unsafe {
        let vector = &raw mut (*context()).vector;
        vector.write(Vector::initial());
        (*vector).save();
        let cloned = seif_fork_point(call);
        if cloned {
            (*vector).restore();
            set_bases(bases);
        }
        cloned
    };
    (host::last_reply(), cloned)
}

/// Where a thread's registers are while it is not running.
pub struct Saved {
    context: *mut Context,
    rsp: Cell<u64>,
    bases: Cell<[u64; 2]>,
}

impl Saved {
    /// That of the thread that boots.
    pub fn first() -> Self {
        Self { context: context(), rsp: Cell::new(0), bases: Cell::new([0; 2]) }
    }

    /// That of a new thread, which calls `start` and has the running thread's vector state.
    pub fn new(registers: Registers, bases: [u64; 2], start: extern "C" fn() -> !) -> Option<Self> {
        let vector = Vector::of_program();
        // SAFETY: the layout is not empty, and all writes are inside the new allocation. The
        // stack is as `seif_switch` leaves it, and aligned as for a call once that returns.
        unsafe {
            let new = alloc(Layout::new::<Context>()).cast::<Context>();
            if new.is_null() {
                return None;
            }
            (&raw mut (*new).registers).write(registers);
            (&raw mut (*new).xmm).write((*context()).xmm);
            (&raw mut (*new).vector).write(vector);
            let return_address = (&raw mut (*new).registers).cast::<u64>().sub(2);
            return_address.write(start as usize as u64);
            let rsp = Cell::new(return_address.sub(KEPT) as u64);
            Some(Self { context: new, rsp, bases: Cell::new(bases) })
        }
    }

    /// Runs another thread, and returns when some thread switches back.
    ///
    /// # Safety
    ///
    /// `from` must be the running thread's and `to` a suspended one's. Both must live until `to`
    /// runs; they are pointers because `from` need not live until this returns.
    pub unsafe fn switch(from: *const Self, to: *const Self) {
        // SAFETY: as the caller promises. The first context's vector area starts as zeros, and
        // every other is initialised, so the reserved part of its header is clear.
        unsafe {
            (*from).bases.set(bases());
            (*(*from).context).vector.save();
            (*(*to).context).vector.restore();
            set_bases((*to).bases.get());
            FRAME.set(&raw mut (*(*to).context).registers);
            seif_switch((*from).rsp.as_ptr(), (*to).rsp.get());
        }
    }
}

impl Drop for Saved {
    fn drop(&mut self) {
        if self.context as u64 != layout::HEAP {
            // SAFETY: `new` allocated it, and the scheduler keeps a thread until it has left it.
            unsafe { dealloc(self.context.cast(), Layout::new::<Context>()) }
        }
    }
}
