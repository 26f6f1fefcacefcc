//! Standard input, when tasks at several labels read it.
//!
//! Taking bytes changes what the next reader gets, so it is a write at the label of stdin. A task
//! above that label reads with a cursor of its own. On a regular file that is an offset. On a pipe
//! or a terminal, the bytes near the shared position are kept until the others have had them.
//!
//! A follower's reading ahead must not show. So once there is one, nobody is told of more bytes at
//! a time than the host's stream could have held.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::sync::Mutex;

use rustix::event::PollFlags;
use rustix::fs::{self, FileType};
use rustix::io::{Errno, ioctl_fionread};
use seif_abi::process::ATOMIC;

use super::{Channel, watch};
use crate::Guard;
use crate::failure::{Result, WOULD_BLOCK, at_most, locked, require};
use crate::waiters::Waiters;

/// How far a follower may be from the shared position, either way.
const WINDOW: u64 = 16 << 20;

/// Whose position a description of stdin has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cursor {
    /// That of all tasks that may write at its label.
    Shared,
    /// Its own, within the window.
    Follower,
    /// Its own, without limit: it was the last to leave the shared position, which now stays put.
    Heir,
}

#[derive(Debug)]
pub(crate) struct Input {
    pub channel: Channel,
    backlog: Mutex<Backlog>,
}

/// Positions count bytes from the start of the run.
#[derive(Debug, Default)]
struct Backlog {
    shared: u64,
    /// How many descriptions have the shared position.
    sharers: usize,
    has_heir: bool,
    has_followers: bool,
    /// How much has been taken from the host.
    taken: u64,
    /// What followers and those behind them may still need, from `kept_from` on.
    kept: VecDeque<u8>,
    kept_from: u64,
    /// A reader met an end of input at `taken`. A terminal reports that only once.
    ended: bool,
    /// They wait on the host's descriptor, which another reader may drain first.
    waiters: Waiters,
}

impl Input {
    pub fn new(channel: Channel) -> Self {
        Self { channel, backlog: Mutex::default() }
    }

    pub fn is_file(&self) -> bool {
        self.channel.kind == FileType::RegularFile
    }

    /// Counts a new description at the shared position, unless an heir has taken over.
    pub fn join(&self) -> bool {
        let mut backlog = locked(&self.backlog);
        backlog.sharers += usize::from(!backlog.has_heir);
        !backlog.has_heir
    }

    pub fn leave(&self, cursor: Cursor) {
        locked(&self.backlog).sharers -= usize::from(cursor == Cursor::Shared);
    }

    /// The cursor and position for a private copy of a description. `is_last` says that the
    /// original is about to be closed.
    pub fn branch(&self, cursor: Cursor, position: u64, is_last: bool) -> (Cursor, u64) {
        let mut backlog = locked(&self.backlog);
        let position = match cursor {
            Cursor::Shared if self.is_file() => fs::tell(&self.channel.fd).unwrap_or(0),
            Cursor::Shared => backlog.shared,
            _ => position,
        };
        if is_last && (cursor == Cursor::Heir || (cursor, backlog.sharers) == (Cursor::Shared, 1)) {
            backlog.has_heir = true;
            return (Cursor::Heir, position);
        }
        backlog.has_followers = true;
        (Cursor::Follower, position)
    }

    /// The most bytes that a reader learns of at once. A terminal gives a line at a time.
    fn most(&self, backlog: &Backlog) -> usize {
        match self.channel.terminal {
            _ if !backlog.has_followers => crate::STREAM_TRANSFER,
            Some(_) => 1,
            None => ATOMIC,
        }
    }

    /// Moves the shared position past all that has been typed, whether or not a follower read it.
    pub fn discard_typed(&self, guard: &mut dyn Guard) {
        let mut backlog = locked(&self.backlog);
        if self.channel.terminal.is_none() || !backlog.has_followers || backlog.has_heir {
            return;
        }
        let mut line = [0; ATOMIC];
        // A terminal holds no more bytes than that, so no more lines.
        for _ in 0..ATOMIC {
            let skipped = at_most(backlog.taken - backlog.shared, usize::MAX);
            backlog.advance(Cursor::Shared, &mut 0, skipped);
            match self.channel.read(&mut line, guard) {
                Ok(count) => backlog.keep(&line[..count]),
                Err(_) => break,
            }
        }
        backlog.ended = false;
        backlog.waiters.wake(guard);
    }

