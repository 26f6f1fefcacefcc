//! What the threads of a run share, and the carrying out of the monitor's effects.

use std::collections::VecDeque;
use std::hint::spin_loop;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};
use seif_abi::NEVER;
use seif_monitor::{Effect, Halt, Monitor, Outcome, Scheduler, TaskId, in_steps};
use seif_world::World;

use crate::budget::Descriptors;
use crate::buffers::Buffers;
use crate::memory::Totals;
use crate::poller::PollerState;
use crate::pool::Pool;
use crate::reactor::Watches;
use crate::semaphore::Semaphore;
use crate::shared_files::SharedFiles;
use crate::slot::Status;
use crate::table::{Home, TaskTable};
use crate::vcpu::VcpuSlot;
use crate::{Cores, Fault, Observer, Plan, Platform, Space};

/// They take a few hundred microseconds in all.
const LOCK_TRIES: u32 = 512;

pub(crate) struct Run<P: Platform> {
    // Fixed before the first task runs.
    pub platform: P,
    pub scheduler: Scheduler,
    pub window_price: u64,
    /// See [`seif_abi::boot::option`].
    pub options: u64,
    /// The most vCPUs of one task.
    pub cpus: usize,
    /// The run's time limit, by the platform's clock.
    pub deadline: AtomicU64,
    pub cores: Cores,
    parallelism: usize,

    // Labeled, or told to no task.
    state: Mutex<RunState<P>>,
    pub shared_files: SharedFiles<<P::Space as Space>::FileId>,
    pub watches: Watches,
    halt: Halt,

    // Only written.
    pub observer: Arc<dyn Observer>,
    pub totals: Totals,
    /// Effects on their way to the observer, and the right to deliver them.
    journal: Mutex<VecDeque<Effect>>,
    delivery: Mutex<()>,

    // These change only how long things take.
    pub buffers: Buffers,
    pub pool: Pool<P>,
    pub poller: PollerState<P>,
    /// Bounds the descriptors that calls on paths have open for a moment.
    pub walks: Semaphore,
    /// How many vCPUs' threads are not asleep.
    pub awake: AtomicUsize,
    /// Tells the embedding program's threads that something they may wait for has happened.
    changed: Condvar,
    /// While a time limit or a kill waits for `state`, this is set and `urgency` is held.
    is_urgent: AtomicBool,
    urgency: Mutex<()>,
}

/// What the run's one lock guards.
pub(crate) struct RunState<P: Platform> {
    pub monitor: Monitor,
    pub tasks: TaskTable<P>,
    worlds: Vec<World>,
    pub threads: usize,
    pub is_started: bool,
    pub is_over: bool,
    pub failure: Option<Fault>,
    /// Whether to signal [`Run::changed`].
    pub has_news: bool,
    effects: Vec<Effect>,
    after: AfterUnlock<P>,
}

/// What is done once the state is unlocked, so that no thread wakes only to wait for the lock.
struct AfterUnlock<P: Platform> {
    unpark: Vec<Arc<VcpuSlot<P>>>,
    kick: Vec<Arc<VcpuSlot<P>>>,
    /// Tasks with no thread, which take more than a step to reap.
    reap: Vec<TaskId>,
}

/// A run, as one of its threads has it. [`crate::Engine::wait`] waits until all are dropped.
pub(crate) struct ThreadRef<P: Platform>(Arc<Run<P>>);

impl<P: Platform> Default for AfterUnlock<P> {
    fn default() -> Self {
        Self { unpark: Vec::new(), kick: Vec::new(), reap: Vec::new() }
    }
}

impl<P: Platform> RunState<P> {
    pub fn end_family(&mut self, root: TaskId, outcome: Outcome) {
        let family = self.tasks.family(root);
        self.monitor.end_some(&family, outcome);
        // Under `lockstep` each ends only when its turn comes.
        family.into_iter().for_each(|task| self.stop(task, Status::Stopping));
    }

    /// A template has frozen. It has no more time limit, and can be cloned.
    fn note_frozen(&mut self, template: TaskId) {
        self.tasks.limit(template, None);
        self.tasks.templates.entry(template).and_modify(|it| it.is_frozen = true);
        self.has_news = true;
    }

    /// Has a task that has no guest reaped, now or when it ends.
    pub fn abandon(&mut self, task: TaskId) {
        match self.tasks.get(task) {
            Some(entry) => entry.home = Home::Nowhere,
            None => self.reap(task),
        }
    }

    fn reap(&mut self, task: TaskId) {
        self.has_news = true;
        if self.monitor.reap(task).is_err() {
            self.after.reap.push(task);
        }
    }

    fn stop(&mut self, task: TaskId, status: Status) {
        if let Some(slot) = self.tasks.slot(task) {
            slot.advance(status);
            slot.for_each_vcpu(|vcpu| {
                self.after.kick.push(vcpu.clone());
                self.after.unpark.push(vcpu.clone());
            });
        }
    }

