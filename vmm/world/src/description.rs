//! Open files.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use seif_label::Label;

use crate::host::{Claim, HostFile};
use crate::layout::tree::NodeId;
use crate::locks;
use crate::net::Connection;
use crate::stdio::Cursor;

/// Anything that a handle or a path can lead to.
#[derive(Clone, Debug)]
pub(crate) enum Object {
    Node(NodeId),
    Host(Arc<HostFile>),
    /// An inode of the task's `/tmp`.
    Tmp(u64),
    Stdin(Cursor),
    /// Stdout or stderr, as an index into the world's outputs.
    Output(usize),
    /// A standard stream that the run was not given.
    Null,
    Connection(Arc<Connection>),
    /// A connection to this server, which a rise has closed.
    Severed(usize),
}

impl Object {
    pub fn holds_descriptor(&self) -> bool {
        matches!(self, Self::Host(_) | Self::Connection(_))
    }
}

/// With neither, it was opened with `O_PATH`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Access {
    pub read: bool,
    pub write: bool,
}

impl Access {
    pub const NONE: Self = Self { read: false, write: false };
    pub const READ: Self = Self { read: true, write: false };
    pub const WRITE: Self = Self { read: false, write: true };
    pub const BOTH: Self = Self { read: true, write: true };
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Position {
    /// Bytes into a file or entries into a folder. For a FIFO, its mark.
    pub offset: u64,
    /// The last name listed, so that a listing survives changes to the folder.
    pub after: Option<Vec<u8>>,
}

/// An open file description. All tasks that share one have the same label.
#[derive(Debug)]
pub(crate) struct Description {
    /// Never shown to a task.
    pub id: u64,
    pub object: Object,
    pub access: Access,
    pub position: Mutex<Position>,
    /// Where it has taken locks of its own.
    pub locked: Mutex<Vec<(Label, locks::File)>>,
    /// More than one task has had it.
    pub inherited: AtomicBool,
    /// On a host file with a quota, while its holders may modify that.
    pub claim: OnceLock<Claim>,
}

impl Description {
    pub fn new(object: Object, access: Access, position: Position) -> Arc<Self> {
        let (position, locked, inherited) = (position.into(), Mutex::default(), false.into());
        Arc::new(Self {
            id: unique(),
            object,
            access,
            position,
            locked,
            inherited,
            claim: OnceLock::new(),
        })
    }
}

/// A number that nothing else in this process gets. No task may learn it.
pub(crate) fn unique() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}
