//! The buffers of delivered messages, kept for the next. The allocator would give them back to the
//! kernel, and faulting them in again costs more than the copy.

use parking_lot::Mutex;
use std::ops::RangeInclusive;

const SIZES: RangeInclusive<usize> = 8 << 10..=256 << 10;
const CAPACITY: usize = 64;

#[derive(Default)]
pub(crate) struct Buffers(Mutex<Vec<Vec<u8>>>);

impl Buffers {
    pub fn put(&self, buffer: Vec<u8>) {
        if SIZES.contains(&buffer.capacity()) {
            let mut spare = self.0.lock();
            if spare.len() < CAPACITY {
                spare.push(buffer);
            }
        }
    }

    /// A buffer of this length. It holds another task's bytes, and all of it must be overwritten.
    pub fn take(&self, len: usize) -> Option<Vec<u8>> {
        let last = SIZES.contains(&len).then(|| self.0.lock().pop()).flatten();
        let mut buffer = last.filter(|it| (len..=len + len / 8).contains(&it.capacity()))?;
        buffer.resize(len, 0);
        Some(buffer)
    }
}
