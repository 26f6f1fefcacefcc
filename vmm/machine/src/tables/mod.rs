//! A guest's page tables, and the record of entries that the processor may still remember.
//!
//! A table is freed only while every vCPU stands still, and each flushes before it runs the program
//! again. So a stale translation can reach nothing but the task's own frames, its open windows and
//! the library.
//!
//! A further vCPU has its own copy of the four tables that lead to its own pages, and shares all
//! others. The upper two of them also lead to the task's memory, so they are changed together.
mod entry;
mod retired;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};

use seif_abi::layout::{DOORBELL, FIRST_SHARED_PAGE, SHARED_PAGE};

pub(crate) use self::entry::Entry;
use self::entry::{ACCESSED, ADDRESS, DIRTY, LARGE, NO_EXECUTE, PRESENT, USER, WRITABLE};
use self::retired::Retired;
use crate::supervisor::{self, Flush};
use crate::vm::{HOST_ROOM, HostPage, VcpuPages, Vm, physical};
use crate::{BLOCK, Error, HUGE, PAGE, Result, size};

/// An entry that leads to a table leaves all decisions to the entries in it.
const LINK: u64 = PRESENT | WRITABLE | USER | ACCESSED;
const ROOT_LEVEL: u32 = 3;
/// The most tables that a task may use. One call can retire as many again, and earlier tasks have left some
/// retired, so the end of the host's room would tell of them.
const MAX_TABLES: u64 = 64_000;
const _: () = assert!(2 * (MAX_TABLES + 2 * BLOCK) <= HOST_ROOM / PAGE);

pub(crate) struct Tables {
    vm: Arc<Vm>,
    /// How many of the host's pages have been used, and how many a memory slot covers.
    made: u64,
    attached: u64,
    /// These are all zeros.
    free: Vec<HostPage>,
    retired: Retired,
    /// Tables of the first vCPU, each with a further vCPU's copy of it.
    copies: Vec<(HostPage, HostPage)>,
    flush: Flush,
}

impl Tables {
    pub fn new(vm: Arc<Vm>) -> Result<Self> {
        let (free, retired, copies, flush) = Default::default();
        let mut tables =
            Self { vm, made: HostPage::ROOT.0 + 1, attached: BLOCK, free, retired, copies, flush };
        let (code, data) = (PRESENT | ACCESSED, PRESENT | ACCESSED | DIRTY | WRITABLE | NO_EXECUTE);
        for (address, entry) in [
            (SHARED_PAGE, HostPage::SHARED.physical() | data | USER),
            (DOORBELL, physical::DOORBELL | data | USER),
            (FIRST_SHARED_PAGE, HostPage::SHARED.physical() | data | USER),
            (FIRST_SHARED_PAGE + PAGE, physical::DOORBELL | data | USER),
            (supervisor::STUBS, HostPage::STUBS.physical() | code),
            (supervisor::DESCRIPTORS, HostPage::DESCRIPTORS.physical() | data),
            (supervisor::FLUSH_LIST, HostPage::FLUSH_LIST.physical() | data),
        ] {
            tables.set(address, Entry(entry))?;
        }
        for offset in (0..HOST_ROOM).step_by(size(HUGE)) {
            let entry = Entry((physical::RAM - HOST_ROOM + offset) | data | LARGE);
            tables.set(supervisor::WINDOW + offset, entry)?;
        }
        Ok(tables)
    }

    /// Makes the pages and the tables of a further vCPU.
    pub fn add_vcpu(&mut self) -> Result<VcpuPages> {
        // A running vCPU may still remember an old table, which must not become a page that the
        // guest can write.
        let (shared, descriptors) = (self.allocate_unused()?, self.allocate_unused()?);
        let root = self.allocate()?;
        let (mut table, mut copy) = (HostPage::ROOT, root);
        for level in (1..=ROOT_LEVEL).rev() {
            let (index, next) = (index(SHARED_PAGE, level), self.allocate()?);
            self.duplicate(table, copy);
            self.slot(copy, index).store(next.physical() | LINK, Relaxed);
            self.copies.extend((level > 1).then_some((table, copy)));
            (table, copy) = (table_of(self.slot(table, index).load(Relaxed)), next);
        }
        self.duplicate(table, copy);
        for (address, page) in [(SHARED_PAGE, shared), (supervisor::DESCRIPTORS, descriptors)] {
            let slot = self.slot(copy, index(address, 0));
            slot.store(slot.load(Relaxed) & !ADDRESS | page.physical(), Relaxed);
        }
        Ok(VcpuPages { shared, descriptors, root })
    }

