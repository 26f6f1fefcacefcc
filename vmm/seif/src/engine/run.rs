//! What the threads of a run share, and the carrying out of the monitor's effects.

use std::ffi::CStr;
use std::hint::spin_loop;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use seif_machine::Machine;
use seif_monitor::{Effect, Monitor, Outcome, Scheduler, TaskId};
use seif_world::World;

use super::budget::Totals;
use super::buffers::Buffers;
use super::clock::Clock;
use super::cores::Cores;
use super::partner::Partner;
use super::poller::Poller;
use super::pool::Pool;
use super::reactor::Reactor;
use super::roster::Roster;
use super::seat::Seat;
use super::shelves::Shelves;
use super::{lock, thread};
use crate::Error;
use crate::observer::Observer;

/// They take a few hundred microseconds in all.
const LOCK_TRIES: u32 = 512;

pub(super) struct Run {
    pub core: Mutex<Core>,
    /// Tells the embedding program's threads that something they may wait for has happened.
    pub changed: Condvar,
    pub machine: Machine,
    pub observer: Arc<Observer>,
    pub scheduler: Scheduler,
    /// See [`seif_abi::boot::option`].
    pub options: u64,
    /// What tasks are told is the size of the machine. It is the same for all, whatever they do.
    pub memory_limit: u64,
    pub clock: Clock,
    pub totals: Totals,
    pub buffers: Buffers,
    pub pool: Pool,
    pub poller: Poller,
    pub partner: Partner,
    pub reactor: Reactor,
    /// How many guests' threads are not asleep.
    pub awake: AtomicUsize,
    pub cores: Cores,
    /// How many cores the process can keep busy, which a container's quota may make fewer.
    pub parallelism: usize,
}

pub(super) struct Core {
    pub monitor: Monitor,
    pub roster: Roster,
    pub shelves: Shelves,
    pub worlds: Vec<World>,
    pub threads: usize,
    pub is_started: bool,
    pub is_over: bool,
    pub failure: Option<Error>,
    /// Whether to signal [`Run::changed`].
    pub has_news: bool,
    effects: Vec<Effect>,
}

/// What is done once the core is unlocked, so that no thread wakes only to wait for the lock.
#[derive(Default)]
struct Wakes {
    ring: Vec<Arc<Seat>>,
    kick: Vec<Arc<Seat>>,
}

impl Core {
    pub fn new(monitor: Monitor, worlds: Vec<World>) -> Self {
        Self {
            monitor,
            roster: Roster::default(),
            shelves: Shelves::default(),
            worlds,
            threads: 0,
            is_started: false,
            is_over: false,
            failure: None,
            has_news: false,
            effects: Vec::new(),
        }
    }

    pub fn end_family(&mut self, root: TaskId, outcome: Outcome) {
        self.monitor.end_some(&self.roster.family(root), outcome);
    }

    fn carry_out(&mut self, effect: &Effect, wakes: &mut Wakes) {
        match *effect {
            Effect::Made { task, parent, origin, .. } => self.roster.add(task, parent, origin),
            Effect::Resume(task) => wakes.ring.extend(self.seat(task)),
            Effect::Event { task, bits } => {
                let Some(member) = self.roster.get(task) else { return };
                self.has_news |= member.is_host;
                match &member.seat {
                    Some(seat) => wakes.kick.extend(seat.raise(bits).then(|| seat.clone())),
                    None => member.events |= bits,
                }
            }
            Effect::Rose { task, .. } => self.seat(task).into_iter().for_each(|it| it.note_rise()),
            Effect::Ended { task, .. } => {
                let Some(member) = self.roster.remove(task) else { return };
                // A task with a seat is news once its thread has left that.
                self.has_news |= member.seat.is_none();
                if let Some(seat) = member.seat {
                    seat.has_ended.store(true, SeqCst);
                    wakes.kick.push(seat.clone());
                    wakes.ring.push(seat);
                }
                if let Some(keeper) = self.roster.templates.remove(&task).and_then(|it| it.keeper) {
                    self.monitor.end(keeper, Outcome::Killed);
                }
            }
            Effect::Stalled => self.monitor.end_all(Outcome::Stuck),
            _ => {}
        }
    }

    fn seat(&mut self, task: TaskId) -> Option<Arc<Seat>> {
        self.roster.get(task)?.seat.clone()
    }
}

