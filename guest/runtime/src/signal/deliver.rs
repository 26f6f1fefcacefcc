//! Acting on pending signals.

use linux_raw_sys::general::{SA_NODEFER, SA_RESETHAND, SA_RESTART, SIGSEGV};
use seif_abi::process::REPORT_STOP;
use seif_abi::task::exit;

use super::action::{Action, Effect};
use super::pending::lowest;
use super::{Info, bit, frame, mask, pending, take};
use crate::errno::Errno;
use crate::global::GlobalCell;
use crate::process::{self, Ending, Process};
use crate::{cpu, dispatch, host, thread};

static STOPPED: GlobalCell<bool> = GlobalCell::new(false);

/// Gives `visit` each thread of `process` with its share of the process's signals. Each goes to
/// the oldest thread that does not block it: like Linux, that prefers the main thread.
fn share_out(process: &Process, mut visit: impl FnMut(&alloc::rc::Rc<thread::Thread>, u64)) {
    let mut left = process.signals.pending.set();
    if left != 0 {
        for thread in thread::of(process).iter().filter(|thread| !thread.is_ending()) {
            visit(thread, left & !thread.signals.mask.get());
            left &= thread.signals.mask.get();
        }
    }
}

/// Wakes the threads that are to take the process's pending signals.
pub(super) fn assign(process: &Process) {
    share_out(process, |thread, share| {
        if share != 0 {
            thread.unpark();
        }
    });
}

/// The same for the current process, after a thread has blocked signals or ended.
pub fn reassign() {
    assign(&thread::current().process);
}

/// The next signal that the running thread must leave the runtime for. On the way to it, ignored
/// signals are dropped and stops are carried out.
fn next() -> Option<(u32, Option<Action>)> {
    let this = thread::current();
    while pending() != 0 && !this.is_ending() {
        let mut due = this.signals.pending.set() & !this.signals.mask.get();
        share_out(&this.process, |thread, share| {
            due |= if thread.is_running() { share } else { 0 }
        });
        let signal = lowest(due)?;
        match this.process.signals.effect(signal) {
            Effect::Handle(action) => return Some((signal, Some(action))),
            Effect::End => return Some((signal, None)),
            Effect::Nothing => drop(take(bit(signal))),
            Effect::Stop => {
                take(bit(signal));
                stop(signal);
            }
        }
    }
    None
}

/// Whether a signal should end the running thread's wait.
pub fn interrupted() -> bool {
    next().is_some()
}

fn stop(signal: u32) {
    // A `vfork` child has no guest to stop.
    if !process::in_vfork_child() {
        crate::memory::write_back();
        STOPPED.set(true);
        let _ = host::call(REPORT_STOP, [signal.into()]);
        thread::pause_guest(|| STOPPED.get());
        let _ = host::call(REPORT_STOP, [0]);
    }
}

pub(super) fn resume() {
    STOPPED.set(false);
}

/// Changes the frame so that the program runs its handlers. With `restart`, the frame holds a
/// syscall that was interrupted, and that now either fails or is made again.
pub fn deliver(mut restart: bool) {
    while let Some((signal, action)) = next() {
        let (Some(info), Some(action)) = (take(bit(signal)), action) else {
            return process::end(Ending::by(exit::SIGNAL, signal));
        };
        if core::mem::take(&mut restart) {
            if action.has(SA_RESTART) {
                dispatch::rewind();
            } else {
                cpu::with_frame(|frame| frame.rax = Errno::EINTR.into_register());
            }
        }
        enter_handler(&info, &action);
    }
    if restart {
        dispatch::rewind();
    }
    if let Some(old) = thread::current().signals.suspended_mask.take() {
        mask::replace(old);
        deliver(false);
    }
}

pub(super) fn enter_handler(info: &Info, action: &Action) {
    let this = thread::current();
    let blocked = this.signals.mask.get();
    if action.has(SA_RESETHAND) {
        this.process.signals.set_default(info.signal);
    }
    match frame::push(info, action, this.signals.suspended_mask.take().unwrap_or(blocked)) {
        Ok(()) => {
            let itself = if action.has(SA_NODEFER) { 0 } else { bit(info.signal) };
            mask::replace(blocked | action.mask | itself);
        }
        Err(_) => {
            if info.signal == SIGSEGV {
                this.process.signals.set_default(SIGSEGV);
            }
            let (address, text) = match info.signal {
                SIGSEGV => (info.fields[0], ""),
                _ => (cpu::with_frame(|it| it.rsp), "a signal's handler had no usable stack"),
            };
            super::fault::bad_frame(address, text);
        }
    }
}
