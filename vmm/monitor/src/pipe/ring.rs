//! Lending a busy stream to its writer and its reader, as a [ring](seif_abi::ring) that both map.
//!
//! They are processes of one tree, at the pipe's own label. Whatever else touches the stream
//! recalls the ring first, so the other rules see only the queue.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use seif_abi::host::RingMemory;
use seif_abi::process::ATOMIC;
use seif_abi::queue::Piece;
use seif_abi::ring::{self, CAPACITY, DATA, HEAD, LIVE, NAPS, POSITION, SLEEPS, TAIL};

use super::state::{Side, State};
use super::{End, PipeEnd};
use crate::guard::standing_write;
use crate::sched::Stamp;
use crate::{Errno, Monitor, Pid, Resource, Result, Scheduler, TaskId};

/// A stream gets a ring after so many calls by the same two tasks, which cost about as much as
/// mapping one. Each recall doubles that, up to [`MAX_DOUBLINGS`] times.
const BUSY: u32 = 48;
const MAX_DOUBLINGS: u32 = 8;
/// The most rings of one family. A rise recalls them all in one step.
const MAX_RINGS: usize = 32;

/// What the caller of a read or a write would do with a ring.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RingUse {
    /// It cannot use one.
    #[default]
    Never,
    /// It maps it, and must be woken as soon as there is something to read.
    Sleeps,
    /// It maps it, and waits only briefly.
    Naps,
}

/// Who uses one direction of a stream, and how much.
#[derive(Default)]
pub(super) struct Traffic {
    /// The last to read and to write, if they could have a ring.
    users: [Option<User>; 2],
    calls: u32,
    recalls: u32,
    /// Whether the queue has paid for taking a full ring back.
    is_paid: bool,
    ring: Option<Arc<dyn RingMemory>>,
    /// Counts that against [`MAX_RINGS`].
    place: Weak<()>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct User {
    task: TaskId,
    pid: Pid,
    family: u64,
}

fn held(memory: &dyn RingMemory) -> usize {
    ring::len(memory.word(HEAD).load(SeqCst), memory.word(TAIL).load(SeqCst))
}

impl Side {
    pub fn has_data(&self, now: Stamp) -> bool {
        self.traffic.ring.as_deref().map_or(self.output.has_data(now), |it| held(it) > 0)
    }

    pub fn has_room(&self, now: Stamp) -> bool {
        let ring = self.traffic.ring.as_deref();
        ring.map_or(self.output.has_room(now), |it| held(it) + ATOMIC <= CAPACITY)
    }

    pub fn available(&self, now: Stamp) -> usize {
        self.traffic.ring.as_deref().map_or_else(|| self.output.available(now), held)
    }

    pub fn arrivals(&self, now: Stamp) -> u64 {
        let head = self.traffic.ring.as_ref().map_or(0, |it| it.word(HEAD).load(SeqCst));
        self.output.arrivals(now) + u64::from(head & POSITION)
    }

    /// Has the ring's other user tell the host when a reader or a writer may go on. Look again
    /// afterwards: it may just have done what is waited for.
    pub fn ask_for_wake(&self, waiter: PipeEnd, how: RingUse) {
        let bit = if how == RingUse::Naps { NAPS } else { SLEEPS };
        let offset = if waiter == PipeEnd::Read { HEAD } else { TAIL };
        self.traffic.ring.iter().for_each(|it| _ = it.word(offset).fetch_or(bit, SeqCst));
    }

    pub fn is_used_by(&self, task: TaskId) -> bool {
        self.traffic.users.iter().flatten().any(|user| user.task == task)
    }

