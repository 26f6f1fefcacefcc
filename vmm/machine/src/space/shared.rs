//! Shared mappings, whose pages are in [windows](crate::windows) and belong to no guest.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use seif_abi::host::{MappedFile, Replace, SharedFile, SharedMapping, SharedWord};
use seif_abi::memory::{WINDOW, WRITE};

use super::Space;
use crate::regions::{Region, Source};
use crate::tables::Entry;
use crate::{HUGE, PAGE, Result};

/// A guest may have this many more windows than it has paid for: enough for any one instruction,
/// in a mapping that has grown since.
const SPARE_WINDOWS: u64 = 3;

impl Space {
    /// Its shared mappings.
    pub fn shared_mappings(&self) -> Vec<SharedMapping> {
        let mut found = BTreeMap::new();
        for (region, file) in self.regions.shared() {
            let cost = region.source.as_ref().and_then(|source| source.cost);
            let (handle, windows) = (file.handle(), cost.map_or(0, |(_, cost)| cost.windows));
            let new = SharedMapping { handle, is_written: false, windows };
            found.entry(handle).or_insert(new).is_written |= region.prot & WRITE != 0;
        }
        found.into_values().collect()
    }

    /// The word of a shared mapping that is at an address.
    pub fn shared_word(&self, address: u64) -> Option<SharedWord> {
        let region = self.regions.at(address)?;
        Some(SharedWord {
            handle: region.shared_file()?.handle(),
            offset: region.offset_of(address),
        })
    }

    /// Takes all shared pages from the guest, which stands still. It gets them again as it touches
    /// them.
    pub fn detach_shared(&mut self) -> Result<()> {
        self.forget_shared_pages()?;
        self.windows.close_all()
    }

    /// Has the shared mappings with these handles lead to other files, or to private copies. They
    /// must have been [detached](Self::detach_shared).
    pub fn rebind(&mut self, files: &BTreeMap<u64, Arc<dyn MappedFile>>) {
        let mut sources = BTreeMap::new();
        let ranges: Vec<_> = self.regions.shared().map(|(it, _)| it.start..it.end).collect();
        for range in ranges {
            self.regions.change(range, |region| {
                let Some(handle) = region.shared_file().map(SharedFile::handle) else { return };
                let Some((old, file)) = region.source.as_ref().zip(files.get(&handle)) else {
                    return;
                };
                let new = || Source::own(file.clone(), old.bytes.clone());
                region.source = Some(sources.entry(handle).or_insert_with(new).clone());
            });
        }
    }

    /// Lets private mappings take their further pages from other files. Those of the library stay.
    pub fn replace_private(&mut self, replace: Replace<'_>) {
        let mut new_source = |region: &Region| {
            let is_private = |it: &&Arc<Source>| it.window.is_none() && it.file.shared().is_none();
            let old = region.source.as_ref().filter(is_private)?;
            let bytes = region.offset..region.offset_of(region.end);
            Some(Source::own(replace(&*old.file, bytes.clone())?, bytes))
        };
        let changes =
            self.regions.above(0).filter_map(|it| Some((it.start..it.end, new_source(it)?)));
        for (range, source) in changes.collect::<Vec<_>>() {
            self.regions.change(range, |region| region.source = Some(source.clone()));
        }
    }

    /// The handles of the shared mappings that have gone since this was last asked. The guest can
    /// no longer reach their files, and has no more windows open than the rest pay for.
    pub fn take_unmapped(&mut self) -> Result<Vec<u64>> {
        let handles = self.regions.take_unmapped();
        handles.iter().try_for_each(|&handle| self.windows.close(handle))?;
        if self.windows.len() > self.paid_windows() {
            self.detach_shared()?;
        }
        Ok(handles)
    }

    fn paid_windows(&self) -> u64 {
        self.regions.cost(None).windows + SPARE_WINDOWS
    }

    /// KVM has found no memory behind a page that the guest touched. If that may be because a
    /// shared file has shrunk, this unmaps what is now beyond its end, and says so.
    pub(crate) fn forget_lost_pages(&mut self) -> Result<bool> {
        let lost = |(region, file): (&Region, &dyn SharedFile)| end_of(region, file)..region.end;
        let mut has_lost = false;
        for range in self.regions.shared().map(lost).collect::<Vec<_>>() {
            self.tables.update(range, |_, _| {
                has_lost = true;
                Entry::ABSENT
            })?;
        }
        Ok(has_lost)
    }

    /// Maps a page of a shared region and those around it. False means that it is beyond the end of
    /// the file. If windows must first be closed to make room, the guest faults once more.
    pub(super) fn page_in_shared(&mut self, region: &Region, page: u64) -> Result<bool> {
        let Some((source, file)) = region.source.as_ref().zip(region.shared_file()) else {
            return Ok(false);
        };
        let (offset, end) = (region.offset_of(page), end_of(region, file));
        if page >= end || self.windows.are_closing {
            return Ok(page < end);
        }
        if self.windows.find(file.handle(), offset).is_none() {
            let chunk = offset / WINDOW * WINDOW;
            let first = source.bytes.start.min(region.offset).max(chunk);
            let last = source.bytes.end.max(region.offset_of(region.end)).min(chunk + WINDOW);
            let is_paid = self.windows.len() < self.paid_windows();
            if !(is_paid && self.windows.open(file, first..last)?) {
                self.forget_shared_pages()?;
                self.windows.are_closing = true;
                return self.close_windows_if_flushed().and(Ok(true));
            }
        }
        let Some((physical, bytes)) = self.windows.find(file.handle(), offset) else {
            return Ok(false);
        };
        let run = page / HUGE * HUGE;
        let start = run.max(region.start).max(page.saturating_sub(offset - bytes.start));
        let end = end.min(run + HUGE).min(page + (bytes.end - offset));
        let entry =
            |at| Entry::window(physical + (region.offset_of(at) - bytes.start), region.prot);
        self.tables.fill(start..end, entry).and(Ok(true))
    }

    /// Other vCPUs may use a window until they have flushed.
    pub(super) fn close_windows_if_flushed(&mut self) -> Result<()> {
        match self.windows.are_closing && !self.tables.needs_flush() {
            true => self.windows.close_all(),
            false => Ok(()),
        }
    }

    pub(super) fn forget_shared_pages(&mut self) -> Result<()> {
        let ranges: Vec<Range<u64>> =
            self.regions.shared().map(|(it, _)| it.start..it.end).collect();
        ranges.into_iter().try_for_each(|range| self.tables.update(range, |_, _| Entry::ABSENT))
    }
}

/// Where the part of a region ends that its file reaches.
pub(super) fn end_of(region: &Region, file: &dyn SharedFile) -> u64 {
    let left = file.size().next_multiple_of(PAGE).saturating_sub(region.offset);
    region.end.min(region.start.saturating_add(left))
}
