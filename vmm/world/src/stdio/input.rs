//! Standard input, when tasks at several labels read it.
//!
//! Taking bytes changes what the next reader gets, so it is a write at the label of stdin. A task
//! above that label reads with a cursor of its own. On a regular file that is an offset. On a pipe
//! or a terminal, the bytes near the shared position are kept until the others have had them.
//!
//! A follower's reading ahead must not show. So once there is one, nobody is told of more bytes at
//! a time than the host's stream could have held.

use std::collections::{BTreeSet, VecDeque};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};

use rustix::event::PollFlags;
use rustix::fs::{self, FileType, OFlags};
use rustix::io::{self, Errno, ioctl_fionread};
use seif_abi::process::ATOMIC;
use seif_monitor::{Credentials, Labeled, Permit, Read, Write};

use super::{Channel, Terminal, or_wait, ready, watch};
use crate::Guard;
use crate::failure::{Result, at_most, locked, require};

use crate::host::{HostFile, Proc};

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
    /// If it is a regular file: an opening of it that leaves its access time alone.
    pub file: Option<Arc<HostFile>>,
    state: Mutex<(Labeled<Sharers>, Backlog)>,
}

/// The shared position. Positions count bytes from the start of the run.
#[derive(Debug, Default)]
struct Sharers {
    position: u64,
    /// How many descriptions have it.
    count: usize,
    has_heir: bool,
}

/// What has been taken from the host. A reader at any label may add to it, so it has no label: it
/// only moves bytes that have arrived from one buffer to another, and no reader can tell which one
/// it got them from.
#[derive(Debug, Default)]
struct Backlog {
    /// Whether there has been a follower. The first is made by a task that may write at the label
    /// of stdin, or else by the heir, and then no reader is left but the heir and those it has made.
    has_followers: bool,
    taken: u64,
    /// The middle of the window.
    shared: u64,
    /// What followers and those behind them may still need, from `kept_from` on.
    kept: VecDeque<u8>,
    kept_from: u64,
    /// The positions that stand for an end of input. A terminal reports each only once.
    ends: BTreeSet<u64>,
}

impl Input {
    pub fn new(channel: Channel, proc: &Proc) -> Self {
        let file = (channel.kind == FileType::RegularFile).then(|| {
            let own = HostFile::new(channel.fd.try_clone().ok()?, usize::MAX).ok()?;
            let is_readable = fs::fcntl_getfl(&own.fd).ok()? & OFlags::ACCMODE != OFlags::WRONLY;
            let quiet = is_readable.then(|| proc.open_held(&own, OFlags::RDONLY).ok()).flatten();
            Some(Arc::new(quiet.unwrap_or(own)))
        });
        let state = (Labeled::new(channel.label.clone(), Sharers::default()), Backlog::default());
        Self { channel, file: file.flatten(), state: Mutex::new(state) }
    }

    /// Counts a new description at the shared position, unless an heir has taken over.
    pub fn join(&self, holder: &Credentials) -> bool {
        let mut has_joined = false;
        self.change(holder, |sharers| {
            has_joined = !sharers.has_heir;
            sharers.count += usize::from(has_joined);
        });
        has_joined
    }

    pub fn leave(&self, cursor: Cursor, holder: &Credentials) {
        if cursor == Cursor::Shared {
            self.change(holder, |sharers| sharers.count -= 1);
        }
    }

    /// The cursor and position for a private copy of a description. `is_last` says that the
    /// original is about to be closed. No task is told either before it has read from stdin.
    pub fn branch(
        &self,
        cursor: Cursor,
        position: u64,
        is_last: bool,
        holder: &Credentials,
    ) -> (Cursor, u64) {
        let mut branch =
            (if is_last && cursor == Cursor::Heir { cursor } else { Cursor::Follower }, position);
        if cursor == Cursor::Shared {
            self.change(holder, |sharers| {
                sharers.has_heir = is_last && sharers.count == 1;
                let offset = self.file.as_ref().map(|_| fs::tell(&self.channel.fd).unwrap_or(0));
                let cursor = if sharers.has_heir { Cursor::Heir } else { Cursor::Follower };
                branch = (cursor, offset.unwrap_or(sharers.position));
            });
        }
        locked(&self.state).1.has_followers |= branch.0 == Cursor::Follower;
        branch
    }

    /// Takes all that has been typed, as a follower may have done already. The terminal's settings
    /// are about to change, and with them what becomes of the keys that it still holds.
    pub fn take_typed(&self, guard: &mut Guard<'_>) {
        let (mut line, (_, backlog)) = ([0; ATOMIC], &mut *locked(&self.state));
        // A terminal holds no more bytes than that, so no more lines.
        for _ in 0..ATOMIC {
            let has_room =
                backlog.has_followers && backlog.taken + (ATOMIC as u64) < backlog.limit();
            let has_more = || ready(self.channel.fd.as_fd(), PollFlags::IN) == PollFlags::IN;
            if !(has_room && has_more()) || self.take(backlog, &mut line, guard).is_err() {
                break;
            }
        }
    }

    /// Moves the shared position past all that has been typed, whether or not a follower read it.
    pub fn discard_typed(&self, writer: &Permit<Write>, guard: &mut Guard<'_>) {
        self.take_typed(guard);
        let (sharers, backlog) = &mut *locked(&self.state);
        sharers.write(writer, |sharers| {
            if !sharers.has_heir {
                sharers.position = backlog.taken;
                backlog.follow(sharers.position);
            }
        });
    }

