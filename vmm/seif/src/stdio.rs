//! What a task's standard streams are connected to.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, OwnedFd};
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

impl Target {
    /// Whether two tasks with these as their stdin read the same bytes.
    pub(crate) fn is_same_input(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Inherit, Self::Inherit) | (Self::Piped, Self::Piped) => true,
            (Self::Descriptor(a), Self::Descriptor(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }
}

/// The pipes between a run and the host, each made when a task first asks for it.
#[derive(Default)]
pub(crate) struct HostPipes([Option<(PipeReader, PipeWriter)>; 3]);

impl HostPipes {
    /// A descriptor of the task's own for stream `index`, unless it needs none.
    pub(crate) fn open(&mut self, index: usize, target: &Target) -> io::Result<Option<OwnedFd>> {
        let duplicate = match (target, index) {
            (Target::Null | Target::Pipe(_), _) => return Ok(None),
            (Target::Descriptor(fd), _) => fd.try_clone(),
            (Target::Inherit, 0) => io::stdin().as_fd().try_clone_to_owned(),
            (Target::Inherit, 1) => io::stdout().as_fd().try_clone_to_owned(),
            (Target::Inherit, _) => io::stderr().as_fd().try_clone_to_owned(),
            (Target::Piped, _) => {
                let pipe = self.0[index].take().map_or_else(io::pipe, Ok)?;
                let (reader, writer) = &*self.0[index].insert(pipe);
                if index == 0 { reader.as_fd() } else { writer.as_fd() }.try_clone_to_owned()
            }
        };
        duplicate.map(Some)
    }

    /// The host's ends of stdin, stdout and stderr.
    pub(crate) fn into_ends(self) -> (Option<PipeWriter>, Option<PipeReader>, Option<PipeReader>) {
        let [stdin, stdout, stderr] = self.0;
        (stdin.map(|pipe| pipe.1), stdout.map(|pipe| pipe.0), stderr.map(|pipe| pipe.0))
    }
}
