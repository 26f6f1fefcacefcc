//! The host files that a run uses besides its mounts: its streams, its report and trace, and files
//! such as its manifest. Any of them may lie in a mount, and is then one file with two uses.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{self, CWD, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;
use seif_label::Label;

use super::Sources;
use super::extent::{Places, joined};
use super::route::{Route, identity, kind, path_of};
use super::search::{Search, has_several_names};
use crate::WorldError;
use crate::host::{HostFile, Identity, Proc};

/// What a run does with a file that is not a mount.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    /// Tasks read it as stdin, at this label.
    Input(Label),
    /// Tasks write to it as stdout or stderr, at this label.
    Output(Label),
    /// It is a report or a trace, which may come to hold data at this label. No task may reach it.
    Record(Label),
    /// It tells the next run what to do, so no task may change it.
    Protected,
}

#[derive(Debug, Default)]
pub(super) struct NamedFiles {
    list: Vec<NamedFile>,
    by_identity: HashMap<Identity, usize>,
    places: Places,
    /// Those that have names besides the one in `places`.
    elusive: Vec<usize>,
}

#[derive(Debug)]
pub(super) struct NamedFile {
    /// Each with what messages call it, such as "stdout".
    pub uses: BTreeSet<(Use, &'static str)>,
    is_regular: bool,
}

/// A mount, a system folder or a program, as far as it matters to a file that lies in it.
pub(super) struct View<'a> {
    pub label: &'a Label,
    /// Whether tasks can change files through it.
    pub writable: bool,
    /// The label at which its tasks start.
    pub viewer: &'a Label,
}

impl Sources {
    /// Notes a descriptor that the run uses. Pipes and sockets have no name, and do not matter.
    pub fn add_descriptor(&mut self, fd: BorrowedFd<'_>, what: &'static str, how: Use) {
        let Ok(stat) = fs::fstat(fd) else { return };
        let matters = match kind(&stat) {
            FileType::RegularFile | FileType::Fifo => stat.st_nlink > 0,
            // The times of a terminal tell when it was used.
            FileType::CharacterDevice => !self.is_empty() && rustix::termios::isatty(fd),
            _ => false,
        };
        if matters {
            self.add_named(&stat, || path_of(fd).ok(), (how, what));
        }
    }

    /// Makes a file or a folder read-only in every writable mount that holds it.
    pub fn protect(&mut self, path: &Path, what: &'static str) -> Result<(), WorldError> {
        let route = self.trusted_route(path)?;
        self.protect_route(route, what);
        Ok(())
    }

