//! What a file or folder was like at one moment, and how it has changed since.

use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;

use linux_raw_sys::general::{
    IN_ATTRIB, IN_CREATE, IN_DELETE, IN_DELETE_SELF, IN_ISDIR, IN_MODIFY, IN_MOVE_SELF,
    IN_MOVED_FROM, IN_MOVED_TO, O_DIRECTORY, O_RDONLY, S_IFDIR, S_IFMT, S_IFREG,
};
use seif_abi::file::{Stat, Time};

use crate::kernel::file::dirent;
use crate::platform::host::FileHandle;
use crate::platform::host::file::HostPath;
use crate::platform::{Result, Sink, bits_if};

/// A device and an inode.
pub type FileId = (u64, u64);

pub struct Snapshot {
    own: FileState,
    /// The last name of its path.
    name: Vec<u8>,
    entries: BTreeMap<Vec<u8>, FileState>,
}

#[derive(Clone, Copy)]
struct FileState {
    id: FileId,
    mode: u32,
    links: u64,
    size: u64,
    modified: Time,
    changed: Time,
}

/// One thing that has happened, to the file itself if there is no name.
pub struct FileChange {
    /// An `IN_*` bit, and `IN_ISDIR`.
    pub events: u32,
    pub name: Vec<u8>,
    pub file: FileId,
}

impl From<Stat> for FileState {
    fn from(Stat { device, inode, mode, links, size, modified, changed, .. }: Stat) -> Self {
        Self { id: (device, inode), mode, links, size, modified, changed }
    }
}

impl FileState {
    fn is(&self, kind: u32) -> bool {
        self.mode & S_IFMT == kind
    }

    /// What has been done to it. A folder's size and times follow its entries, which have events of
    /// their own.
    fn events_since(&self, old: &Self) -> [u32; 2] {
        let is_written = (self.size, self.modified) != (old.size, old.modified);
        let is_touched = self.links != old.links || !is_written && self.changed != old.changed;
        [
            bits_if(is_written && !self.is(S_IFDIR), IN_MODIFY),
            bits_if(self.mode != old.mode || is_touched && !self.is(S_IFDIR), IN_ATTRIB),
        ]
    }
}

impl Snapshot {
    /// Looks at a file, and for a folder at each of its entries.
    pub fn take(file: FileHandle) -> Result<Self> {
        let own = FileState::from(file.stat()?.0);
        let path = file.path().unwrap_or_default();
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default().into();
        let has_entries = own.is(S_IFDIR) && own.links > 0;
        Ok(Self { own, name, entries: if has_entries { entries(file)? } else { BTreeMap::new() } })
    }

    pub fn id(&self) -> FileId {
        self.own.id
    }

    /// Whether the file has lost its last name.
    pub fn is_removed(&self) -> bool {
        self.own.links == 0
    }

    /// Takes a new snapshot in its place, and says what has changed. A move shows as a removal and
    /// a creation of one file, unless it has replaced another. A file that cannot be read has not changed.
    pub fn renew(&mut self, file: FileHandle) -> Vec<FileChange> {
        let Ok(new) = Self::take(file) else { return Vec::new() };
        let (old, mut changes) = (core::mem::replace(self, new), Vec::new());
        let mut note = |event: u32, name: &[u8], state: &FileState| {
            let events = event | bits_if(state.is(S_IFDIR) && !name.is_empty(), IN_ISDIR);
            changes.extend((event != 0).then(|| FileChange {
                events,
                name: name.into(),
                file: state.id,
            }));
        };
        for (name, state) in old.entries.iter().filter(|it| !self.entries.contains_key(it.0)) {
            note(IN_DELETE, name, state);
        }
        for (name, state) in &self.entries {
            let events = match old.entries.get(name) {
                Some(before) if before.id == state.id => state.events_since(before),
                Some(_) => [IN_MOVED_TO, 0],
                None => [IN_CREATE, bits_if(state.is(S_IFREG) && state.size > 0, IN_MODIFY)],
            };
            events.into_iter().for_each(|event| note(event, name, state));
        }
        let has_moved = !self.name.is_empty() && self.name != old.name;
        let own = if has_moved { [IN_MOVE_SELF, 0] } else { self.own.events_since(&old.own) };
        for event in own.into_iter().chain(self.is_removed().then_some(IN_DELETE_SELF)) {
            note(event, b"", &self.own);
        }
        changes
    }
}

fn entries(folder: FileHandle) -> Result<BTreeMap<Vec<u8>, FileState>> {
    let (opened, _) = folder.as_path().open(O_RDONLY | O_DIRECTORY, 0)?;
    let (mut entries, mut records) = (BTreeMap::new(), vec![0; 16 << 10]);
    while let (len @ 1.., _) = opened.list(Sink::Runtime(&mut records))? {
        for path in dirent::names(&records[..len]) {
            if path != b"."
                && path != b".."
                && let Ok((stat, _)) = (HostPath { base: *opened, path, follow: false }).stat()
            {
                entries.insert(path.into(), stat.into());
            }
        }
    }
    Ok(entries)
}

/// Turns the removal and the arrival of one file into the two halves of a move, in that order and
/// side by side. Each change comes with the number of its watch.
pub fn pair_moves(changes: Vec<(i32, FileChange)>) -> Vec<(i32, FileChange)> {
    let arrives = |change: &FileChange| change.events & (IN_CREATE | IN_MOVED_TO) != 0;
    let (removals, others): (Vec<_>, Vec<_>) =
        changes.into_iter().partition(|(_, change)| change.events & IN_DELETE != 0);
    let by_file: BTreeMap<_, _> =
        removals.iter().enumerate().map(|(at, it)| (it.1.file, at)).collect();
    let (mut removals, mut paired, mut moved): (Vec<_>, Vec<_>, _) =
        (removals.into_iter().map(Some).collect(), Vec::new(), None);
    for (watch, mut change) in others {
        let removal = by_file.get(&change.file).filter(|_| arrives(&change));
        if let Some((from, mut left)) = removal.and_then(|&at| removals[at].take()) {
            left.events = left.events & IN_ISDIR | IN_MOVED_FROM;
            change.events = change.events & IN_ISDIR | IN_MOVED_TO;
            paired.push((from, left));
            moved = Some(change.file);
        } else if moved.take() == Some(change.file) && change.events == IN_MODIFY {
            // It seemed to be written only because it seemed to be new.
            continue;
        }
        paired.push((watch, change));
    }
    removals.into_iter().flatten().chain(paired).collect()
}
