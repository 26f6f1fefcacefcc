//! What has been written in one direction of a pipe or socket, and not yet read. The runtime and
//! the host both use it, so that what fits in a guest also fits when it moves to the host.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use crate::process::{ATOMIC, MAX_CAPACITY};

/// The room that a packet or an envelope takes beside its bytes.
pub const PACKET: usize = 128;

/// The most writes that one read looks at.
const MAX_WRITES: usize = 1 << 16;

/// What may travel with a write.
pub trait Weighed {
    /// The room that it takes, which is more than nothing.
    fn weight(&self) -> usize;
}

/// Writes in the order of their times `T`, each of which may have an envelope `E`. A reader sees
/// only those up to its own time.
pub struct Queue<T, E> {
    pieces: VecDeque<Piece<T, E>>,
    has_packets: bool,
    used: usize,
    envelopes: usize,
    /// How much room reads have freed so far.
    freed: u64,
    /// The room in it.
    pub capacity: usize,
    /// Whether `shutdown` has ended it.
    pub is_shut: bool,
}

/// One write, or several that have been joined.
pub struct Piece<T, E> {
    /// When it was made.
    pub written: T,
    /// The pid of its writer.
    pub sender: i32,
    /// What is left of it.
    pub bytes: VecDeque<u8>,
    /// It goes to whoever reads the first byte.
    pub envelope: Option<E>,
}

/// What one read finds.
pub struct Found<'a, E> {
    /// How many bytes it takes.
    pub count: usize,
    /// The length of the whole packet; for a stream, the count.
    pub whole: usize,
    /// The pid of the last writer that it reads from.
    pub sender: i32,
    /// That write's envelope.
    pub envelope: Option<&'a E>,
}

/// Why a write is not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRoom {
    /// It must wait for a read.
    Now,
    /// It would not fit even an empty queue.
    Ever,
}

impl<T: Copy + Ord, E: Weighed> Queue<T, E> {
    /// An empty one.
    pub fn new(capacity: usize, has_packets: bool) -> Self {
        let (pieces, used, envelopes, freed, is_shut) = Default::default();
        Self { pieces, has_packets, used, envelopes, freed, capacity, is_shut }
    }

    /// What it holds, the oldest first.
    pub fn pieces(&self) -> impl ExactSizeIterator<Item = &Piece<T, E>> {
        self.pieces.iter()
    }

    /// The room that is taken.
    pub fn used(&self) -> usize {
        self.used
    }

    /// Whether any write in it has an envelope.
    pub fn has_envelopes(&self) -> bool {
        self.envelopes > 0
    }

    /// The envelopes, whose weights must not be changed.
    pub fn envelopes_mut(&mut self) -> impl Iterator<Item = &mut E> {
        let count = self.envelopes;
        self.pieces.iter_mut().filter_map(|piece| piece.envelope.as_mut()).take(count)
    }

    /// Whether there is anything to read at `now`.
    pub fn has_data(&self, now: T) -> bool {
        self.pieces.front().is_some_and(|piece| piece.written <= now)
    }

    /// Whether `poll` should call it writable.
    pub fn has_room(&self, now: T) -> bool {
        self.admit(ATOMIC, None, now).is_ok()
    }

    /// How many of `len` bytes a write may add. A packet or an atomic write goes whole.
    pub fn admit(&self, len: usize, envelope: Option<&E>, now: T) -> Result<usize, NoRoom> {
        let beside = self.overhead() + envelope.map_or(0, E::weight);
        let least = if self.has_packets || len <= ATOMIC { len } else { 1 };
        match self.capacity.checked_sub(self.used_at(now) + beside) {
            Some(room) if room >= least => Ok(room.min(len)),
            _ if least + beside > self.capacity => Err(NoRoom::Ever),
            _ => Err(NoRoom::Now),
        }
    }

