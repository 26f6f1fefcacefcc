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

use seif_monitor::{Effect, TaskId, Usage};

use crate::plan::Plan;
use crate::{Error, Report, TaskReport};
pub(crate) use notices::Sink as NoticeSink;
use state::State;

/// Where the embedding program wants the trace and the notices.
#[derive(Default)]
pub(crate) struct Sinks {
    pub trace: Option<Box<dyn Write + Send>>,
    pub notices: Option<NoticeSink>,
}

/// Which part of the plan a task that the host made plays.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Role {
    /// `plan.tasks[index]`.
    Task(usize),
    /// `plan.hosts[index]`.
    Host(usize),
    /// A clone of this template.
    Instance(TaskId),
}

/// What a guest says of its own end.
#[derive(Clone, Debug, Default)]
pub(crate) struct Detail {
    /// For a crash.
    pub address: u64,
    /// For a crash.
    pub instruction_pointer: u64,
    /// Why it crashed or could not start. It may be empty.
    pub text: String,
}

/// The engine's one listener. Its methods take only its own lock and never call the engine, so
/// they may be called with the monitor locked.
pub(crate) struct Observer {
    state: Mutex<State>,
    is_tracing: bool,
}

/// What the engine calls.
impl Observer {
    /// Whether the monitor should give the effects that only a trace needs.
    pub fn is_tracing(&self) -> bool {
        self.is_tracing
    }

    /// Says who a task is, before the [`Effect::Made`] for it is passed on. An instance's own host
    /// task needs no introduction.
    pub fn introduce(&self, task: TaskId, role: Role) {
        self.state().introduce(task, role);
    }

    /// Takes each of the monitor's effects, in order. Those that only wake tasks cost nothing.
    pub fn effect(&self, effect: &Effect) {
        if !matches!(effect, Effect::Resume(_) | Effect::Event { .. } | Effect::Stalled) {
            self.state().effect(effect);
        }
    }

    /// Takes a guest's [`seif_abi::task::NOTE`].
    pub fn note(&self, task: TaskId, what: u64, text: &[u8]) {
        self.state().note(task, what, &String::from_utf8_lossy(text));
    }

    /// Takes the details of an end, before the [`Effect::Ended`] for it.
    pub fn detail(&self, task: TaskId, detail: Detail) {
        self.state().detail(task, detail);
    }

    /// Takes what a task used, before or after the [`Effect::Ended`] for it.
    pub fn usage(&self, task: TaskId, usage: Usage) {
        self.state().usage(task, usage);
    }
}

/// What the public handles call.
impl Observer {
    pub fn new(plan: &Plan, sinks: Sinks) -> Self {
        Self { is_tracing: sinks.trace.is_some(), state: Mutex::new(State::new(plan, sinks)) }
    }

    /// The host is about to kill the run, and needs no notice of that.
    pub fn expect_kill(&self) {
        self.state().is_killed = true;
    }

    /// How a task of the plan or an instance ended.
    pub fn task_report(&self, task: TaskId) -> Result<TaskReport, Error> {
        self.state().task_report(task).ok_or(Error::Ended)
    }

    /// Nobody will ask for this instance's report.
    pub fn forget(&self, instance: TaskId) {
        self.state().forget(instance);
    }

    /// Completes the trace and gives the report.
    pub fn finish(&self, total: Usage) -> Result<Report, Error> {
        self.state().finish(total)
    }

    pub fn is_finished(&self) -> bool {
        self.state().is_finished
    }

    /// A sink that panicked must not keep a run from ending.
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