    /// Reads a stream, and moves `own` unless the cursor is the shared one.
    pub fn read(
        &self,
        reader: &Permit<Read>,
        (cursor, own): (Cursor, &mut u64),
        into: &mut [u8],
        guard: &mut Guard<'_>,
    ) -> Result<usize> {
        let (sharers, backlog) = &mut *locked(&self.state);
        let shared = sharers.read(reader).position;
        let (at, mut len) = (locate(cursor, *own, shared)?, into.len().min(self.most(backlog)));
        if cursor == Cursor::Follower {
            len = at_most(shared + WINDOW - at, len);
        }
        let into = &mut into[..len];
        let mut count = backlog.replay(at, into);
        if count < len {
            let more = self.take(backlog, &mut into[count..], guard);
            // A reader that has got something does not wait, wherever that was kept.
            count += match count {
                0 => or_wait(
                    more,
                    (self.channel.fd.as_fd(), &self.channel.label),
                    PollFlags::IN,
                    guard,
                )?,
                _ => more.unwrap_or(0),
            };
        }
        let is_end = backlog.ends.contains(&at);
        let step = if is_end { 1 } else { count as u64 };
        match guard.who.write(&self.channel.label).filter(|_| cursor == Cursor::Shared) {
            Some(writer) => {
                sharers.write(&writer, |sharers| sharers.position += step);
                backlog.follow(shared + step);
            }
            None => *own += step,
        }
        Ok(if is_end { 0 } else { count })
    }

    /// How many bytes a read of a stream would find.
    pub fn available(&self, reader: &Permit<Read>, cursor: Cursor, own: u64) -> Result<u64> {
        let (sharers, backlog) = &*locked(&self.state);
        let at = locate(cursor, own, sharers.read(reader).position)?;
        let kept = backlog.taken - at - backlog.ends.range(at..).count() as u64;
        Ok((kept + ioctl_fionread(&self.channel.fd)?).min(self.most(backlog) as u64))
    }

    pub fn poll(
        &self,
        reader: &Permit<Read>,
        (cursor, own): (Cursor, u64),
        events: PollFlags,
        guard: &mut Guard<'_>,
    ) -> PollFlags {
        let (sharers, backlog) = &*locked(&self.state);
        // The writer leaves sooner if a follower reads ahead, so a hang-up shows only at the end.
        let at = locate(cursor, own, sharers.read(reader).position);
        if !at.is_ok_and(|at| at >= backlog.taken) {
            return events;
        }
        let fd = self.channel.fd.as_fd();
        let found = watch((fd, &self.channel.label), events, guard);

        let has_more = || ioctl_fionread(fd).is_ok_and(|count| count > 0);
        if backlog.has_followers && found.contains(PollFlags::HUP) && has_more() {
            return events;
        }
        found
    }

    /// The most bytes that a reader learns of at once. A terminal gives a line at a time.
    fn most(&self, backlog: &Backlog) -> usize {
        match self.channel.terminal {
            _ if !backlog.has_followers => crate::STREAM_TRANSFER,
            Some(_) => 1,
            None => ATOMIC,
        }
    }

    /// Reads from the host. Those who watch its descriptor are woken for what has arrived, as they
    /// would have been had it been left there.
    fn take(
        &self,
        backlog: &mut Backlog,
        into: &mut [u8],
        guard: &mut Guard<'_>,
    ) -> io::Result<usize> {
        let (fd, count) = (&self.channel.fd, self.channel.read(into)?);
        // Without line editing, a terminal that gives nothing has nothing.
        let is_typed_end =
            || Terminal::edits_lines(fd) && ready(fd.as_fd(), PollFlags::empty()).is_empty();
        if count > 0 {
            backlog.keep(&into[..count]);
        } else if backlog.has_followers && is_typed_end() {
            backlog.ends.insert(backlog.taken);
            backlog.keep(&[0]);
        } else {
            return Ok(0);
        }

        guard.engine.note_arrival(self.channel.fd.as_fd());
        Ok(count)
    }

    /// Changes the shared position, for a holder of it.
    fn change(&self, holder: &Credentials, change: impl FnOnce(&mut Sharers)) {
        if let Some(writer) = holder.write(&self.channel.label) {
            locked(&self.state).0.write(&writer, change);
        }
    }
}

/// Where a description is, unless it is a follower that has left the window.
fn locate(cursor: Cursor, own: u64, shared: u64) -> Result<u64> {
    let window = shared.saturating_sub(WINDOW)..shared + WINDOW;
    require(cursor != Cursor::Follower || window.contains(&own), Errno::NOBUFS)?;
    Ok(if cursor == Cursor::Shared { shared } else { own })
}

impl Backlog {
    fn replay(&self, at: u64, into: &mut [u8]) -> usize {
        let kept = self.kept.range(at_most(at.saturating_sub(self.kept_from), self.kept.len())..);
        into.iter_mut().zip(kept).map(|(to, from)| *to = *from).count()
    }

    /// Where the window ends.
    fn limit(&self) -> u64 {
        self.shared + WINDOW
    }

    fn keep(&mut self, bytes: &[u8]) {
        let room = self.limit().saturating_sub(self.taken);
        self.taken += bytes.len() as u64;
        if self.has_followers {
            self.kept.extend(&bytes[..at_most(room, bytes.len())]);
        } else {
            self.kept_from = self.taken;
        }
    }

    /// Moves the window to the shared position, and drops what lies before it.
    fn follow(&mut self, shared: u64) {
        self.shared = shared;
        let behind = shared.saturating_sub(WINDOW).saturating_sub(self.kept_from);
        self.kept_from += self.kept.drain(..at_most(behind, self.kept.len())).len() as u64;
        while self.ends.first().is_some_and(|&end| end < self.kept_from) {
            self.ends.pop_first();
        }
    }
}
