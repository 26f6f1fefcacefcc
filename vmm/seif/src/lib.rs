//! Run untrusted, unmodified Linux programs on sensitive data, and control where the results can go.
//!
//! Each [`Task`] runs in its own KVM guest and carries a [`Label`]. Reading labeled data raises
//! that label, and from then on the task can write only to places that are as secret.
//!
//! ```
//! use seif::{Label, Mount, Status, Task};
//!
//! # let records = tempfile::tempdir()?;
//! # std::fs::write(records.path().join("a.csv"), "b\na\n")?;
//! let alice: Label = "alice".parse()?;
//! let mut sort = Task::new("sort");
//! sort.arg("/data/a.csv").mount(Mount::read_only(records.path(), "/data", alice.clone()));
//!
//! // The output is public, and the task has read Alice's file.
//! let output = sort.output()?;
//! assert_eq!((output.status, &*output.stdout), (Status::Withheld, &b""[..]));
//!
//! // The output is Alice's.
//! assert_eq!(sort.stdio_label(alice).output()?.stdout, b"a\nb\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | To | Use |
//! |---|---|
//! | Run several tasks, or set the scheduler, a trace or shared limits | [`Sandbox`] |
//! | Get the output with its label, whatever the tasks read | [`Sandbox::spawn_labeled`] |
//! | Run one command after another, with the same files and label | [`Session`] |
//! | End a run from another thread | [`KillHandle`] |
//! | Exchange labeled messages with tasks | [`Host`] |
//! | Answer each request in a clone of a warm program | [`Template`] |
//!
//! Every handle is `Send` and `Sync`. Calls that wait block their thread, so an async host makes
//! them from its blocking pool. No signal handler is installed: guests are interrupted by a
//! `SIGURG` sent to their own threads.

mod capture;
mod confine;
mod error;
mod hints;
mod host;
mod images;
mod kvm;
mod labeled;
mod observer;
mod plan;
mod prepare;
mod program;
mod records;
mod report;
mod run;
mod sandbox;
mod session;
mod start;
mod stdio;
mod streams;
mod task;
mod template;
mod threads;
pub mod trace;

pub use capture::{Completed, LabeledRun};
pub use error::{Error, TaskError};
pub use host::{Host, Message, TaskId};
pub use images::pull;
pub use labeled::{Failure, History, Labeled, Refusal};
pub use records::RecordFile;
pub use report::{Outcome, Report, Status, TaskReport};
pub use run::{KillHandle, Output, Run};
pub use sandbox::{OnViolation, Rise, Sandbox, Scheduler, SharedMemory};
pub use seif_image::{BadImage, Image, ImageError, Progress as ImageProgress};
#[doc(inline)]
pub use seif_label as label;
pub use seif_label::{Label, Privilege};
pub use seif_world::{Endpoint, EndpointError, Mount, MountError, WorldError};
pub use session::{CallOptions, Cell, Chunk, Command, Interrupt, Process, Session};
pub use stdio::Stdio;
pub use task::Task;
pub use template::{Call, Instance, Template};

/// Runs the manual's examples.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/library.md")]
struct Manual;
