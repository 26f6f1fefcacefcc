//! From a path to what it names.
//!
//! Symlinks and `..` are resolved here, in the task's own name space. So a symlink in a mount can
//! lead only to what the task could have named itself, under that file's own label.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;

use rustix::fs::FileType;
use rustix::io::Errno;
use seif_abi::file::{READ_LINK, REDIRECTED, ROOT};
use seif_abi::host::GuestMemory;

use super::{Caller, Place, put, question};
use crate::description::Object;
use crate::failure::{Failure, Result, at_most, fail, require};
use crate::host::HostFile;
use crate::layout::Filter;
use crate::layout::tree::{self, Backing, NodeId, matches};
use crate::tmp::Content;
use crate::world::Common;
use crate::{FIRST_ON_PATH, MAX_DEPTH, MAX_NAME};

const MAX_SYMLINKS: usize = 40;
/// The most names that one walk takes up, counting those that symlinks and `..` bring.
const MAX_NAMES: usize = 1 << 16;

/// A walk in progress.
pub(super) struct Walk {
    pub at: Object,
    /// The names still to go, the next one last.
    pending: Vec<Vec<u8>>,
    /// How many of them, at the end, are left for the caller.
    keep: usize,
    symlinks: usize,
    names: usize,
    which: u64,
    /// Its end is going to be opened for reading.
    reads_end: bool,
    /// The path of the last name ended in a slash.
    pub slash: bool,
}

impl Walk {
    /// Goes on along `path`, and then along what was pending.
    fn push(&mut self, path: &[u8]) -> Result<()> {
        if path.starts_with(b"/") {
            self.at = Object::Node(tree::ROOT);
        }
        self.slash |= self.pending.is_empty() && path.ends_with(b"/");
        let before = self.pending.len();
        let names = path.rsplit(|&byte| byte == b'/').filter(|name| !name.is_empty());
        self.pending.extend(names.map(<[u8]>::to_vec));
        self.names += self.pending.len() - before;
        require(self.names <= MAX_NAMES, Errno::LOOP)
    }

    /// Follows a symlink that lies in `folders` below where the walk is. None of those is a
    /// symlink, so a leading `..` just undoes one.
    pub fn follow(&mut self, mut folders: Vec<Vec<u8>>, target: &[u8]) -> Result<()> {
        self.symlinks += 1;
        require(self.symlinks <= MAX_SYMLINKS, Errno::LOOP)?;
        self.push(target)?;
        if !target.starts_with(b"/") {
            while !folders.is_empty() && self.take_dot_dot() {
                folders.pop();
            }
            self.names += folders.len();
            self.pending.extend(folders.into_iter().rev());
        }
        Ok(())
    }

    fn take_dot_dot(&mut self) -> bool {
        self.pending.len() > self.keep && self.pending.pop_if(|name| name == b"..").is_some()
    }

    /// The names up to the next `.` or `..`.
    fn run(&self) -> Vec<&[u8]> {
        let rest = self.pending[self.keep..].iter().rev().map(Vec::as_slice);
        rest.take_while(|name| !is_dots(name) && name.len() <= MAX_NAME).collect()
    }
}

pub(super) fn is_dots(name: &[u8]) -> bool {
    name == b"." || name == b".."
}

