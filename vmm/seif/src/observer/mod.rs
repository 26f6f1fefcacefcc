//! Turns what happens in a run into its report, its trace and the notices for the user.
//!
//! The report and the trace are the operator's, and hold everything. A notice or a status is given
//! only while its task's label flows to that task's stdio label.

mod courier;
mod notices;
mod state;
mod tracer;

use std::io::Write;
use std::sync::{Mutex, MutexGuard, PoisonError};

use seif_engine::{Detail, Role};
use seif_monitor::{Effect, TaskId, Usage};

use crate::plan::Plan;
use crate::{Error, History, Label, Report, TaskReport};
pub(crate) use notices::Sink as NoticeSink;
use state::State;

/// Where the embedding program wants the trace and the notices.
#[derive(Default)]
pub(crate) struct Sinks {
    pub trace: Option<Box<dyn Write + Send>>,
    pub notices: Option<NoticeSink>,
    /// The history and the notices so far, if the run is to add its own to them.
    pub tracking: Option<(History, Vec<String>)>,
}

/// Its methods take only its own lock, and never call the engine.
pub(crate) struct Observer {
    state: Mutex<State>,
    is_tracing: bool,
}

impl seif_engine::Observer for Observer {
    fn introduce(&self, task: TaskId, role: Role) {
        self.state().introduce(task, role);
    }

    fn effect(&self, effect: &Effect) {
        self.state().effect(effect);
    }

    fn note(&self, task: TaskId, what: u64, text: &[u8]) {
        self.state().note(task, what, &String::from_utf8_lossy(text));
    }

    fn detail(&self, task: TaskId, detail: Detail) {
        self.state().detail(task, detail);
    }

    fn usage(&self, task: TaskId, usage: Usage) {
        self.state().usage(task, usage);
    }

    fn expect_kill(&self) {
        self.state().is_killed = true;
    }

    fn forget(&self, instance: TaskId) {
        self.state().forget(instance);
    }
}

impl Observer {
    pub fn new(plan: &Plan, sinks: Sinks) -> Self {
        Self { is_tracing: sinks.trace.is_some(), state: Mutex::new(State::new(plan, sinks)) }
    }

    /// Whether the monitor should give the effects that only a trace needs.
    pub fn is_tracing(&self) -> bool {
        self.is_tracing
    }

    /// How a task of the plan or an instance ended.
    pub fn task_report(&self, task: TaskId) -> Result<TaskReport, Error> {
        self.state().task_report(task).ok_or(Error::Ended)
    }

    /// Completes the trace and gives the report.
    pub fn finish(&self, total: Usage, counts: seif_engine::Counts) -> Result<Report, Error> {
        self.state().finish(total, counts)
    }

    /// How the labels of a tracked run have grown. A rise is in it before its task goes on.
    pub fn history(&self) -> History {
        self.state().history.clone().unwrap_or_else(|| Label::top().into())
    }

    /// The host has given the tasks something at `label`.
    pub fn add_to_history(&self, label: &Label, cause: &str) {
        self.state().history.iter_mut().for_each(|history| history.add(label, || cause.into()));
    }

    /// Whether all of that flows to each task that lives.
    pub fn is_every_task_at_the_history(&self) -> bool {
        self.state().is_every_task_at_the_history()
    }

    /// The notices of a tracked run, since they were last taken.
    pub fn take_notices(&self) -> Vec<String> {
        self.state().notices.take()
    }

    pub fn is_finished(&self) -> bool {
        self.state().is_finished
    }

    /// A sink that panicked must not keep a run from ending.
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
