//! The calls of [`seif_abi::memory`].

use std::ops::Range;
use std::sync::Arc;

use seif_abi::host::{GuestMemory, MappedFile, SharedFile, UncheckedAddress};
use seif_abi::layout::{MAP_TOP, USER_END, USER_START};
use seif_abi::memory::{
    self, EXECUTE, FIXED, LOW, MAX_REGIONS, MAY_MOVE, READ, STACK, VACANT, WRITE,
};
use seif_abi::{Call, Error, Reply};
use zerocopy::IntoBytes;

use super::Space;
use crate::regions::{Region, Source};
use crate::tables::{self, Entry};
use crate::{BLOCK, FileId, HUGE, PAGE, size};

const INVALID: Error = Error::errno(libc::EINVAL);
const NO_ROOM: Error = Error::errno(libc::ENOMEM);

/// How much of a new mapping is paged in at once. One at a fixed address is a program's data or
/// the next piece of its heap, and is seldom left unused.
const EAGER: u64 = 16 * PAGE;
const EAGER_FIXED: u64 = 64 * PAGE;
const EAGER_STACK: u64 = 8 * PAGE;

/// How much of a program is looked at for tables that can be used again.
const MAX_ADOPTED: u64 = 128 << 20;

type Answer<T = u64> = Result<T, Error>;
/// A file to map, with its id if its pages are to be shared.
type File = (Arc<dyn MappedFile>, Option<FileId>);

impl Space {
    /// Answers a memory call. `file` is the file of a `MAP` that has one.
    pub fn call(&mut self, call: &Call, file: Option<File>) -> Reply {
        let [address, len, third, fourth, ..] = call.args;
        let answer = match call.op {
            memory::MAP => self.map(call, file),
            memory::UNMAP => span(address, len, INVALID).and_then(|range| self.unmap(range)),
            memory::PROTECT => self.protect(address, len, third),
            memory::REMAP => self.remap(address, len, third, fourth, call.flags),
            memory::DISCARD => self.discard(address, len),
            memory::REGIONS => self.list(address, UncheckedAddress(len), third),
            memory::RETAG => self.retag(address, len, third),
            _ => Err(Error::UNKNOWN_CALL),
        };
        answer.map_or_else(Reply::from, |value| Reply::ok([value]))
    }

    fn map(&mut self, call: &Call, file: Option<File>) -> Answer {
        let [address, len, prot, tag, _, offset, ..] = call.args;
        let has = |flag| call.flags & flag != 0;
        let (len, prot, tag) = (pages(len)?, protection(prot)?, tag.try_into().or(Err(INVALID))?);
        let offset = if file.is_some() { offset } else { 0 };
        if !offset.is_multiple_of(PAGE) || offset > (1 << 63) - len {
            return Err(INVALID);
        }
        self.make_room_for_regions()?;
        let source = file.map(|(file, id)| {
            let shared = id.and_then(|id| self.vm.library.add_file(&file, id));
            shared.unwrap_or_else(|| Source::own(file, offset..offset + len))
        });
        let is_program =
            source.as_ref().and_then(|it| it.window.as_ref()).is_some_and(|it| it.is_program);
        let start = if has(FIXED | VACANT) {
            let range = span(address, len, NO_ROOM)?;
            if address < USER_START {
                return Err(Error::errno(libc::EPERM));
            } else if has(VACANT) && !self.regions.is_vacant(range.clone()) {
                return Err(Error::errno(libc::EEXIST));
            }
            self.unmap(range)?;
            address
        } else {
            // A library with a table of its own can find that again; see `Tables::adopt`.
            self.place(address, len, has(LOW), is_program)?
        };
        let region = Region { start, end: start + len, prot, tag, source, offset };
        self.regions.insert(region.clone());
        let eager = match () {
            () if has(STACK) => EAGER_STACK,
            () if has(FIXED | VACANT) => EAGER_FIXED,
            () => EAGER,
        };
        let paged = self.anticipate(&region, eager, has(STACK));
        // A loader maps the writable segment last.
        let is_loaded = is_program && has(FIXED) && prot & WRITE != 0;
        let paged =
            paged.and_then(|()| if is_loaded { self.adopt_tables(&region) } else { Ok(()) });
        self.checked(paged).and(Ok(start))
    }

