//! What of the host a world needs, for confining the process to that.

use std::collections::{BTreeSet, HashSet};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use rustix::fs::FileType;
use rustix::io::Errno;

use crate::World;
use crate::host::{HostFile, Identity};
use crate::layout::shown_in;

/// The host's files and ports that some worlds use.
#[derive(Debug, Default)]
pub struct Reach {
    /// Folders, with all that is below them, and files.
    pub files: Vec<(Held, Need)>,
    /// The TCP ports of the endpoints.
    pub ports: BTreeSet<u16>,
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
    pub fn add_reach(&self, reach: &mut Reach) -> io::Result<()> {
        reach.ports.extend(self.0.servers.iter().map(|server| server.endpoint.port));
        // A symlink is read without being opened.
        for volume in self.0.volumes.iter().filter(|it| it.root.kind() != FileType::Symlink) {
            if !reach.known.insert((volume.root.identity(), volume.system, volume.writable)) {
                continue;
            }
            let part = volume.system.then(|| shown_in(&volume.target)).flatten();
            let need = match part {
                Some(_) => Need::List,
                None if volume.writable => Need::Write,
                None => Need::Read,
            };
            reach.files.push((Held(volume.root.clone()), need));
            for name in part.into_iter().flatten() {
                match volume.root.child(name.as_encoded_bytes()) {
                    Ok(file) if file.kind() == FileType::Symlink => {}
                    Ok(file) => reach.files.push((Held(file.into()), Need::Read)),
                    Err(Errno::NOENT | Errno::ACCESS) => {}
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(())
    }
}
