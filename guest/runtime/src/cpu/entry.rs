//! The ways in that [`layout::entry`] lists, the gate, and the way back to the program.
//!
//! None of this touches the program's stack, whose red zone may be in use.

use core::arch::global_asm;
use core::mem::offset_of;
use core::sync::atomic::Ordering::Relaxed;

use seif_abi::layout;
use seif_abi::page::{Page, Upcall};

use super::{FRAME, SINGLE_STEP};
use crate::errno::{Errno, Result};
use crate::global::GlobalCell;
use crate::{boot, dispatch, gate, host, signal};

const _: () = assert!(layout::RUNTIME == 0x7fff_8000_0000, "image.ld has this address too");

/// Whether the processor is on a stack of the runtime's. The vDSO and the gate's first and last
/// instructions are the runtime's code, but count as the program.
static INSIDE: GlobalCell<bool> = GlobalCell::new(true);
/// Room for one register while there is no stack.
static SCRATCH: GlobalCell<u64> = GlobalCell::new(0);

const fn in_page(offset: usize) -> u64 {
    layout::SHARED_PAGE + offset as u64
}

global_asm!(
    r#"
    .macro seif_switch_stack
        mov [rip + {scratch}], rsp
        mov rsp, [rip + {frame}]
        mov byte ptr [rip + {inside}], 1
    .endm

    .macro seif_each_register move
        .set .Lslot, 0
        .irp register, r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx
            \move mov, \register
            .set .Lslot, .Lslot + 8
        .endr
        .set .Lslot, 144
        .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
            \move movaps, xmm\n
            .set .Lslot, .Lslot + 16
        .endr
    .endm

    .macro seif_store instruction, register
        \instruction [rsp + .Lslot], \register
    .endm

    .macro seif_load instruction, register
        \instruction \register, [rsp + .Lslot]
    .endm

    .macro seif_save_program
        seif_switch_stack
        seif_each_register seif_store
        mov rax, [rip + {scratch}]
        mov [rsp + 120], rax
    .endm

    .pushsection .text.entries, "ax"
    .balign 8
    .globl seif_entries, seif_gate, seif_copy, seif_resume, seif_return
    seif_entries:
        jmp .Lboot
    .org seif_entries + {syscall_entry}
        jmp .Lsyscall
    .org seif_entries + {relayed_entry}
        jmp .Lrelayed
    .org seif_entries + {upcall_entry}
        jmp .Lupcall
    .org seif_entries + {cloned_entry}
        jmp seif_cloned

    .Lboot:
        mov rsp, [rip + {frame}]
        call {boot}
        jmp seif_return

    .Lrelayed:
        movabs rcx, {relayed}
        mov r11, [rcx + 8]
        mov rcx, [rcx]
    .Lsyscall:
        seif_save_program
        mov [rsp + 128], rcx
        mov [rsp + 136], r11
        cld
        call {syscall}

    // As Linux does with sysret: if rcx and r11 are as syscall left them, they can carry rip and
    // the flags. Otherwise only iretq restores everything at once.
    seif_return:
        seif_each_register seif_load
        mov byte ptr [rip + {inside}], 0
        cmp rcx, [rsp + 128]
        jne .Lexact
        cmp r11, [rsp + 136]
        jne .Lexact
        test r11d, {single_step}
        jnz .Lexact
        push r11
        popfq
        mov rsp, [rsp + 120]
        jmp rcx
    .Lexact:
        mov eax, ss
        push rax
        push qword ptr [rsp + 8 + 120]
        push qword ptr [rsp + 16 + 136]
        mov eax, cs
        push rax
        push qword ptr [rsp + 32 + 128]
        mov rax, [rsp + 40 + 104]
        push 2
        popfq
        iretq

    seif_resume:
        mov rsp, [rip + {frame}]
        jmp seif_return

    .Lupcall:
        mov [rip + {scratch}], rax
        movabs rax, {upcall_rip}
        mov rax, [rax]
        cmp rax, [rip + .Lcopy_address]
        je .Lcopy_failed
        mov rax, [rip + {scratch}]
        cmp byte ptr [rip + {inside}], 0
        jne .Lcrashed
        seif_save_program
        call {upcall}
        jmp seif_return
    .Lcrashed:
        mov rsp, [rip + {frame}]
        call {crashed}

    seif_copy:
        mov rcx, rdx
    .Lcopy:
        rep movsb
        mov eax, 1
        ret
    .Lcopy_failed:
        xor eax, eax
        ret

    // The gate is a C function, so the quick path saves nothing: it changes stacks and calls
    // `gate::quick`. What that declines goes the way of a syscall, as often as signal handlers
    // interrupt it, with its progress in rax and rdx.
    seif_gate:
        seif_switch_stack
        push qword ptr [rip + {scratch}]
        push rdi
        push rsi
        push rsi
        call {gate_quick}
        pop rsi
        pop rsi
        pop rdi
        pop rsp
        mov byte ptr [rip + {inside}], 0
    .Lgate_again:
        test eax, eax
        jnz .Lgate_slow
        ret
    .Lgate_slow:
        lea rcx, [rip + .Lgate_again]
        mov r11d, 0x202
        seif_save_program
        mov [rsp + 128], rcx
        mov [rsp + 136], r11
        call {gate_slow}
        jmp seif_return

    .balign 8
    .Lcopy_address:
        .quad .Lcopy
    .popsection
    "#,
    syscall_entry = const layout::entry::SYSCALL,
    relayed_entry = const layout::entry::SYSCALL_RELAYED,
    upcall_entry = const layout::entry::UPCALL,
    cloned_entry = const layout::entry::CLONED,
    relayed = const in_page(offset_of!(Page, syscall)),
    upcall_rip = const in_page(offset_of!(Page, upcall) + offset_of!(Upcall, rip)),
    single_step = const SINGLE_STEP,
    frame = sym FRAME,
    inside = sym INSIDE,
    scratch = sym SCRATCH,
    boot = sym boot::start,
    syscall = sym dispatch::syscall,
    upcall = sym signal::upcall,
    crashed = sym crashed,
    gate_quick = sym gate::quick,
    gate_slow = sym gate::slow,
);

unsafe extern "C" {
    fn seif_gate();
    fn seif_resume() -> !;
    fn seif_copy(to: *mut u8, from: *const u8, len: usize) -> bool;
}

pub fn gate_address() -> u64 {
    seif_gate as *const () as u64
}

/// Returns to the program, abandoning whatever is on the runtime's stack.
pub fn resume() -> ! {
    // SAFETY: the running thread's frame is always complete.
    unsafe { seif_resume() }
}

/// Copies bytes, and fails with `EFAULT` where the processor would fault.
///
/// # Safety
///
/// Whatever part of the destination is writable must be the caller's to change.
pub unsafe fn copy(to: *mut u8, from: *const u8, len: usize) -> Result {
    // SAFETY: the upcall entry turns a fault into a return.
    if unsafe { seif_copy(to, from, len) } { Ok(()) } else { Err(Errno::EFAULT) }
}

extern "C" fn crashed() -> ! {
    let Upcall { vector, address, rip, .. } = &host::page().upcall;
    let why = format_args!("the runtime met exception {}", vector.load(Relaxed));
    host::abort(address.load(Relaxed), rip.load(Relaxed), why)
}
