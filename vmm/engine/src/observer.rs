//! Where the engine reports. Nothing comes back from there, so it is safe for every label.

use seif_monitor::{Effect, TaskId, Usage};

/// Makes the report, the trace and the notices. No method may call the engine.
pub trait Observer: Send + Sync {
    /// Says who a task is, before the [`Effect::Made`] for it comes. An instance's own host task
    /// needs no introduction.
    fn introduce(&self, task: TaskId, role: Role);

    /// Takes each of the monitor's effects, in order, but for those that only wake tasks.
    fn effect(&self, effect: &Effect);

    /// Takes a guest's [`seif_abi::task::NOTE`].
    fn note(&self, task: TaskId, what: u64, text: &[u8]);

    /// Takes the details of an end, before the [`Effect::Ended`] for it.
    fn detail(&self, task: TaskId, detail: Detail);

    /// Takes what a task used, after the [`Effect::Ended`] for it.
    fn usage(&self, task: TaskId, usage: Usage);

    /// The host is about to kill the run, and needs no notice of that.
    fn expect_kill(&self);

    /// Nobody will ask for this instance's report.
    fn forget(&self, instance: TaskId);
}

/// Which part of the plan a task that the host made plays.
#[derive(Clone, Copy, Debug)]
pub enum Role {
    /// `plan.tasks[index]`.
    Task(usize),
    /// `plan.hosts[index]`.
    Host(usize),
    /// A clone of this template.
    Instance(TaskId),
}

/// What is known of a task's end, beside its outcome.
#[derive(Clone, Debug, Default)]
pub struct Detail {
    /// For a crash: the address that it tried to use.
    pub address: u64,
    /// For a crash: the address of the instruction.
    pub instruction_pointer: u64,
    /// Why it crashed or could not start. It may be empty.
    pub text: String,
}

/// How often guests needed the host.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// Returns from a guest to its thread, for any reason.
    pub exits: u64,
    /// Calls answered, by doorbell or polled. A batch is one.
    pub hypercalls: u64,
    /// Page faults and other exceptions that reached the engine.
    pub faults: u64,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, more: Self) {
        self.exits += more.exits;
        self.hypercalls += more.hypercalls;
        self.faults += more.faults;
    }
}
