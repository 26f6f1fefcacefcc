//! What a world is made from, and why making one fails.

use std::borrow::Cow;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use seif_label::Label;

use crate::{Endpoint, MAX_DEPTH, MAX_MOUNTS, Misses, Mount, MountError, Sources, Use};

/// Everything outside themselves that the tasks of a run can reach.
#[derive(Debug, Default)]
pub struct Config {
    /// The host's folders and files.
    pub mounts: Vec<Mount>,
    /// The sources of all mounts of the run, verified, with its streams and records. Without it
    /// they are found from the mounts alone. That of the first world holds for all.
    pub sources: Option<Arc<Sources>>,
    /// The label at which the first task starts.
    pub label: Label,
    /// How many bytes the run's writable mounts at one label may grow by, on each file system. The
    /// least of a run's worlds holds for all.
    pub disk: Option<u64>,
    /// Leaves out the host's program and library folders.
    pub no_system: bool,
    /// The host folder of an unpacked container image, to be the root, and the label of its files.
    pub image: Option<(PathBuf, Label)>,
    /// The servers.
    pub endpoints: Vec<Endpoint>,
    /// Read-only files held in memory, by absolute path.
    pub files: Vec<(PathBuf, Cow<'static, [u8]>)>,
    /// Programs and the like.
    pub shown: Vec<Shown>,
    /// Where tasks find an empty folder in place of what an image or `shown` has there, if anything.
    pub empty_folders: Vec<PathBuf>,
    /// Takes the paths at which tasks found nothing because the host's files are not shown there.
    pub hidden: Option<Arc<Misses>>,
    /// Takes the paths in [`FIRST_ON_PATH`](crate::FIRST_ON_PATH) at which they found nothing.
    pub searched: Option<Arc<Misses>>,
    /// Standard input, output and error. A missing one is like `/dev/null`.
    pub stdio: [Option<Stream>; 3],
    /// The index of an earlier world of [`World::together`](crate::World::together), whose stdin
    /// this one shares in place of its own.
    pub stdin_of: Option<usize>,
    /// The secret from which inode numbers derive.
    pub key: [u64; 2],
    /// Under `lockstep`, the logical time at which the run starts. Host files changed during the
    /// run show this time, and writes to streams are never short.
    pub logical_start: Option<Duration>,
}

/// A host file or folder to show read-only at its own path, with the symlinks that lead to it.
///
/// One that lies in a mount's source has that mount's label, and any other `bottom`. One that does
/// not exist is left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shown {
    /// An absolute path.
    pub path: PathBuf,
    /// False if a task may have chosen it. It then shows only if a mount of the task's shows it too.
    pub is_trusted: bool,
}

/// One of the standard streams.
#[derive(Debug)]
pub struct Stream {
    /// The host's descriptor. Its flags are never changed.
    pub fd: OwnedFd,
    /// The label of what passes through it.
    pub label: Label,
}

