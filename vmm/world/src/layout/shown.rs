//! Shows a program, or a part of its environment, at its host path and without its neighbours.
//!
//! A task may have chosen the path, by a symlink or a `#!` line that it left in an earlier run. Such
//! a path adds a name for what the task sees anyway, and never anything more.

use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{self, AtFlags, FileType, Mode, readlinkat, statat};
use rustix::io::Errno;

use super::extent::joined;
use super::route::{HOLD, Link};
use super::tree::{Backing, Node, matches};
use super::{Filter, Layout, Origin};
use crate::host::HostFile;
use crate::{Shown, WorldError};

impl Layout<'_, '_> {
    /// Makes the path lead to the same file as on the host. It gives up where a task would go
    /// another way, as in `/proc` or in a mount that has its own file there.
    pub(super) fn show(&mut self, shown: &Shown) -> Result<(), WorldError> {
        let route = self.shared.sources.route(&shown.path);
        if let Err(error @ (Errno::MFILE | Errno::NFILE)) = route.stat() {
            return Err(WorldError::source(&shown.path, error));
        }
        let mut is_trusted = shown.is_trusted;
        for link in &route.links {
            if self.is_vacant(&link.at) && (is_trusted || self.sees(&link.at)) {
                self.show_link(link)?;
            }
            if !self.has_same_link(link) {
                return Ok(());
            }
            is_trusted &= !link.is_planted;
        }
        for folder in &route.left {
            if self.is_vacant(folder) && (is_trusted || self.sees(folder)) {
                self.tree.make(folder);
            }
        }
        let Ok((fd, _)) = route.end else { return Ok(()) };
        let Ok(file) = HostFile::new(fd, 0) else { return Ok(()) };
        let real = route.real;
        if file.is_ordinary() == Ok(true)
            && self.is_vacant(&real)
            && (is_trusted || self.sees(&real))
        {
            // The very file may be a mount's source under another name.
            let twin = self.shared.sources.with_identity(file.identity());
            let real_source = twin.map_or(&real, |source| &source.real).clone();
            self.show_file(&real, &real_source, file.fd)?;
        }
        Ok(())
    }

    fn show_file(&mut self, place: &Path, real: &Path, fd: OwnedFd) -> Result<(), WorldError> {
        let (root, label) = (self.root(real, || Ok(fd))?, self.label_of(real));
        let origin = Origin { real: real.into(), mount: None };
        self.add_volume(root, origin, place, label).filter =
            Filter::Programs { is_bin: place.ends_with("bin") };
        Ok(())
    }

    /// A link in a mount's source has that mount's label, so it cannot be copied into the tree.
    fn show_link(&mut self, link: &Link) -> Result<(), WorldError> {
        if self.shared.sources.owner(&link.at).is_none() {
            self.tree.put(&link.at, Backing::Symlink(link.target.as_os_str().as_bytes().into()));
            return Ok(());
        }
        let held = fs::open(&link.at, HOLD, Mode::empty());
        let held = held.map_err(|error| WorldError::source(&link.at, error))?;
        // Another process may have put something else there since.
        let is_link = |stat: fs::Stat| FileType::from_raw_mode(stat.st_mode) == FileType::Symlink;
        if fs::fstat(&held).is_ok_and(is_link) {
            self.show_file(&link.at, &link.at, held)?;
        }
        Ok(())
    }

    /// Whether one of the task's mounts shows all that is at a real path.
    fn sees(&self, real: &Path) -> bool {
        self.shared.sources.around(real).iter().any(|(source, way)| {
            self.mounted.get(&source.real).into_iter().flatten().any(|&index| {
                let place = joined(&self.volumes[index].target, way);
                let (at, rest) = self.tree.nearest(&place);
                let has_covers = rest.is_empty() && !self.tree[at].children.is_empty();
                self.cover_of(index, way).is_none() && !has_covers
            })
        })
    }

    fn has_same_link(&self, link: &Link) -> bool {
        let (at, rest) = self.tree.nearest(&link.at);
        let target = link.target.as_os_str().as_bytes();
        match (&self.tree[at].backing, self.in_volume(&link.at)) {
            (Backing::Symlink(own), _) => rest.is_empty() && target == own,
            (_, Some((root, rest))) => {
                readlinkat(root, rest, Vec::new()).is_ok_and(|own| own.as_bytes() == target)
            }
            _ => false,
        }
    }

    /// Whether tasks would find nothing at `path` but the way to something below, and something can be put there.
    fn is_vacant(&self, path: &Path) -> bool {
        let (at, rest) = self.tree.nearest(path);
        let Node { backing, is_implied, .. } = &self.tree[at];
        let Some(first) = rest.first() else {
            return *is_implied && matches!(backing, Backing::Folder | Backing::Tmp);
        };
        match backing {
            Backing::Host { volume, only, .. } if self.volumes[*volume].system => {
                !matches(*only, first)
                    || matches!(self.volumes[*volume].filter, Filter::Packaged(_))
            }
            _ => {
                let exists = |(root, rest)| statat(root, rest, AtFlags::SYMLINK_NOFOLLOW).is_ok();
                self.obstacle(path).is_none() && !self.in_volume(path).is_some_and(exists)
            }
        }
    }

    /// The root of the volume that `path` lies in, and the way from there.
    fn in_volume(&self, path: &Path) -> Option<(&OwnedFd, Vec<u8>)> {
        let (at, rest) = self.tree.nearest(path);
        let Backing::Host { volume, below, .. } = &self.tree[at].backing else { return None };
        let names: Vec<_> = below.into_iter().chain(rest).collect();
        Some((&self.volumes[*volume].root.fd, names.join(&b'/')))
    }
}
