//! A host folder or file that is part of the world.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use rustix::fs::{AtFlags, FileType, Stat, statat};
use rustix::io::Errno;
use seif_label::Label;
use seif_monitor::{Permit, Reads};

use super::{HostFile, Identity, Numbers, Proc, Quota};
use crate::failure::{Result, locked, require};
use crate::layout::Filter;

/// The bit that lets every user look names up in a folder.
const SEARCH: u32 = 0o1;
/// No task pays for [`Volume::open_ways`], so it is emptied at this size.
const MAX_OPEN_WAYS: usize = 4096;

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
    pub filter: Filter,
    pub numbers: Arc<Numbers>,
    pub quota: Quota,
    /// Ways from a system folder that every user is known to be able to go. No task changes the
    /// system folders, so this has no label and changes only how long a walk takes.
    pub open_ways: Mutex<HashSet<(Identity, Vec<u8>)>>,
}

impl Volume {
    /// In a system folder, fails unless every user may search `from` and the `folders` below it.
    /// The check ends at the first of those that is no folder, as the look-up will.
    pub fn check_way(&self, from: &HostFile, folders: &[&[u8]]) -> Result<()> {
        if !self.system {
            return Ok(());
        }
        require(from.stat.st_mode & SEARCH != 0, Errno::ACCESS)?;
        for count in 1..=folders.len() {
            let way = (from.identity(), folders[..count].join(&b'/'));
            if locked(&self.open_ways).contains(&way) {
                continue;
            }
            let mode = statat(&from.fd, way.1.as_slice(), AtFlags::SYMLINK_NOFOLLOW)?.st_mode;
            if FileType::from_raw_mode(mode) != FileType::Directory {
                break;
            }
            require(mode & SEARCH != 0, Errno::ACCESS)?;
            let mut open_ways = locked(&self.open_ways);
            if open_ways.len() == MAX_OPEN_WAYS {
                open_ways.clear();
            }
            open_ways.insert(way);
        }
        Ok(())
    }

    /// Whether its filter leaves out a name in one of its folders.
    pub fn hides(&self, folder: &HostFile, name: &[u8], proc: &Proc) -> bool {
        self.filter.hides(&self.root, folder, name, proc)
    }

    /// The inode number that tasks see for one of its files.
    pub fn number_of(&self, file: &HostFile) -> u64 {
        if file.number == 0 { self.numbers.hash(&self.target) } else { file.number }
    }

    /// The same for the file that `names` lead to from a folder.
    pub fn number_at(
        &self,
        reader: &Permit<impl Reads>,
        from: &HostFile,
        names: &[&[u8]],
        file: &Stat,
    ) -> u64 {
        match self.system {
            true => self.numbers.hash((file.st_dev, file.st_ino)),
            false => self.numbers.find(reader, self.number_of(from), names, file),
        }
    }

    /// Holds one entry of a folder, as [`HostFile::child`] does, with its number.
    pub fn child(
        &self,
        reader: &Permit<impl Reads>,
        folder: &HostFile,
        name: &[u8],
    ) -> rustix::io::Result<HostFile> {
        let file = folder.child(name)?;
        Ok(HostFile { number: self.number_at(reader, folder, &[name], &file.stat), ..file })
    }

    /// The attributes and the number of one entry of a folder, without holding it. It gives `None` for all
    /// that a walk would refuse, or would have to look at more closely.
    pub fn entry(
        &self,
        reader: &Permit<impl Reads>,
        folder: &HostFile,
        name: &[u8],
        proc: &Proc,
    ) -> Option<(Stat, u64)> {
        let is_name = !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/');
        if !is_name || self.hides(folder, name, proc) || self.check_way(folder, &[]).is_err() {
            return None;
        }
        let stat =
            statat(&folder.fd, name, AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT).ok()?;
        (stat.st_dev == folder.stat.st_dev)
            .then(|| (stat, self.number_at(reader, folder, &[name], &stat)))
    }

    /// As [`Self::child`], for [`HostFile::descendant`].
    pub fn descendant(
        &self,
        reader: &Permit<impl Reads>,
        folder: &HostFile,
        names: &[&[u8]],
    ) -> Result<Option<HostFile>> {
        if !self.system && self.numbers.needs_every_step(reader) {
            return Ok(None);
        }
        let file = folder.descendant(&names.join(&b'/'))?;
        Ok(file
            .map(|it| HostFile { number: self.number_at(reader, folder, names, &it.stat), ..it }))
    }

    /// The same for [`HostFile::open_descendant`], in a system folder alone.
    pub fn open(
        &self,
        reader: &Permit<impl Reads>,
        folder: &HostFile,
        names: &[&[u8]],
        proc: &Proc,
    ) -> Result<Option<HostFile>> {
        if !(self.system && self.stable) || matches!(self.filter, Filter::Covered(_)) {
            return Ok(None);
        }
        let file = folder.open_descendant(&names.join(&b'/'), proc)?;
        Ok(file
            .map(|it| HostFile { number: self.number_at(reader, folder, names, &it.stat), ..it }))
    }

    /// Whether every task may read it without rising, and none can change it.
    pub fn is_constant(&self) -> bool {
        self.stable && self.label.secrecy().is_true() && self.label.integrity().is_false()
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{Permissions, create_dir_all, set_permissions};
    use std::os::unix::fs::PermissionsExt;

    use super::*;
    use crate::failure::fail;

    #[test]
    fn no_way_leads_through_a_private_system_folder() {
        let host = tempfile::tempdir().unwrap();
        create_dir_all(host.path().join("open/private/inner")).unwrap();
        for (name, mode) in [("", 0o755), ("open", 0o711), ("open/private", 0o750)] {
            set_permissions(host.path().join(name), Permissions::from_mode(mode)).unwrap();
        }
        let hold = |name| HostFile::source(&host.path().join(name), 0).unwrap();
        let (root, private, label) = (hold(""), hold("open/private"), Label::bottom());
        for (system, expected) in [(true, fail(Errno::ACCESS)), (false, Ok(()))] {
            let volume = Volume {
                root: hold("").into(),
                target: "/usr".into(),
                numbers: Numbers::new([0; 2], &label).into(),
                label: label.clone(),
                writable: false,
                stable: true,
                system,
                filter: Filter::None,
                quota: Quota::default(),
                open_ways: Mutex::default(),
            };
            assert_eq!(volume.check_way(&root, &[b"open"]), Ok(()));
            assert_eq!(volume.check_way(&root, &[b"open", b"private", b"inner"]), expected);
            assert_eq!(volume.check_way(&private, &[]), expected);
        }
    }
}
