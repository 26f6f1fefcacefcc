//! The table of threads, and the states that they move between. Nothing here waits.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

use seif_abi::NEVER;
use slotmap::{Key, SlotMap, new_key_type};

use super::vcpus::{Backlog, VcpuState, Vcpus};
use super::{Deferred, Hooks, Lifecycle, Transition};
use crate::platform::clock;
use crate::platform::cpu::{SuspendedThread, vcpu};

/// A thread that parks within this many nanoseconds hands on its vCPU sooner than another wakes.
const BRIEF: u64 = 200_000;

new_key_type! {
    /// Names a thread inside the runtime. Unlike a tid it never changes, and is never reused.
    pub struct ThreadKey;
}

/// ```text
/// spawn ─► Ready ──pick_next──► Running ──park──► Parked
///            ▲                   │   └─► (exits)    │
///            ├─────preempt───────┘                  │
///            └──────────────────unpark──────────────┘
/// ```
#[derive(Clone, Copy)]
enum ThreadState {
    /// It is in the queue.
    Ready,
    Running,
    Parked(Wakeup),
}

/// What wakes a parked thread, beside [`Scheduler::unpark`].
#[derive(Clone, Copy)]
pub(super) struct Wakeup {
    pub deadline: u64,
    /// Whether it is a *poller*: any change in the guest or the host may be what it waits for.
    pub polls: bool,
}

struct ScheduledThread<T> {
    state: ThreadState,
    /// `None` while a vCPU is on its stack. Only a guest's only vCPU stays there when it parks.
    suspended: Option<SuspendedThread>,
    /// It is to leave the runtime's code by failing its waits, and never run the program again.
    exiting: bool,
    /// It was stopped after it last looked at what it waits for, and must look again.
    was_stopped: bool,
    /// The set of CPUs that it asks for.
    affinity: u64,
    /// How long it ran before its present turn.
    run_time: u64,
    /// Its run time when it last parked, and how much that had grown since the time before.
    parked_at: u64,
    last_burst: u64,
    data: T,
}

pub struct Scheduler<K: Hooks> {
    threads: SlotMap<ThreadKey, ScheduledThread<K::Thread>>,
    /// The same threads, oldest first.
    by_age: Vec<ThreadKey>,
    ready: VecDeque<ThreadKey>,
    /// How many parked threads poll.
    pollers: usize,
    /// No parked thread's deadline is earlier than this.
    earliest_deadline: u64,
    deferred: Deferred<K>,
    pub(super) vcpus: Vcpus,
    /// The only thread that may run; see [`super::exclusively`].
    pub(super) exclusive: Option<ThreadKey>,
}

impl<T> ScheduledThread<T> {
    fn new(suspended: Option<SuspendedThread>, affinity: u64, data: T) -> Self {
        let state = if suspended.is_some() { ThreadState::Ready } else { ThreadState::Running };
        Self {
            state,
            suspended,
            exiting: false,
            was_stopped: false,
            affinity,
            run_time: 0,
            parked_at: 0,
            last_burst: BRIEF,
            data,
        }
    }
}

impl<K: Hooks> Scheduler<K> {
    /// That of a fresh guest, in which the code that boots is the thread `first`.
    pub fn new(first: K::Thread) -> Self {
        let mut threads = SlotMap::with_capacity_and_key(1);
        let first =
            threads.insert(ScheduledThread::new(None, vcpu::first(vcpu::max_count()), first));
        Self {
            threads,
            by_age: [first].into(),
            ready: VecDeque::new(),
            pollers: 0,
            earliest_deadline: NEVER,
            deferred: Deferred::new(),
            vcpus: Vcpus::new(first),
            exclusive: None,
        }
    }

    /// The thread that this vCPU runs.
    pub fn current(&self) -> ThreadKey {
        self.vcpu().current
    }

    /// Whether the thread has yet to exit.
    pub fn contains(&self, key: ThreadKey) -> bool {
        self.threads.contains_key(key)
    }

    pub(super) fn thread_count(&self) -> usize {
        self.by_age.len()
    }

    /// Every thread of the guest, oldest first.
    pub fn threads(&self) -> impl Iterator<Item = (ThreadKey, &K::Thread)> + Clone {
        self.by_age.iter().map(|&key| (key, &self[key]))
    }

    pub fn deferred(&self) -> &Deferred<K> {
        &self.deferred
    }

    /// Has a thread look again at what it waits for, and at its signals.
    pub fn unpark(&mut self, key: ThreadKey) {
        vcpu::request_attention();
        match self.threads[key].state {
            ThreadState::Parked(wakeup) => {
                self.pollers -= usize::from(wakeup.polls);
                self.make_ready(key);
            }
            ThreadState::Running => vcpu::wake(self.vcpus.others_running(|it| it == key)),
            ThreadState::Ready => {}
        }
    }

    pub fn affinity(&self, key: ThreadKey) -> u64 {
        self.threads[key].affinity
    }

