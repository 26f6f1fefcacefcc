//! Builds the name space of a run from its configuration.

mod extent;
mod programs;
mod system;
pub(crate) mod tree;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::FileType;
use rustix::io::Errno;
use seif_label::Label;

use crate::host::{HostFile, Identity, Numbers, Proc, Volume};
use crate::{Config, Mount, WorldError};
use extent::{Extent, HostMounts};
pub(crate) use system::shown_in;
use tree::{Backing, Tree};

#[derive(Debug)]
pub(crate) struct Layout<'a> {
    pub tree: Tree,
    pub volumes: Vec<Volume>,
    pub proc: Proc,
    key: [u64; 2],
    /// Those of all the run's worlds.
    numbers: &'a mut HashMap<Label, Arc<Numbers>>,
    host_mounts: HostMounts,
    /// Those of the mounts, then those of the neighbours' mounts.
    sources: Vec<Source>,
}

/// The host files that a mount shows.
#[derive(Debug)]
struct Source {
    extent: Extent,
    identity: Identity,
    label: Label,
    writable: bool,
}

impl Source {
    fn overlaps(&self, other: &Self) -> bool {
        self.identity == other.identity || self.extent.overlaps(&other.extent)
    }
}

impl<'a> Layout<'a> {
    /// `hosts` is the text of `/etc/hosts`.
    pub fn new(
        config: &mut Config,
        hosts: String,
        numbers: &'a mut HashMap<Label, Arc<Numbers>>,
    ) -> Result<Self, WorldError> {
        let has_mounts = !(config.mounts.is_empty() && config.neighbours.is_empty());
        let host_mounts = if has_mounts { HostMounts::read() } else { Ok(HostMounts::default()) };
        let mut layout = Self {
            tree: Tree::new(),
            volumes: Vec::new(),
            proc: Proc::open().map_err(|error| WorldError::Proc(error.into()))?,
            key: config.key,
            numbers,
            host_mounts: host_mounts.map_err(WorldError::Proc)?,
            sources: Vec::new(),
        };
        layout.add_defaults(config, hosts)?;
        let roots = layout.open_sources(config)?;
        layout.add_mounts(&config.mounts, roots)?;
        for (path, bytes) in config.files.drain(..) {
            if layout.obstacle(&path).is_none() && !layout.tree.nearest(&path).1.is_empty() {
                layout.tree.put(path, Backing::file(bytes));
            }
        }
        config.programs.iter().try_for_each(|program| layout.add_program(program))?;
        Ok(layout)
    }

    fn add_defaults(&mut self, config: &Config, hosts: String) -> Result<(), WorldError> {
        // A whole root file system brings its own `/etc` and `/var`.
        let has_root = config.mounts.iter().any(|mount| mount.target == Path::new("/"));
        if !config.no_system {
            self.add_system(has_root)?;
        }
        if !(has_root && config.no_system) {
            self.add_identity(hosts);
        }
        if !has_root {
            self.tree.put("/var/tmp", Backing::Tmp);
        }
        self.tree.put("/proc", Backing::Runtime);
        self.tree.put("/dev", Backing::Runtime);
        self.tree.put("/dev/shm", Backing::Tmp);
        self.tree.put("/tmp", Backing::Tmp);
        Ok(())
    }

    /// Holds the source of each mount, and refuses any host file that would have two labels.
    fn open_sources(&mut self, config: &Config) -> Result<Vec<HostFile>, WorldError> {
        let all = || config.mounts.iter().chain(&config.neighbours);
        let mut roots = Vec::new();
        for mount in all() {
            mount.check_target()?;
            let failed = |error| source_error(&mount.source, error);
            let root = HostFile::source(&mount.source, 0).map_err(failed)?;
            if !root.is_ordinary().map_err(failed)? {
                return Err(WorldError::Special(mount.source.clone()));
            }
            let mut source = self.source_at(&self.proc.path(&root).map_err(failed)?, &root);
            (source.label, source.writable) = (mount.label.clone(), mount.writable);
            let clashes = |other: &Source| other.label != source.label && other.overlaps(&source);
            if let Some((other, _)) = all().zip(&self.sources).find(|(_, other)| clashes(other)) {
                return Err(WorldError::Overlap(other.clone().into(), mount.clone().into()));
            }
            if let Some(folder) = self.system_clash(&source) {
                return Err(WorldError::SystemOverlap(mount.clone().into(), folder));
            }
            self.sources.push(source);
            roots.push(root);
        }
        Ok(roots)
    }

