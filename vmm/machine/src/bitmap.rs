//! Sets of frame numbers.

use std::ops::Range;

use crate::size;

#[derive(Clone, Debug, Default)]
pub(crate) struct Bitmap(Vec<u64>);

impl Bitmap {
    pub fn insert(&mut self, range: Range<u64>) {
        let words = size(range.end.div_ceil(64));
        if self.0.len() < words {
            self.0.resize(words, 0);
        }
        masks(range).for_each(|(word, mask)| self.0[word] |= mask);
    }

    pub fn remove(&mut self, range: Range<u64>) {
        masks(range.start..range.end.min(self.end()))
            .for_each(|(word, mask)| self.0[word] &= !mask);
    }

    pub fn has_any(&self, range: Range<u64>) -> bool {
        masks(range).any(|(word, mask)| self.word(word) & mask != 0)
    }

    pub fn has_all(&self, range: Range<u64>) -> bool {
        masks(range).all(|(word, mask)| self.word(word) & mask == mask)
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }

    /// The longest ranges that it holds, in order.
    pub fn runs(&self) -> impl Iterator<Item = Range<u64>> {
        let mut at = 0;
        std::iter::from_fn(move || {
            let start = self.next(at, 0);
            at = self.next(start, u64::MAX);
            (start < at).then_some(start..at)
        })
    }

    /// The first bit from `at` on that differs from those of `skip`, or the end.
    fn next(&self, mut at: u64, skip: u64) -> u64 {
        while at < self.end() {
            match (self.word(size(at / 64)) ^ skip) >> (at % 64) {
                0 => at = (at / 64 + 1) * 64,
                rest => return at + u64::from(rest.trailing_zeros()),
            }
        }
        self.end()
    }

    fn word(&self, index: usize) -> u64 {
        self.0.get(index).copied().unwrap_or(0)
    }

    fn end(&self) -> u64 {
        self.0.len() as u64 * 64
    }
}

/// The words that a range touches, each with its bits there.
fn masks(range: Range<u64>) -> impl Iterator<Item = (usize, u64)> {
    let words = if range.is_empty() { 0..0 } else { range.start / 64..range.end.div_ceil(64) };
    words.map(move |word| {
        let low = range.start.saturating_sub(word * 64);
        let high = (range.end - word * 64).min(64);
        (size(word), (u64::MAX >> (64 - (high - low))) << low)
    })
}

#[cfg(test)]
mod tests {
    use super::Bitmap;

    #[test]
    fn runs_cross_words_and_merge() {
        let mut set = Bitmap::default();
        for range in [3..5, 60..130, 130..192, 255..256, 9..9] {
            set.insert(range);
        }
        set.remove(64..65);
        set.remove(300..9000);
        assert_eq!(set.runs().collect::<Vec<_>>(), [3..5, 60..64, 65..192, 255..256]);
        assert_eq!(set.count(), 134);
        assert!(set.has_all(65..192) && !set.has_all(63..66) && !set.has_all(255..257));
        assert!(set.has_any(0..4) && !set.has_any(192..255) && !set.has_any(256..999));
    }
}
