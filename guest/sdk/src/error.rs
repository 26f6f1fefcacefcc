//! Why a call failed, and why a task left no result.

use std::io;

use seif_abi::ifc::outcome;

/// The result of a call.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. The text in a variant is the host's explanation.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The program is not running in Seif.
    #[error("not running in Seif; start this program with `seif run`")]
    Outside,
    /// The labels do not allow it.
    #[error("denied: {0}")]
    Denied(String),
    /// The task's budget does not cover it.
    #[error("over budget: {0}")]
    Budget(String),
    /// An argument, such as a label, is malformed.
    #[error("invalid: {0}")]
    Invalid(String),
    /// An argument is over a stated limit.
    #[error("too large: {0}")]
    TooLarge(String),
    /// The task holds no such handle.
    #[error("bad handle: {0}")]
    BadHandle(String),
    /// The timeout passed.
    #[error("timed out")]
    TimedOut,
    /// The host ran out of something, or lacks the call.
    #[error("the host cannot do it: {0}")]
    Host(String),
    /// A program cannot be found or executed.
    #[error(transparent)]
    Os(io::Error),
    /// A payload cannot be written as JSON, or read as the type asked for.
    #[error("bad payload: {0}")]
    Json(#[from] serde_json::Error),
    /// A labeled value holds a failure. The caller has risen to the value's label.
    #[error(transparent)]
    Failed(#[from] Failure),
}

/// What a labeled value holds in place of its contents.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// The closure returned an error with this text.
    #[error("the task failed: {0}")]
    Error(String),
    /// The closure panicked with this text.
    #[error("the task panicked: {0}")]
    Panicked(String),
    /// The task exited with this status, which is not zero.
    #[error("the task exited with status {0}")]
    Exited(i32),
    /// This signal ended it.
    #[error("the task was ended by signal {0}")]
    Signaled(i32),
    /// It crashed with this signal.
    #[error("the task crashed with signal {0}")]
    Faulted(i32),
    /// Its program could not be started.
    #[error("the task's program could not be started")]
    NotStarted,
    /// It ran out of memory.
    #[error("the task ran out of memory")]
    OutOfMemory,
    /// It used up its CPU time.
    #[error("the task used up its CPU time")]
    CpuLimit,
    /// The run's time was up.
    #[error("the run's time was up")]
    TimeLimit,
    /// It was refused something under `--on-violation kill`.
    #[error("the task was ended for a violation")]
    Violation,
    /// Another task killed it.
    #[error("the task was killed")]
    Killed,
    /// It was blocked with nobody left to wake it.
    #[error("the task was blocked for ever")]
    Stuck,
    /// The value or reference was destroyed.
    #[error("the contents were destroyed")]
    Destroyed,
    /// An outcome that a later release added.
    #[error("the task ended with outcome {0}")]
    Unknown(u64),
}

impl Failure {
    /// The status of a closure that returned an error, whose text is then its result.
    pub(crate) const ERROR_STATUS: i32 = 1;
    /// The same for a panic.
    pub(crate) const PANIC_STATUS: i32 = 101;

    /// The failure, if any, in what `UNLABEL` or `READ_REF` gave.
    pub(crate) fn of(how: u64, code: u64, data: &[u8]) -> Option<Self> {
        let code = i32::try_from(code).unwrap_or(i32::MAX);
        let text = || String::from_utf8_lossy(data).into_owned();
        Some(match how {
            outcome::EXITED => match code {
                0 => return None,
                Self::ERROR_STATUS if !data.is_empty() => Self::Error(text()),
                Self::PANIC_STATUS if !data.is_empty() => Self::Panicked(text()),
                _ => Self::Exited(code),
            },
            outcome::SIGNALED => Self::Signaled(code),
            outcome::FAULTED => Self::Faulted(code),
            outcome::NOT_STARTED => Self::NotStarted,
            outcome::OUT_OF_MEMORY => Self::OutOfMemory,
            outcome::CPU_LIMIT => Self::CpuLimit,
            outcome::TIME_LIMIT => Self::TimeLimit,
            outcome::VIOLATION => Self::Violation,
            outcome::KILLED => Self::Killed,
            outcome::STUCK => Self::Stuck,
            outcome::DESTROYED => Self::Destroyed,
            other => Self::Unknown(other),
        })
    }
}
