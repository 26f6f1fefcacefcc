//! Why a call failed, as a code for the guest and in words.

use seif_abi::{Error, Reply};
use seif_label::{ParseError, TooLarge};
use seif_monitor::{Errno, Refusal};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the label is malformed: {0}")]
    Label(#[from] ParseError),
    #[error("the text is not UTF-8")]
    NotText,
    #[error("{what} is over the limit of {limit}")]
    TooLarge { what: &'static str, limit: usize },
    #[error("an output buffer is too small")]
    TooSmall(Reply),
    #[error("a buffer is not in the task's memory")]
    Memory(Error),
    #[error("there is no call {0:#x}")]
    UnknownCall(u32),
    #[error("an argument, flag or option that this host does not know is not zero")]
    Unused,
    #[error("a batch cannot hold call {0:#x}")]
    NotBatched(u32),
    #[error("{0} is malformed")]
    Malformed(&'static str),
    #[error("the files cannot be sent")]
    Files(Error),
    #[error("the host could not make the guest")]
    Engine(Error),
}

impl Failure {
    /// Whether it replaces the text that `REASON` gives. The monitor has put a denial there.
    pub fn is_news(&self) -> bool {
        use Refusal::{Again, Denied, Linux, WouldBlock};
        !matches!(self, Self::TooSmall(_) | Self::Refused(Denied | WouldBlock | Again | Linux(_)))
    }
}

impl From<TooLarge> for Failure {
    fn from(error: TooLarge) -> Self {
        Self::Refused(error.into())
    }
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Refused(errno.into())
    }
}

impl From<Failure> for Reply {
    fn from(failure: Failure) -> Self {
        use Failure::*;
        Self::from(match failure {
            Refused(refusal) => refusal.into(),
            Label(_) | NotText | Unused | NotBatched(_) | Malformed(_) => Error::INVALID,
            TooLarge { .. } => Error::TOO_LARGE,
            TooSmall(sizes) => return Self::failed(Error::TOO_SMALL, sizes.values),
            Memory(error) | Files(error) | Engine(error) => error,
            UnknownCall(_) => Error::UNKNOWN_CALL,
        })
    }
}
