//! The bits of a page table entry.

use std::ops::Range;

use seif_abi::memory::{EXECUTE, WRITE};

use crate::vm::{HostPage, physical};
use crate::{BLOCK, PAGE};

pub(super) const PRESENT: u64 = 1;
pub(super) const WRITABLE: u64 = 1 << 1;
pub(super) const USER: u64 = 1 << 2;
pub(super) const ACCESSED: u64 = 1 << 5;
pub(super) const DIRTY: u64 = 1 << 6;
pub(super) const LARGE: u64 = 1 << 7;
pub(super) const NO_EXECUTE: u64 = 1 << 63;
pub(super) const ADDRESS: u64 = 0x000f_ffff_ffff_f000;

/// An entry that maps a page or a huge page, or nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Entry(pub(super) u64);

impl Entry {
    pub const ABSENT: Self = Self(0);

    /// It starts as accessed and dirty, which spares a shadow-paging host two faults.
    pub fn own(frame: u64, prot: u32) -> Self {
        Self((physical::RAM + frame * PAGE) | PRESENT | ACCESSED | DIRTY).with_prot(prot)
    }

    /// It starts as not accessed, so that unmapping a page that was never used needs no flush.
    pub fn library(physical: u64, prot: u32) -> Self {
        Self(physical | PRESENT).with_prot(prot)
    }

    /// A page of a shared mapping.
    pub fn window(physical: u64, prot: u32) -> Self {
        Self(physical | PRESENT | ACCESSED | DIRTY).with_prot(prot)
    }

    /// A page of the host's, which ring 3 cannot write.
    pub fn borrowed(page: HostPage, prot: u32) -> Self {
        Self(page.physical() | PRESENT).with_prot(prot)
    }

    pub fn huge(self) -> Self {
        Self(self.0 | LARGE)
    }

    pub fn cleaned(self) -> Self {
        Self(self.0 & !DIRTY)
    }

    /// A page with no access stays present, for ring 0 alone.
    pub fn with_prot(self, prot: u32) -> Self {
        let bit = |condition: bool, bit: u64| if condition { bit } else { 0 };
        let rights = bit(prot != 0, USER)
            | bit(prot & WRITE != 0 && self.0 & ADDRESS >= physical::RAM, WRITABLE)
            | bit(prot & EXECUTE == 0, NO_EXECUTE);
        Self(self.0 & !(USER | WRITABLE | NO_EXECUTE) | rights)
    }

    pub fn is_present(self) -> bool {
        self.0 & PRESENT != 0
    }

    pub fn is_huge(self) -> bool {
        self.0 & LARGE != 0
    }

    pub fn is_dirty(self) -> bool {
        self.0 & DIRTY != 0
    }

    pub fn is_library(self) -> bool {
        physical::LIBRARY.contains(&(self.0 & ADDRESS))
    }

    pub fn allows(self, write: bool) -> bool {
        self.0 & USER != 0 && (!write || self.0 & WRITABLE != 0)
    }

    /// The task's own frames that it maps.
    pub fn frames(self) -> Option<Range<u64>> {
        let address = Some(self.0 & ADDRESS).filter(|&it| it < physical::WINDOWS.start)?;
        let first = address.checked_sub(physical::RAM)? / PAGE;
        Some(first..first + if self.is_huge() { BLOCK } else { 1 })
    }

    /// The entry for one page of a huge page.
    pub fn part(self, page: u64) -> Self {
        Self((self.0 & !LARGE) + page * PAGE)
    }
}
