//! Signals.

use crate::errno::Result;
use crate::user::Ptr;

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

/// Sends `signal` to the running thread, as for `SIGPIPE`. It acts when the syscall returns.
pub fn raise(_signal: u32) {}

/// Runs `wait` under the mask at `mask`, if that is not null, as `ppoll` does.
pub fn with_mask<T>(_mask: Ptr<u64>, _size: usize, wait: impl FnOnce() -> Result<T>) -> Result<T> {
    wait()
}

/// The signals that wait for the running thread. A new one causes a [`crate::thread::wake`].
pub fn pending() -> u64 {
    0
}

/// Takes a waiting signal that is in `set`.
pub fn take(_set: u64) -> Option<Info> {
    None
}

pub extern "C" fn upcall() {}
