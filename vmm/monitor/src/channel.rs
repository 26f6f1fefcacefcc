//! The bytes in one direction of a pipe or a socket pair.

use std::collections::VecDeque;

use seif_abi::process::MAX_CAPACITY;

use crate::sched::Stamp;

/// The room that a packet takes beside its bytes.
pub(crate) const PACKET: usize = 128;

/// The most writes that one read looks at.
const MAX_WRITES: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Channel {
    /// In the order of their stamps.
    chunks: VecDeque<Chunk>,
    packets: bool,
    used: usize,
    pub capacity: usize,
    /// Whether `shutdown` has ended it.
    pub shut: bool,
}

struct Chunk {
    written: Stamp,
    bytes: VecDeque<u8>,
}

impl Channel {
    pub fn new(capacity: usize, packets: bool) -> Self {
        Self { capacity, packets, ..Self::default() }
    }

    pub fn records(&self) -> usize {
        self.chunks.len()
    }

    pub fn used(&self) -> usize {
        self.used
    }

    /// How many bytes one more write may have; `None` if not even an empty one fits.
    pub fn room(&self, now: Stamp) -> Option<usize> {
        let used = if self.first_after(now).is_some() { self.available(now) } else { self.used };
        self.capacity.checked_sub(used + self.overhead())
    }

    /// Adds a write. One that every reader's clock has passed can join the write before it.
    pub fn push(&mut self, bytes: Vec<u8>, written: Stamp, may_join: bool) {
        self.used += bytes.len() + self.overhead();
        let at = self.chunks.partition_point(|chunk| chunk.written < written);
        match at.checked_sub(1).and_then(|last| self.chunks.get_mut(last)) {
            Some(last) if may_join && !self.packets && last.bytes.len() < MAX_CAPACITY => {
                last.bytes.extend(&bytes)
            }
            _ => self.chunks.insert(at, Chunk { written, bytes: bytes.into() }),
        }
    }

    /// When the oldest write was made.
    pub fn oldest(&self) -> Option<Stamp> {
        self.chunks.front().map(|chunk| chunk.written)
    }

    /// When the first write after `now` was made.
    pub fn first_after(&self, now: Stamp) -> Option<Stamp> {
        let seen = self.chunks.partition_point(|chunk| chunk.written <= now);
        self.chunks.get(seen).map(|chunk| chunk.written)
    }

    /// How many bytes a read could give at `now`.
    pub fn available(&self, now: Stamp) -> usize {
        self.readable(now).map(|chunk| chunk.bytes.len()).sum()
    }

    /// Up to `limit` bytes, left in place, and the whole length of the packet they are from.
    pub fn peek(&self, limit: usize, now: Stamp) -> (Vec<u8>, usize) {
        let (mut bytes, mut whole) = (Vec::new(), 0);
        for chunk in self.readable(now) {
            let (front, back) = chunk.bytes.as_slices();
            for part in [front, back] {
                bytes.extend_from_slice(&part[..part.len().min(limit - bytes.len())]);
            }
            whole = if self.packets { chunk.bytes.len() } else { bytes.len() };
            if bytes.len() == limit {
                break;
            }
        }
        (bytes, whole)
    }

    /// As [`Self::peek`], but takes the bytes, and what is left of their packet.
    pub fn take(&mut self, limit: usize, now: Stamp) -> (Vec<u8>, usize) {
        // Usually all there is fits, and can be handed over without a copy.
        let whole = self.packets || (self.chunks.len() == 1 && self.used <= limit);
        if whole && let Some(chunk) = self.chunks.pop_front() {
            let mut bytes = Vec::from(chunk.bytes);
            let len = bytes.len();
            self.used -= len + self.overhead();
            bytes.truncate(limit);
            return (bytes, len);
        }
        let (bytes, len) = self.peek(limit, now);
        self.used -= len;
        let mut left = len;
        while let Some(chunk) = self.chunks.pop_front_if(|chunk| chunk.bytes.len() <= left) {
            left -= chunk.bytes.len();
        }
        if let Some(chunk) = self.chunks.front_mut() {
            chunk.bytes.drain(..left);
        }
        (bytes, len)
    }

    fn readable(&self, now: Stamp) -> impl Iterator<Item = &Chunk> {
        let most = if self.packets { 1 } else { MAX_WRITES };
        self.chunks.iter().take_while(move |chunk| chunk.written <= now).take(most)
    }

    fn overhead(&self) -> usize {
        if self.packets { PACKET } else { 0 }
    }
}