    /// The set must have one of the CPUs that programs are told of, and no others.
    pub fn set_affinity(&mut self, key: ThreadKey, affinity: u64) {
        self.threads[key].affinity = affinity;
        self.unpark(key);
    }

    /// Whether other threads may be running now.
    pub fn has_several_vcpus(&self) -> bool {
        self.vcpus.all.len() > 1
    }

    /// Whether another vCPU has told the current thread to exit while it ran the program. It must
    /// then start nothing more.
    #[inline]
    pub fn is_cancelled(&self) -> bool {
        self.has_several_vcpus() && self.is_exiting(self.current())
    }

    /// Has every thread in [`super::block_until`] try again. Call it when an object inside the
    /// guest changes; it is cheap, and switches to nobody.
    pub fn wake_pollers(&mut self) {
        if self.has_pollers() {
            self.unpark_where(|wakeup| wakeup.polls);
        }
    }

    /// Has a thread exit instead of returning to the program.
    pub fn request_exit(&mut self, key: ThreadKey) {
        self.threads[key].exiting = true;
        self.unpark(key);
    }

    pub fn is_exiting(&self, key: ThreadKey) -> bool {
        self.threads[key].exiting
    }

    /// For how long this vCPU has been awake.
    pub fn busy_time(&self) -> u64 {
        clock::now().saturating_sub(self.vcpu().idle_time)
    }

    /// For how long a thread has had a vCPU that was awake. It is zero once the thread has exited.
    pub fn run_time(&self, key: ThreadKey) -> u64 {
        let turn = self.vcpus.all.iter().find(|vcpu| vcpu.current == key);
        let turn = turn.map_or(0, |it| clock::now().saturating_sub(it.idle_time + it.turn_start));
        self.threads.get(key).map_or(0, |entry| entry.run_time + turn)
    }

    pub(super) fn vcpu(&self) -> &VcpuState {
        self.vcpus.own()
    }

    pub(super) fn vcpu_mut(&mut self) -> &mut VcpuState {
        self.vcpus.own_mut()
    }

    /// Whether this vCPU may run a thread.
    pub(super) fn may_run(&self, key: ThreadKey) -> bool {
        self.exclusive.is_none_or(|only| only == key)
            && self.vcpus.allowed(self.threads[key].affinity) >> vcpu::index() & 1 != 0
    }

    pub(super) fn has_ready(&self) -> bool {
        self.ready.iter().any(|&key| self.may_run(key))
    }

    /// Wakes idle vCPUs for the ready threads, but for those that will soon get this one.
    pub(super) fn offer_ready(&mut self) -> Backlog {
        let is_brief = self.has_several_vcpus() && !self.ready.is_empty() && self.is_brief();
        let ready = self.ready.iter().filter(|&&key| self.exclusive.is_none_or(|it| it == key));
        self.vcpus.offer(ready.map(|&key| self.threads[key].affinity), is_brief)
    }

    /// Whether the current thread is likely to park soon.
    fn is_brief(&self) -> bool {
        self.threads.get(self.current()).is_some_and(|thread| {
            thread.last_burst < BRIEF && self.run_time(self.current()) < thread.parked_at + BRIEF
        })
    }

    /// Makes `getcpu` give the current thread one of its CPUs.
    pub(super) fn show_cpu(&self) {
        let affinity = self.affinity(self.current());
        let own = affinity & 1 << vcpu::index();
        vcpu::set_shown_cpu(if own == 0 { affinity } else { own }.trailing_zeros());
    }

    /// Sets whether the current thread has been stopped since it last parked, and says if it had.
    pub(super) fn replace_was_stopped(&mut self, was_stopped: bool) -> bool {
        let current = self.current();
        core::mem::replace(&mut self.threads[current].was_stopped, was_stopped)
    }

    /// Whether no other thread could use the vCPU or the lock meanwhile.
    pub fn is_idle(&self) -> bool {
        !(self.has_ready() || self.has_several_vcpus())
    }

    pub(super) fn has_pollers(&self) -> bool {
        self.pollers != 0
    }

    pub(super) fn earliest_deadline(&self) -> u64 {
        self.earliest_deadline
    }

    /// Adds a thread at the back of the queue.
    pub(super) fn insert(&mut self, suspended: SuspendedThread, data: K::Thread) -> ThreadKey {
        let affinity = self.affinity(self.current());
        let key = self.threads.insert(ScheduledThread::new(Some(suspended), affinity, data));
        self.by_age.push(key);
        self.make_ready(key);
        key
    }

    /// Removes the current thread. Its stack is freed once this vCPU has left it.
    pub(super) fn remove_current(&mut self) {
        let current = self.current();
        self.by_age.retain(|&key| key != current);
        self.threads.remove(current);
    }

    pub(super) fn make_ready(&mut self, key: ThreadKey) {
        vcpu::request_attention();
        self.threads[key].state = ThreadState::Ready;
        self.ready.push_back(key);
    }