    fn carry_out(&mut self, effect: &Effect, run: &Run<P>) {
        match *effect {
            Effect::Made { task, parent, origin, .. } => self.tasks.add(task, parent, origin),
            Effect::Resume(task) => {
                self.after.unpark.extend(self.tasks.slot(task).map(|slot| slot.listener()))
            }
            Effect::Event { task, bits } => {
                let Some(entry) = self.tasks.get(task) else { return };
                self.has_news |= entry.is_host;
                match &entry.home {
                    Home::Slot(slot) => {
                        let vcpu = slot.listener();
                        self.after.kick.extend(vcpu.raise(bits).then(|| vcpu.clone()));
                        // The monitor resumes only a task whose vCPUs all sleep.
                        self.after.unpark.extend(slot.has_several_vcpus().then_some(vcpu));
                    }
                    _ => entry.events |= bits,
                }
            }
            Effect::Rose { task, .. } => {
                self.tasks.slot(task).into_iter().for_each(|it| it.note_relabel())
            }
            Effect::Ended { task, .. } => {
                self.stop(task, Status::Ended);
                if self.tasks.remove(task).is_some_and(|entry| matches!(entry.home, Home::Nowhere))
                {
                    self.reap(task);
                }
            }
            Effect::Frozen(task) => self.note_frozen(task),
            Effect::Stalled
                if self.monitor.is_stalled()
                    && !self.tasks.may_unblock(run.deadline.load(SeqCst)) =>
            {
                run.halt.set();
                self.monitor.end_all(Outcome::Stuck);
            }
            _ => {}
        }
    }
}

impl<P: Platform> Run<P> {
    pub fn new(
        platform: P,
        plan: &Plan,
        descriptors: &Descriptors,
        observer: Arc<dyn Observer>,
    ) -> Self {
        let state = RunState {
            monitor: Monitor::new(plan.monitor.clone()),
            tasks: TaskTable::new(descriptors.clones),
            worlds: plan.tasks.iter().map(|task| task.world.clone()).collect(),
            threads: 0,
            is_started: false,
            is_over: false,
            failure: None,
            has_news: false,
            effects: Vec::new(),
            after: AfterUnlock::default(),
        };
        Self {
            platform,
            scheduler: plan.monitor.scheduler,
            window_price: descriptors.window_price,
            options: plan.options,
            cpus: plan.cpus,
            deadline: AtomicU64::new(NEVER),
            cores: Cores::current(),
            parallelism: plan.parallelism,
            state: Mutex::new(state),
            shared_files: SharedFiles::new(),
            watches: Watches::default(),
            halt: plan.monitor.halt.clone(),
            observer,
            totals: Totals::default(),
            journal: Mutex::default(),
            delivery: Mutex::default(),
            buffers: Buffers::default(),
            pool: Pool::new(descriptors),
            poller: PollerState::new(plan.polling),
            walks: Semaphore::new(descriptors.walks),
            awake: AtomicUsize::new(0),
            changed: Condvar::new(),
            is_urgent: AtomicBool::new(false),
            urgency: Mutex::default(),
        }
    }

    /// Runs `f` with the monitor locked, then carries out its effects.
    pub fn monitor<R>(&self, f: impl FnOnce(&mut Monitor) -> R) -> R {
        self.with(|state| f(&mut state.monitor))
    }

    /// Carries out a rule of the monitor for a task, step by step.
    pub fn ask<R>(
        &self,
        task: TaskId,
        rule: impl FnMut(&mut Monitor) -> seif_monitor::Result<R>,
    ) -> seif_monitor::Result<R> {
        in_steps(task, |_, step| self.monitor(step), rule)
    }

    /// As [`Self::monitor`], with all else that the lock guards.
    pub fn with<R>(&self, f: impl FnOnce(&mut RunState<P>) -> R) -> R {
        let mut state = self.lock();
        let result = f(&mut state);
        self.unlock(state);
        result
    }

    /// The same ahead of all tasks, however many are waiting for the lock.
    pub fn with_urgently<R>(&self, f: impl FnOnce(&mut RunState<P>) -> R) -> R {
        let urgency = self.urgency.lock();
        self.is_urgent.store(true, SeqCst);
        let mut state = self.state.lock();
        self.is_urgent.store(false, SeqCst);
        drop(urgency);
        let result = f(&mut state);
        self.unlock(state);
        result
    }