/// Why a world cannot be made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WorldError {
    /// A mount's destination is malformed.
    #[error(transparent)]
    Mount(#[from] MountError),
    /// A mount's source cannot be opened.
    #[error("cannot mount {path:?}: {error}")]
    Source {
        /// The source.
        path: PathBuf,
        /// The host's answer.
        error: io::Error,
    },
    /// A mount's source is a device, a FIFO, a socket, or part of `/proc` or `/sys`.
    #[error("cannot mount {0:?}: only ordinary folders and files can be mounted")]
    Special(PathBuf),
    /// A mount's destination is taken.
    #[error("cannot mount at {target:?}: {reason}")]
    Target {
        /// The destination.
        target: PathBuf,
        /// What is there.
        reason: &'static str,
    },
    /// Two mounts show the same host files under different labels.
    #[error(
        "the mounts {0} and {1} would show the same host files under two labels; \
         give them one label, or mount folders that do not overlap"
    )]
    Overlap(Box<Mount>, Box<Mount>),
    /// A mount's source lies in that of another with a different label, which shows it too.
    #[error(
        "the mounts {outer} and {inner} would show the same host files under two labels; \
         to keep them out of the first, give the same task the mount {}",
        Mount { target: place.clone(), ..(**inner).clone() }
    )]
    Uncovered {
        /// The mount whose source holds the other's.
        outer: Box<Mount>,
        /// The other.
        inner: Box<Mount>,
        /// Where the outer one shows the inner one's source.
        place: PathBuf,
    },
    /// A file has one name in an inner mount, and another at a different label.
    #[error(
        "{0:?} and {1:?} are hard links to one file, which the mounts would show under two labels; \
         remove one, or replace it with a copy"
    )]
    SecondName(PathBuf, PathBuf),
    /// A host path leads through a symlink that a task may have made.
    #[error(
        "{path:?} leads through the symbolic link {link:?}, which {}; \
         if you do mean {real:?}, name that",
        .mount.as_ref().map_or("a task made or moved".into(), |source| format!(
            "a task may have made, since tasks can write to {source:?}"
        ))
    )]
    Planted {
        /// The path, as it was given.
        path: PathBuf,
        /// The symlink.
        link: PathBuf,
        /// The source of the writable mount that holds it.
        mount: Option<PathBuf>,
        /// Where the path leads.
        real: PathBuf,
    },
    /// A stream, a report or a trace is a file that tasks also see under another label.
    #[error("{what} is {path:?}, in {holder}; {}", two_uses(.how))]
    TwoUses {
        /// Such as "stdout".
        what: &'static str,
        /// What the run does with it.
        how: Use,
        /// The name by which tasks would reach it, as a host path.
        path: PathBuf,
        /// The mount or the system folder, in words.
        holder: String,
    },
    /// A stream or a record has several names, and a folder in a mount cannot be searched for them.
    #[error(
        "{0} is a file with several names (hard links), and one may be in {1:?}, which lies in a \
         mount and cannot be searched; use a copy of the file"
    )]
    Unsearchable(&'static str, PathBuf),
    /// A report or a trace cannot be created.
    #[error("cannot write {}: {error}", .path.display())]
    Create {
        /// Its path.
        path: PathBuf,
        /// Why not.
        error: io::Error,
    },
    /// The tasks of a run have too many mounts between them.
    #[error(
        "a run has at most {MAX_MOUNTS} mounts, counted once for each task that has them, and \
         fewer if their destinations are deep; mount folders that hold several of them"
    )]
    TooManyMounts,
    /// The process has too few descriptors for the run's tasks and mounts.
    #[error(
        "the tasks and their mounts need more open files (descriptors) than the limit of {0}; \
         raise it with `ulimit -n`, or use fewer tasks or mounts"
    )]
    Descriptors(u64),
    /// A mount shows files of the system folders under another label.
    #[error(
        "the mount {0} overlaps the system folder {1}, which would show the same host files \
         under two labels; mount a folder outside it, or pass --no-system"
    )]
    SystemOverlap(Box<Mount>, PathBuf),
    /// An endpoint's name has no address.
    #[error("cannot resolve the endpoint {host:?}: {error}")]
    Resolve {
        /// The name.
        host: String,
        /// The resolver's answer.
        error: io::Error,
    },
    /// Two endpoints are one server under different labels.
    #[error("the endpoints {0} and {1} are both {2}, which can have only one label")]
    SameAddress(Box<Endpoint>, Box<Endpoint>, SocketAddr),
    /// Two endpoints name one server under different labels.
    #[error("the endpoints {0} and {1} are one server, which can have only one label")]
    SameServer(Box<Endpoint>, Box<Endpoint>),
    /// The host's `/proc` is missing.
    #[error("cannot read the host's /proc, which Seif needs to open files safely: {0}")]
    Proc(io::Error),
}

impl WorldError {
    pub(crate) fn source(path: &Path, error: Errno) -> Self {
        let error = match error {
            Errno::MFILE => return Self::descriptors(),
            Errno::NAMETOOLONG => io::Error::new(
                io::ErrorKind::InvalidFilename,
                format!("a path has at most 4095 bytes and {MAX_DEPTH} names of 255 bytes"),
            ),
            other => other.into(),
        };
        Self::Source { path: path.to_owned(), error }
    }

    /// The process has run out of descriptors, or would.
    pub fn descriptors() -> Self {
        Self::Descriptors(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX))
    }
}

fn two_uses(how: &Use) -> String {
    match how {
        Use::Input(label) => format!(
            "it is read at {label}, and one file cannot have two labels; \
             pass the mount's label as --stdin-label, or move the file out of it"
        ),
        Use::Output(label) => format!(
            "it is written at {label}, and one file cannot have two labels; \
             send it to a file outside the mounts, or in one with that label"
        ),
        Use::Record(label) => format!(
            "it may come to hold data at {label}, which a later run could read there; \
             write it outside the mounts"
        ),
        Use::Protected => "no task may change it".into(),
    }
}