    /// Has the pages of the program that ends with this region use tables that KVM knows.
    fn adopt_tables(&mut self, last: &Region) -> crate::Result<()> {
        let start = last.start.saturating_sub(last.offset.min(MAX_ADOPTED));
        tables::blocks(start..last.start + PAGE).try_for_each(|part| self.tables.adopt(part.start))
    }

    fn place(&self, hint: u64, len: u64, low: bool, is_aligned: bool) -> Answer {
        let hint = hint / PAGE * PAGE;
        let is_free = span(hint, len, NO_ROOM).is_ok_and(|range| self.regions.is_vacant(range));
        if hint >= USER_START && is_free && (!low || hint + len <= 2 << 30) {
            return Ok(hint);
        }
        let within = if low { 1 << 30..2 << 30 } else { USER_START..MAP_TOP };
        let aligned = (is_aligned || len >= 2 * HUGE)
            .then(|| self.regions.find_room(len, HUGE, within.clone()));
        aligned.flatten().or_else(|| self.regions.find_room(len, PAGE, within)).ok_or(NO_ROOM)
    }

    fn unmap(&mut self, range: Range<u64>) -> Answer {
        if self
            .regions
            .at(range.start)
            .is_some_and(|it| it.start < range.start && it.end > range.end)
        {
            self.make_room_for_regions()?;
        }
        self.regions.remove(range.clone());
        let dropped = self.drop_pages(range);
        self.checked(dropped)
    }

    fn protect(&mut self, address: u64, len: u64, prot: u64) -> Answer {
        let (prot, range) = (protection(prot)?, self.mapped(address, len)?);
        self.make_room_for_regions()?;
        let mut files = self.regions.overlapping(range.clone()).filter_map(Region::shared_file);
        if prot & WRITE != 0 && files.any(|file| !file.is_writable()) {
            return Err(Error::errno(libc::EACCES));
        }
        drop(files);
        // An allocator opens a small piece of its reservation when it needs it.
        let is_reserved = |it: &Region| it.prot == 0 && it.source.is_none() && it.end >= range.end;
        let is_wanted = prot & WRITE != 0 && range.end - range.start <= EAGER_FIXED;
        let opened = self.regions.at(address).filter(|it| is_wanted && is_reserved(it));
        let opened = opened.map(|region| Region { prot, ..region.within(&range) });
        self.regions.change(range.clone(), |region| region.prot = prot);
        // A page of the library goes now, so that no vCPU still reads it once another has written a copy.
        let is_to_be_copied = |entry: Entry| prot & WRITE != 0 && entry.is_library();
        let change = |_, it| if is_to_be_copied(it) { Entry::ABSENT } else { it.with_prot(prot) };
        let changed = self.tables.update(range, change).and_then(|()| {
            opened.map_or(Ok(()), |region| self.anticipate(&region, EAGER_FIXED, false))
        });
        self.checked(changed)
    }

    fn discard(&mut self, address: u64, len: u64) -> Answer {
        let dropped = self.drop_pages(span(address, len, NO_ROOM)?);
        self.checked(dropped).and(self.mapped(address, len)).and(Ok(0))
    }

    fn retag(&mut self, address: u64, len: u64, tag: u64) -> Answer {
        let (tag, range) = (tag.try_into().or(Err(INVALID))?, self.mapped(address, len)?);
        self.make_room_for_regions()?;
        self.regions.change(range, |region| region.tag = tag);
        Ok(0)
    }

