//! Open files.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use seif_label::Label;
use seif_monitor::Credentials;

use crate::host::{Claim, HostFile};
use crate::layout::tree::NodeId;
use crate::locks;
use crate::net::Connection;
use crate::shared::Shared;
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
    /// It stands for a shared mapping.
    pub maps: bool,
}

impl Access {
    pub const NONE: Self = Self { read: false, write: false, maps: false };
    pub const READ: Self = Self { read: true, write: false, maps: false };
    pub const WRITE: Self = Self { read: false, write: true, maps: false };
    pub const BOTH: Self = Self { read: true, write: true, maps: false };

    pub fn mapping(write: bool) -> Self {
        Self { read: true, write, maps: true }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Position {
    /// Bytes into a file or entries into a folder.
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
    /// At the label of its holders.
    pub state: Shared<State>,
    /// On a host file with a quota, if its holders may write to that.
    pub claim: Option<Claim>,
}

#[derive(Debug, Default)]
pub(crate) struct State {
    pub position: Position,
    /// Where it has taken locks of its own.
    pub locked: Vec<(Label, locks::File)>,
    /// More than one task has had it.
    pub is_inherited: bool,
}

impl Description {
    pub fn new(object: Object, access: Access, position: Position, holder: &Credentials) -> Self {
        let state = Shared::new(holder.label().clone(), State { position, ..State::default() });
        Self { id: unique(), object, access, state, claim: None }
    }

    pub fn position(&self, holder: &Credentials) -> Position {
        self.state.read(&holder.own(), |state| state.position.clone())
    }
}

/// A number that nothing else in this process gets. No task may learn it.
pub(crate) fn unique() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}