    fn duplicate(&self, from: HostPage, to: HostPage) {
        let pairs = self.vm.page(from).iter().zip(self.vm.page(to));
        pairs.for_each(|(from, to)| to.store(from.load(Relaxed), Relaxed));
    }

    /// How many of the host's pages are in use.
    pub fn count(&self) -> u64 {
        self.made - (self.free.len() + self.retired.len()) as u64
    }

    /// How many of them the host has ever touched.
    pub fn made(&self) -> u64 {
        self.made
    }

    pub fn needs_flush(&self) -> bool {
        self.flush.is_due() || self.retired.are_too_many()
    }

    /// The frames that all stale translations lead to, if those are a few small ones of the task's own.
    pub fn stale_frames(&self) -> Option<&[u64]> {
        self.flush.frames()
    }

    /// KVM has forgotten its translations to [`Self::stale_frames`], so no flush is due.
    pub fn cancel_flush(&mut self) {
        self.flush = Flush::default();
    }

    /// Hands the changed entries to ring 0, which must run a flush stub next.
    /// With nested paging, the stub's load of `CR3` is a whole flush whatever the list holds.
    pub fn begin_flush(&mut self, has_nested_paging: bool) -> Result<()> {
        if !has_nested_paging {
            self.scrub_retired();
        }
        if self.flush.is_long() || self.retired.are_too_many() {
            if !has_nested_paging {
                self.vm.forget_translations()?;
            }
            self.flush = Flush::default();
            self.free_retired();
        }
        self.flush.publish(&self.vm);
        Ok(())
    }

    /// The entry for one page, also where that is part of a huge page.
    pub fn get(&self, address: u64) -> Entry {
        match self.directory_entry(address) {
            0 => Entry::ABSENT,
            huge if huge & LARGE != 0 => Entry(huge).part(address % HUGE / PAGE),
            link => Entry(self.slot(table_of(link), index(address, 0)).load(Relaxed)),
        }
    }

    /// Whether a huge page could be mapped at this address.
    pub fn is_untouched(&self, address: u64) -> bool {
        self.directory_entry(address) == 0
    }

    /// Whether the huge page around an address has a table of small ones.
    pub fn has_table(&self, address: u64) -> bool {
        is_link(self.directory_entry(address), 1)
    }

    /// How many pages are present in a range within one huge page.
    pub fn count_present(&self, range: Range<u64>) -> u64 {
        let pages = (range.end - range.start) / PAGE;
        match self.directory_entry(range.start) {
            0 => 0,
            huge if huge & LARGE != 0 => pages,
            link => {
                let slots = &self.vm.page(table_of(link))[index(range.start, 0)..][..size(pages)];
                slots.iter().map(|slot| slot.load(Relaxed) & PRESENT).sum()
            }
        }
    }

    /// Maps a page, or a huge page where [`Self::is_untouched`].
    pub fn set(&mut self, address: u64, entry: Entry) -> Result<()> {
        let level = u32::from(entry.is_huge());
        let table = self.descend(address, level)?;
        self.replace(table, index(address, level), entry.0);
        Ok(())
    }

    /// Gives the absent pages of a range the entries that `entry` makes from their addresses.
    pub fn fill(&mut self, range: Range<u64>, entry: impl Fn(u64) -> Entry) -> Result<()> {
        for part in blocks(range) {
            let table = self.descend(part.start, 0)?;
            let slots = &self.vm.page(table)[index(part.start, 0)..];
            for (slot, address) in slots.iter().zip(part.step_by(size(PAGE))) {
                if slot.load(Relaxed) == 0 {
                    slot.store(entry(address).0, Release);
                }
            }
        }
        Ok(())
    }

    /// Turns a huge page at this address into small ones.
    pub fn split(&mut self, address: u64) -> Result<()> {
        if self.directory_entry(address) & LARGE != 0 {
            self.descend(address, 0)?;
        }
        Ok(())
    }

