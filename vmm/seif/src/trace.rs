//! The trace of a run: JSON Lines, one [`Record`] a line, for the operator alone.
//!
//! Within a [`VERSION`], later releases may add events and fields, and readers skip what they do
//! not know.
//!
//! ```
//! use seif::trace::{Event, Record};
//!
//! let line = r#"{"time_us":7,"event":"program","task":"00000000000000a1","name":"sort"}"#;
//! let record: Record = line.parse()?;
//! assert!(matches!(record.event, Event::Program { name, .. } if name == "sort"));
//! # Ok::<(), seif::trace::BadRecord>(())
//! ```

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Label, Outcome, Privilege, TaskId};

/// The version of the format, given in a trace's first record.
pub const VERSION: u32 = 1;
/// The most bytes in a trace. Messages and uses of privilege are left out from half of this on.
pub const MAX_BYTES: usize = 256 << 20;

/// One line of a trace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record {
    /// Microseconds since the run started.
    pub time_us: u64,
    /// What happened.
    #[serde(flatten)]
    pub event: Event,
}

/// Something that happened in a run. Names and causes are partly a task's own text: see [`escape`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// The run began.
    #[non_exhaustive]
    Run {
        /// See [`VERSION`].
        version: u32,
        /// `rr`, `seq` or `lockstep`.
        scheduler: String,
    },
    /// A task was made.
    #[non_exhaustive]
    Task {
        /// The new task.
        task: TaskId,
        /// The task that made it, or for a template's clone the template.
        parent: Option<TaskId>,
        /// The name it was given, or else its program's.
        name: String,
        /// `root`, `host`, `clone`, `boot`, `fork`, `spawn` or `template`.
        origin: String,
        /// Its first label.
        #[serde(with = "text")]
        label: Label,
        /// Its clearance.
        #[serde(with = "text")]
        clearance: Label,
        /// Its own privilege.
        #[serde(with = "text")]
        privilege: Privilege,
        /// The label of its stdout and its exit status.
        #[serde(with = "text")]
        stdio_label: Label,
    },
    /// A task began to run another program.
    #[non_exhaustive]
    Program {
        /// The task.
        task: TaskId,
        /// What it now calls itself.
        name: String,
    },
    /// A task's label rose, or fell by a privilege.
    #[non_exhaustive]
    Rise {
        /// The task.
        task: TaskId,
        /// Its label before.
        #[serde(with = "text")]
        from: Label,
        /// Its label after.
        #[serde(with = "text")]
        to: Label,
        /// The member of its process tree that changed the label, if that is another task.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        by: Option<TaskId>,
        /// What it or that member was doing, such as "opening /data/a.csv".
        cause: String,
        /// Whether its output and exit status were shown before, and are now withheld.
        hides: bool,
    },
    /// A task's last rise closed something that was in use.
    #[non_exhaustive]
    Cut {
        /// The task.
        task: TaskId,
        /// What it closed, in words.
        closed: String,
    },
    /// A task was refused a flow.
    #[non_exhaustive]
    Denial {
        /// The task.
        task: TaskId,
        /// The label of the source.
        #[serde(with = "text")]
        from: Label,
        /// The label of the destination.
        #[serde(with = "text")]
        to: Label,
        /// What it was doing.
        cause: String,
        /// The clause in the way, as the least privilege that would remove it.
        #[serde(with = "text")]
        clause: Privilege,
        /// Whether that is a clause of integrity, and not of secrecy.
        integrity: bool,
        /// Whether `to` is the task's clearance.
        clearance: bool,
    },
    /// A flow was allowed only by a privilege.
    #[non_exhaustive]
    Privilege {
        /// The task that used it.
        task: TaskId,
        /// The privilege.
        #[serde(with = "text")]
        privilege: Privilege,
        /// The label of the source.
        #[serde(with = "text")]
        from: Label,
        /// The label of the destination.
        #[serde(with = "text")]
        to: Label,
        /// What it was doing.
        cause: String,
    },
    /// A task sent a message.
    #[non_exhaustive]
    Message {
        /// The sender.
        task: TaskId,
        /// The id it was sent to.
        to: TaskId,
        /// The message's label.
        #[serde(with = "text")]
        label: Label,
        /// The length of its data.
        bytes: u64,
        /// False if there was no such task, or it was lossy and found no room.
        queued: bool,
    },
    /// A task received a message.
    #[non_exhaustive]
    Receive {
        /// The receiver.
        task: TaskId,
        /// The sender.
        from: TaskId,
        /// The message's label.
        #[serde(with = "text")]
        label: Label,
        /// The length of its data.
        bytes: u64,
    },
    /// A task ended.
    #[non_exhaustive]
    Exit {
        /// The task.
        task: TaskId,
        /// How.
        #[serde(flatten)]
        outcome: Outcome,
        /// The same in words.
        cause: String,
        /// Its final label.
        #[serde(with = "text")]
        label: Label,
        /// Whether that label does not flow to its stdio label.
        withheld: bool,
    },
    /// The run ended. A trace without this record was cut short.
    #[non_exhaustive]
    End {
        /// How many records were left out to stay within [`MAX_BYTES`].
        dropped: u64,
    },
    /// An event from a later release.
    #[serde(other)]
    Unknown,
}

/// Why a line is not a [`Record`].
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.to_string().split(" at line ").next().unwrap_or_default())]
pub struct BadRecord(serde_json::Error);

impl FromStr for Record {
    type Err = BadRecord;

    fn from_str(line: &str) -> Result<Self, BadRecord> {
        serde_json::from_str(line).map_err(BadRecord)
    }
}

/// Makes a task's text safe to print: what would move the cursor, break the line or reorder it is
/// written as an escape.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        let reorders = matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || reorders {
            escaped.extend(c.escape_default())
        } else {
            escaped.push(c)
        }
    }
    escaped
}

impl Serialize for TaskId {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        text::serialize(self, out)
    }
}

impl<'de> Deserialize<'de> for TaskId {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        text::deserialize(input)
    }
}

/// A value that is a string in JSON.
pub(crate) mod text {
    use std::{fmt::Display, str::FromStr};

    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(value: &impl Display, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(value)
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
        input: D,
    ) -> Result<T, D::Error> {
        String::deserialize(input)?.parse().map_err(D::Error::custom)
    }
}
