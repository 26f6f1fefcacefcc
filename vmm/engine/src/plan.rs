//! What the engine is given to run.

use std::time::Duration;

use seif_abi::boot::Boot;
use seif_label::{Label, Privilege};
use seif_world::World;

/// A run. Names are unique across tasks and hosts, and there is at least one task.
pub struct Plan {
    /// The tasks that the operator starts.
    pub tasks: Vec<TaskPlan>,
    /// The labels of the pipes between them.
    pub pipes: Vec<Label>,
    /// The names of the trusted tasks that the embedding program plays.
    pub hosts: Vec<String>,
    /// For all tasks together.
    pub limits: Limits,
    /// The scheduler, the key and the rest of what the monitor needs.
    pub monitor: seif_monitor::Config,
    /// See [`seif_abi::boot::option`].
    pub options: u64,
    /// The most vCPUs of one task, up to [`seif_abi::task::MAX_VCPUS`]. More than one need `rr`.
    pub cpus: usize,
    /// Whether a thread may watch for calls, so that they need no exit.
    pub polling: bool,
    /// The process's limit on descriptors, and how many of them the worlds hold.
    pub descriptors: (u64, u64),
    /// How many cores the process can keep busy, which a container's quota may make few.
    pub parallelism: usize,
}

/// A task that the operator starts. Its label flows to its clearance.
pub struct TaskPlan {
    /// What other tasks look it up by.
    pub name: Option<String>,
    /// Its program. The engine fills in `stdio` and `options`.
    pub boot: Boot,
    /// Its first label.
    pub label: Label,
    /// The highest that it may rise.
    pub clearance: Label,
    /// Its own privilege.
    pub privilege: Privilege,
    /// What it and its descendants can reach.
    pub world: World,
    /// Indices into [`Plan::pipes`] that stand for stdin, stdout and stderr, in place of the
    /// world's streams.
    pub pipes: [Option<usize>; 3],
    /// For it and its descendants, within the run's. A template's hold afresh for each clone.
    pub limits: Limits,
    /// Whether it may call `freeze`.
    pub is_template: bool,
    /// Whether the host may clone its sandboxes, through [`crate::Engine::adopt_template`].
    pub is_session: bool,
}

/// What some tasks may use. `None` is no limit of their own.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    /// Wall time.
    pub timeout: Option<Duration>,
    /// CPU time, with that of the host's work for them.
    pub cpu_time: Option<Duration>,
    /// In bytes.
    pub memory: Option<u64>,
    /// How many are alive at once.
    pub max_tasks: Option<u64>,
}

/// A duration as guests count it. One that is too long is [`seif_abi::NEVER`].
pub(crate) fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(seif_abi::NEVER)
}
