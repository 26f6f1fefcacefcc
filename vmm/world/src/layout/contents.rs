//! Looks at what else of the run lies inside each volume: another mount's source, a stream, a
//! report. Whatever must not show at the volume's label is covered, or else the run is refused.
//!
//! A cover is a node of the tree. Tasks cannot move or remove a node, nor any folder on the way to
//! one, so what is covered stays where the next run will cover it again.

use std::cell::OnceCell;
use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::{AtFlags, statat};
use seif_label::Label;

use super::extent::{is_empty, joined};
use super::named::{NamedFile, Use, View};
use super::route::{Route, identity};
use super::sources::Source;
use super::tree::{Backing, matches};
use super::{Filter, Layout, Origin, shown_in};
use crate::WorldError;

/// What lies in one host folder. Each list has the way from that folder, and is sorted by it.
#[derive(Debug)]
pub(super) struct Contents<'a> {
    /// The sources with another label than the folder's.
    foreign: Vec<(PathBuf, &'a Source)>,
    named: Vec<(PathBuf, &'a NamedFile)>,
    /// The same with all hard links, once a view has needed that.
    searched: OnceCell<Vec<(PathBuf, &'a NamedFile)>>,
    /// Whether tasks can change any of it through a mount.
    is_writable: bool,
}

impl<'s> Layout<'_, 's> {
    pub(super) fn examine_volumes(&mut self) -> Result<(), WorldError> {
        // A cover may be a new volume, which is examined in its turn.
        let mut index = 0;
        while index < self.volumes.len() {
            // That filter leaves out whatever is not as it was shipped.
            if matches!(self.volumes[index].filter, Filter::Packaged(_)) {
                index += 1;
                continue;
            }
            let contents = self.contents(index);
            if self.volumes[index].system {
                self.refuse_system_overlap(index)?;
            } else {
                self.volumes[index].stable = !contents.is_writable;
                self.cover_sources(index, &contents.foreign)?;
            }
            for (way, file) in self.named_files(index, &contents)? {
                if self.cover_of(index, way).is_none() {
                    self.guard_named(index, way, file)?;
                }
            }
            index += 1;
        }
        Ok(())
    }

    /// Has each mount refuse the host's files that the tree covers, by whatever name they are found.
    pub(super) fn note_covered(&mut self) {
        let mut covered = HashMap::<_, HashSet<_>>::new();
        for node in self.tree.nodes().into_iter().map(|id| &self.tree[id]) {
            let Backing::Host { volume, below, .. } = &node.backing else { continue };
            if self.origins[*volume].mount.is_none() {
                continue;
            }
            for name in node.children.keys() {
                let way = Vec::from_iter(below.into_iter().chain([&**name])).join(&b'/');
                if let Ok(stat) =
                    statat(&self.volumes[*volume].root.fd, way, AtFlags::SYMLINK_NOFOLLOW)
                {
                    covered.entry(*volume).or_default().insert(identity(&stat));
                }
            }
        }
        for (volume, files) in covered {
            self.volumes[volume].filter = Filter::Covered(files);
        }
    }

    fn contents(&mut self, index: usize) -> Rc<Contents<'s>> {
        let (sources, real) = (self.shared.sources, &self.origins[index].real);
        let examine = || {
            let (mut foreign, label) = (sources.within(real), self.label_of(real));
            let is_writable = sources.writer(real).is_some()
                || foreign.iter().any(|(_, source)| source.mount.writable);
            foreign.retain(|(_, source)| source.mount.label != label);
            let named = sources.named_within(&self.volumes[index].root, real);
            Rc::new(Contents { foreign, named, searched: OnceCell::new(), is_writable })
        };
        let contents = self.shared.contents.get(real).cloned().unwrap_or_else(examine);
        self.shared.contents.entry(real.clone()).or_insert(contents).clone()
    }

    /// The label of a host file: that of the innermost mount whose source holds it, or `bottom`.
    pub(super) fn label_of(&self, real: &Path) -> Label {
        self.shared.sources.owner(real).map_or_else(Label::bottom, |mount| mount.label.clone())
    }

    /// Where tasks find something else in place of what lies at `way` in a volume, if they do.
    pub(super) fn cover_of(&self, index: usize, way: &Path) -> Option<PathBuf> {
        let place = joined(&self.volumes[index].target, way);
        let (at, rest) = self.tree.nearest(&place);
        match self.tree[at].backing {
            Backing::Host { volume, only, .. } if volume == index => {
                rest.first().is_some_and(|name| !matches(only, name)).then(|| place.clone())
            }
            _ => Some(self.tree[at].path.clone()),
        }
    }

    /// In a mount, the operator must have covered each source that has another label. In what Seif
    /// shows of its own accord, it does that itself.
    fn cover_sources(
        &mut self,
        index: usize,
        mut foreign: &[(PathBuf, &Source)],
    ) -> Result<(), WorldError> {
        let target = self.volumes[index].target.clone();
        while let Some((way, source)) = foreign.first() {
            let place = joined(&target, way);
            let cover = match (self.cover_of(index, way), &self.origins[index].mount) {
                (Some(cover), _) => cover,
                (None, Some(outer)) => {
                    let (outer, inner) = (outer.clone().into(), source.mount.clone().into());
                    return Err(match is_empty(way) {
                        true => WorldError::Overlap(outer, inner),
                        false => WorldError::Uncovered { outer, inner, place },
                    });
                }
                (None, None) => {
                    let root = self.root(&source.real, || source.hold())?;
                    let origin = Origin { real: source.real.clone(), mount: None };
                    self.add_volume(root, origin, &place, source.mount.label.clone());
                    place
                }
            };
            let covered = foreign.partition_point(|(way, _)| target.join(way).starts_with(&cover));
            foreign = &foreign[covered.max(1)..];
        }
        Ok(())
    }

    /// A second view of system files is harmless if it neither changes them nor calls them secret.
    fn refuse_system_overlap(&mut self, index: usize) -> Result<(), WorldError> {
        let (sources, real) = (self.shared.sources, &self.origins[index].real);
        let clash = |part: &Path| {
            let around = sources.around(part).into_iter().map(|(source, _)| source);
            let mut all = around.chain(sources.within(part).into_iter().map(|(_, source)| source));
            all.find(|it| it.mount.writable || !it.mount.label.secrecy().is_true())
        };
        if !self.shared.checked.insert(real.clone()) || clash(real).is_none() {
            return Ok(());
        }
        let parts = match shown_in(&self.volumes[index].target) {
            Some(names) => names.iter().map(|name| real.join(name)).collect(),
            None => vec![real.clone()],
        };
        match parts.into_iter().find_map(|part| Some((clash(&part)?, part))) {
            Some((source, part)) => {
                Err(WorldError::SystemOverlap(source.mount.clone().into(), part))
            }
            None => Ok(()),
        }
    }

    fn view(&self, index: usize) -> View<'_> {
        let volume = &self.volumes[index];
        View { label: &volume.label, writable: volume.writable, viewer: &self.viewer }
    }

    /// Only mounts are searched for hard links: no task can have made one elsewhere.
    fn named_files<'c>(
        &self,
        index: usize,
        contents: &'c Contents<'s>,
    ) -> Result<&'c [(PathBuf, &'s NamedFile)], WorldError> {
        let (sources, Origin { real, mount }) = (self.shared.sources, &self.origins[index]);
        if contents.searched.get().is_none()
            && mount.is_some()
            && let Some(elusive) = sources.elusive(&self.view(index))
        {
            let root = &*self.volumes[index].root;
            let mut found = sources.search_named((root, real), elusive, &self.shared.proc)?;
            found.extend(contents.named.iter().cloned());
            contents.searched.get_or_init(|| found);
        }
        Ok(contents.searched.get().unwrap_or(&contents.named))
    }

    /// Deals with a stream, a record or a protected file that tasks would see at `way` in a volume.
    fn guard_named(
        &mut self,
        index: usize,
        way: &Path,
        file: &NamedFile,
    ) -> Result<(), WorldError> {
        let (volume, Origin { real, mount }) = (&self.volumes[index], self.origins[index].clone());
        let (place, path) = (joined(&volume.target, way), joined(&real, way));
        if let Some((how, what)) = file.clash(&self.view(index)) {
            let holder = match mount {
                Some(mount) => format!("the mount {mount}"),
                None => {
                    format!("{}, which tasks see at the label {}", real.display(), volume.label)
                }
            };
            return Err(WorldError::TwoUses { what, how: how.clone(), path, holder });
        }
        if file.has_use(|how| matches!(how, Use::Record(_))) {
            self.tree.put(place, Backing::file(&[]));
        } else if file.has_use(|how| *how == Use::Protected) && volume.writable {
            let label = volume.label.clone();
            let end = || Route::new(&path, |_| false).end;
            let hold = || end().map(|end| end.0).map_err(|error| WorldError::source(&path, error));
            let root = self.root(&path, hold)?;
            self.add_volume(root, Origin { real: path, mount: None }, &place, label);
        } else if file.has_use(|how| matches!(how, Use::Output(_))) {
            self.volumes[index].stable &= self.volumes[index].system;
        }
        Ok(())
    }
}
