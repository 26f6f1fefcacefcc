//! A ring in shared memory, through which one task writes a busy stream and another reads it with
//! no call.
//!
//! The writer copies bytes in, and then moves [`HEAD`] by a compare-and-swap. The reader copies them
//! out, and then moves [`TAIL`] in the same way. There is no lock, so a task that dies in between
//! has done nothing.
//!
//! When anyone else needs the stream, the host *recalls* the ring: it clears [`LIVE`] in both words,
//! and takes what lies between them back into its queue. A swap that comes later fails, and its task
//! makes a call instead. A ring that has been recalled is never used again.

use core::ops::Range;

/// Where the writer's word is.
pub const HEAD: usize = 0;
/// Where the reader's word is.
pub const TAIL: usize = 128;
/// Where the bytes start.
pub const DATA: usize = 4096;
/// How many bytes it holds.
pub const CAPACITY: usize = 256 << 10;
/// The size of its memory.
pub const SIZE: usize = DATA + CAPACITY;

/// In both words until the ring is recalled.
pub const LIVE: u32 = 1 << 31;
/// The other side waits in the host for this word to move. Whoever clears the bit owes a
/// [`crate::process::WAKE`]. A reader does that once the ring is half empty.
pub const SLEEPS: u32 = 1 << 30;
/// The reader waits, and will soon look again by itself. So the writer may put off the wake-up until
/// the ring is half full, or it has to wait itself.
pub const NAPS: u32 = 1 << 29;
/// The part of a word that counts bytes.
pub const POSITION: u32 = NAPS - 1;

/// How many bytes lie between the two words, whatever a guest has put in them.
pub fn len(head: u32, tail: u32) -> usize {
    ((head.wrapping_sub(tail) & POSITION) as usize).min(CAPACITY)
}

/// A word that has moved on by `count` bytes.
pub fn advanced(word: u32, count: usize) -> u32 {
    word & !POSITION | word.wrapping_add(u32::try_from(count).unwrap_or(0)) & POSITION
}

/// Where in the memory the `count` bytes are that follow a word's position.
pub fn spans(word: u32, count: usize) -> [Range<usize>; 2] {
    let start = word as usize % CAPACITY;
    let first = count.min(CAPACITY - start);
    [DATA + start..DATA + start + first, DATA..DATA + count - first]
}
