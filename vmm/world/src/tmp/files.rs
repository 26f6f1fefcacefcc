//! Changing the regular files of `/tmp`, sealing them, and mapping them shared.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use rustix::fs::SealFlags;
use rustix::io::Errno;

use super::{Bytes, Content, Tmp, now};
use crate::Guard;
use crate::failure::{Result, fail, require};
use crate::shared::SizeLock;

/// A segment up to this size goes back to the heap when it is closed, which frees its descriptor.
const SMALL: u64 = 16 << 20;

/// Either of these forbids a new way to write.
const WRITE_SEALS: SealFlags = SealFlags::WRITE.union(SealFlags::FUTURE_WRITE);

impl Tmp {
    pub fn bytes(&self, number: u64) -> Result<&Bytes> {
        match &self.get(number)?.content {
            Content::File(bytes) => Ok(bytes),
            Content::Folder(_) => fail(Errno::ISDIR),
            _ => fail(Errno::INVAL),
        }
    }

    /// Fails unless the budget covers the holes in `range` now.
    pub fn reserve(&mut self, number: u64, range: Range<u64>, guard: &Guard<'_>) -> Result<()> {
        require(i64::try_from(range.end).is_ok(), Errno::FBIG)?;
        let more = self.bytes(number)?.room_needed(range);
        self.grow(more, guard).map(|()| self.used -= more)
    }

    pub fn write(&mut self, number: u64, at: u64, new: &[u8], guard: &mut Guard<'_>) -> Result<()> {
        require(!self.is_write_sealed(number)?, Errno::PERM)?;
        self.fill(number, at..at + new.len() as u64, guard, |bytes| bytes.write(at, new))
    }

    /// Pays for the holes in `range`, and lets `change` fill them.
    pub fn fill(
        &mut self,
        number: u64,
        range: Range<u64>,
        guard: &mut Guard<'_>,
        change: impl FnOnce(&mut Bytes) -> Result<()>,
    ) -> Result<()> {
        require(i64::try_from(range.end).is_ok(), Errno::FBIG)?;
        self.check_size(number, range.end.max(self.bytes(number)?.size()))?;
        let more = self.bytes(number)?.room_needed(range);
        self.change(number, more, guard, |bytes, _| change(bytes))?;
        self.get_mut(number).map(|inode| inode.touch(now(guard)))
    }

    pub fn resize(&mut self, number: u64, size: u64, guard: &mut Guard<'_>) -> Result<()> {
        self.check_size(number, size)?;
        let more = self.bytes(number)?.room_for_size(size);
        self.change(number, more, guard, |bytes, _| bytes.resize(size))?;
        self.get_mut(number).map(|inode| inode.touch(now(guard)))
    }

    /// The segment that holds a file's bytes from now on.
    pub fn segment(&mut self, number: u64, guard: &mut Guard<'_>) -> Result<(Arc<File>, SizeLock)> {
        let more = self.bytes(number)?.room_as_segment();
        let file = self.change(number, more, guard, Bytes::share);
        let file =
            file.map_err(|it| if it == Errno::NOSPC.into() { Errno::NOMEM.into() } else { it })?;
        self.segments.insert(number);
        Ok(file)
    }

    /// A file that stays has been closed for the last time.
    pub(super) fn put_away(&mut self, number: u64, guard: &mut Guard<'_>) {
        if self.segments.contains(&number)
            && self.bytes(number).is_ok_and(|bytes| bytes.size() <= SMALL)
            && self.change(number, 0, guard, Bytes::unshare).is_ok()
        {
            self.segments.remove(&number);
        }
    }

    pub fn is_write_sealed(&self, number: u64) -> Result<bool> {
        Ok(self.get(number)?.seals.intersects(WRITE_SEALS))
    }

    /// As `F_ADD_SEALS`.
    pub fn seal(&mut self, number: u64, seals: SealFlags) -> Result<()> {
        let inode = self.get_mut(number)?;
        require(!inode.seals.contains(SealFlags::SEAL), Errno::PERM)?;
        require(!seals.contains(SealFlags::WRITE) || inode.uses.writable == 0, Errno::BUSY)?;
        inode.seals |= seals;
        Ok(())
    }

    fn check_size(&self, number: u64, size: u64) -> Result<()> {
        let (seals, old) = (self.get(number)?.seals, self.bytes(number)?.size());
        let seal = if size < old { SealFlags::SHRINK } else { SealFlags::GROW };
        require(size == old || !seals.contains(seal), Errno::PERM)
    }

    /// Pays for `more` room, and runs a change that takes at most that.
    fn change<'a, T>(
        &mut self,
        number: u64,
        more: u64,
        guard: &mut Guard<'a>,
        change: impl FnOnce(&mut Bytes, &mut Guard<'a>) -> Result<T>,
    ) -> Result<T> {
        let paid = self.bytes(number)?.room() + more;
        self.grow(more, guard)?;
        let Content::File(bytes) = &mut self.get_mut(number)?.content else {
            return fail(Errno::INVAL);
        };
        let (result, room) = (change(bytes, guard), bytes.room());
        self.used -= paid - room;
        result
    }
}
