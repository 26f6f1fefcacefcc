//! Giving addresses pages. A fault costs as much as dozens of pages, so they come in runs that
//! grow with what the task has already touched nearby.

use std::ops::Range;

use seif_abi::memory::WRITE;
use seif_abi::page::Upcall;

use super::Space;
use crate::regions::{Region, Source};
use crate::tables::{self, Entry};
use crate::{BLOCK, Error, HUGE, PAGE, Result, size};

/// The fewest pages that a fault brings.
const MIN_RUN: u64 = 16;
/// How much of a shared file is mapped at once. It costs only page tables.
const SHARED_RUN: u64 = 32 << 20;

impl Space {
    /// Makes one kind of access to an address possible, or gives the [`Upcall`] vector that says
    /// why it is not. A failure of the host's counts as success, and is kept.
    pub(crate) fn page_in(&mut self, address: u64, access: u32) -> std::result::Result<(), u64> {
        let region = self.regions.at(address).ok_or(Upcall::UNMAPPED)?.clone();
        if !region.allows(access) {
            return Err(Upcall::FORBIDDEN);
        }
        let page = address / PAGE * PAGE;
        let is_there = |space: &Self| space.tables.get(page).allows(access == WRITE);
        if is_there(self) {
            return Ok(());
        }
        if region.shared_file().is_some() {
            let is_in_file = self.page_in_shared(&region, page);
            return if self.check(is_in_file) == Some(false) {
                Err(Upcall::BEYOND_FILE)
            } else {
                Ok(())
            };
        }
        let result = match self.map_huge(&region, page) {
            Ok(false) => self.populate(&region, self.run_around(&region, page)),
            result => result.map(drop),
        };
        if self.check(result).is_some() && !is_there(self) {
            return Err(Upcall::BEYOND_FILE);
        }
        Ok(())
    }

    /// Gives pages to the addresses of a range that lie in a region, as far as its file goes. Huge pages
    /// of the library are left until they are touched.
    pub(super) fn populate(&mut self, region: &Region, range: Range<u64>) -> Result<()> {
        let range = range.start.max(region.start)..range.end.min(region.end);
        if let Some(window) = region.shared_window() {
            self.attach_bank(&window.bank)?;
            let end = region.start + window.len.saturating_sub(region.offset);
            let entry = |at| Entry::library(window.physical + region.offset_of(at), region.prot);
            for part in tables::blocks(range.start..range.end.min(end)) {
                let start = part.start / HUGE * HUGE;
                let is_left =
                    region.huge_library_page(start).is_some() && !self.tables.has_table(start);
                if !is_left {
                    self.tables.fill(part, entry)?;
                }
            }
            return Ok(());
        }
        let mut at = range.start;
        while at < range.end {
            let is_absent = |&page: &u64| !self.tables.get(page).is_present();
            let absent = (at..range.end).step_by(size(PAGE)).take_while(is_absent).count() as u64;
            if absent == 0 {
                at += PAGE;
                continue;
            }
            let frames = self.frames.take(absent).ok_or(Error::OutOfMemory)?;
            self.ram.clear(frames.clone())?;
            let filled = match &region.source {
                Some(source) => self.read_into(frames.clone(), source, region.offset_of(at)),
                None => frames.end - frames.start,
            };
            let entry = |page| Entry::own(frames.start + (page - at) / PAGE, region.prot);
            self.tables.fill(at..at + filled * PAGE, entry)?;
            if frames.start + filled < frames.end {
                self.frames.free(frames.start + filled..frames.end);
                break;
            }
            at += filled * PAGE;
        }
        Ok(())
    }

    /// Pages in what a new mapping is likely to be used for at once: `len` bytes at one end.
    pub(super) fn anticipate(&mut self, region: &Region, len: u64, from_top: bool) -> Result<()> {
        let len = if region.shared_window().is_some() { SHARED_RUN } else { len };
        let start = if from_top { region.end.saturating_sub(len) } else { region.start };
        let is_lazy = region.prot == 0 || region.shared_file().is_some();
        if is_lazy { Ok(()) } else { self.populate(region, start..start + len) }
    }

    /// Says how many of the frames got some of the file.
    fn read_into(&mut self, frames: Range<u64>, source: &Source, offset: u64) -> u64 {
        let read = self.ram.fill(frames, |bytes| source.file.read_at(offset, bytes));
        (read.unwrap_or(0) as u64).div_ceil(PAGE)
    }

    fn run_around(&self, region: &Region, page: u64) -> Range<u64> {
        let len = match self.present_near(region, page) {
            _ if region.shared_window().is_some() => SHARED_RUN,
            few @ ..=MIN_RUN => (few * 4).next_power_of_two().max(MIN_RUN) * PAGE,
            many => (many * 2).next_power_of_two().min(BLOCK) * PAGE,
        };
        page / len * len..page / len * len + len
    }

    /// How many of a region's pages are present in the huge page around an address.
    fn present_near(&self, region: &Region, address: u64) -> u64 {
        let start = address / HUGE * HUGE;
        let range = start.max(region.start)..(start + HUGE).min(region.end);
        if range.is_empty() { 0 } else { self.tables.count_present(range) }
    }

    /// Maps a huge page of the library, or one of zeros if the task has filled the one before or after,
    /// and says whether it did.
    pub(super) fn map_huge(&mut self, region: &Region, page: u64) -> Result<bool> {
        let start = page / HUGE * HUGE;
        if let Some((physical, bank)) = region.huge_library_page(start)
            && self.tables.is_untouched(start)
        {
            self.attach_bank(bank)?;
            self.vm.library.collapse(physical);
            return self
                .tables
                .set(start, Entry::library(physical, region.prot).huge())
                .and(Ok(true));
        }
        let is_full = |at| self.present_near(region, at) >= BLOCK * 3 / 4;
        let is_worth_it = region.source.is_none()
            && region.start <= start
            && start + HUGE <= region.end
            && self.tables.is_untouched(start)
            && (is_full(start.saturating_sub(HUGE)) || is_full(start + HUGE));
        let Some(frames) = is_worth_it.then(|| self.frames.take_block()).flatten() else {
            return Ok(false);
        };
        self.ram.clear(frames.clone())?;
        self.tables.set(start, Entry::own(frames.start, region.prot).huge())?;
        Ok(true)
    }
}
