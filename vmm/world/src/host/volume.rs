//! A host folder or file that is part of the world.

use std::path::PathBuf;
use std::sync::Arc;

use seif_label::Label;

use super::{HostFile, Numbers};

/// A mount, a system folder or a program.
#[derive(Debug)]
pub(crate) struct Volume {
    pub root: Arc<HostFile>,
    /// Where tasks see it.
    pub target: PathBuf,
    pub label: Label,
    pub writable: bool,
    /// No task can change it, through this volume or any other.
    pub stable: bool,
    /// It is a system folder: only what every user of the host may read is readable.
    pub system: bool,
    pub numbers: Arc<Numbers>,
}

impl Volume {
    /// Whether every task may read it without rising, and none can change it.
    pub fn is_constant(&self) -> bool {
        self.stable && self.label.secrecy().is_true() && self.label.integrity().is_false()
    }
}
