//! Filling a space for a task, by boot or by cloning, and wiping it afterwards.
//!
//! A small task is cloned by copying its frames. A large one is first moved to a snapshot that it
//! and its clones see copy-on-write, and only what it has changed since is copied. A wiped clone
//! keeps its page tables and host pages, so the next clone of the same parent finds nearly all of
//! KVM's translations in place.

use std::ops::Range;
use std::sync::Arc;

use seif_abi::layout::{HEAP, HEAP_END, RUNTIME, TRAMPOLINES, USER_END};
use seif_abi::memory::{EXECUTE, READ, WRITE};

use super::Space;
use crate::bitmap::Bitmap;
use crate::frames::Frames;
use crate::regions::{Region, Regions};
use crate::tables::Entry;
use crate::{BLOCK, HUGE, PAGE, Proceed, Result};

/// The part of its heap that the runtime uses at every boot.
const FIRST_HEAP: Range<u64> = HEAP + (48 << 10)..HEAP + (112 << 10);

/// Up to this many frames are always cloned by copying; fewer for a template.
const SMALL: u64 = BLOCK;
const SMALL_TEMPLATE: u64 = BLOCK / 4;
/// More than this many are not copied even once.
const LARGE: u64 = 8 * BLOCK;

/// How many host pages any wiped guest may keep, and how many a few of them may.
const KEPT_BY_ANY: u64 = BLOCK / 4;
const KEPT_BY_FEW: u64 = 16 * BLOCK;
const FEW: usize = 8;
/// The largest snapshot that a wiped guest keeps alive.
const KEPT_BASE: u64 = 64 * BLOCK;
/// A guest that has had more page tables than this is not used again.
const KEPT_TABLES: u64 = BLOCK;
/// Nor is one whose slots for shared mappings cover more than this.
const KEPT_WINDOWS: u64 = 256 << 20;

/// What a task's cloning has been like.
#[derive(Default)]
pub(super) struct History {
    is_clone: bool,
    clones: u64,
    /// The frames copied to clones since the last snapshot.
    copied: u64,
    /// The most frames that a snapshot under it can hold.
    pub pinned: u64,
}

/// What a space holds, as far as that makes it quick to turn into another. Equal is quickest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Lineage {
    /// Nothing, as a boot wants it.
    #[default]
    Blank,
    /// The page tables of a small task.
    Small,
    /// Those of a task on the snapshot that this number stands for.
    Snapshot(usize),
}

impl Space {
    /// What the space holds now.
    pub fn lineage(&self) -> Lineage {
        match &self.ram.base {
            Some(base) => Lineage::Snapshot(Arc::as_ptr(base).addr()),
            None if self.frames.used() == 0 => Lineage::Blank,
            None => Lineage::Small,
        }
    }

    /// Whether it is lean enough to be worth wiping. KVM cannot take a vCPU away again.
    pub fn is_reusable(&self) -> bool {
        self.tables.made() <= KEPT_TABLES
            && self.windows.attached() <= KEPT_WINDOWS
            && !self.has_several_vcpus()
    }

    /// Fills a new or wiped space with the runtime alone.
    pub fn boot(&mut self) -> Result<()> {
        if self.lineage() != Lineage::Blank {
            self.empty()?;
        }
        let common = self.common.clone();
        for (range, prot) in &common.image.segments {
            let (source, offset) = (Some(common.image.source.clone()), range.start - RUNTIME);
            let region = Region { source, offset, ..Region::zeros(range.clone(), *prot) };
            if !self.map_huge(&region, region.start)? {
                self.anticipate(&region, 16 * PAGE, false)?;
            }
            self.regions.insert(region);
        }
        self.regions.insert(Region::zeros(TRAMPOLINES, READ | WRITE | EXECUTE));
        let heap = Region::zeros(HEAP..HEAP_END, READ | WRITE);
        self.populate(&heap, FIRST_HEAP)?;
        self.regions.insert(heap);
        Ok(())
    }

    /// Readies a space to be cloned. Its guest must stand still until [`Self::copy_from`] is done,
    /// and a template's must never run again.
    pub fn prepare_to_clone(&mut self, is_template: bool, proceed: Proceed) -> Result<()> {
        self.consider_snapshot(is_template, proceed)?;
        if is_template {
            self.regions.waive_cost();
        }
        Ok(())
    }

