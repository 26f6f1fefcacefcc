//! Which thread runs, and the host's events that bear on that.
//!
//! Threads run in turn. One that does not wait is preempted by the host's timer, or under
//! `lockstep` after a fixed number of syscalls, so that the order never depends on real time.

use alloc::collections::VecDeque;
use alloc::rc::Rc;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};

use seif_abi::page::event;
use seif_abi::{Call, Error, NEVER, Reply, flag, task};

use super::{CURRENT, THREADS, Thread, current, life};
use crate::errno::Result;
use crate::global::{Global, GlobalCell};
use crate::memory::semaphore;
use crate::time::{self, clock, timer};
use crate::{cpu, host, signal};

/// The longest turn while other threads are ready, in nanoseconds.
pub(super) const SLICE: u64 = 4_000_000;
/// The same under `lockstep`, in syscalls, and how many of them a `sched_yield` counts for.
const LOGICAL_SLICE: u32 = 512;
const LOGICAL_YIELD: u32 = 32;

static READY: Global<VecDeque<Rc<Thread>>> = Global::new(VecDeque::new());
/// Whether [`before_return`] has more to do than return.
static ATTENTION: GlobalCell<bool> = GlobalCell::new(true);
/// No parked thread's deadline is earlier than this.
static EARLIEST: GlobalCell<u64> = GlobalCell::new(NEVER);
/// The deadline of the host's timer. It is only ever moved earlier, since a call costs as much
/// as a timer that fires for nothing.
static ARMED: GlobalCell<u64> = GlobalCell::new(NEVER);
/// The syscalls left of a logical slice.
static FUEL: GlobalCell<u32> = GlobalCell::new(LOGICAL_SLICE);
/// How many parked threads poll.
pub(super) static POLLERS: GlobalCell<usize> = GlobalCell::new(0);
/// The busy time at which the running thread's turn began.
pub(super) static TURN: GlobalCell<u64> = GlobalCell::new(0);

/// What a parked thread waits for, beside being named in [`Thread::unpark`].
#[derive(Clone, Copy)]
pub(super) struct Parked {
    pub deadline: u64,
    /// Whether any change in the guest or the host may be what it waits for.
    pub polls: bool,
}

impl Thread {
    /// Has the thread look again at what it waits for, and at its signals.
    pub fn unpark(self: &Rc<Self>) {
        attention();
        if let Some(parked) = self.parked.take() {
            POLLERS.set(POLLERS.get() - usize::from(parked.polls));
            make_ready(self.clone());
        }
    }
}

/// Has the running thread look at its signals, the timers and the queue before it returns.
pub fn attention() {
    ATTENTION.set(true);
}

pub fn needs_attention() -> bool {
    ATTENTION.get() || host::info().events.load(Relaxed) != 0
}

pub(super) fn make_ready(thread: Rc<Thread>) {
    attention();
    READY.borrow_mut().push_back(thread);
}

pub(super) fn others_ready() -> bool {
    !READY.borrow().is_empty()
}

pub(super) fn unpark_where(chosen: impl Fn(Parked) -> bool) {
    let threads = THREADS.borrow();
    threads.iter().filter(|it| it.parked.get().is_some_and(&chosen)).for_each(Thread::unpark);
}

/// Runs other threads until this one is unparked.
pub(super) fn park(parked: Parked) {
    current().parked.set(Some(parked));
    POLLERS.set(POLLERS.get() + usize::from(parked.polls));
    EARLIEST.set(EARLIEST.get().min(parked.deadline));
    run_next();
}

/// Gives the processor to the next ready thread, waiting for one if need be.
pub(super) fn run_next() {
    let next = loop {
        if let Some(next) = READY.borrow_mut().pop_front() {
            break Rc::as_ptr(&next);
        }
        find_earliest();
        wait_in_host(&Call::new(task::IDLE, []));
    };
    attention();
    let (this, now) = (current(), time::cpu::busy());
    if !core::ptr::eq(this, next) {
        this.ran.set(this.ran.get() + (now - TURN.replace(now)));
        CURRENT.set(next);
        // SAFETY: a ready thread is suspended, and `THREADS` keeps it. A thread that has ended is
        // kept until another has run.
        unsafe { cpu::Saved::switch(&raw const this.saved, &raw const (*next).saved) };
    }
}

