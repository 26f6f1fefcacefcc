//! Shows the programs that the operator named, and nothing else of their folders.
//!
//! A script's `#!` line is not the operator's. What it leads to is shown only if that is a program,
//! and the one that the task will run.

use std::ffi::OsStr;
use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{AtFlags, FileType, OFlags, Stat, lstat, readlinkat, statat};
use rustix::io::Errno;
use seif_label::Label;

use super::tree::{Backing, matches};
use super::{Layout, source_error};
use crate::WorldError;
use crate::host::HostFile;

/// How many scripts may lead to a binary, as on Linux.
const MAX_INTERPRETERS: usize = 5;
const MAX_SYMLINKS: usize = 40;

impl Layout<'_> {
    pub(super) fn add_program(&mut self, program: &Path) -> Result<(), WorldError> {
        let mut next = Some(program.to_owned());
        for depth in 0..MAX_INTERPRETERS {
            let Some(path) = next.filter(|path| path.is_absolute()) else { break };
            next = self.show(&path, depth > 0)?.and_then(|file| self.interpreter(&file));
        }
        Ok(())
    }

    /// Makes `path` lead to the same file as on the host, unless a mount has its own there.
    /// Returns the file if it does.
    fn show(&mut self, path: &Path, is_interpreter: bool) -> Result<Option<HostFile>, WorldError> {
        let file = match HostFile::source(path, self.volumes.len()) {
            Ok(file) => file,
            Err(error @ (Errno::MFILE | Errno::NFILE)) => return Err(source_error(path, error)),
            Err(_) => return Ok(None),
        };
        if file.is_ordinary() != Ok(true) || (is_interpreter && !self.is_program(&file)) {
            return Ok(None);
        }
        if let Some(found) = self.mounted(path) {
            return Ok(is_hosts(path, &found).then_some(file));
        }
        let Some(real) = self.show_way(path, &mut 0) else { return Ok(None) };
        if !self.is_vacant(&real) {
            return Ok(self.mounted(&real).is_none_or(|it| is_hosts(&real, &it)).then_some(file));
        }
        if file.kind() == FileType::Directory {
            self.show_folder(&real);
            return Ok(None);
        }
        let root = HostFile::source(&real, file.volume).map_err(|e| source_error(path, e))?;
        let source = self.source_at(&real, &root);
        let around = || self.sources.iter().filter(|other| other.overlaps(&source));
        let label = around().next().map_or_else(Label::bottom, |other| other.label.clone());
        let stable = !around().any(|other| other.writable);
        self.tree.put(&real, Backing::volume(root.volume));
        self.add_volume(root, &real, label).stable = stable;
        Ok(Some(file))
    }

    /// Copies the symlinks on the host's way to `path`, and returns where that ends. It gives
    /// up where a task would go another way, as in `/proc`.
    fn show_way(&mut self, path: &Path, symlinks: &mut usize) -> Option<PathBuf> {
        let mut at = PathBuf::new();
        for part in path.components() {
            if part == Component::ParentDir {
                self.show_folder(&at);
                at.pop();
                continue;
            }
            at.push(part);
            let target = fs::read_link(&at).ok();
            let bytes = target.as_ref().map(|target| target.as_os_str().as_bytes());
            if let Some(bytes) = bytes.filter(|_| self.is_vacant(&at)) {
                self.tree.put(&at, Backing::Symlink(bytes.to_vec()));
            }
            if !self.has_same_link(&at, bytes) {
                return None;
            }
            let Some(target) = target else { continue };
            *symlinks += 1;
            if *symlinks > MAX_SYMLINKS {
                return None;
            }
            at = self.show_way(&at.parent()?.join(&target), symlinks)?;
        }
        Some(at)
    }

    /// Whether tasks find a symlink to `target` at `path`, or with `None`, no symlink.
    fn has_same_link(&self, path: &Path, target: Option<&[u8]>) -> bool {
        let (at, rest) = self.tree.nearest(path);
        match (&self.tree[at].backing, self.in_mount(path)) {
            (Backing::Symlink(own), _) => rest.is_empty() && target == Some(own),
            (_, Some((root, rest))) => {
                readlinkat(root, rest, Vec::new()).ok().as_ref().map(|own| own.as_bytes()) == target
            }
            (Backing::Host { .. }, None) => true,
            _ => target.is_none(),
        }
    }

    fn show_folder(&mut self, path: &Path) {
        if self.is_vacant(path) {
            self.tree.put(path, Backing::Folder);
        }
    }

    /// Whether tasks would find nothing at `path`, and something can be put there.
    fn is_vacant(&self, path: &Path) -> bool {
        let (at, rest) = self.tree.nearest(path);
        let Some(first) = rest.first() else { return false };
        match &self.tree[at].backing {
            Backing::Host { volume, only, .. } if self.volumes[*volume].system => {
                !matches(*only, first)
            }
            _ => self.obstacle(path).is_none() && self.mounted(path).is_none(),
        }
    }

    /// The source of the operator's mount that `path` lies in, and the path from there.
    fn in_mount(&self, path: &Path) -> Option<(&OwnedFd, Vec<u8>)> {
        let (at, rest) = self.tree.nearest(path);
        let Backing::Host { volume, below, .. } = &self.tree[at].backing else { return None };
        let volume = Some(&self.volumes[*volume]).filter(|volume| !volume.system)?;
        let names: Vec<_> = below.iter().map(Vec::as_slice).chain(rest).collect();
        Some((&volume.root.fd, names.join(&b'/')))
    }

    /// What one of the operator's mounts has at `path`.
    fn mounted(&self, path: &Path) -> Option<Stat> {
        let (root, rest) = self.in_mount(path)?;
        statat(root, rest, AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH).ok()
    }

    fn first_bytes(&self, file: &HostFile) -> Option<Vec<u8>> {
        let mut start = [0; 256];
        let len = self.proc.open_held(file, OFlags::RDONLY).ok()?.read_at(0, &mut start).ok()?;
        Some(start[..len].to_vec())
    }

    fn is_program(&self, file: &HostFile) -> bool {
        let has_magic = |start: Vec<u8>| start.starts_with(b"\x7fELF") || start.starts_with(b"#!");
        file.stat.st_mode & 0o111 != 0 && self.first_bytes(file).is_some_and(has_magic)
    }

    /// The path after a script's `#!`.
    fn interpreter(&self, file: &HostFile) -> Option<PathBuf> {
        let start = self.first_bytes(file)?;
        let line = start.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
        let word = line.split(|byte| b" \t\0".contains(byte)).find(|word| !word.is_empty())?;
        Some(OsStr::from_bytes(word).into())
    }
}

/// Whether `found` is what the host has at `path`.
fn is_hosts(path: &Path, found: &Stat) -> bool {
    lstat(path).is_ok_and(|own| (own.st_dev, own.st_ino) == (found.st_dev, found.st_ino))
}
