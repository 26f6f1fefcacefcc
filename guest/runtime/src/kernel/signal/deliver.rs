//! Acting on pending signals.

use alloc::vec::Vec;

use linux_raw_sys::general::{SA_NODEFER, SA_RESETHAND, SA_RESTART, SIGSEGV};

use super::action::Disposition;
use super::{SigAction, SigInfo, SignalSet, frame, pending, set_mask, take, trap};
use crate::kernel::process::{self, ProcessKey};
use crate::kernel::{Context, Kernel};
use crate::platform::host::task::Exit;
use crate::platform::{Errno, host};
use crate::sched::{self, ThreadKey};

/// The threads of `process`, each with the process's pending signals that it is to take. A signal
/// goes to the oldest thread that does not block it: like Linux, that prefers the main thread.
fn recipients(
    kernel: &Kernel,
    process: ProcessKey,
) -> impl Iterator<Item = (ThreadKey, SignalSet)> {
    let threads = kernel.threads_of(process).filter(|&(key, _)| !kernel.scheduler.is_exiting(key));
    threads.scan(kernel.processes[process].signals.pending.set(), |left, (key, thread)| {
        let before = core::mem::replace(left, *left & thread.signals.mask);
        (!before.is_empty()).then_some((key, before - thread.signals.mask))
    })
}

/// Wakes the threads that are to take the process's pending signals. That changes when a signal
/// comes, and when a thread blocks signals or exits.
pub(in crate::kernel) fn wake_recipients(kernel: &mut Kernel, process: ProcessKey) {
    let woken: Vec<_> = recipients(kernel, process).filter(|(_, set)| !set.is_empty()).collect();
    for (key, _) in woken {
        kernel.scheduler.unpark(key);
    }
}

/// The next signal that the running thread must leave the runtime for, and its handler unless it
/// ends the process. On the way to it, ignored signals are dropped and stops are carried out.
fn next_signal(cx: &mut Context) -> Option<(u32, Option<SigAction>)> {
    let current = cx.scheduler.current();
    while !pending(cx).is_empty() && !cx.scheduler.is_exiting(current) {
        let thread = cx.thread();
        let share = recipients(cx, thread.process).find(|&(key, _)| key == current);
        let own = thread.signals.pending.set() - thread.signals.mask;
        let signal = share.map_or(own, |(_, share)| own | share).lowest()?;
        match cx.process().signals.disposition(signal) {
            Disposition::Handle(action) => return Some((signal, Some(action))),
            Disposition::Terminate => return Some((signal, None)),
            Disposition::Ignore => drop(take(cx, SignalSet::only(signal))),
            Disposition::Stop => {
                take(cx, SignalSet::only(signal));
                stop(cx, signal);
            }
        }
    }
    None
}

/// Whether a signal should end the running thread's wait.
pub fn interrupts_wait(cx: &mut Context) -> bool {
    next_signal(cx).is_some()
}

/// Stops the process until `SIGCONT`. A `vfork` child has no guest to stop.
fn stop(cx: &mut Context, signal: u32) {
    if !cx.in_vfork_child() {
        cx.memory.write_back();
        cx.process_mut().signals.is_stopped = true;
        host::process::report_stop(Some(signal));
        sched::stop_while(cx, |kernel| kernel.process().signals.is_stopped);
        host::process::report_stop(None);
    }
}

/// Changes the running thread's registers so that the program runs its handlers. With
/// `interrupted_syscall` they hold a syscall, which now either fails or starts again.
pub fn deliver(cx: &mut Context, mut interrupted_syscall: bool) {
    while let Some((signal, action)) = next_signal(cx) {
        let (Some(info), Some(action)) = (take(cx, SignalSet::only(signal)), action) else {
            return process::exit(cx, Exit::signal(signal));
        };
        if core::mem::take(&mut interrupted_syscall) {
            if action.has(SA_RESTART) {
                cx.registers_mut().restart_syscall();
            } else {
                cx.registers_mut().rax = Errno::EINTR.into_register();
            }
        }
        enter_handler(cx, &info, &action);
    }
    if interrupted_syscall {
        cx.registers_mut().restart_syscall();
    }
    if let Some(old) = cx.thread_mut().signals.saved_mask.take() {
        set_mask(cx, old);
        deliver(cx, false);
    }
}

pub(super) fn enter_handler(cx: &mut Context, info: &SigInfo, action: &SigAction) {
    if action.has(SA_RESETHAND) {
        cx.sharers(|it| it.handlers).for_each(|it| it.signals.remove_handler(info.signal));
    }
    let signals = &mut cx.thread_mut().signals;
    let blocked = signals.mask;
    let restored = signals.saved_mask.take().unwrap_or(blocked);
    if frame::push(cx, info, action, restored).is_ok() {
        let itself = if action.has(SA_NODEFER) { &[][..] } else { &[info.signal] };
        set_mask(cx, blocked | action.mask | SignalSet::of(itself));
    } else if info.signal == SIGSEGV {
        cx.process_mut().signals.remove_handler(SIGSEGV);
        trap::bad_frame(cx, info.fields[0], "");
    } else {
        trap::bad_frame(cx, cx.registers().rsp, "a signal's handler had no usable stack");
    }
}