    pub(super) fn park_current(&mut self, wakeup: Wakeup) {
        let current = self.current();
        if self.has_several_vcpus() {
            let (now, thread) = (self.run_time(current), &mut self.threads[current]);
            thread.last_burst = now.saturating_sub(core::mem::replace(&mut thread.parked_at, now));
        }
        self.threads[current].state = ThreadState::Parked(wakeup);
        self.pollers += usize::from(wakeup.polls);
        self.earliest_deadline = self.earliest_deadline.min(wakeup.deadline);
    }

    /// Unparks the threads whose deadlines have passed.
    pub(super) fn unpark_expired(&mut self, now: u64) {
        if self.earliest_deadline <= now {
            self.unpark_where(|wakeup| wakeup.deadline <= now);
            self.refresh_earliest_deadline();
        }
    }

    /// Forgets the deadlines of threads that have been unparked since they gave them.
    pub(super) fn refresh_earliest_deadline(&mut self) {
        let deadline = |entry: &ScheduledThread<_>| match entry.state {
            ThreadState::Parked(wakeup) => wakeup.deadline,
            ThreadState::Ready | ThreadState::Running => NEVER,
        };
        let deadlines = self.by_age.iter().map(|&key| deadline(&self.threads[key]));
        self.earliest_deadline = deadlines.min().unwrap_or(NEVER);
    }

    fn unpark_where(&mut self, is_chosen: impl Fn(Wakeup) -> bool) {
        for index in 0..self.by_age.len() {
            let key = self.by_age[index];
            if matches!(self.threads[key].state, ThreadState::Parked(it) if is_chosen(it)) {
                self.unpark(key);
            }
        }
    }

    /// Takes the first ready thread that this vCPU may run. Without one, it gives the null key if the
    /// vCPU is to go to its idle stack.
    pub(super) fn pick_next(&mut self) -> Option<ThreadKey> {
        let found = self.ready.iter().position(|&key| self.may_run(key));
        let Some(next) = found.and_then(|at| self.ready.remove(at)) else {
            return self.vcpu().idle_stack.as_ref().map(|_| ThreadKey::null());
        };
        self.vcpus.queue_since.take_if(|_| self.ready.is_empty());
        self.threads[next].state = ThreadState::Running;
        Some(next)
    }

    /// Makes `next` the current thread, and returns its stack to switch to. That is `None` if it is
    /// the current thread already.
    pub(super) fn begin_switch(&mut self, next: ThreadKey) -> Option<SuspendedThread> {
        let suspended = self.stack_of(next)?.take()?;
        let (now, vcpu) = (self.busy_time(), self.vcpu_mut());
        let turn = now.saturating_sub(core::mem::replace(&mut vcpu.turn_start, now));
        let previous = core::mem::replace(&mut vcpu.current, next);
        vcpu.previous = previous;
        if let Some(entry) = self.threads.get_mut(previous) {
            entry.run_time += turn;
        }
        Some(suspended)
    }

    /// Puts away the stack that this vCPU has just left, or frees it if its thread has exited.
    pub(super) fn finish_switch(&mut self, left: SuspendedThread) {
        let previous = self.vcpu().previous;
        if let Some(place) = self.stack_of(previous) {
            *place = Some(left);
        }
        // A thread that wants to be the only one may be waiting for this.
        if let Some(only) = self.exclusive.filter(|&it| it != previous && !previous.is_null()) {
            self.unpark(only);
        }
    }

    /// Where a thread's stack is kept, or for the null key this vCPU's idle stack.
    fn stack_of(&mut self, key: ThreadKey) -> Option<&mut Option<SuspendedThread>> {
        match key.is_null() {
            true => Some(&mut self.vcpus.own_mut().idle_stack),
            false => self.threads.get_mut(key).map(|entry| &mut entry.suspended),
        }
    }
}

impl<K: Hooks> Index<ThreadKey> for Scheduler<K> {
    type Output = K::Thread;

    fn index(&self, key: ThreadKey) -> &K::Thread {
        &self.threads[key].data
    }
}

impl<K: Hooks> IndexMut<ThreadKey> for Scheduler<K> {
    fn index_mut(&mut self, key: ThreadKey) -> &mut K::Thread {
        &mut self.threads[key].data
    }
}

/// The threads that a clone or an `execve` does not keep are ended one by one, since each must
/// first let go of what is on its stack.
impl<K: Hooks> Lifecycle for Scheduler<K> {
    fn after(&mut self, transition: Transition) {
        let Self {
            threads,
            by_age: _,
            ready: _,
            pollers: _,
            earliest_deadline: _,
            deferred: _,
            vcpus,
            exclusive,
        } = self;
        if let Transition::Clone(_) = transition {
            // The new guest has one vCPU, which has used no time and has no timer yet.
            let current = exclusive.expect("the thread that clones is the only one that runs");
            *vcpus = Vcpus::new(current);
            threads[current].run_time = 0;
            // Nor does that host know what the parked threads wait for.
            self.wake_pollers();
        }
    }
}