    /// The same, whoever made the symlinks on the way. Tasks cannot change those either.
    pub fn protect_route(&mut self, route: Route, what: &'static str) {
        route.places().for_each(|place| self.pin(place));
        if let Ok(&stat) = route.stat() {
            self.add_named(&stat, || Some(route.real), (Use::Protected, what));
        }
    }
    fn add_named(
        &mut self,
        stat: &Stat,
        path: impl FnOnce() -> Option<PathBuf>,
        how: (Use, &'static str),
    ) {
        let mut named = std::mem::take(&mut self.named);
        let number = *named.by_identity.entry(identity(stat)).or_insert(named.list.len());
        if number == named.list.len() {
            let is_regular = kind(stat) == FileType::RegularFile;
            named.list.push(NamedFile { uses: BTreeSet::new(), is_regular });
            let path = path().filter(|path| path.is_absolute());
            let is_there = |path: &PathBuf| match fs::lstat(path) {
                Ok(found) => identity(&found) == identity(stat),
                Err(error) => error == Errno::ACCESS,
            };
            let (has_name, path) = (path.is_some(), path.filter(is_there));
            if has_several_names(stat) || (has_name && path.is_none() && is_regular) {
                named.elusive.push(number);
            }
            if let Some(path) = &path {
                named.places.insert(self.host_mounts(), path, number);
                self.pin_stream(path);
            }
        }
        named.list[number].uses.insert(how);
        self.named = named;
    }

    /// Creates or empties a file of the operator's, such as a report.
    pub fn create(&self, path: &Path) -> Result<File, WorldError> {
        let failed = |error: io::Error| WorldError::Create { path: path.into(), error };
        let route = self.trusted_route(path)?;
        let flags = OFlags::WRONLY | OFlags::CLOEXEC | OFlags::NOCTTY;
        let opened = match (&route.end, &route.folder, route.real.file_name()) {
            (Ok((held, stat)), ..) => {
                if self.with_identity(identity(stat)).is_some() && kind(stat) != FileType::Directory
                {
                    return Err(failed(io::Error::other("it is the source of a mount")));
                }
                if has_several_names(stat) && self.writer(&route.real).is_some() {
                    return Err(failed(io::Error::other(
                        "it is a hard link in a writable mount, which a task may have made to \
                         another file; remove it first",
                    )));
                }
                let again = format!("/proc/self/fd/{}", Proc::name(held).as_str());
                fs::openat(CWD, again, flags | OFlags::TRUNC, Mode::empty())
            }
            (_, Some(folder), Some(name)) => {
                fs::openat(folder, name, flags | OFlags::CREATE | OFlags::EXCL, Mode::from(0o666))
            }
            (&Err(error), ..) => Err(error),
        };
        opened.map(File::from).map_err(|error| failed(error.into()))
    }

    /// The files that are known to lie at or below `root`, with each way there.
    pub(super) fn named_within(&self, root: &HostFile, real: &Path) -> Vec<(PathBuf, &NamedFile)> {
        let NamedFiles { list, by_identity, places, .. } = &self.named;
        if list.is_empty() {
            return Vec::new();
        }
        let found = match by_identity.get(&root.identity()) {
            Some(&number) => vec![(PathBuf::new(), number)],
            None => places.within(self.host_mounts(), real),
        };
        found.into_iter().map(|(way, number)| (way, &list[number])).collect()
    }

    /// A file with other names than its known one, which must not lie unnoticed in this view.
    pub(super) fn elusive(&self, view: &View<'_>) -> Option<&NamedFile> {
        let mut files = self.named.elusive.iter().map(|&number| &self.named.list[number]);
        files.find(|file| file.matters_to(view))
    }

    /// Searches `root` for all names of the files that `elusive` is one of.
    pub(super) fn search_named(
        &self,
        (root, real): (&HostFile, &Path),
        elusive: &NamedFile,
        proc: &Proc,
    ) -> Result<Vec<(PathBuf, &NamedFile)>, WorldError> {
        let (mut search, mut found) = (Search::new(proc), Vec::new());
        search.run(root, &mut |way, stat| {
            let number = self.named.by_identity.get(&identity(stat));
            found.extend(number.map(|&number| (way.to_owned(), &self.named.list[number])));
            true
        });
        match search.blind_spot {
            Some(way) => Err(WorldError::Unsearchable(elusive.name(), joined(real, &way))),
            None => Ok(found),
        }
    }
}

impl NamedFile {
    pub fn name(&self) -> &'static str {
        self.uses.first().map_or("a file", |(_, what)| what)
    }

    pub fn has_use(&self, test: impl Fn(&Use) -> bool) -> bool {
        self.uses.iter().any(|(how, _)| test(how))
    }

    fn matters_to(&self, view: &View<'_>) -> bool {
        let is_guarded = |how: &Use| match how {
            Use::Record(_) => true,
            Use::Protected => view.writable,
            Use::Input(_) | Use::Output(_) => false,
        };
        self.has_use(is_guarded) || self.clash(view).is_some()
    }

    /// A use of this file that would let data flow against the labels, if it lay in `view`.
    pub fn clash(&self, view: &View<'_>) -> Option<&(Use, &'static str)> {
        let keeps_secret = |from: &Label, to: &Label| to.secrecy().implies(from.secrecy());
        // Whoever looks through the view is at its first label at least.
        let seen = || view.label.join(view.viewer).unwrap_or_else(|_| view.label.clone());
        let takes_writes = |own: &Label| !view.writable || view.label.flows_to(own);
        self.uses.iter().find(|(how, _)| match how {
            Use::Input(own) => {
                !(keeps_secret(own, &seen()) && keeps_secret(view.label, own) && takes_writes(own))
            }
            // What is written to a regular file stays, for a run that starts lower to read.
            Use::Output(own) => {
                let is_kept = !self.is_regular || keeps_secret(own, view.label);
                !(is_kept && own.flows_to(&seen()) && takes_writes(own))
            }
            Use::Record(own) => self.is_regular && !keeps_secret(own, view.label),
            Use::Protected => false,
        })
    }
}
