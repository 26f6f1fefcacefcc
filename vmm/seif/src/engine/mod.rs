//! Runs a [`Plan`]: guests, their threads, timers and limits.
//!
//! Each guest has a thread of its own, which serves one task after another. One poller answers
//! calls without an exit while a core is free, and one reactor waits for descriptors and time
//! limits. All that happens is told to the [`Observer`].
//!
//! Locks are taken in this order: a seat's room, a child's room, the run's core, the rest.

mod answer;
mod bell;
mod budget;
mod buffers;
mod call;
mod children;
mod clock;
mod cores;
mod guard;
mod host;
mod parent;
mod partner;
mod poller;
mod pool;
mod reactor;
mod roster;
mod run;
mod seat;
mod shelves;
mod start;
mod thread;
mod watch;
mod worker;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use seif_monitor::{Outcome, TaskId, Usage};

use crate::Error;
use crate::observer::Observer;
use crate::plan::Plan;
use run::Run;

/// A handle on a run. It is `Send` and `Sync`, and every method may be called from any thread at
/// any time, also after the run has ended.
#[derive(Clone)]
pub(crate) struct Engine(Arc<Run>);

/// The ids that a plan's tasks and hosts were given, in the plan's order.
pub(crate) struct Ids {
    pub tasks: Vec<TaskId>,
    pub hosts: Vec<TaskId>,
}

/// A clone of a template, and a host task made for it alone, which it knows as its parent.
pub(crate) struct Cloned {
    pub task: TaskId,
    pub host: TaskId,
}

impl Engine {
    /// Starts the plan's tasks. After an error none of them has run.
    pub fn start(plan: Plan, observer: Arc<Observer>) -> Result<(Self, Ids), Error> {
        start::start(plan, observer).map(|(run, ids)| (Self(run), ids))
    }

    /// Waits until every guest has ended, the observer knows it, the terminal is restored and the
    /// plan's descriptors are closed. Gives what all tasks used together.
    pub fn wait(&self) -> Result<Usage, Error> {
        let mut core = self.0.wait_until(None, |core| core.is_over && core.threads == 0);
        core.failure.take().map_or(Ok(self.0.totals.usage()), Err)
    }

    /// Whether all guests have ended.
    pub fn is_finished(&self) -> bool {
        self.0.with(|core| core.is_over)
    }

    /// Ends every guest as killed, without waiting.
    pub fn kill(&self) {
        self.0.monitor(|monitor| monitor.end_all(Outcome::Killed));
    }

    /// Ends one task without waiting: a host task, a template, or a clone with its descendants.
    pub fn kill_task(&self, task: TaskId) {
        self.0.with(|core| core.end_family(task, Outcome::Killed));
    }

    /// Waits until a task has ended and the observer knows its outcome and usage.
    pub fn wait_task(&self, task: TaskId) {
        drop(self.0.wait_until(None, |core| core.roster.is_gone(task)));
    }
}

/// A panic on one thread ends the run with an error, and must not keep it from ending.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
