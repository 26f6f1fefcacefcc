//! The folders of `/tmp`. A name here is never empty, `.` or `..`.

use std::collections::BTreeMap;

use rustix::fs::{FileType, RenameFlags, SealFlags};
use rustix::io::Errno;
use seif_abi::file::{MAX_PATH, Time};

use super::{Content, RECORD, SEARCH, Tmp, WRITE, now};
use crate::Guard;
use crate::failure::{Result, fail, require};

/// A folder and a name in it.
type Place<'a> = (u64, &'a [u8]);

impl Tmp {
    pub fn entries(&self, folder: u64) -> Result<&BTreeMap<Vec<u8>, u64>> {
        match &self.get(folder)?.content {
            Content::Folder(entries) => Ok(entries),
            _ => fail(Errno::NOTDIR),
        }
    }

    pub fn find(&self, (folder, name): Place<'_>) -> Result<u64> {
        self.entry((folder, name), SEARCH)?.ok_or(Errno::NOENT.into())
    }

    /// What is at a place, in a folder that still exists and gives these permissions.
    fn entry(&self, (folder, name): Place<'_>, permissions: u32) -> Result<Option<u64>> {
        let inode = self.get(folder).map_err(|_| Errno::NOENT)?;
        require(inode.links > 0, Errno::NOENT)?;
        inode.permits(permissions)?;
        Ok(self.entries(folder)?.get(name).copied())
    }

    pub fn parent(&self, folder: u64) -> Result<u64> {
        let inode = self.get(folder)?;
        require(inode.links > 0, Errno::NOENT)?;
        Ok(inode.parent)
    }

    /// The folder of the tree that a file is under, and the path from there.
    pub fn path(&self, mut number: u64) -> Result<(u64, Vec<u8>)> {
        let mut path = Vec::new();
        loop {
            let inode = self.get(number).map_err(|_| Errno::NOENT)?;
            if inode.parent == number {
                return Ok((number, path));
            }
            require(self.entry((inode.parent, &inode.name), 0)? == Some(number), Errno::NOENT)?;
            path = [b"/", inode.name.as_slice(), &path].concat();
            require(path.len() <= MAX_PATH, Errno::NAMETOOLONG)?;
            number = inode.parent;
        }
    }

    pub fn create(
        &mut self,
        place: Place<'_>,
        content: Content,
        permissions: u32,
        guard: &mut Guard<'_>,
    ) -> Result<u64> {
        self.check_vacant(place)?;
        let number = self.add(content, permissions, guard)?;
        self.get_mut(number)?.seals = SealFlags::SEAL;
        self.grow(RECORD, guard).inspect_err(|_| self.collect(number))?;
        self.attach(place, number, now(guard))?;
        Ok(number)
    }

    pub fn link(&mut self, number: u64, place: Place<'_>, guard: &mut Guard<'_>) -> Result<()> {
        self.check_vacant(place)?;
        let inode = self.get(number)?;
        require(inode.kind() != FileType::Directory, Errno::PERM)?;
        // One that has never had a name comes from `O_TMPFILE`.
        require(inode.links > 0 || inode.name.is_empty(), Errno::NOENT)?;
        self.grow(RECORD, guard)?;
        self.attach(place, number, now(guard))
    }

    fn check_vacant(&self, place: Place<'_>) -> Result<()> {
        require(self.entry(place, SEARCH)?.is_none(), Errno::EXIST)?;
        self.get(place.0)?.permits(WRITE)
    }

    pub fn remove(&mut self, place: Place<'_>, folder: bool, guard: &mut Guard<'_>) -> Result<()> {
        let number = self.find(place)?;
        self.get(place.0)?.permits(WRITE)?;
        self.check_removable(number, folder)?;
        self.unlink(place, number, now(guard))
    }

    fn check_removable(&self, number: u64, as_folder: bool) -> Result<()> {
        match (&self.get(number)?.content, as_folder) {
            (Content::Folder(entries), true) => require(entries.is_empty(), Errno::NOTEMPTY),
            (Content::Folder(_), false) => fail(Errno::ISDIR),
            (_, true) => fail(Errno::NOTDIR),
            (_, false) => Ok(()),
        }
    }

    pub fn rename(
        &mut self,
        from: Place<'_>,
        to: Place<'_>,
        flags: RenameFlags,
        guard: &mut Guard<'_>,
    ) -> Result<()> {
        let (moved, replaced) = (self.find(from)?, self.entry(to, SEARCH)?);
        let exchange = flags.contains(RenameFlags::EXCHANGE);
        require(replaced.is_none() || !flags.contains(RenameFlags::NOREPLACE), Errno::EXIST)?;
        require(replaced.is_some() || !exchange, Errno::NOENT)?;
        require(!self.contains(moved, to.0, guard)?, Errno::INVAL)?;
        if replaced.map_or(Ok(false), |replaced| self.contains(replaced, from.0, guard))? {
            return fail(if exchange { Errno::INVAL } else { Errno::NOTEMPTY });
        }
        if replaced == Some(moved) {
            return Ok(());
        }
        self.get(from.0)?.permits(WRITE)?;
        self.get(to.0)?.permits(WRITE)?;
        let now = now(guard);
        match replaced {
            Some(other) if exchange => {
                self.detach(to, other, now)?;
                self.detach(from, moved, now)?;
                self.attach(from, other, now)?;
            }
            Some(other) => {
                self.check_removable(other, self.get(moved)?.kind() == FileType::Directory)?;
                self.unlink(to, other, now)?;
                self.detach(from, moved, now)?;
            }
            None => self.detach(from, moved, now)?,
        }
        self.attach(to, moved, now)
    }

    /// Whether `folder` is `outer` or lies below it.
    fn contains(&self, outer: u64, mut folder: u64, guard: &mut Guard<'_>) -> Result<bool> {
        while folder != outer {
            guard.checkpoint()?;
            match self.parent(folder) {
                Ok(parent) if parent != folder => folder = parent,
                _ => return Ok(false),
            }
        }
        Ok(true)
    }

    fn unlink(&mut self, place: Place<'_>, number: u64, now: Time) -> Result<()> {
        self.detach(place, number, now)?;
        self.used -= RECORD;
        self.collect(number);
        Ok(())
    }

    fn attach(&mut self, (folder, name): Place<'_>, number: u64, now: Time) -> Result<()> {
        let inode = self.get_mut(number)?;
        let dots = u64::from(inode.kind() == FileType::Directory);
        inode.links += 1 + dots;
        (inode.parent, inode.name, inode.changed) = (folder, name.to_vec(), now);
        let parent = self.get_mut(folder)?;
        parent.links += dots;
        parent.touch(now);
        if let Content::Folder(entries) = &mut parent.content {
            entries.insert(name.to_vec(), number);
        }
        Ok(())
    }

    fn detach(&mut self, (folder, name): Place<'_>, number: u64, now: Time) -> Result<()> {
        let inode = self.get_mut(number)?;
        let dots = u64::from(inode.kind() == FileType::Directory);
        inode.links -= 1 + dots;
        inode.changed = now;
        let parent = self.get_mut(folder)?;
        parent.links -= dots;
        parent.touch(now);
        if let Content::Folder(entries) = &mut parent.content {
            entries.remove(name);
        }
        Ok(())
    }
}
