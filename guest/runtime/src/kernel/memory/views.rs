//! Files that are mapped shared, in a run where no page is ever in two tasks.
//!
//! A shared mapping of a file, or *view*, is a private one that is kept in step with the file:
//! changed pages are written back before anything in this task could look, and pages are dropped
//! when this task changes the file. What cannot be kept in step is refused: a second view of bytes
//! that one view may write, a view of a file that another task maps and either may write, and a
//! forked child's use of what its parent may write.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use linux_raw_sys::general::{LOCK_EX, LOCK_SH, LOCK_UN};
use seif_abi::layout::PAGE;
use seif_abi::memory::{FIXED, READ, WRITE};

use super::regions::{Mapping, MappingTag};
use super::{AddressSpace, EVERYTHING, MappedFile, Sharing, map};
use crate::platform::host::FileHandle;
use crate::platform::host::file::FileLock;
use crate::platform::{Errno, Narrow, Result, Source, UserPtr, host};

/// How much of a file is compared with its mapping at a time.
const CHUNK: u64 = 64 << 10;

/// A file's device and inode.
type FileId = (u64, u64);

/// A file that can change, and is mapped shared.
pub(super) struct Backing {
    file: MappedFile,
    id: FileId,
}

impl AddressSpace {
    fn backing(&self, view: &Mapping) -> Option<&Backing> {
        self.backings.get(view.tag.slot()?)?.as_ref()
    }

    fn views(&self, range: &Range<u64>) -> Vec<Mapping> {
        if self.backings.is_empty() {
            return Vec::new();
        }
        let mut views = self.flagged(range, MappingTag::SHARED);
        views.retain(|view| view.tag.slot().is_some());
        views
    }

    fn views_of(&self, id: FileId) -> Vec<Mapping> {
        if !self.backings.iter().flatten().any(|backing| backing.id == id) {
            return Vec::new();
        }
        let mut views = self.views(&EVERYTHING);
        views.retain(|view| self.backing(view).is_some_and(|backing| backing.id == id));
        views
    }

    /// Keeps other tasks from mapping a file in a way that a view with `prot` would get wrong, and
    /// says whether none has yet.
    fn claim(&self, handle: FileHandle, id: FileId, prot: u32) -> bool {
        let writes = prot & WRITE != 0 || self.views_of(id).iter().any(|it| it.prot & WRITE != 0);
        let lock = FileLock::Mapping(if writes { LOCK_EX } else { LOCK_SH });
        self.sharing == Sharing::Copy || handle.lock(lock).run() != Err(Errno::EAGAIN)
    }

    /// Whether a view of `bytes` of a file would alias one outside `ignored`, with either writable.
    fn aliases(&self, id: FileId, bytes: &Range<u64>, prot: u32, ignored: &Range<u64>) -> bool {
        self.views_of(id).iter().filter(|view| (view.prot | prot) & WRITE != 0).any(|view| {
            let Range { start, end } = view.range;
            let kept = [start..end.min(ignored.start), start.max(ignored.end)..end];
            kept.iter().filter(|piece| !piece.is_empty()).any(|piece| {
                let offset = |address| view.offset + (address - start);
                offset(piece.start) < bytes.end && bytes.start < offset(piece.end)
            })
        })
    }

    /// Completes the tag for a new view of `bytes` of a file, which takes the place of what is in
    /// `replaced`.
    pub(super) fn admit_view(
        &mut self,
        file: &MappedFile,
        bytes: Range<u64>,
        prot: u32,
        tag: MappingTag,
        replaced: &Range<u64>,
    ) -> Result<MappingTag> {
        let (stat, traits) = file.handle.stat()?;
        if traits.is_stable() {
            return Ok(tag);
        }
        let (id, is_writable) = ((stat.device, stat.inode), file.description.is_writable());
        if self.aliases(id, &bytes, prot, replaced) || !self.claim(file.handle, id, prot) {
            return Err(Errno::ENODEV);
        }
        let backings = &mut self.backings;
        let is_same = |slot: &Option<Backing>| {
            slot.as_ref()
                .is_some_and(|it| it.id == id && it.file.description.is_writable() == is_writable)
        };
        let slot = backings.iter().position(is_same);
        let slot = slot.or_else(|| backings.iter().position(Option::is_none));
        let slot = slot.unwrap_or(backings.len());
        if slot == MappingTag::SLOTS {
            return Err(Errno::ENOMEM);
        }
        if slot == backings.len() {
            backings.push(None);
        }
        backings[slot].get_or_insert_with(|| Backing { file: file.clone(), id });
        Ok(tag.in_slot(Some(slot)))
    }

    /// Lets go of the files that are no longer mapped.
    pub(super) fn release_unused_backings(&mut self) {
        let views = self.views(&EVERYTHING);
        for slot in 0..self.backings.len() {
            let is_unused = |_: &mut _| views.iter().all(|view| view.tag.slot() != Some(slot));
            if let Some(old) = self.backings[slot].take_if(is_unused)
                && self.backings.iter().flatten().all(|other| other.id != old.id)
            {
                let _ = old.file.handle.lock(FileLock::Mapping(LOCK_UN)).run();
            }
        }
        if views.is_empty() {
            self.backings.clear();
        }
    }

