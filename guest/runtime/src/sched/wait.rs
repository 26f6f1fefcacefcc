//! The ways for a thread to wait. Other threads run meanwhile and change the state, so each takes
//! the guard by `&mut`.

use seif_abi::{Error, NEVER, Reply};

use super::scheduler::Wakeup;
use super::{Hooks, events, run_deferred, switch};
use crate::platform::host::Request;
use crate::platform::{Errno, Guard, Result, clock};

/// Repeats `attempt` for as long as it fails with `EAGAIN`.
///
/// It is tried at least once, and again after each [`super::Scheduler::wake_pollers`] and each
/// ready event from the host. The wait fails with `ETIMEDOUT` at `deadline` ([`NEVER`] for none),
/// and with [`Errno::RESTART`] for a signal or when the thread must exit; return that to the
/// program.
pub fn block_until<K: Hooks, T>(
    cx: &mut Guard<K>,
    deadline: u64,
    mut attempt: impl FnMut(&mut Guard<K>) -> Result<T>,
) -> Result<T> {
    loop {
        match attempt(cx) {
            Err(Errno::EAGAIN) => park_interruptibly(cx, Wakeup { deadline, polls: true })?,
            result => return result,
        }
    }
}

/// Waits until `is_done`, whose cause must unpark this thread. It fails as [`block_until`] does.
pub fn sleep_until<K: Hooks>(
    cx: &mut Guard<K>,
    deadline: u64,
    is_done: impl Fn(&K) -> bool,
) -> Result {
    while !is_done(cx) {
        park_interruptibly(cx, Wakeup { deadline, polls: false })?;
    }
    Ok(())
}

/// Waits until `is_done`, whose cause must wake the pollers, whatever signals come.
pub fn wait_uninterruptibly<K: Hooks>(cx: &mut Guard<K>, is_done: impl Fn(&K) -> bool) {
    while !is_done(cx) {
        switch::park(cx, Wakeup { deadline: NEVER, polls: true });
    }
}

/// Makes a hypercall, and waits while it would block. The reply is `TIMED_OUT` or `INTERRUPTED`
/// where [`block_until`] would fail, and those convert to the same errnos.
pub fn call_waiting<K: Hooks>(cx: &mut Guard<K>, mut request: Request<'_>, deadline: u64) -> Reply {
    loop {
        run_deferred(cx);
        // With no other thread to run or to wake, the host can wait and answer in one exit.
        let scheduler = cx.scheduler();
        let is_alone =
            !(scheduler.has_ready() || scheduler.has_pollers() || scheduler.has_several_vcpus());
        if is_alone && check_may_wait(cx, deadline).is_ok() {
            let reply = events::sleep_in_host(cx, &mut request, deadline);
            if !matches!(reply.result(), Err(Error::INTERRUPTED | Error::TIMED_OUT)) {
                return reply;
            }
            continue;
        }
        let reply = request.send();
        if reply.result() != Err(Error::WOULD_BLOCK) {
            return reply;
        }
        match park_interruptibly(cx, Wakeup { deadline, polls: true }) {
            Ok(()) => {}
            Err(Errno::ETIMEDOUT) => return Error::TIMED_OUT.into(),
            Err(_) => return Error::INTERRUPTED.into(),
        }
    }
}

/// Runs no thread while `is_stopped`, whose end must wake the pollers.
pub fn stop_while<K: Hooks>(cx: &mut Guard<K>, is_stopped: impl Fn(&K) -> bool) {
    switch::exclusively(cx, |cx| wait_uninterruptibly(cx, |kernel| !is_stopped(kernel)));
    cx.scheduler_mut().replace_was_stopped(true);
}

/// Parks once. A thread that is to exit must not act again: in a clone it is a mere copy.
fn park_interruptibly<K: Hooks>(cx: &mut Guard<K>, wakeup: Wakeup) -> Result {
    check_may_wait(cx, wakeup.deadline)?;
    if !cx.scheduler_mut().replace_was_stopped(false) {
        switch::park(cx, wakeup);
    }
    if is_exiting(&**cx) { Err(Errno::RESTART) } else { Ok(()) }
}

/// Why a wait cannot go on, if it cannot.
fn check_may_wait<K: Hooks>(cx: &mut Guard<K>, deadline: u64) -> Result {
    if is_exiting(&**cx) || K::is_interrupted(cx) {
        return Err(Errno::RESTART);
    }
    if deadline != NEVER && clock::now() >= deadline { Err(Errno::ETIMEDOUT) } else { Ok(()) }
}

fn is_exiting<K: Hooks>(kernel: &K) -> bool {
    kernel.scheduler().is_exiting(kernel.scheduler().current())
}
