//! The frame that a handler runs on, laid out as on Linux, and alternate stacks.

use core::mem::offset_of;

use linux_raw_sys::general::{
    MINSIGSTKSZ, SA_ONSTACK, SA_RESTORER, SS_AUTODISARM, SS_DISABLE, SS_ONSTACK,
};
use seif_abi::layout::{USER_CS, USER_SS};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{SigAction, SigInfo, SignalSet, ThreadSignals, set_mask, trap};
use crate::kernel::Context;
use crate::platform::cpu::{self, FpuState, Registers};
use crate::platform::{Errno, Result, UserPtr};

const RED_ZONE: u64 = 128;
/// `UC_FP_XSTATE`, `UC_SIGCONTEXT_SS` and `UC_STRICT_RESTORE_SS`.
const CONTEXT_FLAGS: u64 = 7;
/// The flags that a program may set by returning from a handler.
const PROGRAM_FLAGS: u64 = 0x5_0dd5;
/// The trap, direction and resume flags, which a handler starts without.
const CLEARED_FLAGS: u64 = 0x1_0500;

/// Linux's `stack_t`. A thread with no alternate stack has one of size zero.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct AltStack {
    start: u64,
    flags: u32,
    padding: u32,
    size: u64,
}

/// Linux's `ucontext_t`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct UContext {
    flags: u64,
    link: u64,
    stack: AltStack,
    registers: Registers,
    selectors: [u16; 4],
    error_code: u64,
    trap: u64,
    old_mask: SignalSet,
    fault_address: u64,
    fpu: UserPtr,
    reserved: [u64; 8],
    mask: SignalSet,
}

const _: () = assert!(size_of::<UContext>() == 304);

/// Linux's `struct rt_sigframe`. The floating-point state lies above it.
#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct SignalFrame {
    restorer: u64,
    context: UContext,
    info: SigInfo,
}

impl AltStack {
    fn contains(&self, rsp: u64) -> bool {
        rsp > self.start && rsp - self.start <= self.size
    }

    /// Whether the program runs on it. One that disarms itself never counts as in use.
    fn is_in_use(&self, rsp: u64) -> bool {
        self.flags & SS_AUTODISARM == 0 && self.contains(rsp)
    }
}

/// The least alternate stack that holds a frame.
pub fn min_stack_size() -> u64 {
    (size_of::<SignalFrame>() as u64 + FpuState::frame_len() + 64 + 16).next_multiple_of(16)
}

/// The running thread's alternate stack, with flags that say whether it is in use.
pub fn alt_stack(cx: &Context) -> AltStack {
    let stack = cx.thread().signals.alt_stack;
    let state = match stack.size {
        0 => SS_DISABLE,
        _ if stack.is_in_use(cx.registers().rsp) => SS_ONSTACK,
        _ => 0,
    };
    AltStack { flags: stack.flags | state, ..stack }
}

pub fn set_alt_stack(cx: &mut Context, new: AltStack) -> Result {
    if cx.thread().signals.alt_stack.is_in_use(cx.registers().rsp) {
        return Err(Errno::EPERM);
    }
    cx.thread_mut().signals.alt_stack = match new.flags & !SS_AUTODISARM {
        SS_DISABLE => AltStack::default(),
        0 | SS_ONSTACK if new.size < MINSIGSTKSZ.into() => return Err(Errno::ENOMEM),
        0 | SS_ONSTACK => AltStack { flags: new.flags & SS_AUTODISARM, padding: 0, ..new },
        _ => return Err(Errno::EINVAL),
    };
    Ok(())
}

/// Saves the program's state on its stack, with `mask` to return to, and enters the handler.
pub(super) fn push(
    cx: &mut Context,
    info: &SigInfo,
    action: &SigAction,
    mask: SignalSet,
) -> Result {
    let registers = *cx.registers();
    let ThreadSignals { alt_stack: stack, last_trap, .. } = cx.thread().signals;
    let is_nested = stack.is_in_use(registers.rsp);
    let switches = action.has(SA_ONSTACK) && stack.size != 0 && !is_nested;
    let top = match switches {
        true => stack.start.wrapping_add(stack.size),
        false => registers.rsp.wrapping_sub(RED_ZONE),
    };
    let fpu = UserPtr::new(top.wrapping_sub(FpuState::frame_len()) & !63);
    // Aligned as on entry to a function.
    let rsp = (fpu.address().wrapping_sub(size_of::<SignalFrame>() as u64) & !15).wrapping_sub(8);
    let overflows = (is_nested || switches) && !stack.contains(rsp);
    if overflows || !action.has(SA_RESTORER) || !cpu::is_canonical(action.handler) {
        return Err(Errno::EFAULT);
    }

    let context = UContext {
        flags: CONTEXT_FLAGS,
        link: 0,
        stack: alt_stack(cx),
        registers,
        selectors: [USER_CS, 0, 0, USER_SS],
        error_code: last_trap.error_code,
        trap: last_trap.vector,
        old_mask: mask,
        fault_address: last_trap.address,
        fpu,
        reserved: [0; 8],
        mask,
    };
    cx.fpu_state().write_to(fpu)?;
    UserPtr::new(rsp).write(SignalFrame { restorer: action.restorer, context, info: *info })?;

    if stack.flags & SS_AUTODISARM != 0 {
        cx.thread_mut().signals.alt_stack = AltStack::default();
    }
    cx.set_fpu_state(&FpuState::initial());
    let (rip, rflags) = (action.handler, registers.rflags & !CLEARED_FLAGS);
    *cx.registers_mut() = Registers {
        rdi: info.signal.into(),
        rsi: rsp + offset_of!(SignalFrame, info) as u64,
        rdx: rsp + offset_of!(SignalFrame, context) as u64,
        rax: 0,
        rsp,
        rip,
        rflags,
        // A handler expects nothing in these, and so it can be entered without `iretq`.
        rcx: rip,
        r11: rflags,
        ..registers
    };
    Ok(())
}

/// As `rt_sigreturn`: restores the state that is saved at the stack pointer.
pub fn return_from_handler(cx: &mut Context) {
    let rsp = cx.registers().rsp;
    if pop(cx, UserPtr::new(rsp)).is_err() {
        trap::bad_frame(cx, rsp, "a signal's handler returned to a damaged frame");
    }
}

fn pop(cx: &mut Context, at: UserPtr<UContext>) -> Result {
    let UContext { stack, mut registers, fpu, mask, .. } = at.read()?;
    let fpu = if fpu.is_null() { FpuState::initial() } else { FpuState::read_from(fpu)? };
    if !cpu::is_canonical(registers.rip) {
        return Err(Errno::EFAULT);
    }
    registers.rflags = registers.rflags & PROGRAM_FLAGS | cpu::INITIAL_FLAGS;
    *cx.registers_mut() = registers;
    cx.set_fpu_state(&fpu);
    set_mask(cx, mask);
    // As on Linux, a stack that cannot be set is left as it is.
    let _ = set_alt_stack(cx, stack);
    Ok(())
}
