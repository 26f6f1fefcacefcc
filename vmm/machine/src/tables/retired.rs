//! Tables that have been cut off.
//!
//! Flushing an entry is dear under shadow paging, so a table that is unmapped as a whole is only cut off.
//! KVM may then still have its copy of that table, and would use it if the page became a table again. So
//! the page is *retired* until its entries have been flushed, or KVM has forgotten all its translations.
//!
//! That copy is worth having when a later program, or a later task, maps the same shared library: each page
//! in it saves a fault. Such a table is used again only where every entry that KVM can know is one that the
//! task has anyway, so all that it changes is how long a first touch takes.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::entry::{ACCESSED, ADDRESS, Entry};
use super::{LINK, Tables, index, is_link, table_of};
use crate::vm::HostPage;
use crate::{PAGE, Result};

/// How many are left after a flush. No task is charged for them.
const MAX_RETIRED: usize = 96;
/// A table with more entries than this to flush stays retired.
const MAX_SCRUBBED: usize = 96;
/// One in which fewer pages of a library have been used is not worth keeping.
const MIN_KEPT: usize = 4;

#[derive(Default)]
pub(super) struct Retired {
    /// Those since the last flush, and those that were too full to flush.
    new: Vec<HostPage>,
    full: Vec<HostPage>,
    /// Those that hold one library's pages and nothing else, by [`origin`].
    kept: Vec<(u64, HostPage)>,
}

impl Retired {
    pub fn add(&mut self, table: HostPage) {
        self.new.push(table);
    }

    pub fn len(&self) -> usize {
        self.new.len() + self.full.len() + self.kept.len()
    }

    pub fn are_too_many(&self) -> bool {
        self.len() > MAX_RETIRED
    }
}

impl Tables {
    /// Frees all retired tables, which KVM has forgotten.
    pub(super) fn free_retired(&mut self) {
        let Retired { new, full, kept } = std::mem::take(&mut self.retired);
        for table in new.into_iter().chain(full).chain(kept.into_iter().map(|(_, table)| table)) {
            self.vm.page(table).iter().for_each(|slot| slot.store(0, Relaxed));
            self.free.push(table);
        }
    }

    /// Empties newly retired tables of all but a library's pages, as part of the flush that is about to run.
    pub(super) fn scrub_retired(&mut self) {
        let vm = self.vm.clone();
        for table in std::mem::take(&mut self.retired.new) {
            let slots = vm.page(table);
            let used = || entries(slots).filter(|(_, entry)| entry & ACCESSED != 0);
            let is_at = |origin: Option<u64>, it| origin.is_some() && origin == origin_of(it);
            let origin = origin(slots)
                .filter(|&origin| used().filter(|&it| is_at(Some(origin), it)).count() >= MIN_KEPT);
            let stale = used().filter(|&it| !is_at(origin, it)).count();
            if stale > MAX_SCRUBBED || !self.flush.has_room_for(stale) {
                self.retired.full.push(table);
                continue;
            }
            for (index, entry) in entries(slots) {
                if entry & ACCESSED == 0 || !is_at(origin, (index, entry)) {
                    slots[index].store(0, Relaxed);
                    self.note_change(table, index, entry, 0);
                }
            }
            match origin {
                Some(origin) => self.retired.kept.push((origin, table)),
                None => self.free.push(table),
            }
        }
    }

    /// Moves the entries of the huge page around an address to a retired table that has some of them already,
    /// unless the guest has begun to use them where they are.
    pub fn adopt(&mut self, address: u64) -> Result<()> {
        let (vm, link) = (self.vm.clone(), self.directory_entry(address));
        if !is_link(link, 1) || link & ACCESSED != 0 {
            return Ok(());
        }
        let slots = vm.page(table_of(link));
        // A guest that is running could mark a clean frame in the old table, where nobody would look.
        if entries(slots).any(|(_, it)| Entry(it).frames().is_some() && !Entry(it).is_dirty()) {
            return Ok(());
        }
        let origin = origin(slots);
        let fits = |&(other, table): &(u64, HostPage)| {
            let is_there = |(at, entry): (usize, u64)| slots[at].load(Relaxed) | ACCESSED == entry;
            origin == Some(other) && entries(vm.page(table)).all(is_there)
        };
        let Some(found) = self.retired.kept.iter().rposition(fits) else { return Ok(()) };
        let (_, table) = self.retired.kept.remove(found);
        for (at, entry) in entries(slots).filter(|&(at, _)| vm.page(table)[at].load(Relaxed) == 0) {
            vm.page(table)[at].store(entry, Release);
        }
        let directory = self.descend(address, 1)?;
        self.replace(directory, index(address, 1), table.physical() | LINK);
        self.retired.add(table_of(link));
        Ok(())
    }
}

/// The entries of a table that are present, with their places.
fn entries(slots: &[AtomicU64; 512]) -> impl Iterator<Item = (usize, u64)> {
    slots.iter().map(|slot| slot.load(Relaxed)).enumerate().filter(|&(_, entry)| entry != 0)
}

/// Where in the library a table's first place would lead, going by its first page there.
fn origin(slots: &[AtomicU64; 512]) -> Option<u64> {
    entries(slots).find_map(origin_of)
}

fn origin_of((index, entry): (usize, u64)) -> Option<u64> {
    let is_page = Entry(entry).is_library() && !Entry(entry).is_huge();
    is_page.then(|| (entry & ADDRESS) - index as u64 * PAGE)
}
