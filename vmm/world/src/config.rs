//! What a world is made from, and why making one fails.

use std::borrow::Cow;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::time::Duration;

use seif_label::Label;

use crate::{Endpoint, Mount, MountError};

/// Everything outside themselves that the tasks of a run can reach.
#[derive(Debug, Default)]
pub struct Config {
    /// The host's folders and files.
    pub mounts: Vec<Mount>,
    /// The mounts of the other worlds of the same application. Tasks here do not see them, but
    /// they must not show the same host files under another label.
    pub neighbours: Vec<Mount>,
    /// How many bytes the run's writable mounts at one label may grow by, on each file system. The
    /// least of a run's worlds holds for all.
    pub disk: Option<u64>,
    /// Leaves out the host's program and library folders.
    pub no_system: bool,
    /// The servers.
    pub endpoints: Vec<Endpoint>,
    /// Read-only files held in memory, by absolute path.
    pub files: Vec<(PathBuf, Cow<'static, [u8]>)>,
    /// Host programs to show at their own absolute paths, with the interpreters of those that are
    /// scripts. One that lies in a mount's source has that mount's label; any other has `bottom`.
    /// One that does not exist is left out.
    pub programs: Vec<PathBuf>,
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
