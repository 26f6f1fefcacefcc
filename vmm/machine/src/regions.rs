//! A task's mappings: what each of its addresses should hold once it is touched.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use seif_abi::host::{Cost, MappedFile, SharedFile};
use seif_abi::memory::{EXECUTE, READ, WRITE};

use crate::HUGE;
use crate::library::{Bank, Window};

/// A mapped file.
pub(crate) struct Source {
    pub file: Arc<dyn MappedFile>,
    /// Where guests share its pages, if they may.
    pub window: Option<Window>,
    /// See [`MappedFile::cost`]. A shared file costs a task nothing.
    pub cost: Option<(usize, Cost)>,
    /// The part of the file that was first mapped.
    pub bytes: Range<u64>,
}

impl Source {
    /// A file that is not in the library.
    pub fn own(file: Arc<dyn MappedFile>, bytes: Range<u64>) -> Arc<Self> {
        Arc::new(Self { window: None, cost: file.cost(), file, bytes })
    }

    pub fn in_library(file: Arc<dyn MappedFile>, window: Window) -> Arc<Self> {
        Arc::new(Self { file, cost: None, bytes: 0..window.len, window: Some(window) })
    }
}

#[derive(Clone)]
pub(crate) struct Region {
    pub start: u64,
    pub end: u64,
    pub prot: u32,
    pub tag: u32,
    /// Without one, it holds zeros.
    pub source: Option<Arc<Source>>,
    /// Where `start` is in the source.
    pub offset: u64,
}

impl Region {
    pub fn zeros(range: Range<u64>, prot: u32) -> Self {
        Self { start: range.start, end: range.end, prot, tag: 0, source: None, offset: 0 }
    }

    pub fn offset_of(&self, address: u64) -> u64 {
        self.source.as_ref().map_or(0, |_| self.offset + (address - self.start))
    }

    /// Where its pages are shared, unless it needs copies of them.
    pub fn shared_window(&self) -> Option<&Window> {
        self.source.as_ref()?.window.as_ref().filter(|_| self.prot & WRITE == 0)
    }

    /// The library's huge page that it can have at an aligned address, and the bank of that.
    pub fn huge_library_page(&self, start: u64) -> Option<(u64, &Bank)> {
        let is_inside = self.start <= start && start + HUGE <= self.end;
        let window = self.shared_window().filter(|window| window.is_program && is_inside)?;
        let offset = self.offset_of(start);
        (offset.is_multiple_of(HUGE) && offset + HUGE <= window.len)
            .then(|| (window.physical + offset, &window.bank))
    }

    /// Whether its protection allows one kind of access.
    pub fn allows(&self, access: u32) -> bool {
        let readable = if self.prot & (WRITE | EXECUTE) != 0 { READ } else { 0 };
        (self.prot | readable) & access != 0
    }

    /// Its file, if it is a shared mapping.
    pub fn shared_file(&self) -> Option<&dyn SharedFile> {
        self.source.as_ref()?.file.shared()
    }

    /// The part of it inside a range that it overlaps.
    pub fn within(&self, range: &Range<u64>) -> Self {
        let (start, end) = (self.start.max(range.start), self.end.min(range.end));
        Self { start, end, offset: self.offset_of(start), ..self.clone() }
    }

    fn continues_in(&self, next: &Self) -> bool {
        let source = |region: &Self| region.source.as_ref().map(Arc::as_ptr);
        (self.end, self.prot, self.tag, source(self), self.offset_of(self.end))
            == (next.start, next.prot, next.tag, source(next), next.offset)
    }
}

/// Regions that do not overlap, by their ends.
#[derive(Clone, Default)]
pub(crate) struct Regions {
    by_end: BTreeMap<u64, Region>,
    /// For each file that costs something: how many regions map it, and its cost.
    files: BTreeMap<usize, (usize, Cost)>,
    /// The sum of those.
    cost: Cost,
    /// The handles of shared mappings whose last region has been taken out, maybe to be put back.
    unmapped: Vec<u64>,
}

impl Regions {
    /// The regions of shared mappings, with their files.
    pub fn shared(&self) -> impl Iterator<Item = (&Region, &dyn SharedFile)> {
        let regions = self.by_end.values().take_while(|_| self.cost.windows > 0);
        regions.filter_map(|region| Some((region, region.shared_file()?)))
    }

