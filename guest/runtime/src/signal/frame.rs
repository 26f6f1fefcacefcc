//! The frame that a handler runs on, laid out as on Linux, and alternate stacks.

use linux_raw_sys::general::{
    MINSIGSTKSZ, SA_ONSTACK, SA_RESTORER, SS_AUTODISARM, SS_DISABLE, SS_ONSTACK,
};
use seif_abi::layout::{USER_CS, USER_SS};

use super::action::Action;
use super::{Info, fault, mask};
use crate::cpu::{self, Registers, Vector};
use crate::errno::{Errno, Result};
use crate::thread;
use crate::user::{Ptr, plain};

const RED_ZONE: u64 = 128;
/// `UC_FP_XSTATE`, `UC_SIGCONTEXT_SS` and `UC_STRICT_RESTORE_SS`.
const CONTEXT_FLAGS: u64 = 7;
/// The flags that a program may set by returning from a handler.
const PROGRAM_FLAGS: u64 = 0x5_0dd5;
/// The trap, direction and resume flags, which a handler starts without.
const CLEARED_FLAGS: u64 = 0x1_0500;

/// Linux's `stack_t`. A thread with no alternate stack has one of size zero.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct AltStack {
    start: u64,
    flags: u32,
    padding: u32,
    size: u64,
}

/// Linux's `ucontext_t`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Context {
    flags: u64,
    link: u64,
    stack: AltStack,
    registers: Registers,
    selectors: [u16; 4],
    error_code: u64,
    trap: u64,
    old_mask: u64,
    fault_address: u64,
    vector: Ptr,
    reserved: [u64; 8],
    mask: u64,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Frame {
    restorer: u64,
    context: Context,
    info: Info,
}

plain!(AltStack, Context, Frame);

const _: () = assert!(size_of::<Context>() == 304);

impl AltStack {
    fn contains(&self, rsp: u64) -> bool {
        rsp > self.start && rsp - self.start <= self.size
    }

    /// Whether the program runs on it. One that disarms itself never counts as in use.
    fn in_use(&self, rsp: u64) -> bool {
        self.flags & SS_AUTODISARM == 0 && self.contains(rsp)
    }

    fn as_seen_from(self, rsp: u64) -> Self {
        let state = match self.size {
            0 => SS_DISABLE,
            _ if self.in_use(rsp) => SS_ONSTACK,
            _ => 0,
        };
        Self { flags: self.flags | state, ..self }
    }
}

/// The least alternate stack that holds a frame.
pub fn least_stack() -> u64 {
    (size_of::<Frame>() as u64 + Vector::frame_len() + 64 + 16).next_multiple_of(16)
}

fn set_stack(new: AltStack, rsp: u64) -> Result {
    let stack = &thread::current().signals.stack;
    if stack.get().in_use(rsp) {
        return Err(Errno::EPERM);
    }
    stack.set(match new.flags & !SS_AUTODISARM {
        SS_DISABLE => AltStack::default(),
        0 | SS_ONSTACK if new.size < MINSIGSTKSZ.into() => return Err(Errno::ENOMEM),
        0 | SS_ONSTACK => AltStack { flags: new.flags & SS_AUTODISARM, padding: 0, ..new },
        _ => return Err(Errno::EINVAL),
    });
    Ok(())
}

pub fn sigaltstack(new: Ptr<AltStack>, old: Ptr<AltStack>) -> Result {
    let rsp = cpu::with_frame(|frame| frame.rsp);
    let previous = thread::current().signals.stack.get().as_seen_from(rsp);
    new.read_optional()?.map_or(Ok(()), |new| set_stack(new, rsp))?;
    old.write_optional(previous)
}

/// Saves the program's state on its stack, with `mask` to return to, and enters the handler.
pub(super) fn push(info: &Info, action: &Action, mask: u64) -> Result {
    let signals = &thread::current().signals;
    let (registers, stack) = (cpu::with_frame(|frame| *frame), signals.stack.get());
    let nested = stack.in_use(registers.rsp);
    let switches = action.has(SA_ONSTACK) && stack.size != 0 && !nested;
    let top = match switches {
        true => stack.start.wrapping_add(stack.size),
        false => registers.rsp.wrapping_sub(RED_ZONE),
    };
    let vector = Ptr::new(top.wrapping_sub(Vector::frame_len()) & !63);
    // Aligned as on entry to a function.
    let rsp = (vector.address().wrapping_sub(size_of::<Frame>() as u64) & !15).wrapping_sub(8);
    let overflows = (nested || switches) && !stack.contains(rsp);
    if overflows || !action.has(SA_RESTORER) || !cpu::is_canonical(action.handler) {
        return Err(Errno::EFAULT);
    }

    let [error_code, trap, fault_address] = signals.trap.get();
    let context = Context {
        flags: CONTEXT_FLAGS,
        link: 0,
        stack: stack.as_seen_from(registers.rsp),
        registers,
        selectors: [USER_CS, 0, 0, USER_SS],
        error_code,
        trap,
        old_mask: mask,
        fault_address,
        vector,
        reserved: [0; 8],
        mask,
    };
    Vector::of_program().write_to(vector)?;
    Ptr::new(rsp).write(Frame { restorer: action.restorer, context, info: *info })?;

    if stack.flags & SS_AUTODISARM != 0 {
        signals.stack.take();
    }
    Vector::initial().give_to_program();
    let (rip, rflags) = (action.handler, registers.rflags & !CLEARED_FLAGS);
    cpu::with_frame(|frame| {
        *frame = Registers {
            rdi: info.signal.into(),
            rsi: rsp + core::mem::offset_of!(Frame, info) as u64,
            rdx: rsp + core::mem::offset_of!(Frame, context) as u64,
            rax: 0,
            rsp,
            rip,
            rflags,
            // A handler expects nothing in these, and so it can be entered the quick way.
            rcx: rip,
            r11: rflags,
            ..registers
        }
    });
    Ok(())
}

fn pop(at: Ptr<Context>) -> Result {
    let Context { stack, mut registers, vector, mask, .. } = at.read()?;
    let vector = if vector.is_null() { Vector::initial() } else { Vector::read_from(vector)? };
    if !cpu::is_canonical(registers.rip) {
        return Err(Errno::EFAULT);
    }
    registers.rflags = registers.rflags & PROGRAM_FLAGS | cpu::INITIAL_FLAGS;
    cpu::with_frame(|frame| *frame = registers);
    vector.give_to_program();
    mask::replace(mask);
    // As on Linux, a stack that cannot be set is left as it is.
    let _ = set_stack(stack, registers.rsp);
    Ok(())
}

pub fn rt_sigreturn() -> Result<u64> {
    let rsp = cpu::with_frame(|frame| frame.rsp);
    if pop(Ptr::new(rsp)).is_err() {
        fault::bad_frame(rsp, "a signal's handler returned to a damaged frame");
    }
    Ok(cpu::with_frame(|frame| frame.rax))
}
