//! A host folder or file that is part of the world.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use rustix::fs::{AtFlags, FileType, statat};
use rustix::io::Errno;
use seif_label::Label;

use super::{HostFile, Identity, Numbers, Quota};
use crate::failure::{Result, locked, require};

/// The bit that lets every user look names up in a folder.
const SEARCH: u32 = 0o1;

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
    pub quota: Quota,
    /// Ways from a folder that every user is known to be able to go.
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
            locked(&self.open_ways).insert(way);
        }
        Ok(())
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
                quota: Quota::default(),
                open_ways: Mutex::default(),
            };
            assert_eq!(volume.check_way(&root, &[b"open"]), Ok(()));
            assert_eq!(volume.check_way(&root, &[b"open", b"private", b"inner"]), expected);
            assert_eq!(volume.check_way(&private, &[]), expected);
        }
    }
}