    /// The handles of the shared mappings that have gone since this was last asked.
    pub fn take_unmapped(&mut self) -> Vec<u64> {
        let mut handles = std::mem::take(&mut self.unmapped);
        handles.retain(|&handle| !self.files.contains_key(&crate::size(handle)));
        handles.sort_unstable();
        handles.dedup();
        handles
    }

    pub fn len(&self) -> usize {
        self.by_end.len()
    }

    pub fn at(&self, address: u64) -> Option<&Region> {
        self.above(address).next().filter(|region| region.start <= address)
    }

    /// Those that end above an address.
    pub fn above(&self, address: u64) -> impl Iterator<Item = &Region> {
        self.by_end.range(address.saturating_add(1)..).map(|(_, region)| region)
    }

    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = &Region> {
        self.above(range.start).take_while(move |region| region.start < range.end)
    }

    pub fn is_vacant(&self, range: Range<u64>) -> bool {
        self.overlapping(range).next().is_none()
    }

    pub fn covers(&self, range: Range<u64>) -> bool {
        let next = |at, region: &Region| (region.start <= at).then_some(region.end);
        self.overlapping(range.clone())
            .try_fold(range.start, next)
            .is_some_and(|at| at >= range.end)
    }

    /// The highest aligned address in `within` where `len` bytes are vacant.
    pub fn find_room(&self, len: u64, align: u64, within: Range<u64>) -> Option<u64> {
        let mut top = self.at(within.end).map_or(within.end, |region| region.start);
        let mut below = self.by_end.range(..=top).rev();
        loop {
            let start = Some(top.checked_sub(len)? / align * align);
            let start = start.filter(|&start| start >= within.start)?;
            match below.next() {
                Some((&end, region)) if end > start => top = region.start,
                _ => return Some(start),
            }
        }
    }

    /// Adds a region where there is none.
    pub fn insert(&mut self, mut region: Region) {
        if self.by_end.get(&region.start).is_some_and(|before| before.continues_in(&region))
            && let Some(before) = self.take(region.start)
        {
            region = Region { end: region.end, ..before };
        }
        if let Some(end) =
            self.at(region.end).filter(|after| region.continues_in(after)).map(|it| it.end)
        {
            self.take(end);
            region.end = end;
        }
        self.put(region);
    }

    /// Takes out all that lies in a range.
    pub fn remove(&mut self, range: Range<u64>) -> Vec<Region> {
        let mut found: Vec<Region> = self.overlapping(range.clone()).cloned().collect();
        for region in &mut found {
            self.take(region.end);
            if region.start < range.start {
                self.put(region.within(&(0..range.start)));
            }
            if region.end > range.end {
                self.put(region.within(&(range.end..u64::MAX)));
            }
            *region = region.within(&range);
        }
        found
    }

    /// What the mapped files cost, or would with one more.
    pub fn cost(&self, more: Option<&dyn MappedFile>) -> Cost {
        let more =
            more.and_then(|file| file.cost()).filter(|(key, _)| !self.files.contains_key(key));
        more.map_or(self.cost, |(_, more)| self.cost + more)
    }

    /// Makes the files that are mapped now cost nothing.
    pub fn waive_cost(&mut self) {
        self.files.values_mut().for_each(|(_, cost)| *cost = Cost::default());
        self.cost = Cost::default();
    }

    fn put(&mut self, region: Region) {
        if let Some((key, cost)) = region.source.as_ref().and_then(|source| source.cost) {
            let (count, _) = self.files.entry(key).or_insert_with(|| {
                self.cost = self.cost + cost;
                (0, cost)
            });
            *count += 1;
        }
        self.by_end.insert(region.end, region);
    }

    fn take(&mut self, end: u64) -> Option<Region> {
        let region = self.by_end.remove(&end)?;
        if let Some((key, _)) = region.source.as_ref().and_then(|source| source.cost)
            && let Some((count, cost)) = self.files.remove(&key)
        {
            match count {
                1 => {
                    self.cost = self.cost - cost;
                    self.unmapped.extend(region.shared_file().map(SharedFile::handle));
                }
                _ => drop(self.files.insert(key, (count - 1, cost))),
            }
        }
        Some(region)
    }

    pub fn change(&mut self, range: Range<u64>, mut change: impl FnMut(&mut Region)) {
        for mut region in self.remove(range) {
            change(&mut region);
            self.insert(region);
        }
    }
}
