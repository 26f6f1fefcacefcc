//! Making, removing and moving names.

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::open::{PERMISSIONS, SET_ID};
use super::walk::is_dots;
use super::{Caller, Place};
use crate::description::Object;
use crate::failure::{Result, fail, require};
use crate::host::{HostFile, Proc, Table};
use crate::layout::stamp;
use crate::tmp::{Bytes, Content};

/// A name in a folder, which may or may not exist.
struct Slot {
    /// What is behind the folder.
    folder: Object,
    name: Vec<u8>,
    /// The name is `.`, `..`, a node of the tree or a pinned file, and so cannot change.
    is_fixed: bool,
    /// What it names now.
    entry: Option<Object>,
    slash: bool,
}

impl Caller<'_> {
    fn slot(&mut self, place: &Place) -> Result<Slot> {
        require(!place.path.is_empty(), Errno::NOENT)?;
        self.means_to_write = true;
        let mut walk = self.begin(place)?;
        let name = self.last_name(&mut walk)?;
        let entry = match self.entry(&walk, &name) {
            Err(failure) if failure == Errno::NOENT.into() => None,
            entry => Some(entry?),
        };
        let is_fixed = match &entry {
            Some(Object::Node(_)) => true,
            Some(Object::Host(file)) if self.world.pins.is_fixed(file) => true,
            _ => is_dots(&name),
        };
        let folder = if is_fixed { walk.at } else { self.behind(&walk.at)? };
        Ok(Slot { folder, name, is_fixed, entry, slash: walk.slash })
    }

    /// A slot with nothing in it, for a folder or for something else.
    fn vacant_slot(&mut self, place: &Place, for_folder: bool) -> Result<Slot> {
        let slot = self.slot(place)?;
        require(slot.entry.is_none() && !slot.is_fixed, Errno::EXIST)?;
        require(for_folder || !slot.slash, Errno::NOENT)?;
        Ok(slot)
    }

    pub(super) fn create(&mut self, place: &Place, mode: u32, target: Vec<u8>) -> Result<()> {
        let kind = match mode & libc::S_IFMT {
            0 => FileType::RegularFile,
            _ => FileType::from_raw_mode(mode),
        };
        require(kind != FileType::Symlink || !target.is_empty(), Errno::NOENT)?;
        let Slot { folder, name, .. } = self.vacant_slot(place, kind == FileType::Directory)?;
        let permissions = if kind == FileType::Symlink { 0o777 } else { mode & PERMISSIONS };
        let content = match kind {
            FileType::Directory => Content::Folder(Default::default()),
            FileType::RegularFile => Content::File(Bytes::default()),
            FileType::Symlink => Content::Symlink(target),
            FileType::Fifo => Content::Fifo,
            FileType::Socket => Content::Socket,
            FileType::Unknown => return fail(Errno::INVAL),
            FileType::CharacterDevice | FileType::BlockDevice => return fail(Errno::PERM),
        };
        match folder {
            Object::Host(folder) => self.create_in_mount(&folder, &name, &content, permissions),
            Object::Tmp(folder) => self.in_tmp(|tmp, guard| {
                tmp.create((folder, &name), content, permissions, guard).map(drop)
            }),
            _ => fail(Errno::ROFS),
        }
    }

    fn create_in_mount(
        &mut self,
        folder: &HostFile,
        name: &[u8],
        content: &Content,
        permissions: u32,
    ) -> Result<()> {
        let (volume, quota) = self.modify_in(folder.volume)?;
        self.check_place(matches!(content, Content::Symlink(_)), folder, name)?;
        let make = || match content {
            Content::Symlink(target) => fs::symlinkat(target.as_slice(), &folder.fd, name),
            _ => fs::mkdirat(&folder.fd, name, Mode::from_raw_mode(permissions)),
        };
        match content {
            Content::File(_) => {
                self.create_on_host(folder, Some(name), OFlags::RDONLY, permissions).map(drop)
            }
            Content::Fifo | Content::Socket => fail(Errno::PERM),
            _ => volume.numbers.change(&quota.permit, &self.guard, |table| {
                quota.add_name(None, make)?;
                if let Ok(mut made) = folder.child(name) {
                    stamp(&made, &self.world.proc);
                    volume.numbers.note_made(table, &mut made);
                }
                Ok(())
            }),
        }
    }

    /// Refuses a symlink at the name of one of the run's own streams.
    fn check_place(&self, is_symlink: bool, folder: &HostFile, name: &[u8]) -> Result<()> {
        require(!is_symlink || self.world.pins.admits_symlink(folder, name), Errno::BUSY)
    }

    /// Comes before a file gets another name. A symlink there is then the task's own work.
    fn check_new_name(&self, file: &HostFile, folder: &HostFile, name: &[u8]) -> Result<()> {
        self.check_place(file.kind() == FileType::Symlink, folder, name)?;
        stamp(file, &self.world.proc);
        Ok(())
    }

    pub(super) fn link(&mut self, from: &Place, to: &Place, follow: bool) -> Result<()> {
        let found = self.find(from, follow)?;
        let Slot { folder, name, .. } = self.vacant_slot(to, false)?;
        match (found, folder) {
            (Object::Tmp(number), Object::Tmp(folder)) => {
                self.in_tmp(|tmp, guard| tmp.link(number, (folder, &name), guard))
            }
            (Object::Host(file), Object::Host(folder)) if file.volume == folder.volume => {
                let (volume, quota) = self.modify_in(folder.volume)?;
                let is_plain = matches!(file.kind(), FileType::RegularFile | FileType::Symlink);
                require(is_plain && file.stat.st_mode & SET_ID == 0, Errno::PERM)?;
                self.check_new_name(&file, &folder, &name)?;
                let (proc, held) = (&self.world.proc.folder, Proc::name(&file.fd));
                let link = || fs::linkat(proc, held, &folder.fd, name, AtFlags::SYMLINK_FOLLOW);
                volume.numbers.change(&quota.permit, &self.guard, |table| {
                    quota.add_name(Some(&file), link)?;
                    table.note_names(&file);
                    Ok(())
                })
            }
            (_, Object::Node(_)) => fail(Errno::ROFS),
            _ => fail(Errno::XDEV),
        }
    }

    pub(super) fn remove(&mut self, place: &Place, as_folder: bool) -> Result<()> {
        let slot = self.slot(place)?;
        let entry = slot.entry.ok_or(Errno::NOENT)?;
        let is_folder = self.kind(&entry)? == FileType::Directory;
        require(is_folder || !(as_folder || slot.slash), Errno::NOTDIR)?;
        require(as_folder || !is_folder, Errno::ISDIR)?;
        match (slot.folder, slot.name.as_slice()) {
            (_, b".") => fail(Errno::INVAL),
            (_, b"..") => fail(Errno::NOTEMPTY),
            _ if slot.is_fixed => fail(Errno::BUSY),
            (Object::Host(folder), name) => {
                let (volume, quota) = self.modify_in(folder.volume)?;
                let flags = if as_folder { AtFlags::REMOVEDIR } else { AtFlags::empty() };
                volume.numbers.change(&quota.permit, &self.guard, |table| {
                    quota.drop_name(&folder, name, || fs::unlinkat(&folder.fd, name, flags))?;
                    note_names(table, [&entry]);
                    Ok(())
                })
            }

            (Object::Tmp(folder), name) => {
                self.in_tmp(|tmp, guard| tmp.remove((folder, name), as_folder, guard))
            }
            _ => fail(Errno::ROFS),
        }
    }

    /// In Linux's order, so that the same mistake gets the same error.
    fn check_rename(&mut self, old: &Slot, new: &Slot, flags: RenameFlags) -> Result<()> {
        require(!old.is_fixed, Errno::BUSY)?;
        let is_taken = new.entry.is_some() && flags == RenameFlags::NOREPLACE;
        require(!new.is_fixed, if is_taken { Errno::EXIST } else { Errno::BUSY })?;
        let moved = old.entry.as_ref().ok_or(Errno::NOENT)?;
        require(!is_taken, Errno::EXIST)?;
        let at_new = match flags {
            RenameFlags::EXCHANGE => new.entry.as_ref().ok_or(Errno::NOENT)?,
            _ => moved,
        };
        for (slash, object) in [(old.slash, moved), (new.slash, at_new)] {
            require(!slash || self.kind(object)? == FileType::Directory, Errno::NOTDIR)?;
        }
        Ok(())
    }

    pub(super) fn rename(&mut self, from: &Place, to: &Place, flags: u32) -> Result<()> {
        // `RENAME_WHITEOUT` would make a device.
        let flags = RenameFlags::from_bits_retain(flags);
        let known = [RenameFlags::empty(), RenameFlags::NOREPLACE, RenameFlags::EXCHANGE];
        require(known.contains(&flags), Errno::INVAL)?;
        let (old, new) = (self.slot(from)?, self.slot(to)?);
        self.check_rename(&old, &new, flags)?;
        match (old.folder, new.folder) {
            (Object::Tmp(a), Object::Tmp(b)) => {
                self.in_tmp(|tmp, guard| tmp.rename((a, &old.name), (b, &new.name), flags, guard))
            }
            (Object::Host(a), Object::Host(b)) if a.volume == b.volume => {
                let (volume, quota) = self.modify_in(a.volume)?;
                let rename = || {
                    fs::renameat_with(&a.fd, old.name.as_slice(), &b.fd, new.name.as_slice(), flags)
                };
                volume.numbers.change(&quota.permit, &self.guard, |table| {
                    // Another task may have changed either name since it was looked up.
                    let moves =
                        [((&a, &old.name), (&b, &new.name)), ((&b, &new.name), (&a, &old.name))];
                    for (from, to) in &moves[..if flags == RenameFlags::EXCHANGE { 2 } else { 1 }] {
                        self.check_new_name(&from.0.child(from.1)?, to.0, to.1)?;
                    }
                    quota.drop_name(&b, &new.name, rename)?;
                    note_names(table, old.entry.iter().chain(&new.entry));
                    Ok(())
                })
            }

            _ => fail(Errno::XDEV),
        }
    }
}

fn note_names<'a>(table: &mut Table, objects: impl IntoIterator<Item = &'a Object>) {
    for object in objects {
        if let Object::Host(file) = object {
            table.note_names(file);
        }
    }
}
