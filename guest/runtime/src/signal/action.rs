//! What a process has chosen to do about each signal.

use linux_raw_sys::general::*;
use seif_abi::process::AUTO_REAP;

use super::{FIXED, LAST, PerProcess, bit, mask};
use crate::errno::{Errno, Result};
use crate::global::GlobalCell;
use crate::user::{Ptr, plain};
use crate::{host, process, thread};

const DEFAULT: u64 = 0;
const IGNORE: u64 = 1;
const KNOWN_FLAGS: u32 = SA_NOCLDSTOP
    | SA_NOCLDWAIT
    | SA_SIGINFO
    | SA_RESTORER
    | SA_ONSTACK
    | SA_RESTART
    | SA_NODEFER
    | SA_RESETHAND;

pub const STOPPING: u64 = bit(SIGSTOP) | bit(SIGTSTP) | bit(SIGTTIN) | bit(SIGTTOU);
const HARMLESS: u64 = bit(SIGCHLD) | bit(SIGCONT) | bit(SIGURG) | bit(SIGWINCH);

/// Whether the host lets this task's children vanish unwaited. A child starts as its parent is.
pub static REAPING: GlobalCell<bool> = GlobalCell::new(false);

/// The kernel's `struct sigaction`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Action {
    pub handler: u64,
    flags: u64,
    pub restorer: u64,
    pub mask: u64,
}

plain!(Action);

impl Action {
    pub const DEFAULT: Self = Self { handler: DEFAULT, flags: 0, restorer: 0, mask: 0 };

    pub fn has(&self, flag: u32) -> bool {
        self.flags & u64::from(flag) != 0
    }
}

pub enum Effect {
    Nothing,
    Stop,
    End,
    Handle(Action),
}

impl PerProcess {
    pub(super) fn action(&self, signal: u32) -> Action {
        self.actions.borrow()[signal as usize - 1]
    }

    pub(super) fn effect(&self, signal: u32) -> Effect {
        let action = self.action(signal);
        match action.handler {
            IGNORE => Effect::Nothing,
            DEFAULT if bit(signal) & HARMLESS != 0 => Effect::Nothing,
            DEFAULT if bit(signal) & STOPPING != 0 => Effect::Stop,
            DEFAULT => Effect::End,
            _ => Effect::Handle(action),
        }
    }

    pub(super) fn set_default(&self, signal: u32) {
        self.actions.borrow_mut()[signal as usize - 1].handler = DEFAULT;
    }

    /// The signals that are ignored on purpose, which stay so across `execve`.
    pub fn ignored(&self) -> u64 {
        (1..=LAST).filter(|&signal| self.action(signal).handler == IGNORE).map(bit).sum()
    }

    /// The signals that have handlers.
    pub fn caught(&self) -> u64 {
        (1..=LAST).filter(|&it| matches!(self.effect(it), Effect::Handle(_))).map(bit).sum()
    }

    /// Ignores these signals, and gives all others their default.
    pub fn ignore_only(&self, ignored: u64) {
        for (action, signal) in self.actions.borrow_mut().iter_mut().zip(1..) {
            let handler = if ignored & bit(signal) == 0 { DEFAULT } else { IGNORE };
            *action = Action { handler, ..Action::DEFAULT };
        }
    }

    pub fn reset_handlers(&self) {
        self.ignore_only(self.ignored());
    }
}

/// Tells the host whether children are waited for, if that has changed.
pub fn tell_host() {
    let action = thread::current().process.signals.action(SIGCHLD);
    let reaping = action.handler == IGNORE || action.has(SA_NOCLDWAIT);
    if !process::in_vfork_child() && REAPING.replace(reaping) != reaping {
        let _ = host::call(AUTO_REAP, [reaping.into()]);
    }
}

pub fn rt_sigaction(signal: u32, new: Ptr<Action>, old: Ptr<Action>, size: usize) -> Result {
    mask::check_size(size)?;
    let new = new.read_optional()?;
    if !(1..=LAST).contains(&signal) || (new.is_some() && bit(signal) & FIXED != 0) {
        return Err(Errno::EINVAL);
    }
    let process = &thread::current().process;
    let previous = process.signals.action(signal);
    if let Some(new) = new {
        let (flags, mask) = (new.flags & u64::from(KNOWN_FLAGS), new.mask & !FIXED);
        process.signals.actions.borrow_mut()[signal as usize - 1] = Action { flags, mask, ..new };
        if matches!(process.signals.effect(signal), Effect::Nothing) {
            super::send::discard(process, bit(signal));
        }
        tell_host();
    }
    old.write_optional(previous)
}
