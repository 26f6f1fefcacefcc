//! What a task's standard streams are connected to.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;

/// Where one of a task's standard streams leads.
#[derive(Clone, Debug)]
pub struct Stdio(pub(crate) Target);

#[derive(Clone, Debug)]
pub(crate) enum Target {
    Inherit,
    Null,
    Piped,
    Descriptor(Arc<OwnedFd>),
    Pipe(String),
}

impl Stdio {
    /// The host's own stream.
    pub fn inherit() -> Self {
        Self(Target::Inherit)
    }

    /// Nothing, like `/dev/null`.
    pub fn null() -> Self {
        Self(Target::Null)
    }

    /// A pipe to the host, whose other end is in the [`Run`](crate::Run). All tasks of a run that
    /// ask for this share one pipe for each stream.
    pub fn piped() -> Self {
        Self(Target::Piped)
    }

    /// A pipe between tasks, declared by [`Sandbox::pipe`](crate::Sandbox::pipe).
    pub fn labeled_pipe(name: impl Into<String>) -> Self {
        Self(Target::Pipe(name.into()))
    }
}

impl From<OwnedFd> for Stdio {
    fn from(fd: OwnedFd) -> Self {
        Self(Target::Descriptor(Arc::new(fd)))
    }
}

impl From<File> for Stdio {
    fn from(file: File) -> Self {
        OwnedFd::from(file).into()
    }
}

/// Tasks whose stdins are equal read the same bytes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Input {
    Descriptor(RawFd),
    Piped,
}

impl Target {
    /// What it is as a stdin, if it is a stream of the host's.
    pub(crate) fn input(&self) -> Option<Input> {
        match self {
            Self::Piped => Some(Input::Piped),
            _ => self.descriptor(0).map(|fd| Input::Descriptor(fd.as_raw_fd())),
        }
    }

    /// The descriptor that the host has already for it as stream `index`.
    pub(crate) fn descriptor(&self, index: usize) -> Option<BorrowedFd<'_>> {
        use rustix::stdio::{stderr, stdin, stdout};
        match self {
            Self::Inherit => Some([stdin(), stdout(), stderr()][index]),
            Self::Descriptor(fd) => Some(fd.as_fd()),
            Self::Null | Self::Piped | Self::Pipe(_) => None,
        }
    }
}

/// The pipes between a run and the host, each made when a task first asks for it.
#[derive(Default)]
pub(crate) struct HostPipes([Option<(PipeReader, PipeWriter)>; 3]);

impl HostPipes {
    /// A descriptor of the task's own for stream `index`, unless it needs none.
    pub(crate) fn open(&mut self, index: usize, target: &Target) -> io::Result<Option<OwnedFd>> {
        let fd = match target {
            Target::Piped => {
                let pipe = self.0[index].take().map_or_else(io::pipe, Ok)?;
                let (reader, writer) = &*self.0[index].insert(pipe);
                Some(if index == 0 { reader.as_fd() } else { writer.as_fd() })
            }
            _ => target.descriptor(index),
        };
        fd.map(|fd| fd.try_clone_to_owned()).transpose()
    }

    /// The host's ends of stdin, stdout and stderr.
    pub(crate) fn into_ends(self) -> (Option<PipeWriter>, Option<PipeReader>, Option<PipeReader>) {
        let [stdin, stdout, stderr] = self.0;
        (stdin.map(|pipe| pipe.1), stdout.map(|pipe| pipe.0), stderr.map(|pipe| pipe.0))
    }
}