impl Run {
    /// Runs `f` with the monitor locked, then carries out its effects.
    pub fn monitor<R>(&self, f: impl FnOnce(&mut Monitor) -> R) -> R {
        self.with(|core| f(&mut core.monitor))
    }

    /// The same, with all else that the lock guards.
    pub fn with<R>(&self, f: impl FnOnce(&mut Core) -> R) -> R {
        let mut core = lock(&self.core);
        let result = f(&mut core);
        self.unlock(core);
        result
    }

    /// Locks the core for a batch. Another batch is over sooner than a thread sleeps and wakes.
    pub fn lock_eagerly(&self) -> MutexGuard<'_, Core> {
        for _ in 0..LOCK_TRIES {
            match self.core.try_lock() {
                Ok(core) => return core,
                Err(_) if self.has_cores_for(0) => (0..16).for_each(|_| spin_loop()),
                Err(_) => break,
            }
        }
        lock(&self.core)
    }

    /// Carries out the monitor's effects, and notices the end of the run.
    pub fn unlock(&self, mut core: MutexGuard<'_, Core>) {
        let (mut effects, mut wakes) = (std::mem::take(&mut core.effects), Wakes::default());
        loop {
            core.monitor.drain(&mut effects);
            if effects.is_empty() {
                break;
            }
            for effect in effects.drain(..) {
                self.observer.effect(&effect);
                core.carry_out(&effect, &mut wakes);
            }
        }
        core.effects = effects;
        let is_ending = core.is_started && !core.is_over && !core.roster.has_guests();
        if is_ending {
            core.worlds.drain(..).for_each(|world| world.restore_terminal());
            core.is_over = true;
        }
        let has_news = std::mem::take(&mut core.has_news) || is_ending;
        drop(core);

        wakes.kick.iter().for_each(|seat| seat.kick());
        wakes.ring.iter().for_each(|seat| seat.bell.ring());
        wakes.ring.last().into_iter().for_each(|seat| self.partner.set(seat));
        if has_news {
            self.changed.notify_all();
        }
        if is_ending {
            self.pool.close();
            self.poller.close();
            self.reactor.close();
        }
    }

    /// Locks the core once `is_done`, or at the deadline.
    pub fn wait_until(
        &self,
        deadline: Option<Instant>,
        mut is_done: impl FnMut(&mut Core) -> bool,
    ) -> MutexGuard<'_, Core> {
        let (core, waits) = (lock(&self.core), |core: &mut Core| !is_done(core));
        let Some(deadline) = deadline else {
            return self.changed.wait_while(core, waits).unwrap_or_else(PoisonError::into_inner);
        };
        let left = deadline.saturating_duration_since(Instant::now());
        self.changed.wait_timeout_while(core, left, waits).unwrap_or_else(PoisonError::into_inner).0
    }

    /// Starts a thread that [`super::Engine::wait`] waits for.
    pub fn spawn(
        self: &Arc<Self>,
        name: &'static CStr,
        work: impl FnOnce(&Arc<Self>) + Send + 'static,
    ) -> io::Result<()> {
        let leave = |core: &mut Core| {
            core.threads -= 1;
            core.has_news |= core.threads == 0;
        };
        let run = self.clone();
        self.with(|core| core.threads += 1);
        let started = thread::spawn(name, None, move || {
            run.survive(|| work(&run));
            run.with(leave);
        });
        started.map(drop).inspect_err(|_| self.with(leave))
    }

    /// Turns a panic in `work` into the failure of the run.
    pub fn survive<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        let result = catch_unwind(AssertUnwindSafe(work));
        result.map_err(|_| self.fail("one of Seif's threads panicked; this is a bug".into())).ok()
    }

    /// Ends the run with an error of Seif's own.
    pub fn fail(&self, error: Box<dyn std::error::Error + Send + Sync>) {
        self.observer.expect_kill();
        self.with(|core| {
            core.failure.get_or_insert(Error::Machine(error));
            core.monitor.end_all(Outcome::Killed);
        });
    }

    /// Whether this many threads can spin without taking a core from a guest.
    pub fn has_cores_for(&self, more: usize) -> bool {
        self.awake.load(Relaxed) + more <= self.parallelism
    }

    /// A task's monotonic clock.
    pub fn now(&self, task: TaskId) -> u64 {
        match self.scheduler {
            Scheduler::Lockstep => self.monitor(|monitor| monitor.clock(task)),
            _ => self.clock.now(),
        }
    }
}
