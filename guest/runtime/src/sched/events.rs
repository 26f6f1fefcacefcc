//! The host's events and the passing of time: what a vCPU looks at when it wakes, and before it
//! returns to the program.

use seif_abi::page::event;
use seif_abi::{Error, NEVER, Reply};

use super::{Hooks, run_deferred, switch};
use crate::platform::cpu::vcpu;
use crate::platform::host::{self, Request};
use crate::platform::{Guard, clock};

/// The longest turn while other threads are ready, in nanoseconds.
pub const TIME_SLICE: u64 = 4_000_000;
/// A thread whose sleep is over interrupts a running one at most this often. Each time costs two exits,
/// and Go's runtime, for one, sleeps for 20 µs again and again.
const WAKE_INTERVAL: u64 = 2_000_000;
/// A turn under `lockstep`, in syscalls.
pub(super) const LOGICAL_SLICE: u32 = 512;
/// How many of those a `sched_yield` counts for.
const LOGICAL_YIELD: u32 = 32;

/// The last step of every entry into the runtime. `interrupted_syscall` says that the registers
/// hold a syscall that a signal interrupted.
#[inline]
pub fn before_return<K: Hooks>(cx: &mut Guard<K>, interrupted_syscall: bool) {
    if interrupted_syscall || vcpu::needs_attention() {
        attend(cx, interrupted_syscall);
    }
}

/// Acts on events and signals, ends the thread or its turn if that is due, and sets the timer.
#[inline(never)]
fn attend<K: Hooks>(cx: &mut Guard<K>, mut interrupted_syscall: bool) {
    let is_deterministic = host::is_deterministic();
    let mut is_turn_over = is_deterministic && count_syscalls(&mut **cx, 1);
    let has_backlog = loop {
        is_turn_over |= handle_events(&mut **cx);
        K::deliver_signals(cx, core::mem::take(&mut interrupted_syscall));
        run_deferred(cx);
        if cx.scheduler().is_exiting(cx.scheduler().current()) {
            switch::exit(cx);
        }
        let may_stay = cx.scheduler().may_run(cx.scheduler().current());
        let has_backlog = switch::share_work(cx);
        if may_stay && !(core::mem::take(&mut is_turn_over) && has_backlog) {
            break has_backlog;
        }
        switch::preempt(cx);
    };
    cx.scheduler().show_cpu();
    // Under `lockstep` the flag stays set, so that every syscall is counted.
    if !is_deterministic {
        vcpu::clear_attention();
        arm_timer(&mut **cx, has_backlog);
    }
}

/// Has the host interrupt the program at the next deadline, or at the end of the turn.
fn arm_timer<K: Hooks>(kernel: &mut K, has_backlog: bool) {
    let end_of_turn = if has_backlog { clock::after(TIME_SLICE) } else { NEVER };
    let scheduler = kernel.scheduler();
    let wake_up = scheduler.earliest_deadline().max(scheduler.vcpus.last_timer + WAKE_INTERVAL);
    let wanted = unless_watched(kernel, wake_up.min(kernel.next_deadline())).min(end_of_turn);
    let vcpu = kernel.scheduler_mut().vcpu_mut();
    vcpu.is_slicing = has_backlog;
    if wanted < vcpu.timer {
        vcpu.timer = wanted;
        host::task::set_timer(wanted);
    }
}

/// As `sched_yield`.
pub fn yield_now<K: Hooks>(cx: &mut Guard<K>) {
    if host::is_deterministic() {
        count_syscalls(&mut **cx, LOGICAL_YIELD);
    }
    handle_events(&mut **cx);
    if cx.scheduler().has_ready() {
        switch::preempt(cx);
    }
}

/// Waits until a thread may have become ready.
pub(super) fn wait_for_work<K: Hooks>(cx: &mut Guard<K>) {
    if !cx.scheduler().has_several_vcpus() {
        sleep_in_host(cx, &mut host::task::idle(), NEVER);
        return;
    }
    // Some may be ready that only other vCPUs may run.
    cx.scheduler_mut().offer_ready();
    sleep(cx, NEVER, |cx, deadline| {
        cx.scheduler_mut().vcpus.begin_idle(deadline);
        let reply = cx.idle(deadline);
        cx.scheduler_mut().vcpus.end_idle();
        reply
    });
}

/// Makes a call with the guest's only vCPU asleep.
pub(super) fn sleep_in_host<K: Hooks>(
    cx: &mut Guard<K>,
    request: &mut Request<'_>,
    deadline: u64,
) -> Reply {
    sleep(cx, deadline, |cx, deadline| cx.sleep(request, deadline))
}

/// Waits until `deadline` or the next one in the guest, which does not count as busy time, and then
/// acts on whatever has happened.
fn sleep<K: Hooks>(
    cx: &mut Guard<K>,
    deadline: u64,
    wait_until: impl FnOnce(&mut Guard<K>, u64) -> Reply,
) -> Reply {
    cx.before_sleep();
    let (deadline, before) =
        (deadline.min(unless_watched(&**cx, next_deadline(&**cx))), clock::now());
    let reply = wait_until(cx, deadline);
    if reply.result() == Err(Error::TIMED_OUT) {
        clock::advance_to(deadline);
    }
    cx.scheduler_mut().vcpu_mut().idle_time += clock::now().saturating_sub(before);
    handle_events(&mut **cx);
    expire(&mut **cx);
    reply
}

/// A deadline, unless another vCPU will see to it.
fn unless_watched<K: Hooks>(kernel: &K, deadline: u64) -> u64 {
    if kernel.scheduler().vcpus.is_watched(deadline) { NEVER } else { deadline }
}

fn next_deadline<K: Hooks>(kernel: &K) -> u64 {
    kernel.scheduler().earliest_deadline().min(kernel.next_deadline())
}

/// Acts on the deadlines that have passed.
fn expire<K: Hooks>(kernel: &mut K) {
    if next_deadline(kernel) != NEVER {
        let now = clock::now();
        kernel.scheduler_mut().unpark_expired(now);
        kernel.expire(now);
    }
}

/// Acts on the host's events, and says whether its timer was among them.
fn handle_events<K: Hooks>(kernel: &mut K) -> bool {
    let events = host::take_events();
    if events & event::READY != 0 {
        kernel.scheduler_mut().wake_pollers();
    }
    if events & event::SIGNAL != 0 {
        kernel.collect_signals();
    }
    if events & (event::TIMER | event::WOKEN) != 0 {
        vcpu::request_attention();
    }
    if events & event::TIMER != 0 {
        let due = core::mem::replace(&mut kernel.scheduler_mut().vcpu_mut().timer, NEVER);
        if due != NEVER {
            clock::advance_to(due);
            kernel.scheduler_mut().vcpus.last_timer = due;
        }
        expire(kernel);
    }
    events & event::TIMER != 0
}

/// Counts syscalls against a turn under `lockstep`, and says whether it is over. Events come only
/// during calls there, so one is made then.
fn count_syscalls<K: Hooks>(kernel: &mut K, count: u32) -> bool {
    let left = &mut kernel.scheduler_mut().vcpu_mut().syscalls_left;
    *left = left.saturating_sub(count);
    let is_over = *left == 0;
    if is_over {
        *left = LOGICAL_SLICE;
        host::task::idle().send();
    }
    expire(kernel);
    is_over
}
