//! The buffers of delivered messages, kept for the next. The allocator would give them back to the
//! kernel, and faulting them in again costs more than the copy.

use std::ops::RangeInclusive;
use std::sync::Mutex;

use super::lock;

const SIZES: RangeInclusive<usize> = 8 << 10..=256 << 10;
const CAPACITY: usize = 64;

#[derive(Default)]
pub(super) struct Buffers(Mutex<Vec<Vec<u8>>>);

impl Buffers {
    pub fn put(&self, buffer: Vec<u8>) {
        if SIZES.contains(&buffer.capacity()) {
            let mut spare = lock(&self.0);
            if spare.len() < CAPACITY {
                spare.push(buffer);
            }
        }
    }

    /// A buffer of this length. It holds another task's bytes, and all of it must be overwritten.
    pub fn take(&self, len: usize) -> Option<Vec<u8>> {
        let last = SIZES.contains(&len).then(|| lock(&self.0).pop()).flatten();
        let mut buffer = last.filter(|it| (len..=len + len / 8).contains(&it.capacity()))?;
        buffer.resize(len, 0);
        Some(buffer)
    }
}
