//! From the processor's exceptions to signals.

use linux_raw_sys::general::{
    BUS_ADRALN, BUS_ADRERR, FPE_FLTDIV, FPE_FLTINV, FPE_FLTOVF, FPE_FLTRES, FPE_FLTUND, FPE_INTDIV,
    ILL_ILLOPN, SEGV_ACCERR, SEGV_MAPERR, SI_KERNEL, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGTRAP,
    TRAP_TRACE,
};
use seif_abi::page::Upcall;

use super::action::Disposition;
use super::{SigInfo, deliver};
use crate::kernel::memory::semaphore;
use crate::kernel::{Context, process, rewrite};
use crate::platform::cpu::{Registers, Trap, vcpu};
use crate::platform::host::task::Exit;
use crate::platform::{Narrow, UserPtr, clock, host};
use crate::sched;

// The processor's exception vectors.
const DIVIDE: u64 = 0;
const DEBUG: u64 = 1;
const BREAKPOINT: u64 = 3;
const UNDEFINED: u64 = 6;
const NO_SEGMENT: u64 = 11;
const STACK: u64 = 12;
const PROTECTION: u64 = 13;
const PAGE_FAULT: u64 = 14;
const X87: u64 = 16;
const ALIGNMENT: u64 = 17;
const SIMD: u64 = 19;

/// A bit of a page fault's error code.
const BY_WRITE: u64 = 2;

/// Handles a fault or an interrupt in the program.
pub fn handle_trap(cx: &mut Context, trap: Trap) {
    let is_handled = match trap.vector {
        Upcall::INTERRUPT => true,
        vector if rewrite::handle_trap(cx, vector == BREAKPOINT) => true,
        Upcall::FORBIDDEN => {
            trap.error_code & BY_WRITE != 0 && cx.memory.was_held(trap.address)
                || semaphore::handle_fault(cx, trap.address)
        }
        PROTECTION => emulate_rdtsc(cx.registers_mut()),
        _ => false,
    };
    if !is_handled {
        raise_fault(cx, trap);
    }
    vcpu::request_attention();
    sched::before_return(cx, false);
}

fn raise_fault(cx: &mut Context, trap: Trap) {
    let (signal, code, address) = classify(cx, trap);
    cx.thread_mut().signals.last_trap = match trap.vector {
        Upcall::UNMAPPED | Upcall::FORBIDDEN | Upcall::BEYOND_FILE => {
            Trap { vector: PAGE_FAULT, ..trap }
        }
        _ => Trap { address: 0, ..trap },
    };
    let text = if trap.vector == Upcall::FORBIDDEN { cx.memory.explain_fault(address) } else { "" };
    force(cx, &SigInfo::new(signal, code.cast_signed(), address, 0), address, text);
}

/// The signal, `si_code` and `si_addr` that Linux gives.
fn classify(cx: &Context, Trap { vector, address, .. }: Trap) -> (u32, u32, u64) {
    let rip = cx.registers().rip;
    match vector {
        Upcall::UNMAPPED => (SIGSEGV, SEGV_MAPERR, address),
        Upcall::FORBIDDEN => (SIGSEGV, SEGV_ACCERR, address),
        Upcall::BEYOND_FILE => (SIGBUS, BUS_ADRERR, address),
        DIVIDE => (SIGFPE, FPE_INTDIV, rip),
        DEBUG => (SIGTRAP, TRAP_TRACE, rip),
        BREAKPOINT => (SIGTRAP, SI_KERNEL, 0),
        UNDEFINED => (SIGILL, ILL_ILLOPN, rip),
        NO_SEGMENT | STACK => (SIGBUS, SI_KERNEL, 0),
        ALIGNMENT => (SIGBUS, BUS_ADRALN, 0),
        X87 => (SIGFPE, floating_point_code(cx.fpu_state().x87_exceptions()), rip),
        SIMD => (SIGFPE, floating_point_code(cx.fpu_state().sse_exceptions()), rip),
        _ => (SIGSEGV, SI_KERNEL, 0),
    }
}

/// The `si_code` for the condition bits that x87 and SSE have in common.
fn floating_point_code(raised: u32) -> u32 {
    let codes = [(1, FPE_FLTINV), (4, FPE_FLTDIV), (8, FPE_FLTOVF), (0x12, FPE_FLTUND)];
    codes.into_iter().find(|(bits, _)| raised & bits != 0).map_or(FPE_FLTRES, |(_, code)| code)
}

/// Answers `rdtsc` or `rdtscp` from the logical clock, where `lockstep` has made them fault.
fn emulate_rdtsc(registers: &mut Registers) -> bool {
    const RDTSC: &[u8] = b"\x0f\x31";
    const RDTSCP: &[u8] = b"\x0f\x01\xf9";
    let is_next = |code: &&[u8]| {
        let found = &mut [0; 3][..code.len()];
        UserPtr::new(registers.rip).read_slice(found).is_ok() && found == *code
    };
    let Some(code) = [RDTSC, RDTSCP].into_iter().find(is_next).filter(|_| host::is_deterministic())
    else {
        return false;
    };
    let count = clock::now();
    (registers.rax, registers.rdx) = (count.u32().into(), count >> 32);
    registers.rip += code.len() as u64;
    if code == RDTSCP {
        registers.rcx = 0;
    }
    true
}

/// Delivers a signal that the program cannot go on without handling. If it ends the process, `text`
/// tells the user why.
fn force(cx: &mut Context, info: &SigInfo, address: u64, text: &str) {
    let is_blocked = cx.thread().signals.mask.contains(info.signal);
    // A handler would hide the explanation of a fault, and could not mend its cause.
    let may_be_handled = text.is_empty() || info.code == SI_KERNEL.cast_signed();
    match cx.process().signals.disposition(info.signal) {
        Disposition::Handle(action) if may_be_handled && !is_blocked => {
            deliver::enter_handler(cx, info, &action);
        }
        _ => {
            let exit = Exit::fault(info.signal, address, cx.registers().rip, text.as_bytes());
            process::exit(cx, exit);
        }
    }
}

/// Raises the `SIGSEGV` for a signal frame that cannot be written or read.
pub(super) fn bad_frame(cx: &mut Context, address: u64, text: &str) {
    force(cx, &SigInfo::new(SIGSEGV, SI_KERNEL.cast_signed(), 0, 0), address, text);
}
