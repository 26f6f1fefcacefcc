//! Runs a [`Plan`]: it gives each task a guest, passes its calls to the monitor and the world, and
//! keeps its timers and limits. It reaches guests and clocks through a [`Platform`], so all of it
//! also runs without KVM.
//!
//! Each vCPU has a [`Worker`]. A guest's first serves one task after another. One [`Poller`] answers calls
//! without an exit while a core is free, and one [`Reactor`] waits for descriptors and time limits.
//! All that happens is told to an [`Observer`].
//!
//! Locks are taken in this order: a tree's roster, a slot's, a child's slot's, the world's, the
//! reactor's, the run's state, the rest.

mod barrier;
mod budget;
mod buffers;
mod children;
mod context;
mod cores;
mod dispatch;
mod host;
mod memory;
mod observer;
mod parker;
mod plan;
mod platform;
mod poller;
mod pool;
mod reactor;
mod ring;
mod run;
mod segments;
mod semaphore;
mod shared_files;
mod slot;
mod start;
mod table;
pub mod thread;
mod vcpu;
mod worker;

use std::sync::Arc;

use seif_label::{Label, TooLarge};
use seif_monitor::{Outcome, Refusal, TaskId, Usage};

pub use budget::shared_files;
pub use cores::Cores;
pub use host::Cloned;
pub use observer::{Counts, Detail, Observer, Role};
pub use plan::{Limits, Plan, TaskPlan};
pub use platform::{Exit, Fault, FileToMap, Job, Platform, Space, Start, Vcpu, VcpuThread};
pub use poller::Poller;
pub use reactor::Reactor;
use run::Run;
pub use start::Ids;
pub use worker::{Step, Worker};

/// A handle on a run. It is `Send` and `Sync`, and every method may be called from any thread at
/// any time, also after the run has ended.
pub struct Engine<P: Platform>(Arc<Run<P>>);

/// Why a run could not start or go on, or refused the embedding program.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The host has failed.
    #[error(transparent)]
    Host(#[from] Fault),
    /// The run has no room for this.
    #[error("the run's budget is used up")]
    Budget,
    /// The process has too few descriptors for the run's first tasks.
    #[error("there are too few file descriptors for the tasks")]
    Descriptors,
    /// The first label does not flow to the second.
    #[error("{0} does not flow to {1}")]
    Denied(Label, Label),
    /// Labels combine to one that is too large.
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
    /// Whoever could answer has ended.
    #[error("the tasks have ended")]
    Ended,
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Budget(_) => Self::Budget,
            Refusal::TooLarge(error) => error.into(),
            _ => Self::Ended,
        }
    }
}

impl<P: Platform> Clone for Engine<P> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<P: Platform> Engine<P> {
    /// Starts the plan's tasks. After an error none of them has run.
    pub fn start(
        platform: P,
        plan: Plan,
        observer: Arc<dyn Observer>,
    ) -> Result<(Self, Ids), Error> {
        start::start(platform, plan, observer).map(|(run, ids)| (Self(run), ids))
    }

    /// Waits until every guest has ended, the observer knows it, the terminal is restored and the
    /// plan's descriptors are closed. Gives what all tasks used together.
    pub fn wait(&self) -> Result<Usage, Error> {
        let failure = self.0.wait_until(
            None,
            |state| state.is_over && state.threads == 0,
            |it| it.failure.take(),
        );
        self.0.tell_observer();
        failure.map_or(Ok(self.0.totals.usage()), |fault| Err(fault.into()))
    }

    /// Those of all tasks that have ended.
    pub fn counts(&self) -> Counts {
        *self.0.totals.counts.lock()
    }

    /// Whether all guests have ended.
    pub fn is_finished(&self) -> bool {
        self.0.with(|state| state.is_over)
    }

    /// Ends every guest as killed, without waiting.
    pub fn kill(&self) {
        self.0.end_all(Outcome::Killed);
    }

    /// Ends one task without waiting: a host task, a template, or a clone with its descendants.
    pub fn kill_task(&self, task: TaskId) {
        self.0.with_urgently(|state| state.end_family(task, Outcome::Killed));
    }

    /// Waits until a task has ended and the observer knows its outcome and usage.
    pub fn wait_task(&self, task: TaskId) {
        self.0.wait_until(None, |state| state.tasks.is_gone(task), |_| ());
        self.0.tell_observer();
    }

    /// Lets `look` see the monitor, for the operator or a test.
    pub fn inspect<R>(&self, look: impl FnOnce(&seif_monitor::Monitor) -> R) -> R {
        self.0.monitor(|monitor| look(monitor))
    }
}
