//! Where some kind of mapping may be, so that work on others need not ask the host.

use alloc::vec::Vec;
use core::ops::Range;

/// Beyond this many ranges, one stands for all.
const MAX_RANGES: usize = 32;

/// A few ranges that cover all that has been added, and maybe more.
#[derive(Default)]
pub(super) struct Bounds(Vec<Range<u64>>);

impl Bounds {
    pub fn add(&mut self, range: &Range<u64>) {
        let is_full = self.0.len() == MAX_RANGES;
        let joins =
            |it: &mut Range<u64>| is_full || (it.start <= range.end && range.start <= it.end);
        let joined = self.0.extract_if(.., joins).fold(range.clone(), hull);
        self.0.push(joined);
    }

    /// The part of `range` from the first covered address to the last.
    pub fn clip(&self, range: &Range<u64>) -> Option<Range<u64>> {
        let parts = self.0.iter().map(|it| it.start.max(range.start)..it.end.min(range.end));
        parts.filter(|part| !part.is_empty()).reduce(hull)
    }
}

pub(super) fn hull(a: Range<u64>, b: Range<u64>) -> Range<u64> {
    a.start.min(b.start)..a.end.max(b.end)
}
