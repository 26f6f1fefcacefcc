//! Builds the name space of a run from its configuration.
//!
//! | Module | Job |
//! |---|---|
//! | `sources`, `named` | What the whole run has of the host, and under which labels |
//! | `route`, `extent`, `search` | Where a host path leads, and which other names lead there |
//! | `system`, `image`, `shown` | What one task sees besides its mounts |
//! | `filter`, `packaged` | What is left out of those |
//! | `pins` | Keeps a task from choosing where the next run's paths lead |
//! | `contents` | Keeps a host file that a task sees from showing under a second label |

mod contents;
mod extent;
mod filter;
mod image;
mod named;
mod packaged;
mod pins;
mod route;
mod search;
mod shown;
mod sources;
mod system;
pub(crate) mod tree;

use std::collections::{HashMap, HashSet};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use rustix::fs::FileType;
use seif_label::Label;

use crate::host::{HostFile, Numbers, Proc, Volume};
use crate::{Config, Mount, WorldError};
use contents::Contents;
pub(crate) use filter::Filter;
pub use filter::is_credentials;
pub use named::Use;
pub(crate) use packaged::{CLOSED, Packaged};
pub(crate) use pins::{PLANTED, Pins, stamp};
pub(crate) use route::is_too_deep;
pub use route::{Link, Route};
pub use sources::Sources;
pub use system::is_in_system;
pub(crate) use system::shown_in;
use tree::{Backing, Tree};

/// What the layouts of one run have in common, so that each host file is opened and examined once.
#[derive(Debug)]
pub(crate) struct Shared<'a> {
    sources: &'a Sources,
    pub proc: Arc<Proc>,
    pub pins: Arc<Pins>,
    packaged: Option<Arc<Packaged>>,
    numbers: HashMap<Label, Arc<Numbers>>,
    /// By real path and index of the volume.
    roots: HashMap<(PathBuf, usize), Arc<HostFile>>,
    /// By real path.
    contents: HashMap<PathBuf, Rc<Contents<'a>>>,
    /// The system folders that no mount of the run clashes with.
    checked: HashSet<PathBuf>,
}

impl<'a> Shared<'a> {
    pub fn new(sources: &'a Sources) -> Result<Self, WorldError> {
        Ok(Self {
            sources,
            proc: Proc::open().map_err(|error| WorldError::Proc(error.into()))?.into(),
            pins: sources.pins.clone().into(),
            packaged: None,
            numbers: HashMap::new(),
            roots: HashMap::new(),
            contents: HashMap::new(),
            checked: HashSet::new(),
        })
    }
}

/// The name space of one first task and its descendants.
#[derive(Debug)]
pub(crate) struct Layout<'a, 's> {
    pub tree: Tree,
    pub volumes: Vec<Volume>,
    /// For each volume, where it is from.
    origins: Vec<Origin>,
    /// The volumes of the task's mounts, by the real path of the source.
    mounted: HashMap<PathBuf, Vec<usize>>,
    /// Whether volume 0 is a container image.
    has_image: bool,
    key: [u64; 2],
    /// The label at which the task starts.
    viewer: Label,
    shared: &'a mut Shared<'s>,
}

#[derive(Clone, Debug)]
struct Origin {
    real: PathBuf,
    /// The operator's mount, if it is one.
    mount: Option<Mount>,
}

impl<'a, 's> Layout<'a, 's> {
    /// `hosts` is the text of `/etc/hosts`.
    pub fn new(
        config: &mut Config,
        hosts: String,
        shared: &'a mut Shared<'s>,
    ) -> Result<Self, WorldError> {
        let mut layout = Self {
            tree: Tree::new(),
            volumes: Vec::new(),
            origins: Vec::new(),
            mounted: HashMap::new(),
            has_image: config.image.is_some(),
            key: config.key,
            viewer: config.label.clone(),
            shared,
        };
        layout.add_defaults(config, hosts)?;
        layout.add_mounts(&config.mounts)?;
        for (path, bytes) in config.files.drain(..) {
            layout.add_fixed(&path, Backing::file(bytes));
        }
        config.shown.iter().try_for_each(|shown| layout.show(shown))?;
        for path in &config.empty_folders {
            layout.add_empty_folder(path);
        }
        layout.examine_volumes()?;
        layout.note_covered();
        Ok(layout)
    }

