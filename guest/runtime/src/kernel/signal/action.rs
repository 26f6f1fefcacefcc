//! What a process has chosen to do about each signal.

use linux_raw_sys::general::{
    SA_NOCLDSTOP, SA_NOCLDWAIT, SA_NODEFER, SA_ONSTACK, SA_RESETHAND, SA_RESTART, SA_RESTORER,
    SA_SIGINFO, SIGCHLD, SIGCONT, SIGURG, SIGWINCH,
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{ProcessSignals, SignalSet, send};
use crate::kernel::Kernel;
use crate::platform::host;

const SIG_DFL: u64 = 0;
const SIG_IGN: u64 = 1;
const KNOWN_FLAGS: u32 = SA_NOCLDSTOP
    | SA_NOCLDWAIT
    | SA_SIGINFO
    | SA_RESTORER
    | SA_ONSTACK
    | SA_RESTART
    | SA_NODEFER
    | SA_RESETHAND;

const IGNORED_BY_DEFAULT: SignalSet = SignalSet::of(&[SIGCHLD, SIGCONT, SIGURG, SIGWINCH]);

/// The kernel's `struct sigaction`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct SigAction {
    pub(super) handler: u64,
    flags: u64,
    pub(super) restorer: u64,
    pub(super) mask: SignalSet,
}

impl SigAction {
    pub(super) const DEFAULT: Self =
        Self { handler: SIG_DFL, flags: 0, restorer: 0, mask: SignalSet::EMPTY };

    pub(super) fn has(&self, flag: u32) -> bool {
        self.flags & u64::from(flag) != 0
    }

    /// Forgets the handler, as `execve` does. A signal that is ignored stays so.
    pub(super) fn reset(&mut self) {
        let handler = if self.handler == SIG_IGN { SIG_IGN } else { SIG_DFL };
        *self = Self { handler, ..Self::DEFAULT };
    }
}

/// What delivering a signal does.
pub(super) enum Disposition {
    Ignore,
    Stop,
    Terminate,
    Handle(SigAction),
}

impl ProcessSignals {
    /// The action of a signal between 1 and [`super::LAST_SIGNAL`].
    pub fn action(&self, signal: u32) -> SigAction {
        self.actions[signal as usize - 1]
    }

    pub(super) fn disposition(&self, signal: u32) -> Disposition {
        let action = self.action(signal);
        match action.handler {
            SIG_IGN => Disposition::Ignore,
            SIG_DFL if IGNORED_BY_DEFAULT.contains(signal) => Disposition::Ignore,
            SIG_DFL if SignalSet::STOPPING.contains(signal) => Disposition::Stop,
            SIG_DFL => Disposition::Terminate,
            _ => Disposition::Handle(action),
        }
    }

    pub(super) fn remove_handler(&mut self, signal: u32) {
        self.actions[signal as usize - 1].handler = SIG_DFL;
    }

    /// The signals that are ignored on purpose, which stay so across `execve`.
    pub fn ignored(&self) -> SignalSet {
        SignalSet::from_fn(|signal| self.action(signal).handler == SIG_IGN)
    }

    /// The signals that have handlers.
    pub fn caught(&self) -> SignalSet {
        SignalSet::from_fn(|signal| matches!(self.disposition(signal), Disposition::Handle(_)))
    }

    /// Ignores these signals, and gives all others their default.
    pub(in crate::kernel) fn ignore_only(&mut self, ignored: SignalSet) {
        for (action, signal) in self.actions.iter_mut().zip(1..) {
            let handler = if ignored.contains(signal) { SIG_IGN } else { SIG_DFL };
            *action = SigAction { handler, ..SigAction::DEFAULT };
        }
    }

    pub(in crate::kernel) fn reset_handlers(&mut self) {
        self.actions.iter_mut().for_each(SigAction::reset);
    }
}

/// Sets the current process's action for a signal that can be handled.
pub fn set_action(kernel: &mut Kernel, signal: u32, new: SigAction) {
    let (flags, mask) = (new.flags & u64::from(KNOWN_FLAGS), new.mask - SignalSet::UNBLOCKABLE);
    for process in kernel.sharers(|it| it.handlers) {
        process.signals.actions[signal as usize - 1] = SigAction { flags, mask, ..new };
    }
    if matches!(kernel.process().signals.disposition(signal), Disposition::Ignore) {
        send::discard(kernel, kernel.thread().process, SignalSet::only(signal));
    }
    update_auto_reap(kernel);
}

/// Tells the host whether children are waited for, if that has changed.
pub fn update_auto_reap(kernel: &mut Kernel) {
    let action = kernel.process().signals.action(SIGCHLD);
    let wanted = action.handler == SIG_IGN || action.has(SA_NOCLDWAIT);
    if !kernel.in_vfork_child() && kernel.host_reaps_children != wanted {
        kernel.host_reaps_children = wanted;
        host::process::set_auto_reap(wanted);
    }
}
