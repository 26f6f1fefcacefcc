//! How a run ended.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{Error, Label, TaskId};

/// The version of the report's JSON. Fields may be added within a version.
const VERSION: u32 = 1;

/// How a task or a run ended, as far as the stdio label allows one to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// With this exit status: the program's own, or 125 to 127 if it could not be started.
    Exited(u8),
    /// By this signal. A kill, a violation and lack of memory all count as `SIGKILL`.
    Signaled(u8),
    /// At a time limit, or blocked with nobody left to wake it.
    TimedOut,
    /// Its final label does not flow to the stdio label.
    Withheld,
}

impl Status {
    /// The exit status that the command gives for this.
    pub fn code(self) -> u8 {
        match self {
            Self::Exited(code) => code,
            Self::Signaled(signal) => signal.saturating_add(128),
            Self::TimedOut => 124,
            Self::Withheld => 123,
        }
    }

    /// Whether it is known to have exited with 0.
    pub fn success(self) -> bool {
        self == Self::Exited(0)
    }
}

/// How a task really ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "outcome", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// It exited.
    Exited {
        /// Its exit status.
        code: u8,
    },
    /// A signal was sent to it.
    Signaled {
        /// The signal's number.
        signal: u8,
    },
    /// It crashed.
    Crashed {
        /// The signal's number.
        signal: u8,
        /// The address that it tried to use.
        #[serde(with = "hexadecimal")]
        address: u64,
        /// The address of the instruction.
        #[serde(with = "hexadecimal")]
        instruction_pointer: u64,
    },
    /// Its program could not be started.
    NotStarted {
        /// 127 if something was not found, otherwise 126.
        code: u8,
    },
    /// It ran out of memory.
    OutOfMemory,
    /// It used up its CPU time.
    CpuLimit,
    /// Its wall time was up.
    TimeLimit,
    /// It was denied something under [`OnViolation::Kill`](crate::OnViolation::Kill).
    Violation,
    /// The host or another task killed it.
    Killed,
    /// It was blocked with nobody left to wake it.
    Stuck,
    /// A trace from a later release has an outcome that this one lacks.
    #[serde(other)]
    Unknown,
}

impl Outcome {
    pub(crate) fn status(self) -> Status {
        match self {
            Self::Exited { code } | Self::NotStarted { code } => Status::Exited(code),
            Self::Signaled { signal } | Self::Crashed { signal, .. } => Status::Signaled(signal),
            Self::CpuLimit | Self::TimeLimit | Self::Stuck => Status::TimedOut,
            Self::OutOfMemory | Self::Violation | Self::Killed | Self::Unknown => {
                Status::Signaled(9)
            }
        }
    }
}

/// The truth about one task. All but `status` is as secret as `label`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TaskReport {
    /// Its id.
    pub id: TaskId,
    /// The name it was given, or else its program's.
    pub name: String,
    /// What may be shown at the stdio label.
    pub status: Status,
    /// How it ended.
    pub outcome: Outcome,
    /// The same in words, such as "ran out of memory". Part of it may be the task's own text.
    pub cause: String,
    /// Its final label.
    pub label: Label,
    /// Its own CPU time, without its descendants'.
    pub cpu_time: Duration,
    /// From its start to its end.
    pub wall_time: Duration,
    /// The most bytes of memory that it held at once.
    pub peak_memory: u64,
}

/// The truth about a run, for the operator. All but `status` may depend on any secret in the run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The first failure among the tasks whose status may be shown. If there is none it is
    /// success, or [`Status::Withheld`] if no status may be shown.
    pub status: Status,
    /// The tasks that the sandbox listed, in its order.
    pub tasks: Vec<TaskReport>,
    /// How many tasks there were, with descendants and clones.
    pub tasks_started: u64,
    /// How often the labels refused a task something.
    pub denials: u64,
    /// The syscalls that tasks made and Seif lacks, sorted.
    pub unimplemented_syscalls: Vec<String>,
    /// The CPU time of all tasks.
    pub cpu_time: Duration,
    /// From the start of the run to its end.
    pub wall_time: Duration,
    /// The most bytes of memory that the tasks held at once.
    pub peak_memory: u64,
    /// How often a guest returned to Seif, for any reason.
    pub exits: u64,
    /// How many hypercalls were answered, with an exit or without.
    pub hypercalls: u64,
    /// How many of the exits were for a page fault or another exception.
    pub faults: u64,
    /// Why there was no run, for a report made from an [`Error`].
    pub(crate) error: Option<String>,
}

impl TaskReport {
    fn json(&self) -> Value {
        let own = json!({
            "task": self.id.to_string(),
            "name": self.name,
            "cause": self.cause,
            "label": self.label.to_string(),
            "withheld": self.status == Status::Withheld,
            "cpu_seconds": self.cpu_time.as_secs_f64(),
            "wall_seconds": self.wall_time.as_secs_f64(),
            "peak_memory_bytes": self.peak_memory,
        });
        merge(own, json!(self.outcome))
    }
}

impl Report {
    /// The report as `--report` writes it.
    pub fn to_json(&self) -> String {
        let deciding = self.tasks.iter().find(|task| task.status == self.status);
        let ending = match deciding.or(self.tasks.first()) {
            Some(task) => task.json(),
            None => {
                json!({ "outcome": "not_started", "code": self.status.code(), "cause": self.error })
            }
        };
        let run = json!({
            "version": VERSION,
            "exit_code": self.status.code(),
            "tasks": self.tasks.iter().map(TaskReport::json).collect::<Value>(),
            "tasks_started": self.tasks_started,
            "denials": self.denials,
            "exits": self.exits,
            "hypercalls": self.hypercalls,
            "faults": self.faults,
            "unimplemented_syscalls": self.unimplemented_syscalls,
            "cpu_seconds": self.cpu_time.as_secs_f64(),
            "wall_seconds": self.wall_time.as_secs_f64(),
            "peak_memory_bytes": self.peak_memory,
        });
        format!("{:#}\n", merge(ending, run))
    }
}

/// The report of a run that failed as a whole.
impl From<&Error> for Report {
    fn from(error: &Error) -> Self {
        Self {
            status: Status::Exited(error.exit_code()),
            tasks: Vec::new(),
            tasks_started: 0,
            denials: 0,
            unimplemented_syscalls: Vec::new(),
            cpu_time: Duration::ZERO,
            wall_time: Duration::ZERO,
            peak_memory: 0,
            exits: 0,
            hypercalls: 0,
            faults: 0,
            error: Some(error.to_string()),
        }
    }
}

/// One object with the fields of both. The second wins.
fn merge(mut first: Value, second: Value) -> Value {
    if let (Some(fields), Value::Object(more)) = (first.as_object_mut(), second) {
        fields.extend(more);
    }
    first
}

/// Addresses are text in JSON, where readers round large numbers.
mod hexadecimal {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(address: &u64, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(&format_args!("{address:#x}"))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
        let text = String::deserialize(input)?;
        u64::from_str_radix(text.trim_start_matches("0x"), 16).map_err(D::Error::custom)
    }
}
