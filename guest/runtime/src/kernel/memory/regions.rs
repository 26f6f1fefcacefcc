//! Reading the host's table of mappings, and the tags in it.

use alloc::format;
use alloc::vec::Vec;
use core::ops::Range;

use linux_raw_sys::general::RLIMIT_AS;
use seif_abi::layout::PAGE;
use seif_abi::memory::{EXECUTE, READ, Region, WRITE};

use super::bounds::hull;
use super::{AddressSpace, EVERYTHING};
use crate::kernel::Kernel;
use crate::platform::host::FileHandle;
use crate::platform::{Errno, Narrow, Result, host, vdso};

/// The most paths that are remembered. Further files are mapped without a name.
const MAX_NAMES: usize = 4096;

/// What the host keeps with each mapping for the runtime: the number of its name in the low 13
/// bits, then flags, and in the top 12 bits the slot of a shared file, counted from one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct MappingTag(u32);

impl MappingTag {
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
    /// The flags that only advice gives. All others start on a shared mapping.
    const ADVICE: u32 = Self::DONT_FORK | Self::WIPE_ON_FORK;
    /// It is a System V segment.
    pub(super) const SEGMENT: u32 = 1 << 18;

    const SLOT_SHIFT: u32 = 20;
    pub(super) const SLOTS: usize = (1 << 12) - 1;

    pub(super) fn bits(self) -> u32 {
        self.0
    }

    pub(super) fn has(self, flags: u32) -> bool {
        self.0 & flags != 0
    }

    pub(super) fn with(self, flags: u32, is_set: bool) -> Self {
        Self(if is_set { self.0 | flags } else { self.0 & !flags })
    }

    pub(super) fn is_file(self) -> bool {
        self.0 & Self::NAME >= Self::FIRST_PATH
    }

    pub(super) fn slot(self) -> Option<usize> {
        ((self.0 >> Self::SLOT_SHIFT) as usize).checked_sub(1)
    }

    pub(super) fn in_slot(self, slot: Option<usize>) -> Self {
        let number = slot.map_or(0, |slot| slot.u32() + 1);
        Self(self.0 & ((1 << Self::SLOT_SHIFT) - 1) | number << Self::SLOT_SHIFT)
    }
}

/// A mapping, or the part of one that lies in some range.
pub(super) struct Mapping {
    pub range: Range<u64>,
    /// Where its start is in its file.
    pub offset: u64,
    pub prot: u32,
    pub tag: MappingTag,
    /// Its file, if the host shares its pages.
    pub file: Option<FileHandle>,
}

impl Mapping {
    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }
}

/// What is mapped in `range`.
fn list(range: &Range<u64>) -> Vec<Mapping> {
    let mut batch = [Region::default(); 64];
    let (mut mappings, mut from) = (Vec::new(), range.start.max(EVERYTHING.start));
    while from < range.end.min(EVERYTHING.end) {
        let count = host::memory::regions(from, &mut batch).unwrap_or(0);
        for region in batch[..count].iter().take_while(|region| region.start < range.end) {
            let start = region.start.max(range.start);
            mappings.push(Mapping {
                range: start..region.end.min(range.end),
                offset: region.offset + (start - region.start),
                prot: region.prot,
                tag: MappingTag(region.tag),
                file: (region.file != 0).then_some(FileHandle(region.file)),
            });
        }
        from = if count == batch.len() { batch[count - 1].end } else { range.end };
    }
    mappings
}

/// The same, or `ENOMEM` if there is a hole.
pub(super) fn list_whole(range: &Range<u64>) -> Result<Vec<Mapping>> {
    let mappings = list(range);
    let mapped: u64 = mappings.iter().map(Mapping::len).sum();
    if mapped == range.end - range.start { Ok(mappings) } else { Err(Errno::ENOMEM) }
}

/// Fails with `ENOMEM` if `range` has a hole.
pub fn check_mapped(range: &Range<u64>) -> Result {
    list_whole(range).map(drop)
}

