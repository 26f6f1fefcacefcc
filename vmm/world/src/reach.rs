//! What of the host a world needs, for confining the process to that.

use std::collections::{BTreeSet, HashSet};
use std::ffi::OsString;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use rustix::fs::FileType;
use rustix::io::Errno;

use crate::World;
use crate::host::{HostFile, Identity};
use crate::layout::{CLOSED, Filter, shown_in};

/// The host's files and ports that some worlds use.
#[derive(Debug, Default)]
pub struct Reach {
    /// Folders, with all that is below them, and files.
    pub files: Vec<(Held, Need)>,
    /// The TCP ports of the endpoints.
    pub ports: BTreeSet<u16>,
    /// Folders that are only listed, with the names in them that are read.
    entries: Vec<(Arc<HostFile>, Vec<OsString>)>,
    /// The volumes' roots that are in `files`, which many worlds may share.
    known: HashSet<(Identity, bool, bool)>,
}

/// An `O_PATH` descriptor.
#[derive(Debug)]
pub struct Held(Arc<HostFile>);

impl AsFd for Held {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.fd.as_fd()
    }
}

/// What a world does with a folder or a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// It lists folders.
    List,
    /// It also reads files.
    Read,
    /// It also makes, changes, moves and removes them.
    Write,
}

impl World {
    /// The most descriptors that these worlds hold themselves, with no file open in any task.
    pub fn descriptors(worlds: &[Self]) -> u64 {
        let volumes = worlds.iter().flat_map(|world| &world.0.volumes);
        let roots: HashSet<_> = volumes.map(|volume| Arc::as_ptr(&volume.root)).collect();
        let streams = worlds.iter().map(|world| {
            world.0.outputs.iter().flatten().count() + usize::from(world.0.stdin.is_some())
        });
        // A stream may be opened a second time, so that it does not block.
        (roots.len() + 2 * streams.sum::<usize>()) as u64
    }

    /// Adds all that this world will ever open or connect to.
    pub fn add_reach(&self, reach: &mut Reach) {
        reach.ports.extend(self.0.servers.iter().map(|server| server.endpoint.port));
        let volumes = &self.0.volumes;
        let has_packaged = volumes.iter().any(|it| matches!(it.filter, Filter::Packaged(_)));
        // A symlink is read without being opened.
        for volume in volumes.iter().filter(|it| it.root.kind() != FileType::Symlink) {
            if !reach.known.insert((volume.root.identity(), volume.system, volume.writable)) {
                continue;
            }
            let part = match volume.system {
                true if has_packaged && volume.target == Path::new("/etc") => self.open_in_etc(),
                true => shown_in(&volume.target),
                false => None,
            };
            let need = match part {
                Some(_) => Need::List,
                None if volume.writable => Need::Write,
                None => Need::Read,
            };
            reach.files.push((Held(volume.root.clone()), need));
            reach.entries.extend(part.map(|names| (volume.root.clone(), names)));
        }
    }

    /// Which packaged files a task will ask for is not known yet. The host's own permissions keep
    /// an ordinary user from the secrets in `/etc`. Root is kept to these entries.
    fn open_in_etc(&self) -> Option<Vec<OsString>> {
        (self.0.proc.user == 0).then(|| {
            let entries = fs::read_dir("/etc").into_iter().flatten().flatten();
            let plain = entries.filter(|it| !it.file_type().is_ok_and(|kind| kind.is_symlink()));
            let names = plain.map(|entry| entry.file_name());
            names.filter(|name| !CLOSED.iter().any(|closed| name == *closed)).collect()
        })
    }
}

impl Reach {
    /// What is read in the folders of `files` that are only listed. Each is opened in its turn,
    /// since there can be hundreds.
    pub fn entries(&self) -> impl Iterator<Item = io::Result<Held>> {
        let all = self
            .entries
            .iter()
            .flat_map(|(folder, names)| names.iter().map(move |it| (folder, it)));
        all.filter_map(|(folder, name)| match folder.child(name.as_encoded_bytes()) {
            // No task may read what some user may not.
            Ok(file) if file.kind() == FileType::Symlink || file.stat.st_mode & 0o5 == 0 => None,
            Ok(file) => Some(Ok(Held(file.into()))),
            Err(Errno::NOENT | Errno::ACCESS) => None,
            Err(error) => Some(Err(error.into())),
        })
    }
}
