//! Everything about a run, checked and with its defaults filled in.

pub(crate) use seif_engine::Limits;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use crate::hints::Hints;
use crate::{Label, OnViolation, Privilege, Rise, Scheduler, SharedMemory};

/// A run. Names are unique across tasks and hosts, and there is at least one task.
#[derive(Debug)]
pub(crate) struct Plan {
    pub tasks: Vec<TaskPlan>,
    pub pipes: Vec<PipePlan>,
    /// The names of the trusted tasks that the embedding program plays.
    pub hosts: Vec<String>,
    /// For all tasks together. `memory` and `max_tasks` are always set.
    pub limits: Limits,
    /// For the monitor's configuration: the join of the tasks' stdio labels. The observer holds
    /// each task to its own.
    pub stdio_label: Label,
    pub policy: Policy,
}

/// A task that the operator starts. Its label flows to its clearance.
#[derive(Debug)]
pub(crate) struct TaskPlan {
    /// What other tasks look it up by.
    pub name: Option<String>,
    /// An absolute path inside the task.
    pub program: PathBuf,
    /// The program's own name first.
    pub args: Vec<OsString>,
    /// The whole environment, as `K=V`.
    pub env: Vec<OsString>,
    pub cwd: PathBuf,
    pub label: Label,
    pub clearance: Label,
    pub privilege: Privilege,
    /// The label of its and its descendants' exit statuses, and of notices about them.
    pub stdio_label: Label,
    /// What it and its descendants can reach. `key` and `logical_start` are filled in later.
    pub world: seif_world::Config,
    /// Indices into [`Plan::pipes`] that stand for stdin, stdout and stderr, in place of the
    /// world's streams.
    pub pipes: [Option<usize>; 3],
    /// For it and its descendants, within the run's. A template's hold afresh for each clone.
    pub limits: Limits,
    /// What to tell the user of its look-ups, once it has ended.
    pub hints: Arc<Hints>,
    /// Whether it may call `freeze`.
    pub is_template: bool,
    /// Whether it is a session's init.
    pub is_session: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct PipePlan {
    pub name: String,
    pub label: Label,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    pub scheduler: Scheduler,
    /// Always set under lockstep. Otherwise none means a random one.
    pub seed: Option<u64>,
    pub on_violation: OnViolation,
    pub rise: Rise,
    /// Always set under lockstep. Otherwise none means the default.
    pub shared_memory: Option<SharedMemory>,
    pub polling: bool,
    pub rewrite_syscalls: bool,
    /// None is as many as the process has cores.
    pub cpus: Option<u64>,
    /// Whether to apply seccomp and Landlock before the first guest runs.
    pub confine: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            scheduler: Scheduler::default(),
            seed: None,
            on_violation: OnViolation::default(),
            rise: Rise::default(),
            shared_memory: None,
            polling: true,
            rewrite_syscalls: true,
            cpus: None,
            confine: false,
        }
    }
}
