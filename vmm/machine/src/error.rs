//! Why a guest cannot be made, or cannot go on.

use std::io;

/// A failure of the host, or a guest that has no way forward.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// `/dev/kvm` cannot be opened.
    #[error("cannot open /dev/kvm: {0}")]
    Open(io::Error),
    /// KVM or the processor lacks something.
    #[error("this host lacks {0}")]
    Unsupported(&'static str),
    /// A system call failed.
    #[error("cannot {action}: {error}")]
    Host {
        /// What was being done.
        action: &'static str,
        /// The host's answer.
        error: io::Error,
    },
    /// KVM could not start the thread that it keeps for each VM.
    #[error("KVM cannot start its thread for a guest; raise `ulimit -u`, or the cgroup's pids.max")]
    NoThread,
    /// The guest has used all the memory that it can have.
    #[error("the guest is out of memory")]
    OutOfMemory,
    /// A copy was given up, since its task had been stopped.
    #[error("the task was stopped while it was being copied")]
    Interrupted,
    /// The guest touched a part of a mapped file that is no longer there.
    #[error("a mapped file has shrunk")]
    FileShrank,
    /// The guest's processor stopped in a way that no Linux program can go on from.
    #[error("the processor stopped: {0}")]
    Stopped(String),
}

/// Names the action that a system call's failure interrupted.
pub(crate) trait During<T> {
    fn during(self, action: &'static str) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> During<T> for Result<T, E> {
    fn during(self, action: &'static str) -> Result<T, Error> {
        self.map_err(|error| Error::Host { action, error: error.into() })
    }
}