    /// Takes the ring's bytes back, and says whether there was one.
    fn recall(&mut self) -> bool {
        (self.traffic.calls, self.traffic.place) = Default::default();
        let Some(memory) = self.traffic.ring.take() else { return false };
        let [head, tail] = [HEAD, TAIL].map(|at| memory.word(at).fetch_and(!LIVE, SeqCst));
        let mut bytes = vec![0; ring::len(head, tail)];
        let [first, second] = ring::spans(tail, bytes.len());
        let (front, back) = bytes.split_at_mut(first.len());
        memory.read(first.start, front);
        memory.read(second.start, back);
        self.output.count_arrivals((head & POSITION).into());
        if !bytes.is_empty() {
            let sender = self.traffic.users[PipeEnd::Write as usize].map_or(0, |it| it.pid);
            let piece =
                Piece { written: Stamp::FIRST, sender, bytes: bytes.into(), envelope: None };
            self.output.push(piece, true);
        }
        self.traffic.recalls = MAX_DOUBLINGS.min(self.traffic.recalls + 1);
        true
    }
}

impl State {
    /// Whether what `source` writes should get a ring.
    fn is_busy(&self, source: PipeEnd) -> bool {
        let Side { output, traffic, .. } = self.side(source);
        matches!(traffic.users, [Some(reader), Some(writer)] if reader.family == writer.family)
            && traffic.calls >= BUSY << traffic.recalls
            && output.capacity.max(output.used()) <= CAPACITY
            && !(output.is_shut || output.has_envelopes() || self.style.has_packets())
    }
}

impl End {
    /// The side that writes the stream which this end uses in a role.
    fn source(&self, role: PipeEnd) -> PipeEnd {
        if role == PipeEnd::Write { self.side } else { self.side.other() }
    }
}

impl Monitor {
    /// The ring that a handle reads or writes. `None` asks for `fresh` memory, full of zeros.
    pub fn lend_ring(
        &mut self,
        task: TaskId,
        (handle, role): (u64, PipeEnd),
        fresh: Option<Arc<dyn RingMemory>>,
    ) -> Result<Option<Arc<dyn RingMemory>>> {
        let end = self.end_for(task, handle, None)?;
        let user = self.ring_user(task, &end, RingUse::Sleeps).ok_or(Errno::NotPermitted)?;
        let (own, account) = (self.own(task)?, self.account(task)?.clone());
        let place = self.task(task)?.pipes.home.count_ring(MAX_RINGS);
        let (state, source) = (self.pipe(&end)?.state.modify(&own), end.source(role));
        let Traffic { users, ring, is_paid, .. } = &state.side(source).traffic;
        if users[role as usize] != Some(user) || !(ring.is_some() || state.is_busy(source)) {
            return Err(Errno::NotPermitted.into());
        }
        if ring.is_some() {
            return Ok(ring.clone());
        }
        let place = place.ok_or(Errno::Busy)?;
        let Some(memory) = fresh else { return Ok(None) };
        if !is_paid {
            state.charges.push(account.pay_at(&end.label, Resource::Queued, CAPACITY as u64)?);
        }
        let (side, mut count) = (state.side_mut(source), 0);
        for mut piece in side.output.take_all() {
            memory.write(DATA + count, piece.bytes.make_contiguous());
            count += piece.bytes.len();
        }
        memory.word(HEAD).store(ring::advanced(LIVE, count), SeqCst);
        memory.word(TAIL).store(LIVE, SeqCst);
        (side.traffic.ring, side.traffic.is_paid) = (Some(memory.clone()), true);
        side.traffic.place = place;
        // Those who wait have yet to ask the ring for a wake-up.
        self.notify_both(task, &end);
        Ok(Some(memory))
    }

    /// Wakes those who wait at the other end.
    pub fn wake_pipe(&mut self, task: TaskId, handle: u64) -> Result<()> {
        let end = self.end_for(task, handle, None)?;
        let at = self.stamp(Some(task));
        self.notify_side(&standing_write(task, &end.label), (end.pipe, end.side.other()), at);
        Ok(())
    }

    /// Comes before a read or a write that needs `least` bytes or that much room. It succeeds if
    /// that is to use the queue.
    pub(super) fn pass_ring(
        &mut self,
        task: TaskId,
        (end, role): (&End, PipeEnd),
        how: RingUse,
        least: usize,
    ) -> Result<()> {
        let (user, source, mut has_recalled) =
            (self.ring_user(task, end, how), end.source(role), false);
        self.pipe(end)?.state.write(&standing_write(task, &end.label), |state| {
            let side = state.side_mut(source);
            if user.is_none() || side.traffic.users[role as usize] != user {
                has_recalled = side.recall();
                side.traffic.users[role as usize] = user;
            }
            side.traffic.calls = side.traffic.calls.saturating_add(1);
        });
        if has_recalled {
            self.notify_both(task, end);
        }
        let Some(reader) = user.and_then(|_| self.try_read(task, &end.label)) else {
            return Ok(());
        };
        let now = self.now(task)?;
        let state = self.pipe(end)?.state.read(&reader);
        let side = state.side(source);
        let Some(memory) = side.traffic.ring.as_deref() else {
            return if state.is_busy(source) { Err(Errno::InRing.into()) } else { Ok(()) };
        };
        let is_ready =
            || least <= if role == PipeEnd::Read { held(memory) } else { CAPACITY - held(memory) };
        if !is_ready() {
            side.ask_for_wake(role, how);
        }
        Err(if is_ready() { Errno::InRing.into() } else { self.await_pipe(&reader, end, now) })
    }

    /// Recalls the rings of the sides that are `chosen`, whose users must then start afresh.
    pub(super) fn recall_rings(&mut self, task: TaskId, end: &End, chosen: impl Fn(&Side) -> bool) {
        let Ok(pipe) = self.pipe(end) else { return };
        let mut has_recalled = false;
        pipe.state.write(&standing_write(task, &end.label), |state| {
            for side in state.sides.iter_mut().filter(|side| chosen(side)) {
                has_recalled |= side.recall();
                side.traffic.users = [None; 2];
            }
        });
        if has_recalled {
            self.notify_both(task, end);
        }
    }

    /// A race through shared memory would not repeat, so only `rr` has rings.
    fn ring_user(&self, task: TaskId, end: &End, how: RingUse) -> Option<User> {
        let is_wanted = how != RingUse::Never && self.config.scheduler == Scheduler::RoundRobin;
        let record = self.task(task).ok().filter(|it| is_wanted && it.label == end.label)?;
        Some(User { task, pid: record.process.pid, family: record.pipes.home.family() })
    }
}