    /// Reads a stream, and moves `own` unless the cursor is the shared one.
    pub fn read(
        &self,
        cursor: Cursor,
        own: &mut u64,
        mut into: &mut [u8],
        guard: &mut dyn Guard,
    ) -> Result<usize> {
        let mut backlog = locked(&self.backlog);
        let (at, len) = (backlog.position(cursor, *own), into.len().min(self.most(&backlog)));
        into = &mut into[..len];
        if cursor == Cursor::Follower {
            require(backlog.is_in_window(at), Errno::NOBUFS)?;
            let len = at_most(backlog.shared + WINDOW - at, into.len());
            into = &mut into[..len];
        }
        let mut count = backlog.replay(at, into);
        if backlog.ended {
            backlog.ended = count > 0 || cursor == Cursor::Follower;
        } else if count < into.len() {
            match self.channel.read(&mut into[count..], guard) {
                Ok(0) => backlog.ended = count > 0 || cursor == Cursor::Follower,
                Ok(more) => {
                    backlog.keep(&into[count..count + more]);
                    count += more;
                }
                Err(WOULD_BLOCK) if count == 0 => return backlog.waiters.block(guard),
                Err(failure) if count == 0 => return Err(failure),
                Err(_) => return Ok(backlog.advance(cursor, own, count)),
            }
            backlog.waiters.wake(guard);
        }
        Ok(backlog.advance(cursor, own, count))
    }

    /// How many bytes a read of a stream would find.
    pub fn available(&self, cursor: Cursor, own: u64) -> Result<u64> {
        let backlog = locked(&self.backlog);
        let at = backlog.position(cursor, own);
        require(cursor != Cursor::Follower || backlog.is_in_window(at), Errno::NOBUFS)?;
        let waiting = backlog.taken - at + ioctl_fionread(&self.channel.fd)?;
        Ok(waiting.min(self.most(&backlog) as u64))
    }

    pub fn poll(
        &self,
        cursor: Cursor,
        own: u64,
        events: PollFlags,
        guard: &mut dyn Guard,
    ) -> PollFlags {
        let mut backlog = locked(&self.backlog);
        let at = backlog.position(cursor, own);
        let is_lost = cursor == Cursor::Follower && !backlog.is_in_window(at);
        // The writer leaves sooner if a follower reads ahead, so a hang-up shows only at the end.
        if at < backlog.taken || is_lost {
            return events;
        }
        let fd = self.channel.fd.as_fd();
        if backlog.ended && self.channel.terminal.is_some() {
            return events | super::ready(fd, PollFlags::empty());
        }
        backlog.waiters.add(guard);
        let found = watch(fd, events, guard);
        let has_more = || ioctl_fionread(fd).is_ok_and(|count| count > 0);
        if backlog.has_followers && found.contains(PollFlags::HUP) && has_more() {
            return events;
        }
        found
    }
}

impl Backlog {
    fn position(&self, cursor: Cursor, own: u64) -> u64 {
        if cursor == Cursor::Shared { self.shared } else { own }
    }

    fn is_in_window(&self, at: u64) -> bool {
        (self.shared.saturating_sub(WINDOW)..self.shared + WINDOW).contains(&at)
    }

    fn replay(&self, at: u64, into: &mut [u8]) -> usize {
        let kept = self.kept.range(at_most(at.saturating_sub(self.kept_from), self.kept.len())..);
        into.iter_mut().zip(kept).map(|(to, from)| *to = *from).count()
    }

    fn keep(&mut self, bytes: &[u8]) {
        let room = (self.shared + WINDOW).saturating_sub(self.taken);
        self.taken += bytes.len() as u64;
        if self.has_followers {
            self.kept.extend(&bytes[..at_most(room, bytes.len())]);
        } else {
            self.kept_from = self.taken;
        }
    }

    fn advance(&mut self, cursor: Cursor, own: &mut u64, count: usize) -> usize {
        *(if cursor == Cursor::Shared { &mut self.shared } else { own }) += count as u64;
        let behind = self.shared.saturating_sub(WINDOW).saturating_sub(self.kept_from);
        self.kept_from += self.kept.drain(..at_most(behind, self.kept.len())).len() as u64;
        count
    }
}
