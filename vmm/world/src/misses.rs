//! The paths that tasks looked for in vain, for a hint to the user after the run.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Mutex;

use seif_abi::file::MAX_PATH;
use seif_label::Label;
use seif_monitor::Credentials;

use crate::failure::locked;

/// How many different paths are kept: the latest.
const MAX_KEPT: usize = 128;

/// Tasks only write to it, and only while they may write at its label. Whether the host has such a
/// path is not looked up until the run has ended, so no answer to a task depends on that.
#[derive(Debug)]
pub struct Misses {
    label: Label,
    paths: Mutex<VecDeque<Vec<u8>>>,
}

impl Misses {
    /// `label` is that of whoever will be told.
    pub fn new(label: Label) -> Self {
        Self { label, paths: Mutex::default() }
    }

    /// The paths in the tasks' name space, the latest first.
    pub fn take(&self) -> Vec<PathBuf> {
        locked(&self.paths).drain(..).map(|path| OsStr::from_bytes(&path).into()).collect()
    }

    pub(crate) fn note(&self, who: &Credentials, path: impl FnOnce() -> Option<Vec<u8>>) {
        let path = who.write(&self.label).and_then(|_| path());
        if let Some(path) = path.filter(|path| path.len() <= MAX_PATH) {
            let mut paths = locked(&self.paths);
            paths.retain(|known| *known != path);
            paths.truncate(MAX_KEPT - 1);
            paths.push_front(path);
        }
    }
}
