//! What has been written to a pipe or socket inside the guest, and not yet read.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;

use seif_abi::process::ATOMIC;

use crate::files::socket::Address;
use crate::kernel::file::Description;
use crate::platform::{Errno, Result, Sink, Source};

/// What a packet is taken to cost beyond its bytes, as on the host.
const PACKET: usize = 64;

/// What may travel with bytes on a socket.
#[derive(Clone, Default)]
pub struct Ancillary {
    /// The files of `SCM_RIGHTS`.
    pub rights: Vec<Arc<Description>>,
    /// Who sent a datagram.
    pub sender: Option<Address>,
}

/// What one read gave.
#[derive(Default)]
pub struct Received {
    pub count: usize,
    /// The length of the whole packet; for a stream, the count.
    pub whole: usize,
    pub ancillary: Ancillary,
}

struct Piece {
    bytes: Vec<u8>,
    /// How many of them have been read.
    taken: usize,
    ancillary: Ancillary,
}

/// Whoever changes it must wake the pollers.
pub struct ByteQueue {
    pieces: VecDeque<Piece>,
    packets: bool,
    used: usize,
    pub capacity: usize,
    /// Whether `shutdown` has ended it.
    pub is_shut_down: bool,
}

impl ByteQueue {
    pub fn new(capacity: usize, packets: bool) -> Self {
        Self { pieces: VecDeque::new(), packets, used: 0, capacity, is_shut_down: false }
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.room() >= ATOMIC
    }

    /// The bytes that a read could take.
    pub fn available(&self) -> usize {
        if self.packets { self.pieces.front().map_or(0, |it| it.bytes.len()) } else { self.used }
    }

    /// The unread bytes, a write at a time.
    pub fn contents(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces.iter().map(|piece| &piece.bytes[piece.taken..])
    }

    pub fn clear(&mut self) {
        (self.pieces, self.used) = (VecDeque::new(), 0);
    }

    fn overhead(&self) -> usize {
        if self.packets { PACKET } else { 0 }
    }

    fn room(&self) -> usize {
        self.capacity.saturating_sub(self.used + self.overhead())
    }

    /// Takes what fits, and the ancillary data with it. A packet or an atomic write goes whole, or
    /// waits.
    pub fn push(&mut self, from: Source<'_>, ancillary: &mut Ancillary) -> Result<usize> {
        if self.packets && from.len() + PACKET > self.capacity {
            return Err(Errno::EMSGSIZE);
        }
        let least = if self.packets || from.len() <= ATOMIC { from.len().max(1) } else { 1 };
        if self.room() < least {
            return Err(Errno::EAGAIN);
        }
        let bytes = from.take(self.room()).bytes()?;
        let count = bytes.len();
        let plain = !self.packets && ancillary.rights.is_empty();
        match self.pieces.back_mut() {
            Some(last)
                if plain && last.ancillary.rights.is_empty() && last.bytes.len() < ATOMIC =>
            {
                last.bytes.extend_from_slice(&bytes);
            }
            _ => {
                let (bytes, ancillary) = (bytes.into_owned(), core::mem::take(ancillary));
                self.pieces.push_back(Piece { bytes, taken: 0, ancillary });
            }
        }
        self.used += count + self.overhead();
        Ok(count)
    }

    /// Reads one packet, or a stream up to the end of the first write that carried files.
    pub fn pop(&mut self, into: &mut Sink<'_>, peek: bool) -> Result<Received> {
        let mut got = Received::default();
        self.pieces.front().ok_or(Errno::EAGAIN)?;
        for piece in &self.pieces {
            let unread = &piece.bytes[piece.taken..];
            got.count += into.skip(got.count).fill(unread)?;
            got.whole = if self.packets { unread.len() } else { got.count };
            got.ancillary = piece.ancillary.clone();
            if self.packets || got.count == into.len() || !got.ancillary.rights.is_empty() {
                break;
            }
        }
        if !peek {
            self.discard(got.whole);
        }
        Ok(got)
    }

    fn discard(&mut self, mut count: usize) {
        self.used -= count + self.overhead();
        while let Some(piece) = self.pieces.front_mut() {
            let part = count.min(piece.bytes.len() - piece.taken);
            (piece.taken, piece.ancillary, count) =
                (piece.taken + part, Ancillary::default(), count - part);
            if piece.taken == piece.bytes.len() {
                self.pieces.pop_front();
            }
            if count == 0 {
                break;
            }
        }
    }
}
