//! What keeps a task from choosing where the paths of the next run lead.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{self, AtFlags, FileType, Stat, Timespec, Timestamps};

use super::Sources;
use super::route::{Route, identity};
use crate::host::{HostFile, Identity, Proc};

/// The nanoseconds in the time of every symlink that a task has made or moved. A later run knows
/// the link by them, whatever its own mounts are. `touch -h` makes the link the user's own.
pub(crate) const PLANTED: i64 = 531_415_927;

/// Files in writable mounts that the run's own paths depend on.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pins {
    /// Those that tasks cannot move or remove.
    fixed: HashSet<Identity>,
    /// The folder and name of each stream. The shell that opens it again would follow a symlink.
    streams: HashSet<(Identity, Vec<u8>)>,
}

impl Pins {
    pub fn is_fixed(&self, file: &HostFile) -> bool {
        self.fixed.contains(&file.identity())
    }

    pub fn admits_symlink(&self, folder: &HostFile, name: &[u8]) -> bool {
        self.streams.is_empty() || !self.streams.contains(&(folder.identity(), name.to_vec()))
    }
}

pub(super) fn is_stamped(link: &Stat) -> bool {
    link.st_mtime_nsec.cast_signed() == PLANTED
}

/// Marks a file as a task's work, if it is a symlink.
pub(crate) fn stamp(file: &HostFile, proc: &Proc) {
    if file.kind() == FileType::Symlink {
        let last_access = Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT };
        let last_modification = Timespec { tv_sec: file.stat.st_mtime, tv_nsec: PLANTED };
        let times = Timestamps { last_access, last_modification };
        // The link may be another user's. It is then known only by the mount that it lies in.
        let _ = fs::utimensat(&proc.folder, Proc::name(&file.fd), &times, AtFlags::empty());
    }
}

impl Sources {
    /// Keeps tasks from moving a folder that `path` leaves by `..`, which would lead it elsewhere.
    pub fn pin_way(&mut self, path: &Path) {
        if !self.is_empty() {
            self.pin_route(&self.route(path));
        }
    }

    pub(super) fn pin_route(&mut self, route: &Route) {
        route.left.iter().collect::<HashSet<_>>().into_iter().for_each(|folder| self.pin(folder));
    }

    /// Keeps tasks from moving or removing what is at a real path, and the folders above it.
    pub(super) fn pin(&mut self, real: &Path) {
        if self.writer(real).is_none() {
            return;
        }
        for stat in real.ancestors().filter_map(|path| fs::lstat(path).ok()) {
            if !self.pins.fixed.insert(identity(&stat)) {
                break;
            }
        }
    }

    /// Keeps tasks from putting a symlink in place of a stream's file.
    pub(super) fn pin_stream(&mut self, real: &Path) {
        let Some((folder, name)) = real.parent().zip(real.file_name()) else { return };
        if let Some(stat) = self.writer(folder).and_then(|_| fs::lstat(folder).ok()) {
            self.pins.streams.insert((identity(&stat), name.as_bytes().into()));
            self.pin(folder);
        }
    }
}
