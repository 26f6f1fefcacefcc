//! The ways for a syscall to wait.

use seif_abi::{Call, Error, NEVER, Reply, flag};

use super::current;
use super::schedule::{self, POLLERS, Parked};
use crate::errno::{Errno, Result};
use crate::{host, signal, time};

/// Why a wait cannot go on, if it cannot.
fn check(deadline: u64) -> Result {
    if current().is_ending() || signal::interrupted() {
        return Err(Errno::RESTART);
    }
    if deadline != NEVER && time::now() >= deadline { Err(Errno::ETIMEDOUT) } else { Ok(()) }
}

/// Parks once. A thread that is to end must not act again: in a clone it is a mere copy.
fn pause(parked: Parked) -> Result {
    check(parked.deadline)?;
    schedule::park(parked);
    if current().is_ending() { Err(Errno::RESTART) } else { Ok(()) }
}

/// Repeats `attempt` for as long as it fails with `EAGAIN`, running other threads in between.
///
/// It is tried at least once, and again after each [`wake`] and each ready event from the host.
/// The wait fails with `ETIMEDOUT` at `deadline` ([`seif_abi::NEVER`] for none), and with
/// [`Errno::RESTART`] for a signal or when the thread must end; return that to the program.
pub fn block_until<T>(deadline: u64, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match attempt() {
            Err(Errno::EAGAIN) => pause(Parked { deadline, polls: true })?,
            result => return result,
        }
    }
}

/// Waits until `done`, whose cause must unpark this thread. It fails as [`block_until`] does.
pub fn sleep_until(deadline: u64, done: impl Fn() -> bool) -> Result {
    while !done() {
        pause(Parked { deadline, polls: false })?;
    }
    Ok(())
}

/// Waits until `done`, whose cause must call [`wake`], whatever signals come.
pub fn wait_uninterrupted(done: impl Fn() -> bool) {
    while !done() {
        schedule::park(Parked { deadline: NEVER, polls: true });
    }
}

/// Makes a call, and waits while it would block, until its `deadline`. The reply is `TIMED_OUT`
/// or `INTERRUPTED` where [`block_until`] would fail, and those convert to the same errnos.
pub fn call_waiting(call: &Call) -> Reply {
    loop {
        // With no other thread to run or to wake, the host can wait and answer in one exit.
        if !schedule::others_ready() && POLLERS.get() == 0 && check(call.deadline).is_ok() {
            let reply = schedule::wait_in_host(call);
            if !matches!(reply.result(), Err(Error::INTERRUPTED | Error::TIMED_OUT)) {
                return reply;
            }
            continue;
        }
        let reply = host::request(&Call { flags: call.flags & !flag::WAIT, ..*call });
        if reply.result() != Err(Error::WOULD_BLOCK) {
            return reply;
        }
        match pause(Parked { deadline: call.deadline, polls: true }) {
            Ok(()) => {}
            Err(Errno::ETIMEDOUT) => return Error::TIMED_OUT.into(),
            Err(_) => return Error::INTERRUPTED.into(),
        }
    }
}

/// Has every thread in [`block_until`] try again. Call it when an object inside the guest
/// changes; it is cheap, and switches to nobody.
pub fn wake() {
    if POLLERS.get() != 0 {
        schedule::unpark_where(|parked| parked.polls);
    }
}
