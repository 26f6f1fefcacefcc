//! Looks through a folder for files with several names. Only a search finds a hard link.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, Dir, FileType, OFlags, Stat};
use rustix::io::Errno;

use super::route::{identity, is_too_deep, kind};
use crate::host::{HostFile, Identity, Proc};

/// One search, which may cover several folders and enters none twice.
pub(super) struct Search<'a> {
    proc: &'a Proc,
    entered: HashSet<Identity>,
    /// A folder that could not be listed, though a task might get into it, as a way from its root.
    pub blind_spot: Option<PathBuf>,
}

impl<'a> Search<'a> {
    pub fn new(proc: &'a Proc) -> Self {
        Self { proc, entered: HashSet::new(), blind_spot: None }
    }

    /// Gives `visit` each file and folder below `root`, with the way there. It enters a folder only
    /// if `visit` returns true, and follows no symlink.
    pub fn run(&mut self, root: &HostFile, visit: &mut dyn FnMut(&Path, &Stat) -> bool) {
        if root.kind() == FileType::Directory {
            self.enter(root, Path::new(""), visit);
        }
    }

    fn enter(
        &mut self,
        folder: &HostFile,
        way: &Path,
        visit: &mut dyn FnMut(&Path, &Stat) -> bool,
    ) {
        if !self.entered.insert(folder.identity()) || self.list(folder, way, visit).is_ok() {
            return;
        }
        // A task can give a folder of its user's the permissions back.
        if folder.stat.st_uid == self.proc.user || folder.stat.st_mode & 0o011 != 0 {
            self.blind_spot.get_or_insert_with(|| way.to_owned());
        }
    }

    fn list(
        &mut self,
        folder: &HostFile,
        way: &Path,
        visit: &mut dyn FnMut(&Path, &Stat) -> bool,
    ) -> Result<(), Errno> {
        if is_too_deep(way) {
            return Err(Errno::NAMETOOLONG);
        }
        for entry in Dir::new(self.proc.open_held(folder, OFlags::RDONLY)?.fd)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            if name == b"." || name == b".." {
                continue;
            }
            let stat = match fs::statat(&folder.fd, name, AtFlags::SYMLINK_NOFOLLOW) {
                Err(Errno::NOENT) => continue,
                stat => stat?,
            };
            let way = way.join(OsStr::from_bytes(name));
            if visit(&way, &stat) && kind(&stat) == FileType::Directory {
                match folder.child(name) {
                    Ok(inner) if inner.identity() == identity(&stat) => {
                        self.enter(&inner, &way, visit);
                    }
                    // It has gone, or it is one of the kernel's own, which no task enters.
                    Ok(_) | Err(Errno::NOENT | Errno::ACCESS) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }
}

/// Whether a file has more than one name. The count of a folder means something else.
pub(super) fn has_several_names(stat: &Stat) -> bool {
    stat.st_nlink > 1 && kind(stat) != FileType::Directory
}
