//! Shows the programs that the operator named, and nothing else of their folders.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use rustix::fs::{FileType, OFlags};
use rustix::io::Errno;
use seif_label::Label;

use super::tree::{Backing, matches};
use super::{Layout, source_error};
use crate::WorldError;
use crate::host::HostFile;

/// How many scripts may lead to a binary, as on Linux.
const MAX_INTERPRETERS: usize = 5;
const MAX_SYMLINKS: usize = 40;

impl Layout {
    pub(super) fn add_program(&mut self, program: &Path) -> Result<(), WorldError> {
        let mut next = Some(program.to_owned());
        for _ in 0..MAX_INTERPRETERS {
            let Some(path) = next.filter(|path| path.is_absolute()) else { break };
            next = self.show(&path)?.and_then(|file| self.interpreter(&file));
        }
        Ok(())
    }

    /// Makes `path` lead to the same file as on the host, unless a mount has its own there.
    fn show(&mut self, path: &Path) -> Result<Option<HostFile>, WorldError> {
        let file = match HostFile::source(path, self.volumes.len()) {
            Ok(file) => file,
            Err(error @ (Errno::MFILE | Errno::NFILE)) => return Err(source_error(path, error)),
            Err(_) => return Ok(None),
        };
        if file.is_ordinary() != Ok(true) {
            return Ok(None);
        }
        if self.is_mounted(path) {
            return Ok(Some(file));
        }
        let Some(real) = self.show_way(path, &mut 0) else { return Ok(None) };
        if !self.is_vacant(&real) {
            return Ok(Some(file));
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

    /// Copies the symlinks on the host's way to `path`, and returns where that ends.
    fn show_way(&mut self, path: &Path, symlinks: &mut usize) -> Option<PathBuf> {
        let mut at = PathBuf::new();
        for part in path.components() {
            if part == Component::ParentDir {
                self.show_folder(&at);
                at.pop();
                continue;
            }
            at.push(part);
            let Ok(target) = fs::read_link(&at) else { continue };
            *symlinks += 1;
            if *symlinks > MAX_SYMLINKS {
                return None;
            }
            let next = at.parent()?.join(&target);
            if self.is_vacant(&at) {
                self.tree.put(&at, Backing::Symlink(target.into_os_string().into_vec()));
            }
            at = self.show_way(&next, symlinks)?;
        }
        Some(at)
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
            _ => self.obstacle(path).is_none() && !self.is_mounted(path),
        }
    }

    /// Whether one of the operator's mounts has something at `path`.
    fn is_mounted(&self, path: &Path) -> bool {
        let (at, rest) = self.tree.nearest(path);
        let Backing::Host { volume, below, .. } = &self.tree[at].backing else { return false };
        let volume = &self.volumes[*volume];
        let names: Vec<_> = below.iter().map(Vec::as_slice).chain(rest).collect();
        let flags = rustix::fs::AtFlags::SYMLINK_NOFOLLOW | rustix::fs::AtFlags::EMPTY_PATH;
        !volume.system && rustix::fs::statat(&volume.root.fd, names.join(&b'/'), flags).is_ok()
    }

    /// The path after a script's `#!`.
    fn interpreter(&self, file: &HostFile) -> Option<PathBuf> {
        let mut start = [0; 256];
        let len = self.proc.open_held(file, OFlags::RDONLY).ok()?.read_at(0, &mut start).ok()?;
        let line = start[..len].strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
        let word = line.split(|byte| b" \t\0".contains(byte)).find(|word| !word.is_empty())?;
        Some(OsStr::from_bytes(word).into())
    }
}