    fn add_defaults(&mut self, config: &Config, hosts: String) -> Result<(), WorldError> {
        // A whole root file system brings its own `/etc` and `/var`.
        let has_root = config.mounts.iter().any(|mount| mount.target == Path::new("/"));
        match &config.image {
            Some((root, label)) => self.add_image(root, label)?,
            None if !config.no_system => self.add_system(has_root)?,
            None => {}
        }
        self.tree.put("/proc", Backing::Runtime);
        self.tree.put("/dev", Backing::Runtime);
        self.tree.put("/dev/shm", Backing::Tmp);
        self.tree.put("/tmp", Backing::Tmp);
        if !(has_root && config.no_system) {
            self.add_identity(hosts);
        }
        if !has_root {
            self.add_fixed(Path::new("/var/tmp"), Backing::Tmp);
        }
        Ok(())
    }

    /// Puts something of Seif's own at `path`, unless the tree has something there or in the way.
    fn add_fixed(&mut self, path: &Path, backing: Backing) {
        let path = self.resolve(path);
        if self.obstacle(&path).is_none() && !self.tree.nearest(&path).1.is_empty() {
            self.tree.put(path, backing);
        }
    }

    fn add_empty_folder(&mut self, path: &Path) {
        let path = self.resolve(path);
        if let Backing::Host { volume, .. } = self.tree[self.tree.nearest(&path).0].backing
            && self.origins[volume].mount.is_none()
            && !self.volumes[volume].system
            && !is_too_deep(&path)
        {
            self.add_fixed(&path, Backing::Folder);
        }
    }

    /// The outer ones go first, since a mount hides all that was below its destination.
    fn add_mounts(&mut self, mounts: &[Mount]) -> Result<(), WorldError> {
        let mut pending: Vec<_> = mounts.iter().collect();
        pending.sort_by_cached_key(|mount| self.resolve(&mount.target).iter().count());
        let mut taken = HashSet::<PathBuf>::from_iter(self.has_image.then(|| "/".into()));
        for mount in pending {
            let (source, target) = (self.shared.sources.of(mount)?, self.resolve(&mount.target));
            let root = self.root(&source.real, || source.hold())?;
            let reason = if !taken.insert(target.clone()) {
                Some("another mount is there, or the image")
            } else if target.parent().is_none() && root.kind() != FileType::Directory {
                Some("the root must be a folder")
            } else {
                self.obstacle(&target)
            };
            if let Some(reason) = reason {
                return Err(WorldError::Target { target: mount.target.clone(), reason });
            }
            self.mounted.entry(source.real.clone()).or_default().push(root.volume);
            let origin = Origin { real: source.real.clone(), mount: Some(mount.clone()) };
            self.add_volume(root, origin, &target, mount.label.clone()).writable = mount.writable;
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

    /// The root of the next volume. Tasks that have the same one share its descriptor.
    fn root(
        &mut self,
        real: &Path,
        hold: impl FnOnce() -> Result<OwnedFd, WorldError>,
    ) -> Result<Arc<HostFile>, WorldError> {
        let key = (real.to_owned(), self.volumes.len());
        if let Some(root) = self.shared.roots.get(&key) {
            return Ok(root.clone());
        }
        let root =
            HostFile::new(hold()?, key.1).map_err(|error| WorldError::source(real, error))?;
        Ok(self.shared.roots.entry(key).or_insert(root.into()).clone())
    }

    /// Puts a read-only volume at `target`.
    fn add_volume(
        &mut self,
        root: Arc<HostFile>,
        origin: Origin,
        target: &Path,
        label: Label,
    ) -> &mut Volume {
        match (&origin.mount, root.kind()) {
            (None, FileType::Directory) => self.tree.underlay(target, Backing::volume(root.volume)),
            _ => self.tree.put(target, Backing::volume(root.volume)),
        }
        self.add_unplaced_volume(root, origin, target, label)
    }

    /// One that no node of the tree leads to yet.
    fn add_unplaced_volume(
        &mut self,
        root: Arc<HostFile>,
        origin: Origin,
        target: &Path,
        label: Label,
    ) -> &mut Volume {
        self.origins.push(origin);
        let numbers = self.shared.numbers.entry(label.clone());
        let numbers = numbers.or_insert_with(|| Arc::new(Numbers::new(self.key, &label))).clone();
        self.volumes.push_mut(Volume {
            root,
            target: target.components().collect(),
            label,
            writable: false,
            stable: true,
            system: false,
            filter: Filter::None,
            quota: Default::default(),
            open_ways: Default::default(),
            numbers,
        })
    }
}