impl Caller<'_> {
    pub(super) fn begin(&mut self, place: &Place) -> Result<Walk> {
        self.path.clone_from(&place.path);
        let at = if place.start == ROOT || place.path.starts_with(b"/") {
            Object::Node(tree::ROOT)
        } else {
            self.description(place.start)?.object.clone()
        };
        let (pending, which) = (Vec::new(), place.which);
        let (keep, symlinks, names, reads_end, slash) = Default::default();
        let mut walk = Walk { at, pending, keep, symlinks, names, which, reads_end, slash };
        walk.push(&place.path)?;
        Ok(walk)
    }

    /// What a place names. A mount point is found without looking inside it.
    pub(super) fn find(&mut self, place: &Place, follow: bool) -> Result<Object> {
        self.find_for(place, follow, false)
    }

    /// The same. With `reads_end`, a file in a system folder may be open for reading already.
    pub(super) fn find_for(
        &mut self,
        place: &Place,
        follow: bool,
        reads_end: bool,
    ) -> Result<Object> {
        let mut walk = Walk { reads_end, ..self.begin(place)? };
        self.advance(&mut walk, 0, follow).inspect_err(|failure| {
            if *failure == Errno::NOENT.into() && !self.means_to_write {
                self.note_miss(&walk);
            }
        })?;
        require(!walk.slash || self.kind(&walk.at)? == FileType::Directory, Errno::NOTDIR)?;
        Ok(walk.at)
    }

    /// Keeps the path of a failed walk for the user, if the host might have had something there.
    fn note_miss(&self, walk: &Walk) {
        let Common { tree, volumes, hidden, searched, proc, .. } = self.world;
        if let Some(searched) =
            searched.as_ref().filter(|_| self.path.starts_with(FIRST_ON_PATH.as_bytes()))
        {
            return searched.note(self.guard.who, || Some(self.path.clone()));
        }
        let is_packaged = |volume: usize| matches!(volumes[volume].filter, Filter::Packaged(_));
        let folder = || match &walk.at {
            &Object::Node(id) => match tree[id].backing {
                Backing::Host { volume, only: None, .. } if !is_packaged(volume) => None,
                _ => Some(tree[id].path.clone()),
            },
            Object::Host(folder) if is_packaged(folder.volume) => proc.path(folder).ok(),
            _ => None,
        };
        let Some(hidden) = hidden else { return };
        hidden.note(self.guard.who, || {
            let mut path = folder()?;
            path.extend(
                walk.pending.iter().rev().take(MAX_DEPTH).map(|name| OsStr::from_bytes(name)),
            );
            Some(path.into_os_string().into_vec())
        });
    }

    /// Walks to the folder that holds the last name, and takes that name. The root's is `.`.
    pub(super) fn last_name(&mut self, walk: &mut Walk) -> Result<Vec<u8>> {
        self.advance(walk, 1, true)?;
        require(self.kind(&walk.at)? == FileType::Directory, Errno::NOTDIR)?;
        let name = walk.pending.last().cloned().unwrap_or_else(|| b".".to_vec());
        require(name.len() <= MAX_NAME, Errno::NAMETOOLONG)?;
        if let Object::Node(id) = walk.at
            && let Some(child) = self.world.tree.child(id, &name)
        {
            self.check_ours(child, &[], walk.which)?;
        }
        walk.pending.clear();
        Ok(name)
    }

    /// What `name` is in the folder that the walk has reached, without following a symlink.
    pub(super) fn entry(&mut self, walk: &Walk, name: &[u8]) -> Result<Object> {
        let mut step =
            Walk { at: walk.at.clone(), pending: vec![name.to_vec()], slash: false, ..*walk };
        self.advance(&mut step, 0, false).map(|()| step.at)
    }

    /// Walks until only `keep` names are pending.
    fn advance(&mut self, walk: &mut Walk, keep: usize, follow: bool) -> Result<()> {
        walk.keep = keep;
        let mut one_by_one = false;
        loop {
            self.guard.checkpoint()?;
            if let Object::Node(id) = walk.at {
                self.check_ours(id, &walk.pending, walk.which)?;
            }
            let Some(name) = walk.pending.get(keep..).and_then(<[_]>::last) else { return Ok(()) };
            require(self.kind(&walk.at)? == FileType::Directory, Errno::NOTDIR)?;
            require(name.len() <= MAX_NAME, Errno::NAMETOOLONG)?;
            if is_dots(name) {
                if walk.pending.pop().is_some_and(|name| name == b"..") {
                    self.ascend(walk)?;
                }
                continue;
            }
            let (next, count) = self.descend(walk, &mut one_by_one)?;
            let passed = walk.pending.split_off(walk.pending.len() - count);
            let must_follow = follow || walk.slash || !walk.pending.is_empty();
            if must_follow && self.kind(&next)? == FileType::Symlink {
                let folders = passed.into_iter().skip(1).rev().collect();
                walk.follow(folders, &self.link_target(&next)?)?;
                one_by_one = false;
            } else {
                walk.at = next;
            }
        }
    }

    /// Hands a walk in `/proc` or `/dev` over to the runtime, unless it goes on to `/dev/shm`.
    fn check_ours(&mut self, id: NodeId, pending: &[Vec<u8>], which: u64) -> Result<()> {
        let node = &self.world.tree[id];
        let next = pending.iter().rfind(|name| *name != b".");
        if !matches!(node.backing, Backing::Runtime)
            || next.is_some_and(|name| node.children.contains_key(name))
        {
            return Ok(());
        }
        let rest = pending.iter().rev().map(Vec::as_slice);
        let names: Vec<_> = [node.path.as_os_str().as_bytes()].into_iter().chain(rest).collect();
        self.own.redirected = names.join(&b'/');
        Err(Failure::Redirect(which))
    }

    /// Goes down by the walk's next name, or by all up to a `.` or `..`. Returns how many it took.
    fn descend(&mut self, walk: &Walk, one_by_one: &mut bool) -> Result<(Object, usize)> {
        let (from, names) = (&walk.at, &walk.run()[..]);
        let name = names[0];
        let (mut folder, is_node) = (None, matches!(from, Object::Node(_)));
        if let &Object::Node(id) = from {
            if let Some(child) = self.world.tree.child(id, name) {
                return Ok((Object::Node(child), 1));
            }
            if let Backing::Host { only, others, .. } = self.world.tree[id].backing
                && !matches(only, name)
            {
                let others = &self.world.volumes[others.ok_or(Errno::NOENT)?];
                folder = Some(Object::Host(others.root.clone()));
            }
        }
        match folder.map_or_else(|| self.behind(from), Ok)? {
            Object::Host(folder) => {
                let (volume, permit) = self.look_in(folder.volume)?;
                require(!volume.hides(&folder, name, &self.world.proc), Errno::NOENT)?;
                let count = if *one_by_one { 1 } else { volume.filter.stride(names, is_node) };
                volume.check_way(&folder, &names[..count - 1])?;
                if walk.reads_end
                    && count == walk.pending.len()
                    && let Some(file) = volume.open(&permit, &folder, names, &self.world.proc)?
                {
                    return Ok((Object::Host(file.into()), count));
                }
                if count > 1 {
                    match volume.descendant(&permit, &folder, &names[..count])? {
                        Some(file) => return Ok((Object::Host(file.into()), count)),
                        None => *one_by_one = true,
                    }
                }
                let file = volume.child(&permit, &folder, name)?;
                require(!(is_node && volume.filter.is_covered(&file)), Errno::ACCESS)?;
                Ok((Object::Host(file.into()), 1))
            }
            Object::Tmp(folder) => {
                Ok((Object::Tmp(self.in_tmp(|tmp, _| tmp.find((folder, name)))?), 1))
            }
            _ => fail(Errno::NOENT),
        }
    }

    fn ascend(&mut self, walk: &mut Walk) -> Result<()> {
        match walk.at {
            Object::Node(id) => walk.at = Object::Node(self.world.tree[id].parent),
            Object::Tmp(folder) => {
                let parent = self.in_tmp(|tmp, _| tmp.parent(folder))?;
                walk.at = self.node_of(parent).map_or(Object::Tmp(parent), Object::Node);
            }
            _ => {
                let mut path = self.path_of(&walk.at)?;
                loop {
                    path.truncate(path.iter().rposition(|&byte| byte == b'/').unwrap_or(0));
                    if path.is_empty() || !walk.take_dot_dot() {
                        break;
                    }
                }
                path.push(b'/');
                walk.push(&path)?;
            }
        }
        Ok(())
    }

    /// The node whose folder in `/tmp` this is.
    fn node_of(&self, number: u64) -> Option<NodeId> {
        usize::try_from(number).ok().filter(|&id| id < self.world.tree.end())
    }

    /// The file that holds an object's contents and attributes, once the task may read it. A node
    /// with nothing behind it stands for itself.
    pub(super) fn behind(&mut self, object: &Object) -> Result<Object> {
        let world = self.world;
        let (volume, below) = match object {
            &Object::Node(id) => match &world.tree[id].backing {
                Backing::Host { volume, below, .. } => (*volume, below),
                Backing::Tmp => return Ok(Object::Tmp(id as u64)),
                _ => return Ok(object.clone()),
            },
            Object::Host(file) => return self.look_in(file.volume).map(|_| object.clone()),
            _ => return Ok(object.clone()),
        };
        let (volume, permit) = self.look_in(volume)?;
        let mut file = volume.root.clone();
        for name in below {
            if volume.check_way(&file, &[]).is_err() {
                return Ok(object.clone());
            }
            match volume.child(&permit, &file, name) {
                Ok(next) if next.kind() == FileType::Directory => file = Arc::new(next),
                Ok(_) | Err(Errno::NOENT) => return Ok(object.clone()),
                Err(error) => return fail(error),
            }
        }
        Ok(Object::Host(file))
    }

    /// An object's type, which the task learned when it found it.
    pub(super) fn kind(&mut self, object: &Object) -> Result<FileType> {
        Ok(match object {
            &Object::Node(id) => match &self.world.tree[id].backing {
                Backing::File(_) => FileType::RegularFile,
                Backing::Symlink(_) => FileType::Symlink,
                Backing::Host { volume, .. } => self.world.volumes[*volume].root.kind(),
                Backing::Folder | Backing::Tmp | Backing::Runtime => FileType::Directory,
            },
            Object::Host(file) => file.kind(),
            &Object::Tmp(number) => self.in_tmp(|tmp, _| Ok(tmp.get(number)?.kind()))?,
            stream => self.stream_kind(stream),
        })
    }

    pub(super) fn link_target(&mut self, object: &Object) -> Result<Vec<u8>> {
        require(self.kind(object)? == FileType::Symlink, Errno::INVAL)?;
        match self.behind(object)? {
            Object::Host(file) => Ok(file.link_target()?),
            Object::Tmp(number) => self.in_tmp(|tmp, _| match &tmp.get(number)?.content {
                Content::Symlink(target) => Ok(target.clone()),
                _ => fail(Errno::INVAL),
            }),
            Object::Node(id) => match &self.world.tree[id].backing {
                Backing::Symlink(target) => Ok(target.clone()),
                _ => fail(Errno::INVAL),
            },
            _ => fail(Errno::INVAL),
        }
    }

    fn path_of(&mut self, object: &Object) -> Result<Vec<u8>> {
        let tree = &self.world.tree;
        let of_node = |id: NodeId| tree[id].path.as_os_str().as_bytes();
        match object {
            &Object::Node(id) => Ok(of_node(id).to_vec()),
            &Object::Tmp(number) => {
                let (top, rest) = self.in_tmp(|tmp, _| tmp.path(number))?;
                Ok([of_node(self.node_of(top).ok_or(Errno::NOENT)?), &rest].concat())
            }
            Object::Host(file) => self.host_path(file),
            _ => fail(Errno::NOENT),
        }
    }

    /// A file that has been moved out of its mount has no path.
    fn host_path(&mut self, file: &HostFile) -> Result<Vec<u8>> {
        let (volume, _) = self.look_in(file.volume)?;
        let mut path = volume.target.clone();
        if file.identity() != volume.root.identity() {
            let (root, real) = (self.world.proc.path(&volume.root)?, self.world.proc.path(file)?);
            path.extend(real.strip_prefix(root).map_err(|_| Errno::NOENT)?);
        }
        Ok(path.as_os_str().as_bytes().to_vec())
    }

    pub(super) fn path(
        &mut self,
        handle: u64,
        (address, len): (u64, u64),
        memory: &mut dyn GuestMemory,
    ) -> Result<u64> {
        let path = match handle {
            ROOT => b"/".to_vec(),
            REDIRECTED => self.own.redirected.clone(),
            _ => self.path_of(&self.description(handle)?.object.clone())?,
        };
        require(!path.is_empty(), Errno::NOENT)?;
        require(path.len() as u64 <= len, Errno::RANGE)?;
        put(memory, address, path.as_slice())
    }

    pub(super) fn read_link(
        &mut self,
        place: &Place,
        (address, len): (u64, u64),
        memory: &mut dyn GuestMemory,
    ) -> Result<u64> {
        require(len > 0, Errno::INVAL)?;
        let target = self.find(place, false).and_then(|link| self.link_target(&link));
        self.keep_answer(question(READ_LINK, false), place, target.as_deref());
        let target = target?;
        put(memory, address, &target[..at_most(len, target.len())])
    }
}
