//! The host's files as the mounts of a whole run divide them: who owns what, and what a task can
//! change.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::fs::{FileType, Stat};
use rustix::io::Errno;
use seif_label::Label;

use super::extent::{HostMounts, Places, is_empty, joined};
use super::named::NamedFiles;
use super::pins::Pins;
use super::route::{Route, identity, kind};
use super::search::{Search, has_several_names};
use crate::host::{HostFile, Identity, Proc};
use crate::{MAX_DESTINATIONS, MAX_MOUNTS, Mount, WorldError};

/// The sources of all mounts of a run, and the other host files that the run uses.
///
/// The same command may have run before, so whatever lies in a writable source may be a task's
/// work. Every host path of a run goes through [`Self::route`] for that reason.
#[derive(Debug, Default)]
pub struct Sources {
    host_mounts: OnceLock<HostMounts>,
    list: Vec<Source>,
    /// By the path as it was given.
    numbers: HashMap<PathBuf, usize>,
    by_identity: HashMap<Identity, usize>,
    places: Places,
    pub(super) named: NamedFiles,
    pub(super) pins: Pins,
    /// The first reason not to run.
    mistake: Option<WorldError>,
}

/// A host file or folder that one or more mounts show.
#[derive(Debug)]
pub(super) struct Source {
    /// One of those mounts: a writable one, if there is any. All have its label.
    pub mount: Mount,
    pub real: PathBuf,
    stat: Stat,
}