    fn remap(&mut self, address: u64, len: u64, new_len: u64, target: u64, flags: u32) -> Answer {
        let (old, new_len) = (span(address, len, INVALID)?, pages(new_len).or(Err(INVALID))?);
        let (is_fixed, may_move) = (flags & FIXED != 0, flags & MAY_MOVE != 0);
        let kept = address..old.end.min(address + new_len);
        let region = self.regions.at(address).filter(|region| region.end >= kept.end);
        let region = region.ok_or(Error::errno(libc::EFAULT))?.within(&kept);
        self.make_room_for_regions()?;
        if region.offset > (1 << 63) - new_len {
            return Err(INVALID);
        }
        let grown = old.end..address + new_len;
        let start = if is_fixed {
            let new = span(target, new_len, INVALID)?;
            if !may_move || target < USER_START || (new.start < old.end && old.start < new.end) {
                return Err(INVALID);
            }
            self.unmap(new)?;
            target
        } else if grown.is_empty() || grown.end <= USER_END && self.regions.is_vacant(grown) {
            address
        } else if may_move {
            self.place(0, new_len, false, false)?
        } else {
            return Err(NO_ROOM);
        };
        if start != address {
            let moved = self.move_pages(kept.clone(), start);
            self.checked(moved)?;
        }
        self.regions.remove(old.clone());
        self.regions.insert(Region { start, end: start + new_len, ..region });
        let dropped = self.drop_pages(kept.end..old.end);
        self.checked(dropped).and(Ok(start))
    }

    fn move_pages(&mut self, from: Range<u64>, to: u64) -> crate::Result<()> {
        let mut moved = Vec::new();
        self.tables.update(from.clone(), |address, entry| {
            // A guest that is running could set the dirty bit after this copy is taken.
            entry.frames().into_iter().for_each(|frames| self.ram.touch(frames));
            moved.push((address - from.start + to, entry));
            Entry::ABSENT
        })?;
        for (address, entry) in moved {
            if entry.is_huge()
                && !(address.is_multiple_of(HUGE) && self.tables.is_untouched(address))
            {
                let part = |page| entry.part((page - address) / PAGE);
                self.tables.fill(address..address + BLOCK * PAGE, part)?;
            } else {
                self.tables.set(address, entry)?;
            }
        }
        Ok(())
    }

    fn list(&mut self, above: u64, to: UncheckedAddress, most: u64) -> Answer {
        let own = self.regions.above(above).take_while(|region| region.start < USER_END);
        let describe = |region: &Region| {
            let &Region { start, end, offset, prot, tag, .. } = region;
            let file = region.shared_file().map_or(0, SharedFile::handle);
            memory::Region { start, end, offset, file, prot, tag }
        };
        let list: Vec<_> = own.take(size(most)).map(describe).collect();
        self.write(to, list.as_bytes()).and(Ok(list.len() as u64))
    }

    /// A range with no hole in it.
    fn mapped(&self, address: u64, len: u64) -> Answer<Range<u64>> {
        Some(span(address, len, NO_ROOM)?)
            .filter(|it| self.regions.covers(it.clone()))
            .ok_or(NO_ROOM)
    }

    fn make_room_for_regions(&self) -> Answer<()> {
        if self.regions.len() < MAX_REGIONS { Ok(()) } else { Err(NO_ROOM) }
    }

    fn checked(&mut self, result: crate::Result<()>) -> Answer {
        self.check(result).map(|()| 0).ok_or(NO_ROOM)
    }
}

fn pages(len: u64) -> Answer {
    match len {
        0 => Err(INVALID),
        1..=USER_END => Ok(len.next_multiple_of(PAGE)),
        _ => Err(NO_ROOM),
    }
}

/// Whole pages of the program's part of the address space; `outside` if they are not in it.
fn span(address: u64, len: u64, outside: Error) -> Answer<Range<u64>> {
    if !address.is_multiple_of(PAGE) || len == 0 {
        return Err(INVALID);
    }
    let end = address.checked_add(len).filter(|&end| end <= USER_END).ok_or(outside)?;
    Ok(address..end.next_multiple_of(PAGE))
}

fn protection(word: u64) -> Answer<u32> {
    u32::try_from(word).ok().filter(|prot| prot & !(READ | WRITE | EXECUTE) == 0).ok_or(INVALID)
}
