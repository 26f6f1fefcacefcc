//! `F_NOTIFY`, which sends `SIGIO` when a folder's entries change.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;

use linux_raw_sys::general::{
    DN_ATTRIB, DN_CREATE, DN_DELETE, DN_MODIFY, DN_MULTISHOT, DN_RENAME, IN_ATTRIB, IN_CREATE,
    IN_DELETE, IN_MODIFY, IN_MOVED_FROM, IN_MOVED_TO, S_IFDIR, S_IFMT, SIGIO,
};
use seif_abi::NEVER;

use super::LookTimes;
use super::snapshot::{Snapshot, pair_moves};
use crate::files::HostFile;
use crate::kernel::file::Description;
use crate::kernel::{Context, Kernel, signal};
use crate::platform::host::FileHandle;
use crate::platform::{Errno, Result, bits_if, clock};
use crate::sched::{Lifecycle, Transition};

/// What a program can ask for, and the events that count as that.
const EVENTS: [(u32, u32); 5] = [
    (DN_MODIFY, IN_MODIFY),
    (DN_CREATE, IN_CREATE | IN_MOVED_TO),
    (DN_DELETE, IN_DELETE | IN_MOVED_FROM),
    (DN_RENAME, IN_MOVED_FROM),
    (DN_ATTRIB, IN_ATTRIB),
];

#[derive(Default)]
struct WatchedFolders {
    folders: Vec<WatchedFolder>,
    times: LookTimes,
}

struct WatchedFolder {
    /// The handle is open for as long as this is.
    description: Weak<Description>,
    handle: FileHandle,
    /// Its `DN_*` bits.
    asked: u32,
    snapshot: Snapshot,
}

impl Lifecycle for WatchedFolders {
    fn after(&mut self, transition: Transition) {
        let Self { folders, times: _ } = self;
        // The signals go to the process that asked.
        if transition != Transition::Exec {
            folders.clear();
        }
    }
}

/// The `IN_*` bits for some `DN_*` bits.
fn events_for(asked: u32) -> u32 {
    EVENTS.iter().fold(0, |all, &(bit, events)| all | bits_if(asked & bit != 0, events))
}

/// As `F_NOTIFY`: adds to what is asked of a folder, or with no event ends the watch.
pub fn watch_folder(cx: &mut Context, description: &Arc<Description>, mut asked: u32) -> Result {
    super::note_watch(cx);
    let (weak, ends) = (Arc::downgrade(description), asked & !DN_MULTISHOT == 0);
    if !ends && description.file.stat(cx)?.mode & S_IFMT != S_IFDIR {
        return Err(Errno::ENOTDIR);
    } else if !ends && events_for(asked) == 0 {
        return Err(Errno::EINVAL);
    }
    let WatchedFolders { folders, .. } = cx.extensions.get();
    let old = folders.extract_if(.., |folder| folder.description.ptr_eq(&weak)).next();
    if !ends {
        let handle = description.downcast::<HostFile>().ok_or(Errno::EINVAL)?.handle();
        asked |= old.as_ref().map_or(0, |old| old.asked);
        let snapshot = old.map_or_else(|| Snapshot::take(handle), |old| Ok(old.snapshot))?;
        folders.push(WatchedFolder { description: weak, handle, asked, snapshot });
    }
    Ok(())
}

/// When [`signal_changes`] next has work.
pub fn next_look(kernel: &Kernel) -> u64 {
    let watched = kernel.extensions.find::<WatchedFolders>();
    watched.filter(|it| !it.folders.is_empty()).map_or(NEVER, |it| it.times.due)
}

/// Looks at the watched folders, and sends the signal if any has changed as was asked.
pub fn signal_changes(kernel: &mut Kernel) {
    let (WatchedFolders { folders, times }, start) = (kernel.extensions.get(), clock::now());
    let mut has_changed = false;
    folders.retain(|folder| folder.description.strong_count() > 0);
    folders.retain_mut(|WatchedFolder { handle, asked, snapshot, .. }| {
        let changes = pair_moves(snapshot.renew(*handle).into_iter().map(|it| (0, it)).collect());
        let fires = changes.iter().any(|(_, change)| change.events & events_for(*asked) != 0);
        has_changed |= fires;
        !fires || *asked & DN_MULTISHOT != 0
    });
    *times = LookTimes::after(start);
    if has_changed {
        signal::send_from_kernel(kernel, SIGIO);
    }
}
