//! Starting threads, passing a vCPU from one to the next, and ending them.

use seif_abi::NEVER;

use super::scheduler::Wakeup;
use super::{Hooks, ThreadKey, events, run_deferred};
use crate::platform::cpu::{Registers, SegmentBases, SuspendedThread, vcpu};
use crate::platform::{Errno, Guard, Result, host};

/// The most threads in a guest; their stacks in the runtime then take half of its heap.
const MAX_THREADS: usize = 8192;

/// Queues a new thread that runs the program with these registers, and with the running thread's
/// floating-point state.
pub fn spawn<K: Hooks>(
    cx: &mut Guard<K>,
    data: K::Thread,
    registers: Registers,
    bases: SegmentBases,
) -> Result<ThreadKey> {
    if cx.scheduler().thread_count() >= MAX_THREADS {
        return Err(Errno::EAGAIN);
    }
    let suspended = SuspendedThread::new(cx, registers, bases, |cx, previous| {
        cx.scheduler_mut().finish_switch(previous);
        events::before_return(cx, false);
    });
    Ok(cx.scheduler_mut().insert(suspended.ok_or(Errno::EAGAIN)?, data))
}

/// Runs other threads until this one is unparked.
pub(super) fn park<K: Hooks>(cx: &mut Guard<K>, wakeup: Wakeup) {
    cx.scheduler_mut().park_current(wakeup);
    run_next(cx);
}

/// Runs the threads that are ready, and then this one again.
pub(super) fn preempt<K: Hooks>(cx: &mut Guard<K>) {
    let scheduler = cx.scheduler_mut();
    scheduler.make_ready(scheduler.current());
    run_next(cx);
}

/// Ends the running thread. What is on its stack is never dropped, so this is only for the last
/// step of an entry into the runtime.
pub(super) fn exit<K: Hooks>(cx: &mut Guard<K>) -> ! {
    cx.before_thread_exit();
    cx.scheduler_mut().remove_current();
    cx.scheduler_mut().wake_pollers();
    run_next(cx);
    unreachable!("a thread ran after its exit")
}

/// Gives the vCPU to the next ready thread, sleeping until there is one if need be.
fn run_next<K: Hooks>(cx: &mut Guard<K>) {
    let next = loop {
        run_deferred(cx);
        if let Some(next) = cx.scheduler_mut().pick_next() {
            break next;
        }
        cx.scheduler_mut().refresh_earliest_deadline();
        events::sleep_in_host(cx, &mut host::task::idle(), NEVER);
    };
    vcpu::request_attention();
    if let Some(suspended) = cx.scheduler_mut().begin_switch(next) {
        let previous = cx.switch_to(suspended);
        cx.scheduler_mut().finish_switch(previous);
    }
}