    /// Makes a new or wiped space a copy of one that is ready to be cloned.
    pub fn copy_from(&mut self, parent: &Self, proceed: Proceed) -> Result<()> {
        let base = |space: &Self| space.ram.base.as_ref().map(Arc::as_ptr);
        if base(self) != base(parent) {
            self.ram.rebase(parent.ram.base.clone())?;
            self.for_each_frame(|entry| entry.cleaned())?;
        }
        parent.banks.iter().try_for_each(|bank| self.attach_bank(bank))?;
        self.ram.attach(parent.frames.top())?;
        self.ram.copy_from(&parent.ram, proceed)?;
        self.tables.copy_from(&parent.tables)?;
        self.frames.clone_from(&parent.frames);
        self.regions.clone_from(&parent.regions);
        self.forget_shared_pages()?;
        self.history =
            History { is_clone: true, pinned: parent.history.pinned, ..History::default() };
        Ok(())
    }

    /// Erases all that the task has written.
    pub(crate) fn wipe(&mut self) -> Result<()> {
        self.collect_dirty()?;
        self.windows.wipe()?;
        self.regions = Regions::default();
        self.permit = None;
        let warm = self.ram.warm.count();
        let base = self.ram.base.as_ref().map_or(0, |base| base.frames);
        if warm > KEPT_BY_ANY || base > 0 {
            let permit = self.common.permit.clone();
            if warm > KEPT_BY_FEW || base > KEPT_BASE || Arc::strong_count(&permit) > FEW + 1 {
                self.ram.rebase(None)?;
                return self.empty();
            }
            self.permit = Some(permit);
        }
        if !self.history.is_clone {
            self.empty()?;
        }
        self.ram.restore()
    }

    /// Unmaps all but the runtime's code.
    fn empty(&mut self) -> Result<()> {
        if self.ram.base.is_some() {
            self.ram.rebase(None)?;
        }
        let data = self.common.image.segments.iter().filter(|(_, prot)| prot & WRITE != 0);
        for range in
            data.map(|(range, _)| range.clone()).chain([0..USER_END, TRAMPOLINES, HEAP..HEAP_END])
        {
            self.tables.clear(range, drop)?;
        }
        self.frames = Frames::new(self.common.capacity);
        self.history = History::default();
        Ok(())
    }

    /// Which frames are dirty depends a little on the guest's earlier tasks. So it decides only
    /// when a snapshot is renewed, which the task cannot tell from its memory use.
    fn consider_snapshot(&mut self, for_good: bool, proceed: Proceed) -> Result<()> {
        if self.frames.spare() > 64 {
            self.trim();
        }
        self.collect_dirty()?;
        let (used, dirty) = (self.frames.used(), self.ram.dirty.count());
        let small = if for_good { SMALL_TEMPLATE } else { SMALL };
        let wants_snapshot = match self.ram.base {
            None => used > small && (for_good || used > LARGE || self.history.clones >= 2),
            // A snapshot costs about as much as copying all frames twice.
            Some(_) => {
                dirty > small
                    && (for_good
                        || self.history.copied + dirty > 2 * used
                        || dirty > LARGE.max(used / 2))
            }
        };
        if wants_snapshot || self.ram.base.is_some() {
            self.history.pinned = self.history.pinned.max(used);
            self.split_huge_pages()?;
        }
        if wants_snapshot {
            self.snapshot(proceed)?;
        }
        self.history.clones += 1;
        self.history.copied += self.ram.dirty.count();
        Ok(())
    }

    fn snapshot(&mut self, proceed: Proceed) -> Result<()> {
        let mut in_use = Bitmap::default();
        self.for_each_frame(|entry| {
            entry.frames().into_iter().for_each(|frames| in_use.insert(frames));
            entry
        })?;
        let base = self.ram.snapshot(&in_use, self.frames.top(), proceed)?;
        self.ram.rebase(Some(base))?;
        self.history.copied = 0;
        self.for_each_frame(|entry| entry.cleaned())
    }

    /// Small pages let the processor say which 4 KiB are dirty.
    fn split_huge_pages(&mut self) -> Result<()> {
        let mut huge = Vec::new();
        self.tables.update(0..HEAP_END, |address, entry| {
            huge.extend((entry.is_huge() && !entry.is_library()).then_some(address / HUGE * HUGE));
            entry
        })?;
        huge.into_iter().try_for_each(|address| self.tables.split(address))
    }

    /// Adds the frames that the processor has marked. Without a base, all in use are dirty anyway.
    fn collect_dirty(&mut self) -> Result<()> {
        if self.ram.base.is_none() {
            return Ok(());
        }
        self.tables.update(0..HEAP_END, |_, entry| {
            entry
                .frames()
                .filter(|_| entry.is_dirty())
                .into_iter()
                .for_each(|it| self.ram.touch(it));
            entry
        })
    }

    fn for_each_frame(&mut self, mut change: impl FnMut(Entry) -> Entry) -> Result<()> {
        let own = |_, entry: Entry| if entry.frames().is_some() { change(entry) } else { entry };
        self.tables.update(0..HEAP_END, own)
    }
}