/// Makes a call with the whole guest asleep, until its deadline or the next one in the guest.
pub(super) fn wait_in_host(call: &Call) -> Reply {
    semaphore::end_lease();
    let deadline = call.deadline.min(next_deadline());
    let reply = time::cpu::idly(|| {
        let reply = host::request(&Call { deadline, ..call.with(flag::WAIT) });
        if reply.result() == Err(Error::TIMED_OUT) {
            clock::advance_to(deadline);
        }
        reply
    });
    take_events();
    expire();
    reply
}

/// Runs no thread at all while `holds`.
pub fn pause_guest(holds: impl Fn() -> bool) {
    while holds() {
        time::cpu::idly(|| host::request(&Call::new(task::IDLE, []).with(flag::WAIT)));
        take_events();
    }
    expire();
}

fn next_deadline() -> u64 {
    EARLIEST.get().min(timer::next_deadline()).min(semaphore::deadline())
}

fn find_earliest() {
    let threads = THREADS.borrow();
    let deadlines = threads.iter().filter_map(|thread| Some(thread.parked.get()?.deadline));
    EARLIEST.set(deadlines.min().unwrap_or(NEVER));
}

/// Acts on the deadlines that have passed.
fn expire() {
    if next_deadline() == NEVER {
        return;
    }
    let now = time::now();
    if EARLIEST.get() <= now {
        unpark_where(|parked| parked.deadline <= now);
        find_earliest();
    }
    if semaphore::deadline() <= now {
        semaphore::end_lease();
    }
    timer::expire(now);
}

/// Acts on the host's events, and says whether its timer was among them.
pub(super) fn take_events() -> bool {
    let word = &host::info().events;
    let events = if word.load(Relaxed) == 0 { 0 } else { word.swap(0, AcqRel) };
    if events & event::READY != 0 {
        super::wake();
    }
    if events & event::SIGNAL != 0 {
        signal::collect();
    }
    if events & event::TIMER != 0 {
        attention();
        let due = ARMED.replace(NEVER);
        if due != NEVER {
            clock::advance_to(due);
        }
        expire();
    }
    events & event::TIMER != 0
}

/// Counts syscalls against the logical slice, and says whether it is over. Events come only
/// during calls, so one is made then.
fn burn(syscalls: u32) -> bool {
    FUEL.set(FUEL.get().saturating_sub(syscalls));
    let over = FUEL.get() == 0;
    if over {
        FUEL.set(LOGICAL_SLICE);
        host::request(&Call::new(task::IDLE, []));
    }
    expire();
    over
}

fn give_way() {
    let this = THREADS.borrow().iter().find(|thread| thread.is_running()).cloned();
    this.into_iter().for_each(make_ready);
    run_next();
}

pub fn sched_yield() -> Result {
    if host::deterministic() {
        burn(LOGICAL_YIELD);
    }
    take_events();
    if others_ready() {
        give_way();
    }
    Ok(())
}

/// The last step of every entry into the runtime. `restart` says that the frame holds a syscall
/// that a signal interrupted.
#[inline]
pub fn before_return(restart: bool) {
    if restart || needs_attention() {
        attend(restart);
    }
}

#[inline(never)]
fn attend(mut restart: bool) {
    let deterministic = host::deterministic();
    let mut turn_over = deterministic && burn(1);
    loop {
        turn_over |= take_events();
        signal::deliver(core::mem::take(&mut restart));
        if current().is_ending() {
            life::finish();
        }
        if !(core::mem::take(&mut turn_over) && others_ready()) {
            break;
        }
        give_way();
    }
    ATTENTION.set(deterministic);
    if !deterministic {
        let wanted = next_deadline().min(if others_ready() { time::after(SLICE) } else { NEVER });
        if wanted < ARMED.get() {
            ARMED.set(wanted);
            host::request(&Call::new(task::SET_TIMER, [wanted]));
        }
    }
}

/// A clone's host has no timer yet.
pub(super) fn after_clone() {
    ARMED.set(NEVER);
    TURN.set(time::cpu::busy());
    current().ran.set(0);
    attention();
}
