//! Reading the host's table of mappings, and the tags in it.

use alloc::format;
use alloc::vec::Vec;
use core::ops::Range;

use seif_abi::layout::PAGE;
use seif_abi::memory::{self as abi, Region};

use super::{EVERYTHING, change};
use crate::errno::{Errno, Result};
use crate::global::{Global, GlobalCell};
use crate::num::Narrow;
use crate::{host, time};

/// The most paths that are remembered. Further files are mapped without a name.
const MAX_NAMES: usize = 4096;

static NAMES: Global<Vec<Vec<u8>>> = Global::new(Vec::new());
/// Bounds on all mappings whose tags have flags, so that work on others need not ask the host.
static WATCHED: GlobalCell<(u64, u64)> = GlobalCell::new((u64::MAX, 0));

/// A mapping's name in the low 13 bits, then flags, and in the top 12 bits the slot of a shared
/// file, counted from one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tag(pub u32);

impl Tag {
    pub const PLAIN: Self = Self(0);
    pub(super) const HEAP: Self = Self(1);
    pub(super) const STACK: Self = Self(2);
    const FIRST_PATH: u32 = 3;
    const NAME: u32 = (1 << 13) - 1;

    pub(super) const SHARED: u32 = 1 << 13;
    /// Shared, of a file that was not opened for writing.
    pub(super) const READ_ONLY: u32 = 1 << 14;
    /// It was shared in the parent, and this child must not touch it.
    pub(super) const SEVERED: u32 = 1 << 15;
    pub(super) const DONT_FORK: u32 = 1 << 16;
    pub(super) const WIPE_ON_FORK: u32 = 1 << 17;

    const SLOT_SHIFT: u32 = 20;
    pub(super) const SLOTS: usize = (1 << 12) - 1;

    /// That of a private mapping of the file at `path`.
    pub fn named(path: &[u8]) -> Self {
        let mut names = NAMES.borrow_mut();
        let index = names.iter().rposition(|name| name == path).unwrap_or(names.len());
        if index == MAX_NAMES {
            return Self(Self::NAME);
        }
        if index == names.len() {
            names.push(path.to_vec());
        }
        Self(Self::FIRST_PATH + (index as u64).u32())
    }

    pub(super) fn has(self, flags: u32) -> bool {
        self.0 & flags != 0
    }

    pub(super) fn with(self, flags: u32, set: bool) -> Self {
        Self(if set { self.0 | flags } else { self.0 & !flags })
    }

    pub(super) fn is_file(self) -> bool {
        self.0 & Self::NAME >= Self::FIRST_PATH
    }

    pub(super) fn slot(self) -> Option<usize> {
        ((self.0 >> Self::SLOT_SHIFT) as usize).checked_sub(1)
    }

    pub(super) fn in_slot(self, slot: Option<usize>) -> Self {
        let number = slot.map_or(0, |slot| (slot as u64).u32() + 1);
        Self(self.0 & ((1 << Self::SLOT_SHIFT) - 1) | number << Self::SLOT_SHIFT)
    }
}

/// A mapping, or the part of one that lies in some range.
#[derive(Clone)]
pub struct Part {
    pub range: Range<u64>,
    pub offset: u64,
    pub prot: u32,
    pub tag: Tag,
}

impl Part {
    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    pub fn retag(&self, tag: Tag) -> Result {
        watch(&self.range);
        change(abi::RETAG, 0, [self.range.start, self.len(), tag.0.into()]).map(drop)
    }
}

/// What is mapped in `range`.
pub fn list(range: &Range<u64>) -> Vec<Part> {
    let mut batch = [Region::default(); 64];
    let (mut parts, mut from) = (Vec::new(), range.start.max(EVERYTHING.start));
    while from < range.end.min(EVERYTHING.end) {
        let arguments = [from, host::address_mut(&mut batch), batch.len() as u64];
        let count = change(abi::REGIONS, 0, arguments).unwrap_or(0).usize();
        for region in batch[..count].iter().take_while(|region| region.start < range.end) {
            let start = region.start.max(range.start);
            parts.push(Part {
                range: start..region.end.min(range.end),
                offset: region.offset + (start - region.start),
                prot: region.prot,
                tag: Tag(region.tag),
            });
        }
        from = if count == batch.len() { batch[count - 1].end } else { range.end };
    }
    parts
}

/// The same, or `ENOMEM` if there is a hole.
pub fn list_whole(range: &Range<u64>) -> Result<Vec<Part>> {
    let parts = list(range);
    let mapped: u64 = parts.iter().map(Part::len).sum();
    if mapped == range.end - range.start { Ok(parts) } else { Err(Errno::ENOMEM) }
}

/// Records that mappings in `range` may have flags.
pub fn watch(range: &Range<u64>) {
    let (start, end) = WATCHED.get();
    WATCHED.set((start.min(range.start), end.max(range.end)));
}

fn watched_part(range: &Range<u64>) -> Range<u64> {
    let (start, end) = WATCHED.get();
    range.start.max(start)..range.end.min(end)
}

pub fn is_watched(range: &Range<u64>) -> bool {
    !watched_part(range).is_empty()
}

/// What is mapped in `range` with any of `flags`.
pub fn flagged(range: &Range<u64>, flags: u32) -> Vec<Part> {
    if !is_watched(range) {
        return Vec::new();
    }
    let mut parts = list(&watched_part(range));
    parts.retain(|part| part.tag.has(flags));
    parts
}

/// Forgets what was known of an address space that is now empty.
pub fn forget() {
    NAMES.take();
    WATCHED.set((u64::MAX, 0));
}

/// The text of `/proc/self/maps`. A file's inode is a number that only tells files apart.
pub fn maps() -> Vec<u8> {
    let names = NAMES.borrow();
    let vdso = time::vdso::address();
    let prot = abi::READ | abi::EXECUTE;
    let vdso = Part { range: vdso..vdso + PAGE, offset: 0, prot, tag: Tag::PLAIN };
    let mut text = Vec::new();
    for Part { range, offset, prot, tag } in list(&EVERYTHING).into_iter().chain([vdso]) {
        let number = tag.0 & Tag::NAME;
        let name: &[u8] = match Tag(number) {
            _ if range.start == time::vdso::address() => b"[vdso]",
            Tag::PLAIN => b"",
            Tag::HEAP => b"[heap]",
            Tag::STACK => b"[stack]",
            _ => names.get((number - Tag::FIRST_PATH) as usize).map_or(b"", |name| name),
        };
        let (offset, inode) = if tag.is_file() { (offset, number) } else { (0, 0) };
        let letter = |bit, letter| if prot & bit == 0 { '-' } else { letter };
        let line = format!(
            "{:08x}-{:08x} {}{}{}{} {offset:08x} 00:00 {inode} ",
            range.start,
            range.end,
            letter(abi::READ, 'r'),
            letter(abi::WRITE, 'w'),
            letter(abi::EXECUTE, 'x'),
            if tag.has(Tag::SHARED) { 's' } else { 'p' },
        );
        text.extend(format!("{line:0$}", if name.is_empty() { 0 } else { 73 }).bytes());
        text.extend(name.iter().chain(b"\n"));
    }
    text
}
