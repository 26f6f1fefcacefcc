//! Why the monitor says no.

use seif_abi::Error;
use seif_label::TooLarge;

use crate::Resource;

/// Why a request was not carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// [`crate::Monitor::reason`] has the details.
    #[error("the labels do not allow it")]
    Denied,
    /// The task gets the ready event when it is worth trying again.
    #[error("it cannot complete yet")]
    WouldBlock,
    /// The call must wait for another turn, or for its tree to rise. Fail it with `WOULD_BLOCK`,
    /// having changed nothing; the driver makes it again.
    #[error("the call must be made again")]
    Again,
    /// The rule has done one step of a long job, and nothing else. Unlock the monitor and ask again.
    #[error("the call has more work to do")]
    Unfinished,
    /// The pool that the task draws on has too little left.
    #[error("the budget of {0} is used up")]
    Budget(Resource),
    /// The task does not hold that handle, or it is of another kind.
    #[error("the task holds no such handle, or it is of the wrong kind")]
    BadHandle,
    /// The receiver declined the message, which stays queued.
    #[error("the message does not fit")]
    TooSmall,
    /// A label would pass the size limit.
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
    /// The task was not started to become a template, or has not frozen.
    #[error("the task is not a template")]
    NotTemplate,
    /// What Linux would answer.
    #[error("error number {}", *.0 as i32)]
    Linux(Errno),
    /// The task that asks has ended.
    #[error("the task has ended")]
    Ended,
}

/// The Linux errors that the process calls give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Errno {
    /// `EPERM`.
    NotPermitted = 1,
    /// `ESRCH`.
    NoProcess = 3,
    /// `EBADF`.
    BadDescriptor = 9,
    /// `ECHILD`.
    NoChild = 10,
    /// `EBUSY`.
    Busy = 16,
    /// `EINVAL`.
    Invalid = 22,
    /// `EPIPE`.
    BrokenPipe = 32,
    /// [`seif_abi::process::IN_RING`].
    InRing = 66,
    /// `ENOTSOCK`.
    NotSocket = 88,
    /// `EMSGSIZE`.
    PacketSize = 90,
    /// `EADDRINUSE`.
    NameTaken = 98,
    /// `ECONNREFUSED`.
    Refused = 111,
}

impl From<Errno> for Refusal {
    fn from(errno: Errno) -> Self {
        Self::Linux(errno)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Denied => Self::DENIED,
            Refusal::WouldBlock | Refusal::Again | Refusal::Unfinished => Self::WOULD_BLOCK,
            Refusal::Budget(_) => Self::BUDGET,
            Refusal::BadHandle => Self::BAD_HANDLE,
            Refusal::TooSmall => Self::TOO_SMALL,
            Refusal::TooLarge(_) => Self::TOO_LARGE,
            Refusal::NotTemplate => Self::INVALID,
            Refusal::Linux(errno) => Self::errno(errno as i32),
            Refusal::Ended => Self::INTERRUPTED,
        }
    }
}
