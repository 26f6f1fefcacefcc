//! Signals. Those from other tasks are collected from the host; all others never leave the guest.

mod action;
mod deliver;
mod frame;
mod info;
mod mask;
mod pending;
mod send;
mod trap;

use alloc::boxed::Box;

pub(super) use self::action::update_auto_reap;
pub use self::action::{SigAction, set_action};
pub(super) use self::deliver::{deliver, interrupts_wait, wake_recipients};
pub(super) use self::frame::min_stack_size;
pub use self::frame::{AltStack, alt_stack, return_from_handler, set_alt_stack};
pub use self::info::{LAST_SIGNAL, SigInfo, SignalSet};
pub use self::mask::{set_mask, with_mask};
use self::pending::PendingSignals;
pub use self::pending::{pending, take};
pub(super) use self::send::{collect_from_host, post};
pub use self::send::{kill, queue, raise, send_from_kernel, send_to_thread};
pub use self::trap::handle_trap;
use crate::platform::cpu::Trap;
use crate::sched::{Lifecycle, Transition};

/// What a process's threads share.
pub struct ProcessSignals {
    /// By the signal's number, less one.
    actions: Box<[SigAction; LAST_SIGNAL as usize]>,
    pending: PendingSignals,
    /// Whether a signal has stopped the process.
    is_stopped: bool,
}

impl Default for ProcessSignals {
    fn default() -> Self {
        let actions = Box::new([SigAction::DEFAULT; _]);
        Self { actions, pending: PendingSignals::default(), is_stopped: false }
    }
}

impl ProcessSignals {
    pub(super) fn for_vfork_child(&self) -> Self {
        Self {
            actions: self.actions.clone(),
            pending: PendingSignals::default(),
            is_stopped: false,
        }
    }
}

impl Lifecycle for ProcessSignals {
    fn after(&mut self, transition: Transition) {
        let Self { actions, pending, is_stopped: _ } = self;
        match transition {
            Transition::Clone(_) => pending.discard(SignalSet::ALL),
            Transition::Exec => actions.iter_mut().for_each(SigAction::reset),
        }
    }
}

/// What each thread has for itself.
#[derive(Default)]
pub struct ThreadSignals {
    mask: SignalSet,
    /// The mask to go back to once the signal that ended a masked wait has been delivered.
    saved_mask: Option<SignalSet>,
    pending: PendingSignals,
    alt_stack: AltStack,
    /// Its last fault, as a handler's `sigcontext` shows it.
    last_trap: Trap,
}

impl ThreadSignals {
    /// The signals that it blocks.
    pub fn mask(&self) -> SignalSet {
        self.mask
    }

    pub(super) fn for_new_thread(&self) -> Self {
        Self { mask: self.mask, ..Self::default() }
    }
}

impl Lifecycle for ThreadSignals {
    fn after(&mut self, transition: Transition) {
        let Self { mask: _, saved_mask: _, pending, alt_stack, last_trap: _ } = self;
        match transition {
            Transition::Clone(_) => pending.discard(SignalSet::ALL),
            Transition::Exec => *alt_stack = AltStack::default(),
        }
    }
}