    /// Replaces each present entry in a range with what `change` makes of it and its address.
    pub fn update(
        &mut self,
        range: Range<u64>,
        mut change: impl FnMut(u64, Entry) -> Entry,
    ) -> Result<()> {
        self.split_edges(&range)?;
        self.update_in(HostPage::ROOT, ROOT_LEVEL, range, &mut change);
        Ok(())
    }

    /// Unmaps a range, and tells `dropped` of each entry that it had.
    pub fn clear(&mut self, range: Range<u64>, mut dropped: impl FnMut(Entry)) -> Result<()> {
        self.split_edges(&range)?;
        self.clear_in(HostPage::ROOT, ROOT_LEVEL, range, &mut dropped);
        Ok(())
    }

    /// Makes these tables map what `other` maps, changing as few entries as it can. Both guests
    /// must stand still, and this one has one vCPU.
    pub fn copy_from(&mut self, other: &Self) -> Result<()> {
        self.copy_in(HostPage::ROOT, Some((other, HostPage::ROOT)), ROOT_LEVEL)
    }

    fn split_edges(&mut self, range: &Range<u64>) -> Result<()> {
        let edges = [range.start, range.end].into_iter();
        edges.filter(|edge| !edge.is_multiple_of(HUGE)).try_for_each(|edge| self.split(edge))
    }

    fn slot(&self, table: HostPage, index: usize) -> &AtomicU64 {
        &self.vm.page(table)[index]
    }

    fn directory_entry(&self, address: u64) -> u64 {
        let mut entry = HostPage::ROOT.physical();
        for level in (1..=ROOT_LEVEL).rev() {
            entry = self.slot(table_of(entry), index(address, level)).load(Relaxed);
            if entry == 0 {
                break;
            }
        }
        entry
    }

    /// The table at a level for an address, made if need be.
    fn descend(&mut self, address: u64, to: u32) -> Result<HostPage> {
        let mut table = HostPage::ROOT;
        for level in (to + 1..=ROOT_LEVEL).rev() {
            let entry = self.slot(table, index(address, level)).load(Relaxed);
            if is_link(entry, level) {
                table = table_of(entry);
                continue;
            }
            if self.count() >= MAX_TABLES {
                return Err(Error::OutOfMemory);
            }
            let next = self.allocate()?;
            if entry != 0 {
                for (slot, page) in self.vm.page(next).iter().zip(0..) {
                    slot.store(Entry(entry).part(page).0, Relaxed);
                }
            }
            // Whether a table of pages has been used is worth knowing; see `Self::adopt`.
            let link = if level == 1 { LINK & !ACCESSED } else { LINK };
            self.replace(table, index(address, level), next.physical() | link);
            table = next;
        }
        Ok(table)
    }

    fn allocate(&mut self) -> Result<HostPage> {
        self.free.pop().map_or_else(|| self.allocate_unused(), Ok)
    }

    fn allocate_unused(&mut self) -> Result<HostPage> {
        if self.made == self.attached {
            let end = HOST_ROOM - self.attached * PAGE;
            let start = end.checked_sub(self.attached * PAGE).ok_or(Error::OutOfMemory)?;
            self.vm.attach_memory(start..end)?;
            self.attached *= 2;
        }
        self.vm.first_use(HostPage(self.made));
        self.made += 1;
        Ok(HostPage(self.made - 1))
    }

    fn replace(&mut self, table: HostPage, index: usize, new: u64) {
        let old = self.slot(table, index).swap(new, AcqRel);
        self.note_change(table, index, old, new);
        for at in 0..self.copies.len() {
            let (original, copy) = self.copies[at];
            if original == table {
                self.slot(copy, index).store(new, Release);
                self.note_change(copy, index, old, new);
            }
        }
    }

    /// No translation is remembered unless it was accessed, and one that only gains rights is
    /// corrected by the fault that it causes.
    fn note_change(&mut self, table: HostPage, index: usize, old: u64, new: u64) {
        let lost = (old ^ NO_EXECUTE) & !(new ^ NO_EXECUTE);
        if old & ACCESSED != 0 && (lost != 0 || (old ^ new) & (ADDRESS | LARGE) != 0) {
            // A link leads to one of the host's pages, which are not frames.
            let frames = Entry(old).frames().filter(|_| !Entry(old).is_huge());
            self.flush.add(table, index, frames.map(|frames| frames.start));
        }
    }

