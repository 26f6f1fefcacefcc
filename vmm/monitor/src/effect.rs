//! What the monitor asks of its driver, and what it reports.

use std::fmt;

use seif_abi::ifc::outcome;
use seif_label::{Label, Obstacle, Privilege};

use crate::{Pid, TaskId};

/// Something to do or to record. Where one says `visible`, the task's label flows to the stdio
/// label, given its own privilege, so the user may be told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// The task's thread should ask for its turn again.
    Resume(TaskId),
    /// Events for a task. Under `lockstep` they come only while it is in a call.
    Event {
        /// The task.
        task: TaskId,
        /// Bits of [`seif_abi::page::event`] to set.
        bits: u32,
    },
    /// A task was made. It may not have a guest yet, and one that is reserved may never get one.
    Made {
        /// The task.
        task: TaskId,
        /// Its process id.
        pid: Pid,
        /// The task that made it.
        parent: Option<TaskId>,
        /// How it was made.
        origin: Origin,
        /// Its first label.
        label: Label,
        /// Its clearance.
        clearance: Label,
        /// Its own privilege.
        privilege: Privilege,
        /// Whether the user may know what it does.
        visible: bool,
    },
    /// A task's label changed: it rose, or fell by a privilege.
    Rose {
        /// The task.
        task: TaskId,
        /// Its label before.
        from: Label,
        /// Its label now.
        to: Label,
        /// The member of its tree whose call changed the label. That one's effect comes first.
        by: TaskId,
        /// What that one was doing, as "opening /data/a.csv".
        cause: String,
        /// Whether it was visible before and is no longer.
        hid: bool,
    },
    /// The change of label that a task has just made closed something that was in use.
    Cut {
        /// The task.
        task: TaskId,
        /// What it closed.
        what: Cut,
    },
    /// A task was refused something.
    Denied {
        /// The task.
        task: TaskId,
        /// What and why.
        denial: Box<Denial>,
        /// Whether the user may know.
        visible: bool,
    },
    /// For the trace: a flow was allowed only by a privilege.
    UsedPrivilege {
        /// The task that used it.
        task: TaskId,
        /// The privilege.
        privilege: Privilege,
        /// The label of the source.
        from: Label,
        /// The label of the destination.
        to: Label,
        /// What the task was doing.
        cause: String,
    },
    /// For the trace: a message was sent.
    Sent {
        /// The sender.
        from: TaskId,
        /// The id it was sent to.
        to: TaskId,
        /// The message's label.
        label: Label,
        /// The length of its data.
        bytes: usize,
        /// False if there was no such task, or it was lossy and found no room.
        queued: bool,
    },
    /// For the trace: a message was received.
    Received {
        /// The sender.
        from: TaskId,
        /// The receiver.
        to: TaskId,
        /// The message's label.
        label: Label,
        /// The length of its data.
        bytes: usize,
    },
    /// A task has ended. Stop its guest if that still runs, close its files, and reap it.
    Ended {
        /// The task.
        task: TaskId,
        /// How it ended.
        outcome: Outcome,
        /// Its last label.
        label: Label,
        /// Whether the user may know the outcome.
        visible: bool,
    },
    /// A template has frozen.
    Frozen(TaskId),
    /// All tasks that remain are blocked, and nothing can wake them.
    Stalled,
}

/// What a change of label can close. All of it was known at the label before.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cut {
    /// Pipes, sockets or terminals that other tasks hold.
    Streams,
    /// The connections to this server, as `HOST:PORT`.
    Connections(String),
}

/// How a task came to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// Started by the host.
    Root,
    /// The embedding program itself.
    Host,
    /// `sandbox`, as a clone.
    Clone,
    /// `sandbox`, as a fresh boot.
    Boot,
    /// `fork`.
    Fork,
    /// `vfork` or `posix_spawn`.
    Spawn,
    /// Cloned from a template by the host.
    Template,
}

/// How a task ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It exited with this status.
    Exited(u8),
    /// This signal was sent to it.
    Signaled(u8),
    /// It crashed, with this signal.
    Faulted(u8),
    /// Its program could not be started; the status is 126 or 127.
    NotStarted(u8),
    /// It ran out of memory, or rose to a label that had no room for it.
    OutOfMemory,
    /// It used up its CPU time.
    CpuLimit,
    /// The run's time was up.
    TimeLimit,
    /// It was denied something, and denials kill.
    Violation,
    /// A task or the host killed it.
    Killed,
    /// It was blocked with nobody left to wake it.
    Stuck,
}

impl Outcome {
    /// As a number of [`seif_abi::ifc::outcome`] and its code.
    pub fn encode(self) -> (u64, u8) {
        match self {
            Self::Exited(status) => (outcome::EXITED, status),
            Self::Signaled(signal) => (outcome::SIGNALED, signal),
            Self::Faulted(signal) => (outcome::FAULTED, signal),
            Self::NotStarted(status) => (outcome::NOT_STARTED, status),
            Self::OutOfMemory => (outcome::OUT_OF_MEMORY, 0),
            Self::CpuLimit => (outcome::CPU_LIMIT, 0),
            Self::TimeLimit => (outcome::TIME_LIMIT, 0),
            Self::Violation => (outcome::VIOLATION, 0),
            Self::Killed => (outcome::KILLED, 0),
            Self::Stuck => (outcome::STUCK, 0),
        }
    }
}

/// What a task used, for its parent's `wait`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Nanoseconds of CPU time.
    pub cpu: u64,
    /// The most bytes of memory at once.
    pub peak_memory: u64,
}

/// A flow that the labels do not allow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Denial {
    /// What the task was doing, as "writing /out/a.csv".
    pub cause: String,
    /// The label of the source.
    pub from: Label,
    /// The label of the destination.
    pub to: Label,
    /// Whether `to` is the task's clearance.
    pub clearance: bool,
    /// The clause in the way.
    pub obstacle: Obstacle,
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cause, from, to, obstacle, .. } = self;
        let what = if self.clearance { "the clearance " } else { "" };
        write!(f, "{cause} is denied: {from} does not flow to {what}{to}; {obstacle}")
    }
}
