//! Follows a path that the operator gave, one name at a time, and notes each symlink on the way.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use rustix::fs::{self, CWD, FileType, Mode, OFlags, PROC_SUPER_MAGIC, Stat};
use rustix::io::Errno;
use rustix::path::{Arg, DecInt};
use seif_abi::file::MAX_PATH;

use super::pins::is_stamped;
use crate::MAX_DEPTH;
use crate::host::Identity;

const MAX_SYMLINKS: usize = 40;
pub(super) const HOLD: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// How a path leads to a file on the host.
#[derive(Debug)]
pub struct Route {
    /// Where it ends, as an absolute path with no symlink. If the path leads nowhere, this ends in
    /// the names that were not found.
    pub real: PathBuf,
    /// The symlinks that were followed, in order.
    pub links: Vec<Link>,
    /// The folders that it leaves by `..`.
    pub(super) left: Vec<PathBuf>,
    /// An `O_PATH` descriptor of the file at the end.
    pub(super) end: Result<(OwnedFd, Stat), Errno>,
    /// The folder at the end, if all that is missing is the last name.
    pub(super) folder: Option<OwnedFd>,
}

/// A symlink on a [`Route`].
#[derive(Debug)]
pub struct Link {
    /// Its own real path.
    pub at: PathBuf,
    /// What it holds.
    pub target: PathBuf,
    /// The whole path that the route goes on with.
    pub onward: PathBuf,
    /// Whether a task may have made it or moved it there.
    pub is_planted: bool,
}

impl Route {
    /// `is_planted` judges a symlink by its real path, unless a task has left its mark on it.
    pub(super) fn new(path: &Path, is_planted: impl Fn(&Path) -> bool) -> Self {
        let mut route = Self {
            real: "/".into(),
            links: Vec::new(),
            left: Vec::new(),
            end: Err(Errno::NOENT),
            folder: None,
        };
        let mut pending = Vec::new();
        push(&mut pending, path);
        route.end = route.walk(path, &mut pending, is_planted);
        route.real.extend(pending.iter().rev());
        route
    }

    /// The first symlink on it that a task may have made.
    pub fn planted(&self) -> Option<&Link> {
        self.links.iter().find(|link| link.is_planted)
    }

    /// The real paths that it depends on: its links, the folders that it leaves, and its end.
    pub fn places(&self) -> impl Iterator<Item = &PathBuf> {
        self.links.iter().map(|link| &link.at).chain(&self.left).chain([&self.real])
    }

    /// The attributes of the file at its end.
    pub fn stat(&self) -> Result<&Stat, Errno> {
        self.end.as_ref().map(|(_, stat)| stat).map_err(|&error| error)
    }

    /// `pending` has the names still to go, the next one last.
    fn walk(
        &mut self,
        path: &Path,
        pending: &mut Vec<OsString>,
        is_planted: impl Fn(&Path) -> bool,
    ) -> Result<(OwnedFd, Stat), Errno> {
        match path.as_os_str().len() {
            0 => return Err(Errno::NOENT),
            1..=MAX_PATH => {}
            _ => return Err(Errno::NAMETOOLONG),
        }
        if path.is_relative() {
            self.real = OsString::from_vec(rustix::process::getcwd(Vec::new())?.into()).into();
        }
        let mut at = hold(CWD, if path.is_relative() { "." } else { "/" }, HOLD)?;
        while let Some(name) = pending.pop() {
            if name == ".." {
                self.left.push(self.real.clone());
                self.real.pop();
            } else if name != "." {
                self.real.push(&name);
            }
            let next = match hold(&at.0, &name, HOLD) {
                Err(Errno::NOENT) if pending.is_empty() => {
                    self.folder = Some(at.0);
                    return Err(Errno::NOENT);
                }
                next => next?,
            };
            if self.real.as_os_str().len() > MAX_PATH || is_too_deep(&self.real) {
                return Err(Errno::NAMETOOLONG);
            }
            if kind(&next.1) != FileType::Symlink {
                at = next;
                continue;
            }
            if self.links.len() == MAX_SYMLINKS {
                return Err(Errno::LOOP);
            }
            let target = read_link(&next.0, "")?;
            let link = self.real.clone();
            self.real.pop();
            let mut onward = self.real.join(&target);
            onward.extend(pending.iter().rev());
            if fs::fstatfs(&next.0)?.f_type == PROC_SUPER_MAGIC {
                // The text of a link such as `/proc/self/fd/1` need not name what it leads to.
                at = hold(&at.0, &name, HOLD - OFlags::NOFOLLOW)?;
                self.real = path_of(&at.0)?;
            } else {
                if target.is_absolute() {
                    (at, self.real) = (hold(CWD, "/", HOLD)?, "/".into());
                }
                push(pending, &target);
            }
            self.links.push(Link {
                is_planted: is_stamped(&next.1) || is_planted(&link),
                at: link,
                target,
                onward,
            });
        }
        Ok(at)
    }
}

pub(crate) fn is_too_deep(path: &Path) -> bool {
    path.as_os_str().len() > 2 * MAX_DEPTH && path.iter().count() > MAX_DEPTH + 1
}

/// A slash at the end becomes a `.`, which only a folder has.
fn push(pending: &mut Vec<OsString>, path: &Path) {
    let bytes = path.as_os_str().as_bytes();
    pending.extend(bytes.ends_with(b"/").then(|| ".".into()));
    let names = bytes.rsplit(|&byte| byte == b'/').filter(|name| !name.is_empty());
    pending.extend(names.map(|name| OsStr::from_bytes(name).into()));
}

fn hold(folder: impl AsFd, name: impl Arg, flags: OFlags) -> Result<(OwnedFd, Stat), Errno> {
    let fd = fs::openat(folder, name, flags, Mode::empty())?;
    fs::fstat(&fd).map(|stat| (fd, stat))
}

fn read_link(folder: impl AsFd, name: impl Arg) -> Result<PathBuf, Errno> {
    Ok(OsString::from_vec(fs::readlinkat(folder, name, Vec::new())?.into()).into())
}

/// What the kernel calls an open file. For a pipe or a removed file that is no path to it.
pub(super) fn path_of(fd: impl AsFd) -> Result<PathBuf, Errno> {
    read_link(CWD, format!("/proc/self/fd/{}", DecInt::from_fd(fd).as_str()))
}

pub(super) fn kind(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

pub(super) fn identity(stat: &Stat) -> Identity {
    (stat.st_dev, stat.st_ino)
}
