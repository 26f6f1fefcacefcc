//! Why a run could not start or go on.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;

use seif_abi::ifc::{MAX_DATA, MAX_NAME};
use seif_label::TooLarge;

use crate::{ImageError, Label, Refusal, TaskReport, WorldError};

/// A failure of Seif, or a mistake in what it was asked. How a task itself ends is not an error,
/// but a [`Status`](crate::Status).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// One task cannot be started.
    #[error("{}{cause}", .name.as_ref().map(|name| format!("task {name}: ")).unwrap_or_default())]
    Task {
        /// Its name, if it has one.
        name: Option<String>,
        /// Why not.
        cause: TaskError,
    },
    /// The sandbox is empty.
    #[error("there are no tasks to run")]
    NoTasks,
    /// A name is empty or too long.
    #[error("the name {0:?} must have 1 to {MAX_NAME} bytes")]
    BadName(String),
    /// Two tasks, or two pipes, have one name.
    #[error("the name {0:?} is used twice")]
    DuplicateName(String),
    /// The run has no host task or template of this name, or it has been taken.
    #[error("the run has no host task or template named {0:?} left to take")]
    UnknownName(String),
    /// Memory was to be shared under a scheduler whose runs must repeat exactly.
    #[error(
        "lockstep cannot share memory, since a race through it would not repeat; use another scheduler, or --shared-memory error or copy"
    )]
    SharedMemoryUnderLockstep,
    /// Labels combine to one that is too large.
    #[error(transparent)]
    LabelTooLarge(#[from] TooLarge),
    /// A mount or an endpoint cannot be set up.
    #[error(transparent)]
    World(Box<WorldError>),
    /// A container image cannot be used.
    #[error(transparent)]
    Image(#[from] Box<ImageError>),
    /// This host cannot run guests, or has run out of something.
    #[error(transparent)]
    Machine(Box<dyn std::error::Error + Send + Sync>),
    /// A standard stream cannot be set up or read.
    #[error("cannot connect a standard stream: {0}")]
    Stdio(io::Error),
    /// The trace is incomplete.
    #[error("cannot write the trace: {0}")]
    Trace(io::Error),
    /// A task wrote more than this many bytes to a stream that was being collected.
    #[error("the output passed {0} bytes; read it as it comes, through `Stdio::piped`")]
    OutputTooLarge(u64),
    /// A message of this many bytes is over the limit.
    #[error("a message of {0} bytes is over the limit of {MAX_DATA}")]
    MessageTooLarge(usize),
    /// The run's memory, tasks or queues have no room for this.
    #[error("the run's budget is used up")]
    Budget,
    /// The labels do not allow it.
    #[error("{from} does not flow to {to}")]
    Denied {
        /// The label of the source.
        from: Label,
        /// The label of the destination.
        to: Label,
    },
    /// A labeled value may not go where it was given.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// A template ended without calling `freeze`.
    #[error("the template {} {} before it called freeze", .0.name, .0.cause)]
    NotFrozen(Box<TaskReport>),
    /// Whoever could answer has ended, and has left no more messages.
    #[error("the tasks have ended")]
    Ended,
}

/// Why one task cannot be started.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TaskError {
    /// There is no such program.
    #[error("{0:?} was not found; give a host path, a name on PATH, or a path inside a mount")]
    NotFound(PathBuf),
    /// The program is not an executable file.
    #[error("cannot execute {program:?}: {error}")]
    NotExecutable {
        /// The program, as it was given.
        program: PathBuf,
        /// The host's answer.
        error: io::Error,
    },
    /// Neither the operator nor its image names a program.
    #[error("the image has no command of its own; give a program to run")]
    NoProgram,
    /// Its image has no such program.
    #[error("{0:?} was not found on the image's PATH; give a path in the image or in a mount")]
    NotInImage(PathBuf),
    /// Its image lies in a mount that is more secret than its first label, or than its stdio.
    #[error(
        "its image lies in a mount at {0}; give it and its stdio that label, or move the image out"
    )]
    SecretImage(Label),
    /// Its image is secret, and would be unpacked in a mount that is not.
    #[error(
        "its image lies in a mount at {0}, and the cache of images in a less secret one; set XDG_CACHE_HOME to another folder"
    )]
    ExposedCache(Label),
    /// The program is a version manager's shim, which leads to nothing that can be run.
    #[error("cannot run the shim {shim:?}: {reason}")]
    Shim {
        /// The shim.
        shim: PathBuf,
        /// Why not.
        reason: String,
    },
    /// The program or an interpreter leads out of a writable mount, through a link there.
    #[error(
        "the program or its interpreter leads to {real:?} through the symbolic link {link:?}, which a task may have \
         made; if you do mean that program, pass {flag}"
    )]
    Planted {
        /// The link.
        link: PathBuf,
        /// Where it leads.
        real: PathBuf,
        /// The option that shows that to the task.
        flag: String,
    },
    /// Its first label does not flow to its clearance.
    #[error("the label {label} does not flow to the clearance {clearance}; raise the clearance")]
    AboveClearance {
        /// Its first label.
        label: Label,
        /// Its clearance.
        clearance: Label,
    },
    /// One of its streams names a pipe that was not declared.
    #[error("there is no pipe named {0:?}")]
    UnknownPipe(String),
    /// The name of an environment variable is empty or has `=` in it.
    #[error("{0:?} cannot be the name of an environment variable")]
    BadVariable(OsString),
    /// An argument, a variable or a path has a zero byte in it.
    #[error("{0:?} has a zero byte in it")]
    Nul(OsString),
    /// The arguments and the environment pass this many bytes.
    #[error("the arguments and the environment pass the limit of {0} bytes")]
    ArgumentsTooLong(usize),
}

impl From<WorldError> for Error {
    fn from(error: WorldError) -> Self {
        Self::World(error.into())
    }
}

impl From<seif_engine::Error> for Error {
    fn from(error: seif_engine::Error) -> Self {
        match error {
            seif_engine::Error::Host(fault) => Self::Machine(fault.into()),
            seif_engine::Error::Budget => Self::Budget,
            seif_engine::Error::Descriptors => WorldError::descriptors().into(),
            seif_engine::Error::Denied(from, to) => Self::Denied { from, to },
            seif_engine::Error::TooLarge(error) => error.into(),
            seif_engine::Error::Ended => Self::Ended,
        }
    }
}

impl Error {
    /// The command's exit status for this error: 127 not found, 126 cannot execute, otherwise 125.
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Task {
                cause: TaskError::NotFound(_) | TaskError::NotInImage(_) | TaskError::Shim { .. },
                ..
            } => 127,
            Self::Task { cause: TaskError::NotExecutable { .. }, .. } => 126,
            _ => 125,
        }
    }
}
