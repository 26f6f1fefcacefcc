//! Starting threads, passing a vCPU from one to the next, and ending them.

use seif_abi::NEVER;

use super::scheduler::Wakeup;
use super::vcpus::Backlog;
use super::{Hooks, ThreadKey, events, run_deferred};
use crate::platform::cpu::{Registers, SegmentBases, SuspendedThread, vcpu};
use crate::platform::{Errno, Guard, Result, clock, host};

/// The most threads in a guest; their stacks in the runtime then take half of its heap.
const MAX_THREADS: usize = 8192;

/// The guest gets further vCPUs once threads have queued for this many nanoseconds without a break.
/// Making one takes a good part of that.
const GROW_AFTER: u64 = 1_000_000;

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

/// Finds other vCPUs for the ready threads, and says whether any is left for this one.
pub(super) fn share_work<K: Hooks>(cx: &mut Guard<K>) -> bool {
    loop {
        let Backlog { is_here, wants_vcpu } = cx.scheduler_mut().offer_ready();
        let since = &mut cx.scheduler_mut().vcpus.queue_since;
        if !wants_vcpu || *since.get_or_insert_with(clock::now) + GROW_AFTER > clock::now() {
            return is_here;
        }
        add_vcpu(cx);
    }
}

fn add_vcpu<K: Hooks>(cx: &mut Guard<K>) {
    let is_added = if cx.scheduler().has_several_vcpus() {
        host::task::add_vcpu().is_some()
    } else {
        cx.scheduler_mut().vcpu_mut().idle_stack =
            SuspendedThread::with_second_vcpu(cx, |cx, previous| {
                cx.scheduler_mut().finish_switch(previous);
                run_idle(cx)
            });
        cx.scheduler().vcpu().idle_stack.is_some()
    };
    let vcpus = &mut cx.scheduler_mut().vcpus;
    if is_added { vcpus.add() } else { vcpus.max_count = vcpus.all.len() }
}

/// What a vCPU does on its idle stack.
pub fn run_idle<K: Hooks>(cx: &mut Guard<K>) -> ! {
    cx.scheduler_mut().vcpus.end_idle();
    loop {
        run_next(cx);
    }
}

/// Runs `act` while no other thread runs, and all their registers are in memory. `None` if the
/// thread was told to exit meanwhile.
pub fn exclusively<K: Hooks, T>(
    cx: &mut Guard<K>,
    act: impl FnOnce(&mut Guard<K>) -> T,
) -> Option<T> {
    let current = cx.scheduler().current();
    while cx.scheduler().exclusive.is_some_and(|only| only != current) {
        preempt(cx);
    }
    let outer = cx.scheduler_mut().exclusive.replace(current);
    while let others @ 1.. = cx.scheduler().vcpus.others_running(|_| true) {
        vcpu::wake(others);
        park(cx, Wakeup { deadline: NEVER, polls: false });
    }
    let result = (!cx.scheduler().is_exiting(current)).then(|| act(cx));
    cx.scheduler_mut().exclusive = outer;
    vcpu::request_attention();
    result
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

/// Gives the vCPU to the next ready thread or to its idle stack, or sleeps until there is a thread.
fn run_next<K: Hooks>(cx: &mut Guard<K>) {
    let next = loop {
        run_deferred(cx);
        if let Some(next) = cx.scheduler_mut().pick_next() {
            break next;
        }
        cx.scheduler_mut().refresh_earliest_deadline();
        events::wait_for_work(cx);
    };
    vcpu::request_attention();
    if let Some(suspended) = cx.scheduler_mut().begin_switch(next) {
        let previous = cx.switch_to(suspended);
        cx.scheduler_mut().finish_switch(previous);
    }
}