impl Sources {
    /// Finds the sources. What is wrong with them is kept for [`Self::verify`], so that a run that
    /// cannot start can still place its report safely.
    pub fn new<'a>(mounts: impl IntoIterator<Item = &'a Mount>) -> Self {
        let mut sources = Self::default();
        let (mut by_path, mut indirect) = (HashMap::new(), Vec::new());
        let mut room = MAX_DESTINATIONS;
        for (count, mount) in mounts.into_iter().enumerate() {
            room = room.saturating_sub(mount.weight());
            if count == MAX_MOUNTS || room == 0 {
                sources.mistake = Some(WorldError::TooManyMounts);
                break;
            }
            if let Err(mistake) = sources.add(mount, &mut by_path, &mut indirect) {
                sources.mistake.get_or_insert(mistake);
            }
        }
        // Only now is it known which folders tasks can write.
        for path in indirect {
            match sources.trusted_route(path) {
                Ok(route) => sources.pin_route(&route),
                Err(planted) => {
                    sources.mistake = Some(planted);
                    break;
                }
            }
        }
        sources
    }

    fn add<'a>(
        &mut self,
        mount: &'a Mount,
        by_path: &mut HashMap<PathBuf, usize>,
        indirect: &mut Vec<&'a Path>,
    ) -> Result<(), WorldError> {
        mount.check_target()?;
        let number = match self.numbers.get(&mount.source) {
            Some(&number) => number,
            None => {
                if self.host_mounts.get().is_none() {
                    self.host_mounts = HostMounts::read().map_err(WorldError::Proc)?.into();
                }
                let route = Route::new(&mount.source, |_| false);
                indirect.extend((route.places().count() > 1).then_some(&*mount.source));
                let failed = |error| WorldError::source(&mount.source, error);
                let file = HostFile::new(route.end.map_err(failed)?.0, 0).map_err(failed)?;
                if !file.is_ordinary().map_err(failed)? {
                    return Err(WorldError::Special(mount.source.clone()));
                }
                let number = *by_path.entry(route.real.clone()).or_insert(self.list.len());
                if number == self.list.len() {
                    let host_mounts = self.host_mounts.get_or_init(HostMounts::default);
                    self.places.insert(host_mounts, &route.real, number);
                    self.list.push(Source {
                        mount: mount.clone(),
                        real: route.real,
                        stat: file.stat,
                    });
                }
                self.numbers.insert(mount.source.clone(), number);
                number
            }
        };
        let twin = *self.by_identity.entry(identity(&self.list[number].stat)).or_insert(number);
        for known in [number, twin] {
            let known = &mut self.list[known].mount;
            if known.label != mount.label {
                return Err(WorldError::Overlap(known.clone().into(), mount.clone().into()));
            }
            if mount.writable && !known.writable {
                *known = mount.clone();
            }
        }
        Ok(())
    }

    /// Fails if a source is missing, is reached through a symlink that a task may have made, or has
    /// two labels.
    pub fn verify(mut self) -> Result<Self, WorldError> {
        self.mistake.take().map_or(Ok(()), Err)?;
        self.refuse_second_names()?;
        // Whether the next run can start is public, so a secret task must have no say in it.
        let has_secret_writer = |source: &&Source| {
            let mut around = self.around(&source.real).into_iter();
            around.any(|(it, way)| {
                !is_empty(&way) && it.mount.writable && !it.mount.label.secrecy().is_true()
            })
        };
        let exposed = self.list.iter().filter(has_secret_writer).map(|source| source.real.clone());
        Vec::from_iter(exposed).iter().for_each(|real| self.pin(real));
        Ok(self)
    }

    /// Follows a host path.
    pub fn route(&self, path: &Path) -> Route {
        Route::new(path, |link| self.writer(link).is_some())
    }

    /// The same, but fails if a task may have chosen where it leads.
    pub fn trusted_route(&self, path: &Path) -> Result<Route, WorldError> {
        let route = self.route(path);
        self.refuse_planted(path, &route).map(|()| route)
    }

    /// Fails if the route of `path` has a symlink that a task may have made.
    pub fn refuse_planted(&self, path: &Path, route: &Route) -> Result<(), WorldError> {
        let Some(link) = route.planted() else { return Ok(()) };
        let mount = self.writer(&link.at).map(|mount| mount.source.clone());
        let (link, real) = (link.at.clone(), route.real.clone());
        Err(WorldError::Planted { path: path.into(), link, mount, real })
    }

    /// The innermost mount whose source is or holds a real path. It gives that file its label.
    pub fn owner(&self, real: &Path) -> Option<&Mount> {
        self.around(real).first().map(|(source, _)| &source.mount)
    }

    /// A place on a route whose mount is more secret than `label`.
    pub fn unreadable<'r>(&self, route: &'r Route, label: &Label) -> Option<&'r PathBuf> {
        let is_above = |mount: &Mount| !label.secrecy().implies(mount.label.secrecy());
        route.places().find(|place| self.owner(place).is_some_and(is_above))
    }

    /// Whether all that decides a route may be known at `label`. The answer itself may be, since a
    /// route is readable until it first enters a mount that is not.
    pub fn is_readable(&self, route: &Route, label: &Label) -> bool {
        self.unreadable(route, label).is_none()
    }

    /// A mount through which tasks can change what is at a real path.
    pub fn writer(&self, real: &Path) -> Option<&Mount> {
        self.around(real).into_iter().map(|(source, _)| &source.mount).find(|it| it.writable)
    }

    /// Whether a real path is or lies in the source of one of `mounts`.
    pub fn is_in(&self, real: &Path, mounts: &[Mount]) -> bool {
        let around = self.around(real);
        let mut sources = mounts.iter().filter_map(|mount| self.of(mount).ok());
        sources.any(|own| around.iter().any(|(source, _)| std::ptr::eq(own, *source)))
    }

    /// The real path of the source of one of the run's mounts.
    pub fn real_source(&self, mount: &Mount) -> Option<&Path> {
        self.of(mount).ok().map(|source| &*source.real)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// The source of a mount that was given to [`Self::new`].
    pub(super) fn of(&self, mount: &Mount) -> Result<&Source, WorldError> {
        let missing = || WorldError::source(&mount.source, Errno::NOENT);
        Ok(&self.list[*self.numbers.get(&mount.source).ok_or_else(missing)?])
    }

    /// The source that is this very file, under whatever name.
    pub(super) fn with_identity(&self, file: Identity) -> Option<&Source> {
        self.by_identity.get(&file).map(|&number| &self.list[number])
    }

    /// The sources that are or hold a real path, the innermost first, each with the way to it.
    pub(super) fn around(&self, real: &Path) -> Vec<(&Source, PathBuf)> {
        if self.is_empty() {
            return Vec::new();
        }
        let found = self.places.around(self.host_mounts(), real).into_iter();
        found.map(|(number, way)| (&self.list[number], way)).collect()
    }

    /// The sources at or below a real path, with each way there, in order.
    pub(super) fn within(&self, real: &Path) -> Vec<(PathBuf, &Source)> {
        if self.is_empty() {
            return Vec::new();
        }
        let found = self.places.within(self.host_mounts(), real).into_iter();
        found.map(|(way, number)| (way, &self.list[number])).collect()
    }

    /// A run with a mount has read the table already, or has failed.
    pub(super) fn host_mounts(&self) -> &HostMounts {
        self.host_mounts.get_or_init(|| HostMounts::read().unwrap_or_default())
    }

    /// Where one source lies in another with a different label, no file may have a name in both.
    /// Tasks cannot link from one mount to another, so they have no say in the outcome.
    fn refuse_second_names(&self) -> Result<(), WorldError> {
        let (mut inner, mut outer) = (Vec::new(), HashMap::new());
        for source in &self.list {
            let around = self.around(&source.real).into_iter().map(|(other, _)| other);
            let mut others = around.filter(|it| it.mount.label != source.mount.label).peekable();
            inner.extend(others.peek().map(|_| source));
            outer.extend(others.map(|other| (&other.real, other)));
        }
        if inner.is_empty() {
            return Ok(());
        }
        let proc = Proc::open().map_err(|error| WorldError::Proc(error.into()))?;
        let (mut search, mut names) = (Search::new(&proc), HashMap::new());
        for source in inner {
            self.compare_names(source, &mut search, &mut names)?;
        }
        // The outer folders can be large, and mostly there is nothing to look for.
        if !names.is_empty() {
            outer.values().try_for_each(|it| self.compare_names(it, &mut search, &mut names))?;
        }
        Ok(())
    }

    /// Adds the files of `source` that have several names to `names`, each with its label and path.
    fn compare_names<'a>(
        &'a self,
        source: &'a Source,
        search: &mut Search<'_>,
        names: &mut HashMap<Identity, (&'a Label, PathBuf)>,
    ) -> Result<(), WorldError> {
        let (label, mut clash) = (&source.mount.label, None);
        let mut visit = |way: &Path, stat: &Stat| {
            let path = || joined(&source.real, way);
            let inner = self.with_identity(identity(stat)).filter(|_| !is_empty(way));
            let is_folder = kind(stat) == FileType::Directory;
            if inner.is_some_and(|it| it.mount.label != *label && (is_folder || it.real == path()))
            {
                return false;
            }
            if has_several_names(stat) {
                let (first, name) = names.entry(identity(stat)).or_insert_with(|| (label, path()));
                if *first != label {
                    clash.get_or_insert_with(|| WorldError::SecondName(name.clone(), path()));
                }
            }
            true
        };
        visit(Path::new(""), &source.stat);
        let failed = |error| WorldError::source(&source.mount.source, error);
        search.run(&HostFile::new(source.hold()?, 0).map_err(failed)?, &mut visit);
        clash.map_or(Ok(()), Err)
    }
}

impl Source {
    /// An `O_PATH` descriptor of it. It fails if another process has meanwhile changed the way.
    pub fn hold(&self) -> Result<OwnedFd, WorldError> {
        let route = Route::new(&self.mount.source, |_| false);
        let failed = |error| WorldError::source(&self.mount.source, error);
        let (fd, stat) = route.end.map_err(failed)?;
        let is_same = route.real == self.real && kind(&stat) == kind(&self.stat);
        if is_same { Ok(fd) } else { Err(failed(Errno::STALE)) }
    }
}