/// Fails with `ENOMEM` if `len` more bytes, in the place of what is in `replaced`, would exceed
/// `RLIMIT_AS`. The first stack is mapped whole, while Linux's grows, so it does not count.
pub fn check_limit(kernel: &Kernel, len: u64, replaced: &Range<u64>) -> Result {
    let limit = kernel.process().limits.soft(RLIMIT_AS);
    let size = |range| -> u64 {
        list(range).iter().filter(|it| it.tag != MappingTag::STACK).map(Mapping::len).sum()
    };
    let fits = limit >= EVERYTHING.end || size(&EVERYTHING) - size(replaced) + len <= limit;
    if fits { Ok(()) } else { Err(Errno::ENOMEM) }
}

impl AddressSpace {
    /// The tag for a private mapping of the file at `path`.
    pub(in crate::kernel) fn tag_for_file(&mut self, path: &[u8]) -> MappingTag {
        let index = self.names.iter().rposition(|name| name == path).unwrap_or(self.names.len());
        if index == MAX_NAMES {
            return MappingTag(MappingTag::NAME);
        }
        if index == self.names.len() {
            self.names.push(path.to_vec());
        }
        MappingTag(MappingTag::FIRST_PATH + index.u32())
    }

    /// Whether a range lies in one private mapping of a file, which can be run and not written.
    pub(in crate::kernel) fn is_constant_code(&self, range: &Range<u64>) -> bool {
        matches!(list_whole(range).as_deref(), Ok([Mapping { prot, tag, .. }])
            if *prot == READ | EXECUTE && tag.is_file() && !tag.has(MappingTag::SHARED))
    }

    pub(super) fn retag(&mut self, range: &Range<u64>, tag: MappingTag) -> Result {
        if tag.has(MappingTag::ADVICE) {
            self.advised.add(range);
        }
        host::memory::retag(range, tag.0)
    }

    /// What is mapped in `range` with any of `flags`.
    pub(super) fn flagged(&self, range: &Range<u64>, flags: u32) -> Vec<Mapping> {
        let advised = self.advised.clip(range).filter(|_| flags & MappingTag::ADVICE != 0);
        let part = self.shared.clip(range).into_iter().chain(advised).reduce(hull);
        let mut mappings = part.map_or(Vec::new(), |part| list(&part));
        mappings.retain(|mapping| mapping.tag.has(flags));
        mappings
    }

    /// The text of `/proc/self/maps`. A file's inode is a number that only tells files apart.
    pub fn describe(&self) -> Vec<u8> {
        let range = vdso::address()..vdso::address() + PAGE;
        let vdso =
            Mapping { range, offset: 0, prot: READ | EXECUTE, tag: MappingTag::PLAIN, file: None };
        let mut text = Vec::new();
        for Mapping { range, offset, prot, tag, .. } in list(&EVERYTHING).into_iter().chain([vdso])
        {
            let number = tag.0 & MappingTag::NAME;
            let name: &[u8] = match MappingTag(number) {
                _ if range.start == vdso::address() => b"[vdso]",
                MappingTag::PLAIN => b"",
                MappingTag::HEAP => b"[heap]",
                MappingTag::STACK => b"[stack]",
                _ => {
                    self.names.get((number - MappingTag::FIRST_PATH) as usize).map_or(b"", |it| it)
                }
            };
            let (offset, inode) = if tag.is_file() { (offset, number) } else { (0, 0) };
            let letter = |bit, letter| if prot & bit == 0 { '-' } else { letter };
            let line = format!(
                "{:08x}-{:08x} {}{}{}{} {offset:08x} 00:00 {inode} ",
                range.start,
                range.end,
                letter(READ, 'r'),
                letter(WRITE, 'w'),
                letter(EXECUTE, 'x'),
                if tag.has(MappingTag::SHARED) { 's' } else { 'p' },
            );
            text.extend(format!("{line:0$}", if name.is_empty() { 0 } else { 73 }).bytes());
            text.extend(name.iter().chain(b"\n"));
        }
        text
    }
}
