//! From the processor's exceptions to signals.

use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general::*;
use seif_abi::page::Upcall;
use seif_abi::task::exit;

use super::action::Effect;
use super::{Info, bit, deliver};
use crate::cpu::{self, Vector};
use crate::num::Narrow;
use crate::process::{self, Ending};
use crate::user::Ptr;
use crate::{host, memory, thread, time};

const DIVIDE: u64 = 0;
const DEBUG: u64 = 1;
const BREAKPOINT: u64 = 3;
const UNDEFINED: u64 = 6;
const NO_SEGMENT: u64 = 11;
const STACK: u64 = 12;
const PROTECTION: u64 = 13;
const X87: u64 = 16;
const ALIGNMENT: u64 = 17;
const SIMD: u64 = 19;

/// Handles a fault or an interrupt in the program, whose registers are in the frame.
pub extern "C" fn upcall() {
    let Upcall { vector, error_code, address, rip, rflags } = &host::page().upcall;
    let [vector, error_code, address, rip, rflags] =
        [vector, error_code, address, rip, rflags].map(|word| word.load(Relaxed));
    cpu::with_frame(|frame| (frame.rip, frame.rflags) = (rip, rflags));
    let is_answered = match vector {
        Upcall::INTERRUPT => true,
        Upcall::FORBIDDEN => memory::semaphore::lend(address),
        PROTECTION => emulate_counter(rip),
        _ => false,
    };
    if !is_answered {
        let (signal, code, at) = classify(vector, address, rip);
        let is_paging =
            matches!(vector, Upcall::UNMAPPED | Upcall::FORBIDDEN | Upcall::BEYOND_FILE);
        let trap = if is_paging { [Upcall::UNMAPPED, address] } else { [vector, 0] };
        thread::current().signals.trap.set([error_code, trap[0], trap[1]]);
        let text = if vector == Upcall::FORBIDDEN { memory::explain_fault(address) } else { "" };
        force(&Info::new(signal, code.cast_signed(), at, 0), at, text);
    }
    thread::attention();
    thread::before_return(false);
}

/// The signal, `si_code` and `si_addr` that Linux gives.
fn classify(vector: u64, address: u64, rip: u64) -> (u32, u32, u64) {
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
        X87 | SIMD => {
            let raised = Vector::of_program().exceptions()[usize::from(vector == SIMD)];
            let codes = [(1, FPE_FLTINV), (4, FPE_FLTDIV), (8, FPE_FLTOVF), (0x12, FPE_FLTUND)];
            let code = codes.into_iter().find(|(bits, _)| raised & bits != 0);
            (SIGFPE, code.map_or(FPE_FLTRES, |(_, code)| code), rip)
        }
        _ => (SIGSEGV, SI_KERNEL, 0),
    }
}

/// Answers `rdtsc` or `rdtscp` from the logical clock, where `lockstep` has made them fault.
fn emulate_counter(rip: u64) -> bool {
    let is = |code: &[u8]| {
        let mut found = [0; 3];
        Ptr::new(rip).read_slice(&mut found[..code.len()]).is_ok() && found.starts_with(code)
    };
    let (plain, with_cpu) = (is(b"\x0f\x31"), is(b"\x0f\x01\xf9"));
    if !host::deterministic() || !(plain || with_cpu) {
        return false;
    }
    let count = time::now();
    cpu::with_frame(|frame| {
        (frame.rax, frame.rdx) = (count.u32().into(), count >> 32);
        frame.rip += if plain { 2 } else { 3 };
        frame.rcx = if plain { frame.rcx } else { 0 };
    });
    true
}

/// Delivers a signal that the program cannot go on without handling.
fn force(info: &Info, address: u64, text: &'static str) {
    let this = thread::current();
    let blocked = this.signals.mask.get() & bit(info.signal) != 0;
    match this.process.signals.effect(info.signal) {
        // A handler would hide the explanation, and could not mend the cause.
        Effect::Handle(action)
            if !blocked && (text.is_empty() || info.code == SI_KERNEL.cast_signed()) =>
        {
            deliver::enter_handler(info, &action);
        }
        _ => {
            let rip = cpu::with_frame(|frame| frame.rip);
            process::end(Ending { address, rip, text, ..Ending::by(exit::FAULT, info.signal) });
        }
    }
}

/// Raises the `SIGSEGV` for a signal frame that cannot be written or read.
pub(super) fn bad_frame(address: u64, text: &'static str) {
    force(&Info::new(SIGSEGV, SI_KERNEL.cast_signed(), 0, 0), address, text);
}
