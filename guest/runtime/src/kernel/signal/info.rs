//! Sets of signals, and the record that comes with one.

use core::ops::{BitAnd, BitOr, Sub};

use linux_raw_sys::general::{SI_TIMER, SIGKILL, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU};
use seif_abi::file::UID;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::platform::Narrow;
use crate::platform::host::Pid;

/// The highest signal.
pub const LAST_SIGNAL: u32 = 64;

/// The kernel's `sigset_t`.
#[derive(Clone, Copy, Default, PartialEq, Eq, FromBytes, Immutable, IntoBytes)]
#[repr(transparent)]
pub struct SignalSet(pub u64);

impl SignalSet {
    pub const EMPTY: Self = Self(0);
    pub const ALL: Self = Self(u64::MAX);
    /// The signals that can be neither blocked nor handled.
    pub const UNBLOCKABLE: Self = Self::of(&[SIGKILL, SIGSTOP]);
    /// The signals that stop a process by default.
    pub const STOPPING: Self = Self::of(&[SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU]);

    pub const fn of(signals: &[u32]) -> Self {
        match signals {
            [] => Self::EMPTY,
            [first, rest @ ..] => Self(Self::only(*first).0 | Self::of(rest).0),
        }
    }

    pub const fn only(signal: u32) -> Self {
        Self(1 << (signal - 1))
    }

    /// The signals for which `is_member`.
    pub fn from_fn(is_member: impl Fn(u32) -> bool) -> Self {
        (1..=LAST_SIGNAL).filter(|&it| is_member(it)).map(Self::only).fold(Self::EMPTY, Self::bitor)
    }

    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    pub fn contains(self, signal: u32) -> bool {
        !(self & Self::only(signal)).is_empty()
    }

    pub fn lowest(self) -> Option<u32> {
        (!self.is_empty()).then(|| self.0.trailing_zeros() + 1)
    }
}

impl BitOr for SignalSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for SignalSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for SignalSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// Linux's `siginfo_t`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct SigInfo {
    pub signal: u32,
    pub errno: i32,
    pub code: i32,
    padding: u32,
    /// The union: a pid and a uid, or a timer's id and overruns, and then a status or a value; or
    /// a fault's address.
    pub fields: [u64; 14],
}

impl SigInfo {
    pub fn new(signal: u32, code: i32, first: u64, second: u64) -> Self {
        let mut fields = [0; 14];
        (fields[0], fields[1]) = (first, second);
        Self { signal, errno: 0, code, padding: 0, fields }
    }

    /// That of a signal from, or about, the process `pid`.
    pub fn from_process(signal: u32, code: i32, pid: Pid, status: u64) -> Self {
        Self::new(signal, code, u64::from(pid.0.cast_unsigned()) | u64::from(UID) << 32, status)
    }

    /// That of a signal from a timer of `timer_create`.
    pub fn from_timer(signal: u32, id: i32, overruns: u64, value: u64) -> Self {
        let first = u64::from(id.cast_unsigned()) | overruns.min(i32::MAX as u64) << 32;
        Self::new(signal, SI_TIMER, first, value)
    }

    /// The id of the timer that sent it, and its overruns.
    pub fn timer(&self) -> Option<(i32, u64)> {
        (self.code == SI_TIMER).then(|| (self.fields[0].i32(), self.fields[0] >> 32))
    }
}