    /// Adds a write. One that every reader's clock has passed `may_join` the write before it.
    pub fn push(&mut self, piece: Piece<T, E>, may_join: bool) {
        self.used += self.weight(&piece);
        self.envelopes += usize::from(piece.envelope.is_some());
        let at = self.pieces.partition_point(|other| other.written <= piece.written);
        let may_join = may_join && !self.has_packets && piece.envelope.is_none();
        match at.checked_sub(1).and_then(|last| self.pieces.get_mut(last)) {
            Some(last)
                if may_join && last.envelope.is_none() && last.bytes.len() < MAX_CAPACITY =>
            {
                last.bytes.extend(piece.bytes.as_slices().0);
                last.bytes.extend(piece.bytes.as_slices().1);
            }
            _ => self.pieces.insert(at, piece),
        }
    }

    /// When the first write after `now` was made.
    pub fn first_after(&self, now: T) -> Option<T> {
        let seen = self.pieces.partition_point(|piece| piece.written <= now);
        self.pieces.get(seen).map(|piece| piece.written)
    }

    /// The bytes that can be read at `now`, or those of the next packet.
    pub fn available(&self, now: T) -> usize {
        self.readable(now).map(|piece| piece.bytes.len()).sum()
    }

    /// A number that grows with each write, and with nothing else.
    pub fn arrivals(&self, now: T) -> u64 {
        self.freed + self.used_at(now) as u64
    }

    /// Counts bytes that have gone by another way.
    pub fn count_arrivals(&mut self, count: u64) {
        self.freed += count;
    }

    /// Shows `copy` up to `limit` bytes, and leaves them in place: one packet, or a stream up to
    /// the end of the first write with an envelope.
    pub fn look(&self, limit: usize, now: T, mut copy: impl FnMut(&[u8])) -> Found<'_, E> {
        let mut found = Found { count: 0, whole: 0, sender: 0, envelope: None };
        for piece in self.readable(now) {
            let (front, back) = piece.bytes.as_slices();
            for part in [front, back] {
                let part = &part[..part.len().min(limit - found.count)];
                copy(part);
                found.count += part.len();
            }
            found.whole = if self.has_packets { piece.bytes.len() } else { found.count };
            (found.sender, found.envelope) = (piece.sender, piece.envelope.as_ref());
            if found.count == limit || found.envelope.is_some() {
                break;
            }
        }
        found
    }

    /// Removes what [`Self::look`] has found, by its `whole` length, and gives its envelope.
    pub fn discard(&mut self, whole: usize) -> Option<E> {
        let (mut left, mut envelope) = (whole, None);
        while let Some(piece) = self.pieces.front_mut() {
            let part = left.min(piece.bytes.len());
            piece.bytes.drain(..part);
            (left, envelope) = (left - part, piece.envelope.take());
            self.pieces.pop_front_if(|piece| piece.bytes.is_empty());
            if left == 0 {
                break;
            }
        }
        let freed = whole + self.overhead() + envelope.as_ref().map_or(0, E::weight);
        self.envelopes -= usize::from(envelope.is_some());
        (self.used, self.freed) = (self.used - freed, self.freed + freed as u64);
        envelope
    }

    /// Empties it.
    pub fn take_all(&mut self) -> Vec<Piece<T, E>> {
        self.freed += core::mem::take(&mut self.used) as u64;
        self.envelopes = 0;
        core::mem::take(&mut self.pieces).into()
    }

    fn used_at(&self, now: T) -> usize {
        if self.first_after(now).is_none() {
            return self.used;
        }
        let seen = self.pieces.iter().take_while(|piece| piece.written <= now).take(MAX_WRITES);
        seen.map(|piece| self.weight(piece)).sum()
    }

    fn readable(&self, now: T) -> impl Iterator<Item = &Piece<T, E>> {
        let most = if self.has_packets { 1 } else { MAX_WRITES };
        self.pieces.iter().take_while(move |piece| piece.written <= now).take(most)
    }

    fn weight(&self, piece: &Piece<T, E>) -> usize {
        piece.bytes.len() + self.overhead() + piece.envelope.as_ref().map_or(0, E::weight)
    }

    fn overhead(&self) -> usize {
        if self.has_packets { PACKET } else { 0 }
    }
}
