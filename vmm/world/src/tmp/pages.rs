//! The bytes of a file in `/tmp`. Holes take no room, and copies share pages until one is written.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::failure::at_most;

const PAGE: usize = 4096;
const PAGE_BYTES: u64 = PAGE as u64;

#[derive(Clone, Debug, Default)]
pub(crate) struct Pages {
    size: u64,
    /// Bytes beyond the size are zero.
    pages: BTreeMap<u64, Arc<[u8; PAGE]>>,
}

impl Pages {
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The memory it takes.
    pub fn room(&self) -> u64 {
        self.pages.len() as u64 * PAGE_BYTES
    }

    /// How much more it would take with these bytes written.
    pub fn room_needed(&self, bytes: Range<u64>) -> u64 {
        let wanted = indices(bytes);
        (wanted.end - wanted.start - self.pages.range(wanted).count() as u64) * PAGE_BYTES
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) -> usize {
        let len = at_most(self.size.saturating_sub(offset), into.len());
        for (index, within, part) in pieces(offset, len) {
            match self.pages.get(&index) {
                Some(page) => into[part].copy_from_slice(&page[within]),
                None => into[part].fill(0),
            }
        }
        len
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        for (index, within, part) in pieces(offset, bytes.len()) {
            let page = self.pages.entry(index).or_insert_with(|| Arc::new([0; PAGE]));
            Arc::make_mut(page)[within].copy_from_slice(&bytes[part]);
        }
        self.size = self.size.max(offset + bytes.len() as u64);
    }

    /// Writes whole pages, or the last, to a part that is a hole. Those of zeros stay holes.
    pub fn write_sparsely(&mut self, offset: u64, bytes: &[u8]) {
        for (at, page) in (offset..).step_by(PAGE).zip(bytes.chunks(PAGE)) {
            if page != &[0; PAGE][..page.len()] {
                self.write(at, page);
            }
        }
    }

    /// All that is not a hole, with its offsets.
    pub fn contents(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let pages = self.pages.iter().map(|(index, page)| (index * PAGE_BYTES, page));
        pages.map(|(at, page)| (at, &page[..at_most(self.size.saturating_sub(at), PAGE)]))
    }

    /// Fills the holes in a range, and extends the file to its end unless `keep_size`.
    pub fn allocate(&mut self, bytes: Range<u64>, keep_size: bool) {
        if !keep_size {
            self.size = self.size.max(bytes.end);
        }
        let zeros = Arc::new([0; PAGE]);
        for index in indices(bytes) {
            self.pages.entry(index).or_insert_with(|| zeros.clone());
        }
    }

    pub fn resize(&mut self, size: u64) {
        self.pages.split_off(&size.div_ceil(PAGE_BYTES));
        if let Some(last) = self.pages.get_mut(&(size / PAGE_BYTES)) {
            Arc::make_mut(last)[at_most(size % PAGE_BYTES, PAGE)..].fill(0);
        }
        self.size = size;
    }
}

fn indices(bytes: Range<u64>) -> Range<u64> {
    bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES)
}

/// Splits a transfer at page boundaries: the page, the range in it and the range in the buffer.
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let start = at_most(at % PAGE_BYTES, PAGE);
        let count = (PAGE - start).min(len - done);
        done += count;
        (count > 0).then(|| (at / PAGE_BYTES, start..start + count, done - count..done))
    })
}