    fn update_in(
        &mut self,
        table: HostPage,
        level: u32,
        range: Range<u64>,
        change: &mut impl FnMut(u64, Entry) -> Entry,
    ) {
        let vm = self.vm.clone();
        let slots = vm.page(table);
        for part in parts(range, level) {
            let index = index(part.start, level);
            let old = slots[index].load(Relaxed);
            if is_link(old, level) {
                self.update_in(table_of(old), level - 1, part, change);
            } else if old != 0 {
                let new = change(part.start, Entry(old)).0;
                if new != old {
                    // A guest that is running may just have set the accessed or the dirty bit.
                    let last = slots[index].swap(new, AcqRel);
                    let marks = if new == 0 { 0 } else { last & !old };
                    if marks != 0 {
                        slots[index].fetch_or(marks, AcqRel);
                    }
                    self.note_change(table, index, last, new | marks);
                }
            }
        }
    }

    fn clear_in(
        &mut self,
        table: HostPage,
        level: u32,
        range: Range<u64>,
        dropped: &mut impl FnMut(Entry),
    ) {
        let vm = self.vm.clone();
        let slots = vm.page(table);
        for part in parts(range, level) {
            let index = index(part.start, level);
            let old = slots[index].load(Relaxed);
            if is_link(old, level) && part.end - part.start < span(level) {
                self.clear_in(table_of(old), level - 1, part, dropped);
            } else if old != 0 {
                self.replace(table, index, 0);
                self.retire(old, level, dropped);
            }
        }
    }

    /// Retires all that lies under an entry that has been removed.
    fn retire(&mut self, entry: u64, level: u32, dropped: &mut impl FnMut(Entry)) {
        if !is_link(entry, level) {
            return dropped(Entry(entry));
        }
        let vm = self.vm.clone();
        let entries = vm.page(table_of(entry)).iter().map(|slot| slot.load(Relaxed));
        entries.filter(|&it| it != 0).for_each(|it| self.retire(it, level - 1, dropped));
        self.retired.add(table_of(entry));
    }

    /// With no table to copy, empties this one.
    fn copy_in(&mut self, to: HostPage, from: Option<(&Self, HostPage)>, level: u32) -> Result<()> {
        let vm = self.vm.clone();
        let source = from.map(|(other, table)| other.vm.page(table));
        for (index, slot) in vm.page(to).iter().enumerate() {
            let (old, new) = (slot.load(Relaxed), source.map_or(0, |it| it[index].load(Relaxed)));
            if let Some((other, _)) = from.filter(|_| is_link(new, level)) {
                if !is_link(old, level) {
                    let table = self.allocate()?;
                    self.replace(to, index, table.physical() | LINK);
                }
                let table = table_of(slot.load(Relaxed));
                self.copy_in(table, Some((other, table_of(new))), level - 1)?;
                continue;
            }
            if is_link(old, level) {
                self.copy_in(table_of(old), None, level - 1)?;
                self.free.push(table_of(old));
            }
            // An entry that stays keeps its marks, as KVM keeps the translation that they stand for.
            if (old ^ new) & !(ACCESSED | DIRTY) != 0 {
                slot.store(new, Relaxed);
                if old & ACCESSED != 0 {
                    self.flush.add(to, index, None);
                }
            }
        }
        Ok(())
    }
}

/// How many bytes one entry at a level covers.
fn span(level: u32) -> u64 {
    PAGE << (9 * level)
}

/// A range, cut where huge pages end.
pub(crate) fn blocks(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    parts(range, 1)
}

/// A range, cut where the entries at a level end.
fn parts(mut range: Range<u64>, level: u32) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let part = range.start..range.end.min((range.start | (span(level) - 1)) + 1);
        range.start = part.end;
        Some(part).filter(|part| !part.is_empty())
    })
}

fn index(address: u64, level: u32) -> usize {
    size((address >> (12 + 9 * level)) % BLOCK)
}

fn is_link(entry: u64, level: u32) -> bool {
    level > 0 && entry & (PRESENT | LARGE) == PRESENT
}

fn table_of(link: u64) -> HostPage {
    HostPage::at(link & ADDRESS)
}
