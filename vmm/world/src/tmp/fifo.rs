//! Named pipes in `/tmp`.

use std::collections::VecDeque;
use std::io::Read;

use rustix::event::PollFlags;
use rustix::io::Errno;
use seif_abi::process::{ATOMIC, PIPE_CAPACITY};

use crate::Guard;
use crate::description::Access;
use crate::failure::{Result, require};
use crate::guard::WaitQueue;

#[derive(Debug, Default)]
pub(crate) struct Fifo {
    bytes: VecDeque<u8>,
    readers: End,
    writers: End,
    pub waiters: WaitQueue,
}

#[derive(Clone, Copy, Debug, Default)]
struct End {
    open: u64,
    /// How many have been closed.
    closed: u64,
}

impl Fifo {
    /// What a copy of `/tmp` has: the bytes, and no ends open.
    pub fn copy(&self) -> Self {
        let [readers, writers] = [self.readers, self.writers].map(|end| End { open: 0, ..end });
        Self { bytes: self.bytes.clone(), readers, writers, waiters: WaitQueue::default() }
    }

    pub fn available(&self) -> usize {
        self.bytes.len()
    }

    pub fn has_readers(&self) -> bool {
        self.readers.open > 0
    }

    /// A mark for a new description, by which it later knows that a peer has come and gone.
    pub fn mark(&self, access: Access) -> u64 {
        self.peers(access).closed
    }

    pub fn open(&mut self, access: Access) {
        self.readers.open += u64::from(access.read);
        self.writers.open += u64::from(access.write);
    }

    pub fn close(&mut self, access: Access, guard: &mut Guard<'_>) {
        for (end, held) in [(&mut self.readers, access.read), (&mut self.writers, access.write)] {
            end.open = end.open.saturating_sub(held.into());
            end.closed += u64::from(held);
        }
        if self.readers.open + self.writers.open == 0 {
            self.bytes = VecDeque::new();
        }
        self.waiters.wake(&guard.own(), guard);
    }

    fn peers(&self, access: Access) -> End {
        if access.read { self.writers } else { self.readers }
    }

    pub fn established(&mut self, access: Access, mark: u64, guard: &mut Guard<'_>) -> Result<()> {
        let peers = self.peers(access);
        if peers.open > 0 || peers.closed != mark {
            Ok(())
        } else {
            self.waiters.block(&guard.own(), guard)
        }
    }

    pub fn read(&mut self, into: &mut [u8], peek: bool, guard: &mut Guard<'_>) -> Result<usize> {
        if self.bytes.is_empty() && self.writers.open > 0 {
            return self.waiters.block(&guard.own(), guard);
        }
        let count = into.len().min(self.bytes.len());
        if peek {
            into.iter_mut().zip(&self.bytes).for_each(|(slot, &byte)| *slot = byte);
            return Ok(count);
        }
        self.bytes.read_exact(&mut into[..count]).map_err(|_| Errno::IO)?;
        self.waiters.wake(&guard.own(), guard);
        Ok(count)
    }

    pub fn write(&mut self, bytes: &[u8], guard: &mut Guard<'_>) -> Result<usize> {
        require(self.has_readers(), Errno::PIPE)?;
        let count = bytes.len().min(PIPE_CAPACITY - self.bytes.len());
        if count == 0 || (count < bytes.len() && bytes.len() <= ATOMIC) {
            return self.waiters.block(&guard.own(), guard);
        }
        self.bytes.extend(&bytes[..count]);
        self.waiters.wake(&guard.own(), guard);
        Ok(count)
    }

    pub fn poll(
        &mut self,
        access: Access,
        mark: u64,
        wanted: PollFlags,
        guard: &mut Guard<'_>,
    ) -> PollFlags {
        let mut ready = PollFlags::empty();
        let has_room = self.bytes.len() + ATOMIC <= PIPE_CAPACITY;
        ready.set(crate::READABLE, access.read && !self.bytes.is_empty());
        ready.set(crate::WRITABLE, access.write && has_room);
        ready &= wanted;
        let was_left = self.writers.open == 0 && self.writers.closed != mark;
        ready.set(PollFlags::HUP, access.read && was_left);
        ready.set(PollFlags::ERR, access.write && !self.has_readers());
        self.waiters.add(&guard.own(), guard);
        ready
    }
}
