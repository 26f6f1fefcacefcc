//! Shared mappings. One is a standing read of its file, and if it is writable a standing write.
//!
//! Each has a handle of its own, which the task cannot close. So it keeps its file as an open
//! description does, in a child and through a rise, and the engine can ask what it leads to then.

use std::collections::HashMap;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use rustix::fs::{FileType, fstat};
use rustix::io::{Errno, pwrite};
use seif_abi::Error;
use seif_abi::host::{Cost, MappedFile, SharedFile, SharedMapping};

use super::Caller;
use super::map::View;
use crate::description::{Access, Description, Object, Position};
use crate::failure::{Result, at_most, fail, require};
use crate::host::{HostFile, Volume, read_fully};
use crate::shared::SizeLock;

/// The handles of mappings have this bit, which no address of the host's has.
pub(crate) const MAPPING: u64 = 1 << 62;

struct SharedView {
    file: Arc<dyn AsFd + Send + Sync>,
    sizes: SizeLock,
    handle: u64,
    is_writable: bool,
    windows: u64,
}

impl MappedFile for SharedView {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> std::result::Result<usize, Error> {
        read_fully(self.fd(), offset, into).or(Err(Error::FAULT))
    }

    fn shareable(&self) -> Option<i32> {
        None
    }

    fn cost(&self) -> Option<(usize, Cost)> {
        Some((self.handle.try_into().ok()?, Cost { windows: self.windows, ..Cost::default() }))
    }

    fn shared(&self) -> Option<&dyn SharedFile> {
        Some(self)
    }
}

impl SharedFile for SharedView {
    fn handle(&self) -> u64 {
        self.handle
    }

    fn descriptor(&self) -> i32 {
        self.fd().as_raw_fd()
    }

    fn is_writable(&self) -> bool {
        self.is_writable
    }

    fn size(&self) -> u64 {
        fstat(self.fd()).map_or(0, |stat| stat.st_size.cast_unsigned())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> std::result::Result<(), Error> {
        let write = || {
            let len = at_most(self.size().saturating_sub(offset), bytes.len());
            pwrite(self.fd(), &bytes[..len], offset) == Ok(len)
        };
        (self.is_writable && self.sizes.hold(write)).then_some(()).ok_or(Error::FAULT)
    }
}

impl SharedView {
    fn fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Caller<'_> {
    /// A file that nothing in the run can change gives a private mapping, which is as good. So does
    /// one whose pages the task [may not touch](Self::may_touch).
    pub fn map_shared(&mut self, wanted: SharedMapping) -> Result<Arc<dyn MappedFile>> {
        let SharedMapping { handle, is_written, .. } = wanted;
        (self.verb, self.means_to_write) = ("mapping", is_written);
        let (object, access) = self.opened(handle)?;
        require(access.read && (access.write || !is_written), Errno::ACCESS)?;
        require(self.kind(&object)? == FileType::RegularFile, Errno::NODEV)?;
        self.check_room_for_handle()?;
        let object = self.behind(&object)?;
        let access = match &object {
            Object::Host(file) if is_written || self.may_touch(file)? => {
                let may_write = self.guard.can_write(&self.world.volumes[file.volume].label);
                let write = access.write && (is_written || may_write);
                if write || file.is_in_memory()? {
                    self.modify_in(file.volume)?.1.fill_holes(file)?;
                }
                self.afford_descriptors(1)?;
                Access::mapping(write)
            }
            &Object::Tmp(number) => self.in_tmp(|tmp, guard| {
                let access = Access::mapping(access.write && !tmp.is_write_sealed(number)?);
                require(access.write || !is_written, Errno::PERM)?;
                tmp.segment(number, guard)?;
                tmp.open(number, access).and(Ok(access))
            })?,
            _ => return self.map(handle),
        };
        let handle = MAPPING | self.own.next_handle;
        self.own.next_handle += 1;
        let description = Description::new(object, access, Position::default(), self.guard.who);
        self.own.insert(handle, self.describe(description, self.guard.who));
        self.shared_view(SharedMapping { handle, ..wanted })
    }

    /// What each mapping leads to for the task as it is now. One that is not `to_be_shared`, or
    /// whose right has ended, gets a private copy. None of this raises the task.
    pub fn remap(
        &mut self,
        mappings: &[SharedMapping],
        to_be_shared: bool,
    ) -> Vec<Arc<dyn MappedFile>> {
        let mut snapshots = HashMap::new();
        let view = |&mapping: &SharedMapping| {
            let shared = to_be_shared.then(|| self.shared_view(mapping).ok()).flatten();
            shared.unwrap_or_else(|| {
                Arc::new(self.private_view(mapping.handle, &mut snapshots).unwrap_or_default())
            })
        };
        mappings.iter().map(view).collect()
    }

    /// Closes the handle of a mapping that is gone.
    pub fn unmap(&mut self, handle: u64) {
        self.own.remove(handle).into_iter().for_each(|it| self.drop_description(it));
    }

    /// A file's seals, and how many shared mappings it has.
    pub(super) fn sharing(&mut self, handle: u64) -> Result<[u64; 2]> {
        let Object::Tmp(number) = self.opened(handle)?.0 else { return fail(Errno::INVAL) };
        self.in_tmp(|tmp, _| {
            let inode = tmp.bytes(number).or(fail(Errno::INVAL)).and(tmp.get(number))?;
            Ok([inode.seals.bits().into(), inode.uses.mappings])
        })
    }

    fn shared_view(&mut self, mapping: SharedMapping) -> Result<Arc<dyn MappedFile>> {
        let SharedMapping { handle, is_written, windows } = mapping;
        let (object, access) = self.opened(handle)?;
        let (file, sizes, may_write): (Arc<dyn AsFd + Send + Sync>, _, _) = match object {
            Object::Host(file) => {
                let Volume { label, quota, .. } = &self.world.volumes[file.volume];
                require(self.guard.can_read(label) && self.may_touch(&file)?, Errno::ACCESS)?;
                (file, quota.sizes.clone(), self.guard.can_write(label))
            }
            Object::Tmp(number) => {
                let (file, sizes) = self.in_tmp(|tmp, guard| tmp.segment(number, guard))?;
                (file, sizes, true)
            }
            _ => return fail(Errno::NODEV),
        };
        let is_writable = access.write && may_write;
        require(is_writable || !is_written, Errno::ACCESS)?;
        Ok(Arc::new(SharedView { file, sizes, handle, is_writable, windows }))
    }

    /// Whether a reader gets a file's own pages. Where a load fills a hole, it is also a write.
    fn may_touch(&self, file: &HostFile) -> Result<bool> {
        let volume = &self.world.volumes[file.volume];
        let may_write = volume.writable && self.guard.can_write(&volume.label);
        Ok(!volume.stable && (may_write || !file.is_in_memory()?))
    }

    /// The mappings of one file of `/tmp` share a snapshot.
    fn private_view(&mut self, handle: u64, snapshots: &mut HashMap<u64, View>) -> Result<View> {
        match self.opened(handle)?.0 {
            Object::Host(file) => Ok(self.host_view(file)),
            Object::Tmp(number) => match snapshots.get(&number) {
                Some(view) => Ok(view.clone()),
                None => Ok(snapshots.entry(number).or_insert(self.snapshot(number)?).clone()),
            },
            _ => fail(Errno::ACCESS),
        }
    }
}