    fn source_at(&self, real: &Path, root: &HostFile) -> Source {
        let (extent, identity) = (self.host_mounts.extent(real), root.identity());
        Source { extent, identity, label: Label::bottom(), writable: false }
    }

    /// A second view of system files is harmless if it neither changes them nor calls them secret.
    fn system_clash(&self, source: &Source) -> Option<PathBuf> {
        if !source.writable && source.label.secrecy().is_true() {
            return None;
        }
        let overlaps = |path: &PathBuf| self.host_mounts.extent(path).overlaps(&source.extent);
        let folders = self.volumes.iter().map(|volume| &volume.target);
        let parts = |folder: &PathBuf| match shown_in(folder) {
            Some(names) => names.iter().map(|name| folder.join(name)).collect(),
            None => vec![folder.clone()],
        };
        folders.filter(|folder| overlaps(folder)).flat_map(parts).find(overlaps)
    }

    fn add_mounts(&mut self, mounts: &[Mount], roots: Vec<HostFile>) -> Result<(), WorldError> {
        let mut pending: Vec<_> = mounts.iter().zip(roots).enumerate().collect();
        pending.sort_by_key(|(_, (mount, _))| self.tree.resolve(&mount.target).iter().count());
        let mut taken: Vec<PathBuf> = Vec::new();
        for (index, (mount, mut root)) in pending {
            let target = self.tree.resolve(&mount.target);
            let reason = if taken.iter().any(|other| other.starts_with(&target)) {
                Some("another mount is there")
            } else if target.parent().is_none() && root.kind() != FileType::Directory {
                Some("the root must be a folder")
            } else {
                self.obstacle(&target)
            };
            if let Some(reason) = reason {
                return Err(WorldError::Target { target: mount.target.clone(), reason });
            }
            let source = &self.sources[index];
            let stable = !self.sources.iter().any(|other| other.writable && other.overlaps(source));
            root.volume = self.volumes.len();
            self.tree.put(&target, Backing::volume(root.volume));
            let volume = self.add_volume(root, &target, mount.label.clone());
            (volume.writable, volume.stable) = (mount.writable, stable);
            taken.push(target);
        }
        Ok(())
    }

    /// Why nothing can be put at `path`.
    fn obstacle(&self, path: &Path) -> Option<&'static str> {
        let (at, rest) = self.tree.nearest(path);
        let is_folder = match &self.tree[at].backing {
            Backing::Runtime => return Some("/proc and /dev, apart from /dev/shm, are Seif's own"),
            Backing::File(_) | Backing::Symlink(_) => false,
            Backing::Host { volume, .. } => {
                self.volumes[*volume].root.kind() == FileType::Directory
            }
            Backing::Folder | Backing::Tmp => true,
        };
        if rest.iter().any(|name| name.len() > crate::MAX_NAME) {
            return Some("a name in it is too long");
        }
        (!is_folder && !rest.is_empty()).then_some("a file is in the way")
    }

    fn add_volume(&mut self, root: HostFile, target: &Path, label: Label) -> &mut Volume {
        let numbers = self.numbers.entry(label.clone());
        let numbers = numbers.or_insert_with(|| Arc::new(Numbers::new(self.key, &label))).clone();
        self.volumes.push_mut(Volume {
            root: Arc::new(root),
            target: target.components().collect(),
            label,
            writable: false,
            stable: true,
            system: false,
            quota: Default::default(),
            open_ways: Default::default(),
            numbers,
        })
    }
}

fn source_error(path: &Path, error: Errno) -> WorldError {
    WorldError::Source { path: path.to_owned(), error: error.into() }
}
