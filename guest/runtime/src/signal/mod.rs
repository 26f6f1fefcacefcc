//! Signals. Those from other tasks are collected from the host; all others never leave the guest.

pub mod action;
mod deliver;
mod fault;
pub mod frame;
pub mod mask;
mod pending;
pub mod send;

use core::cell::{Cell, RefCell};

use linux_raw_sys::general::{SI_USER, SIGKILL, SIGSTOP};
use seif_abi::file::UID;

use self::action::Action;
pub use self::deliver::{deliver, interrupted, reassign};
pub use self::fault::upcall;
use self::frame::AltStack;
pub use self::frame::least_stack;
pub use self::mask::with_mask;
use self::pending::Pending;
pub use self::send::{collect, post};
use crate::user::plain;
use crate::{process, thread};

/// The highest signal.
pub const LAST: u32 = 64;
/// The signals that can be neither blocked nor handled.
const FIXED: u64 = bit(SIGKILL) | bit(SIGSTOP);

/// The set that holds only `signal`.
const fn bit(signal: u32) -> u64 {
    1 << (signal - 1)
}

/// Linux's `siginfo_t`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Info {
    pub signal: u32,
    pub errno: i32,
    pub code: i32,
    padding: u32,
    /// The union: a pid and a uid, then a status or a value; or a fault's address.
    pub fields: [u64; 14],
}

plain!(Info);

impl Info {
    pub fn new(signal: u32, code: i32, first: u64, second: u64) -> Self {
        let mut fields = [0; 14];
        (fields[0], fields[1]) = (first, second);
        Self { signal, errno: 0, code, padding: 0, fields }
    }

    /// That of a signal from, or about, the process `pid`.
    pub fn from_process(signal: u32, code: i32, pid: i32, status: u64) -> Self {
        Self::new(signal, code, u64::from(pid.cast_unsigned()) | u64::from(UID) << 32, status)
    }
}

pub struct PerProcess {
    actions: RefCell<[Action; LAST as usize]>,
    pending: Pending,
}

impl Default for PerProcess {
    fn default() -> Self {
        Self { actions: RefCell::new([Action::DEFAULT; _]), pending: Pending::default() }
    }
}

impl PerProcess {
    /// What a `vfork` child starts with.
    pub fn for_child(&self) -> Self {
        Self { actions: self.actions.clone(), pending: Pending::default() }
    }
}

#[derive(Default)]
pub struct PerThread {
    pub mask: Cell<u64>,
    /// The mask to go back to once the signal that ended a masked wait has been delivered.
    suspended_mask: Cell<Option<u64>>,
    pending: Pending,
    stack: Cell<AltStack>,
    /// The error code, vector and address of its last fault.
    trap: Cell<[u64; 3]>,
}

impl PerThread {
    pub fn for_new_thread(&self) -> Self {
        Self { mask: self.mask.clone(), ..Self::default() }
    }
}

/// Sends `signal` to the running thread, as for `SIGPIPE`. It acts when the syscall returns.
pub fn raise(signal: u32) {
    let info = Info::from_process(signal, SI_USER.cast_signed(), process::pid(), 0);
    let _ = post(&process::current(), thread::find(0).as_ref(), info);
}

/// The signals that wait for the running thread. A new one causes a [`crate::thread::wake`].
pub fn pending() -> u64 {
    let this = thread::current();
    this.signals.pending.set() | this.process.signals.pending.set()
}

/// Takes a waiting signal that is in `set`.
pub fn take(set: u64) -> Option<Info> {
    let this = thread::current();
    this.signals.pending.take(set).or_else(|| this.process.signals.pending.take(set))
}

/// A clone starts with nothing pending.
pub fn after_clone() {
    let this = thread::current();
    this.signals.pending.discard(u64::MAX);
    this.process.signals.pending.discard(u64::MAX);
}

/// Forgets what pointed into the program that `execve` replaces.
pub fn after_exec() {
    let this = thread::current();
    this.process.signals.reset_handlers();
    this.signals.stack.take();
    action::tell_host();
}