    /// Writes to the file the pages of a view that differ from it. A view is written back before it
    /// stops being writable, so any other is clean.
    fn store(&self, view: &Mapping) -> Result {
        let Some(backing) = self.backing(view).filter(|_| view.prot & WRITE != 0) else {
            return Ok(());
        };
        let handle = backing.file.handle;
        let mut old = vec![0_u8; CHUNK.min(view.len()).usize()];
        let mut new = vec![0_u8; PAGE.usize()];
        for done in (0..view.len()).step_by(CHUNK.usize()) {
            let (address, offset) = (view.range.start + done, view.offset + done);
            let count = handle.read_at(&mut old[..CHUNK.min(view.len() - done).usize()], offset)?;
            for (page, old) in (0..).step_by(PAGE.usize()).zip(old[..count].chunks(new.len())) {
                let new = &mut new[..old.len()];
                UserPtr::new(address + page).read_slice(new)?;
                if new != old && handle.write_at(Source::Runtime(new), offset + page)? < old.len() {
                    return Err(Errno::EIO);
                }
            }
            if count < CHUNK.usize() {
                break;
            }
        }
        Ok(())
    }

    /// Runs `act` with some views read-only, so that once stored they stay clean. A thread on another
    /// vCPU that writes to one faults, waits for the kernel lock, and tries again.
    fn holding<T>(views: &[Mapping], act: impl FnOnce() -> T) -> T {
        let protect = |prot: fn(u32) -> u32| {
            for view in views.iter().filter(|view| view.prot & WRITE != 0) {
                // It fails only at the limit on mappings, where no view can be reloaded either.
                let _ = host::memory::protect(&view.range, prot(view.prot));
            }
        };
        protect(|prot| prot & !WRITE | READ);
        let result = act();
        protect(|prot| prot);
        result
    }

    /// Whether a write to `address` can have faulted only because its view was being held.
    pub(in crate::kernel) fn was_held(&self, address: u64) -> bool {
        self.views(&(address..address.saturating_add(1))).iter().any(|it| it.prot & WRITE != 0)
    }

    /// Has a view that is clean show what its file now holds. Dropping its pages would not do: the
    /// host maps a file of `/tmp` as it was at the time.
    fn reload(&self, view: &Mapping) -> Result {
        let Some(backing) = self.backing(view) else { return Ok(()) };
        let file = Some((backing.file.handle, view.offset));
        map(view.range.start, view.len(), view.prot, FIXED, view.tag, file).map(drop)
    }

    fn refresh(&self, view: &Mapping) -> Result {
        Self::holding(core::slice::from_ref(view), || {
            self.store(view).and_then(|()| self.reload(view))
        })
    }

    /// Writes back the views in `range`, and has them show their files anew.
    pub(super) fn sync_views(&self, range: &Range<u64>, durably: bool) -> Result {
        for view in self.views(range) {
            self.refresh(&view)?;
            let must_sync = durably && !view.tag.has(MappingTag::READ_ONLY);
            if let Some(backing) = self.backing(&view).filter(|_| must_sync) {
                backing.file.handle.sync()?;
            }
        }
        Ok(())
    }

    /// Writes back all shared mappings, before the task stops, ends or makes another.
    pub(in crate::kernel) fn write_back(&mut self) {
        self.semaphores.end_lease();
        for view in self.views(&EVERYTHING) {
            let _ = self.refresh(&view);
        }
    }

    /// Runs `change`, which may remove or move what is mapped in `range`.
    pub(super) fn replacing<T>(
        &mut self,
        range: &Range<u64>,
        change: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.semaphores.forget(range);
        let views = self.views(range);
        for view in &views {
            // As on Linux, only `msync` tells of a failure to write.
            let _ = self.store(view);
        }
        let result = change(self);
        if !views.is_empty() {
            self.release_unused_backings();
        }
        result
    }

    pub(super) fn before_protect(&self, range: &Range<u64>, prot: u32) -> Result {
        if self.semaphores.any_in(range) {
            return Err(Errno::EACCES);
        }
        for view in self.flagged(range, MappingTag::SHARED | MappingTag::SEVERED) {
            let bytes = view.offset..view.offset + view.len();
            let is_aliased = |Backing { file, id }: &Backing| {
                self.aliases(*id, &bytes, prot, &view.range) || !self.claim(file.handle, *id, prot)
            };
            let may_not_write = || {
                view.tag.has(MappingTag::READ_ONLY) || self.backing(&view).is_some_and(is_aliased)
            };
            let is_severed = view.tag.has(MappingTag::SEVERED);
            if (prot & WRITE != 0 && may_not_write()) || (is_severed && prot != 0) {
                return Err(Errno::EACCES);
            }
            if prot & WRITE == 0 && view.prot & WRITE != 0 && self.backing(&view).is_some() {
                // It must be read-only first, or a write on another vCPU could come after the store.
                host::memory::protect(&view.range, view.prot & !WRITE | READ)?;
                self.store(&view)
                    .inspect_err(|_| _ = host::memory::protect(&view.range, view.prot))?;
            }
        }
        Ok(())
    }

    /// Runs `access`, which reads, writes or truncates a file of the host's, so that shared
    /// mappings of the file stay coherent with it. It costs nothing while there are none.
    pub fn coherently<T>(
        &self,
        handle: FileHandle,
        changes: bool,
        access: impl FnOnce() -> T,
    ) -> T {
        if self.backings.is_empty() {
            return access();
        }
        let views =
            handle.stat().map_or(Vec::new(), |(it, _)| self.views_of((it.device, it.inode)));
        Self::holding(if changes { &views } else { &[] }, || {
            let stored: Vec<_> = views.iter().filter(|view| self.store(view).is_ok()).collect();
            let result = access();
            for view in stored.iter().filter(|_| changes) {
                let _ = self.reload(view);
            }
            result
        })
    }
}
