//! The program's threads, which take turns on the guest's one vCPU.

use seif_abi::{Call, Reply};

use crate::errno::Result;

/// Repeats `attempt` for as long as it fails with `EAGAIN`, running other threads in between.
///
/// It is tried at least once, and again after each [`wake`] and each ready event from the host.
/// The wait fails with `ETIMEDOUT` at `deadline` ([`seif_abi::NEVER`] for none), and with
/// [`Errno::RESTART`] for a signal or when the thread must end; return that to the program.
pub fn block_until<T>(_deadline: u64, _attempt: impl FnMut() -> Result<T>) -> Result<T> {
    unimplemented!()
}

/// Makes a call, and waits while it would block, until its `deadline`. The reply is `TIMED_OUT`
/// or `INTERRUPTED` where [`block_until`] would fail, and those convert to the same errnos.
pub fn call_waiting(_call: &Call) -> Reply {
    unimplemented!()
}

/// Has every thread in [`block_until`] try again. Call it when an object inside the guest
/// changes; it is cheap, and switches to nobody.
pub fn wake() {}

/// The running thread's id.
pub fn tid() -> i32 {
    unimplemented!()
}

/// The ids of the current process's threads.
pub fn tids() -> alloc::vec::Vec<i32> {
    unimplemented!()
}

pub fn before_return(_restart: bool) {}