    fn lock(&self) -> MutexGuard<'_, RunState<P>> {
        loop {
            let state = self.state.lock();
            if !self.is_urgent.load(Relaxed) {
                return state;
            }
            drop(state);
            drop(self.urgency.lock());
        }
    }

    /// Locks the state for a batch. Another batch is over sooner than a thread sleeps and wakes.
    pub fn lock_eagerly(&self) -> MutexGuard<'_, RunState<P>> {
        for _ in (0..LOCK_TRIES).take_while(|_| !self.is_urgent.load(Relaxed)) {
            match self.state.try_lock() {
                Some(state) => return state,
                None if self.has_cores_for(0) => (0..16).for_each(|_| spin_loop()),
                None => break,
            }
        }
        self.lock()
    }

    /// Carries out the monitor's effects, and notices the end of the run.
    pub fn unlock(&self, mut state: MutexGuard<'_, RunState<P>>) {
        let (mut effects, mut is_news) = (std::mem::take(&mut state.effects), false);
        loop {
            state.monitor.drain(&mut effects);
            if effects.is_empty() {
                break;
            }
            for effect in effects.drain(..) {
                state.carry_out(&effect, self);
                if !matches!(
                    effect,
                    Effect::Resume(_) | Effect::Event { .. } | Effect::Frozen(_) | Effect::Stalled
                ) {
                    self.journal.lock().push_back(effect);
                    is_news = true;
                }
            }
        }
        state.effects = effects;
        let is_ending = state.is_started && !state.is_over && !state.tasks.has_guests();
        if is_ending {
            state.worlds.drain(..).for_each(|world| world.restore_terminal());
            state.is_over = true;
        }
        let has_news = std::mem::take(&mut state.has_news) || is_ending;
        let (after, litter) = (std::mem::take(&mut state.after), state.monitor.take_litter());
        drop(state);
        after.kick.iter().for_each(|vcpu| vcpu.kick());
        after.unpark.iter().for_each(|vcpu| vcpu.parker.unpark());
        if has_news {
            self.changed.notify_all();
        }
        if is_ending {
            self.pool.close();
            self.poller.close();
            self.watches.close();
        }
        if is_news {
            self.tell_observer();
        }
        drop(litter);
        after.reap.into_iter().for_each(|task| self.reap(task));
    }

    /// Passes on the effects so far. The observer may be slow, so the state is not locked meanwhile.
    pub fn tell_observer(&self) {
        let _delivery = self.delivery.lock();
        while let Some(effect) = { self.journal.lock().pop_front() } {
            self.observer.effect(&effect);
        }
    }

    /// Frees what a task held when it ended.
    pub fn reap(&self, task: TaskId) {
        // It refuses only while it is unfinished.
        let _ = self.ask(task, |monitor| monitor.reap(task));
    }

    /// Waits until `is_done`, or until the deadline, and then runs `f` with the state still locked.
    pub fn wait_until<R>(
        &self,
        deadline: Option<Instant>,
        mut is_done: impl FnMut(&mut RunState<P>) -> bool,
        f: impl FnOnce(&mut RunState<P>) -> R,
    ) -> R {
        let (mut state, waits) = (self.lock(), |state: &mut RunState<P>| !is_done(state));
        match deadline {
            Some(deadline) => drop(self.changed.wait_while_until(&mut state, waits, deadline)),
            None => self.changed.wait_while(&mut state, waits),
        }
        let result = f(&mut state);
        self.unlock(state);
        result
    }

    /// Ends every guest at once.
    pub fn end_all(&self, outcome: Outcome) {
        self.halt.set();
        self.with_urgently(|state| state.monitor.end_all(outcome));
    }

    /// Whether the whole run is being stopped.
    pub fn is_halted(&self) -> bool {
        self.halt.is_set()
    }

    /// Turns a panic in `work` into the failure of the run.
    pub fn survive<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        let result = catch_unwind(AssertUnwindSafe(work));
        let panicked = || Fault::Host("one of Seif's threads panicked; this is a bug".into());
        result.map_err(|_| self.fail(panicked())).ok()
    }

    /// Ends the run with an error of Seif's own.
    pub fn fail(&self, fault: Fault) {
        self.observer.expect_kill();
        self.with(|state| _ = state.failure.get_or_insert(fault));
        self.end_all(Outcome::Killed);
    }

    /// Whether this many threads can spin without taking a core from a guest.
    pub fn has_cores_for(&self, more: usize) -> bool {
        self.awake.load(Relaxed) + more <= self.parallelism
    }

    /// A task's monotonic clock.
    pub fn now(&self, task: TaskId) -> u64 {
        match self.scheduler {
            Scheduler::Lockstep => self.monitor(|monitor| monitor.clock(task)),
            _ => self.platform.now(),
        }
    }
}

impl<P: Platform> ThreadRef<P> {
    pub fn new(run: &Arc<Run<P>>) -> Self {
        run.with(|state| state.threads += 1);
        Self(run.clone())
    }
}

impl<P: Platform> Deref for ThreadRef<P> {
    type Target = Arc<Run<P>>;

    fn deref(&self) -> &Arc<Run<P>> {
        &self.0
    }
}

impl<P: Platform> Drop for ThreadRef<P> {
    fn drop(&mut self) {
        self.0.with(|state| {
            state.threads -= 1;
            state.has_news |= state.threads == 0;
        });
    }
}
