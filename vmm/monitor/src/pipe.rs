//! Pipes and socket pairs. Each has one label, and to use an end is to modify it.

use std::collections::{BTreeMap, HashMap, HashSet};

use seif_abi::process::{ATOMIC, MAX_CAPACITY, PIPE_CAPACITY, SOCKET_CAPACITY};
use seif_label::Label;

use crate::channel::{Channel, PACKET};
use crate::guard::standing_write;
use crate::sched::Stamp;
use crate::{
    Account, Charge, Errno, Labeled, Modify, Monitor, Permit, Reads, Refusal, Resource, Result,
    Scheduler, TaskId, Waiters, Writes,
};

/// The most pipe handles that one task holds.
const MAX_ENDS: usize = 65_536;

const POLLIN: u16 = 0x001 | 0x040;
const POLLOUT: u16 = 0x004 | 0x100;
const POLLERR: u16 = 0x008;
const POLLHUP: u16 = 0x010;
const POLLNVAL: u16 = 0x020;
const POLLRDHUP: u16 = 0x2000;
/// What `poll` reports whether or not it is asked for.
const ALWAYS: u16 = POLLERR | POLLHUP;

/// Names a pipe inside the monitor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PipeId(u64);

/// One end of a pipe. Both ends of a socket pair read and write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PipeEnd {
    /// The end to read from.
    Read,
    /// The end to write to.
    Write,
}

/// What sort of pipe; the numbers are those of [`seif_abi::process::style`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Bytes, one way.
    Pipe = 0,
    /// Bytes, both ways.
    Stream = 1,
    /// Packets, with no end of stream.
    Datagram = 2,
    /// Packets, with an end of stream.
    Seqpacket = 5,
}

/// What a task may know of an end that it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PipeStatus {
    /// The bytes that can be read, or those of the next packet.
    pub available: usize,
    /// How much it holds.
    pub capacity: usize,
    /// Its inode number.
    pub inode: u64,
    /// What sort it is.
    pub style: Style,
    /// Which end this is.
    pub end: PipeEnd,
}

/// An end that a task holds. Its label flows to the pipe's for as long as it does.
#[derive(Clone)]
pub(crate) struct End {
    pipe: PipeId,
    side: PipeEnd,
    label: Label,
}

/// A task's pipe handles.
pub(crate) struct Ends {
    /// An end that a rise has closed is `None`.
    pub ends: BTreeMap<u64, Option<End>>,
    last: u64,
    charge: Charge,
}

pub(crate) struct Pipe {
    style: Style,
    inode: u64,
    state: Labeled<State>,
    /// Those at each end.
    waiters: [Waiters; 2],
}

struct State {
    style: Style,
    sides: [Side; 2],
    /// The capacity that has been paid for.
    paid: usize,
    charges: Vec<Charge>,
}

#[derive(Default)]
struct Side {
    /// What this side has written.
    output: Channel,
    holders: u64,
    /// When a holder last let go.
    closed: Stamp,
}

impl End {
    pub fn label(&self) -> &Label {
        &self.label
    }

    pub fn pipe(&self) -> PipeId {
        self.pipe
    }
}

impl Ends {
    pub fn new(account: &Account) -> Self {
        Self { ends: BTreeMap::new(), last: 0, charge: account.empty(Resource::Handles) }
    }

    /// Pays for those that it has and for `more`.
    fn afford(&mut self, more: usize) -> Result<()> {
        match self.ends.len() + more {
            count @ ..=MAX_ENDS => self.charge.resize(count as u64),
            _ => Err(Refusal::Budget(Resource::Handles)),
        }
    }
}

impl PipeEnd {
    fn other(self) -> Self {
        if self == Self::Read { Self::Write } else { Self::Read }
    }
}

impl Pipe {
    pub fn records(&self) -> usize {
        self.state.audit().sides.iter().map(|side| side.output.records()).sum()
    }

    /// Whether this end may be used as an end of the kind `to`.
    fn serves(&self, side: PipeEnd, to: PipeEnd) -> bool {
        self.style != Style::Pipe || side == to
    }
}

impl State {
    fn new(style: Style) -> Self {
        let capacity = if style == Style::Pipe { PIPE_CAPACITY } else { SOCKET_CAPACITY };
        let packets = matches!(style, Style::Datagram | Style::Seqpacket);
        let side = || Side { output: Channel::new(capacity, packets), ..Side::default() };
        let paid = if style == Style::Pipe { capacity } else { 2 * capacity };
        Self { style, sides: [side(), side()], paid, charges: Vec::new() }
    }

    fn side(&self, side: PipeEnd) -> &Side {
        &self.sides[side as usize]
    }

    fn side_mut(&mut self, side: PipeEnd) -> &mut Side {
        &mut self.sides[side as usize]
    }

    /// When the last holder of the other side let go.
    fn deserted(&self, side: PipeEnd) -> Option<Stamp> {
        let peer = self.side(side.other());
        (peer.holders == 0).then_some(peer.closed)
    }

    /// Whether the stream that `side` reads has come to its end.
    fn has_ended(&self, side: PipeEnd, now: Stamp) -> bool {
        let gone = self.deserted(side).is_some_and(|at| at <= now);
        self.side(side.other()).output.shut || (gone && self.style != Style::Datagram)
    }

    fn has_data(&self, side: PipeEnd, now: Stamp) -> bool {
        self.side(side.other()).output.oldest().is_some_and(|at| at <= now)
    }

    /// The first thing that the other side has done and that `side` does not see yet.
    fn coming(&self, side: PipeEnd, now: Stamp) -> Option<Stamp> {
        let written = self.side(side.other()).output.first_after(now);
        written.or(self.deserted(side).filter(|&at| at > now))
    }

    /// Why `side` can write no more.
    fn broken(&self, side: PipeEnd, now: Stamp) -> Option<Errno> {
        match (self.side(side).output.shut, self.deserted(side).is_some_and(|at| at <= now)) {
            (false, false) => None,
            (false, true) if self.style == Style::Datagram => Some(Errno::Refused),
            _ => Some(Errno::BrokenPipe),
        }
    }

    fn poll(&self, side: PipeEnd, now: Stamp) -> u16 {
        let bits = |holds: bool, bits: u16| if holds { bits } else { 0 };
        let (data, ended) = (self.has_data(side, now), self.has_ended(side, now));
        let broken = self.broken(side, now).is_some();
        let writable = broken || self.side(side).output.room(now) >= Some(ATOMIC);
        match (self.style, side) {
            (Style::Pipe, PipeEnd::Read) => bits(data, POLLIN) | bits(ended, POLLHUP),
            (Style::Pipe, PipeEnd::Write) => bits(writable, POLLOUT) | bits(broken, POLLERR),
            _ => {
                bits(data || ended, POLLIN)
                    | bits(ended, POLLRDHUP)
                    | bits(writable, POLLOUT)
                    | bits(ended && broken, POLLHUP)
            }
        }
    }
}

impl Monitor {
    /// A pipe with a given label, for a manifest. Attach all its ends before any task runs.
    pub fn add_pipe(&mut self, label: Label) -> PipeId {
        let inode = self.fresh(None).map_or(0, |[inode, _]| inode);
        self.insert_pipe(label, State::new(Style::Pipe), inode)
    }

    /// Gives a task a handle to an end. If its label does not flow to the pipe's, that handle is
    /// closed from the start.
    pub fn attach(&mut self, task: TaskId, pipe: PipeId, side: PipeEnd) -> Result<u64> {
        let label = self.pipes.get(&pipe).ok_or(Errno::BadDescriptor)?.state.label();
        let end = self.try_write(task, label).map(|_| End { pipe, side, label: label.clone() });
        let own = &mut self.task_mut(task)?.pipes;
        own.afford(1)?;
        own.last += 1;
        let handle = own.last;
        self.hold_end(task, handle, end).and(Ok(handle))
    }

    /// A pipe or socket pair at the task's label: its two handles, and its inode number.
    pub fn new_pipe(&mut self, id: TaskId, style: Style) -> Result<[u64; 3]> {
        let ([inode, _], mut state) = (self.fresh(Some(id))?, State::new(style));
        let task = self.task_mut(id)?;
        task.pipes.afford(2)?;
        let charge = task.account.pay_at(&task.label, Resource::Queued, state.paid as u64);
        state.charges.push(charge.or_else(|refusal| task.pipes.afford(0).and(Err(refusal)))?);
        let (label, first) = (task.label.clone(), task.pipes.last + 1);
        task.pipes.last += 2;
        let pipe = self.insert_pipe(label.clone(), state, inode);
        for (handle, side) in [(first, PipeEnd::Read), (first + 1, PipeEnd::Write)] {
            self.hold_end(id, handle, Some(End { pipe, side, label: label.clone() }))?;
        }
        Ok([first, first + 1, inode])
    }

    /// Up to `limit` bytes, and the whole length of their packet. None is the end of the stream.
    pub fn read_pipe(
        &mut self,
        task: TaskId,
        handle: u64,
        limit: usize,
        peek: bool,
    ) -> Result<(Vec<u8>, usize)> {
        let end = self.end_for(task, handle, Some(PipeEnd::Read))?;
        let permit = self.may_modify(task, &end.label, || "reading a pipe".to_owned())?;
        let now = self.now(task)?;
        let state = self.pipe(&end)?.state.modify(&permit);
        if limit == 0 && matches!(state.style, Style::Pipe | Style::Stream) {
            return Ok((Vec::new(), 0));
        }
        if !state.has_data(end.side, now) && !state.has_ended(end.side, now) {
            return Err(self.await_pipe(&permit, &end, now));
        }
        let input = &mut state.side_mut(end.side.other()).output;
        let read = if peek { input.peek(limit, now) } else { input.take(limit, now) };
        let at = self.stamp(Some(task));
        self.notify_side(&permit, (end.pipe, end.side.other()), at);
        Ok(read)
    }

    /// Writes as much as fits, and says how much that was.
    pub fn write_pipe(&mut self, task: TaskId, handle: u64, mut bytes: Vec<u8>) -> Result<usize> {
        let end = self.end_for(task, handle, Some(PipeEnd::Write))?;
        let permit = self.may_write(task, &end.label, || "writing to a pipe".to_owned())?;
        let (reader, now) = (self.try_read(task, &end.label), self.now(task)?);
        let pipe = self.pipe(&end)?;
        let stream = matches!(pipe.style, Style::Pipe | Style::Stream);
        if bytes.is_empty() && stream {
            return Ok(0);
        } else if let Some(reader) = &reader {
            let state = pipe.state.read(reader);
            let output = &state.side(end.side).output;
            if let Some(errno) = state.broken(end.side, now) {
                return Err(errno.into());
            } else if !stream && bytes.len() + PACKET > output.capacity {
                return Err(Errno::PacketSize.into());
            }
            let least = if stream && bytes.len() > ATOMIC { 1 } else { bytes.len() };
            let Some(room) = output.room(now).filter(|&room| room >= least) else {
                return Err(self.await_pipe(reader, &end, now));
            };
            bytes.truncate(room);
            bytes.shrink_to_fit();
        } else {
            // Whether the reader keeps up, or is there at all, is not for this writer to know.
            self.account(task)?.spend(Resource::Queued, (bytes.len() + PACKET) as u64)?;
        }
        let (len, at) = (bytes.len(), self.stamp(Some(task)));
        let in_step = reader.is_some() || self.config.scheduler != Scheduler::Lockstep;
        self.pipe(&end)?.state.write(&permit, |state| {
            if state.broken(end.side, now).is_none() {
                state.side_mut(end.side).output.push(bytes, at, in_step);
            }
        });
        self.notify_side(&permit, (end.pipe, end.side.other()), at);
        Ok(len)
    }

    /// Closes a handle.
    pub fn close_pipe(&mut self, task: TaskId, handle: u64) -> Result<()> {
        let own = &mut self.task_mut(task)?.pipes;
        let end = own.ends.remove(&handle).ok_or(Errno::BadDescriptor)?;
        own.afford(0)?;
        end.into_iter().for_each(|end| self.close_end(task, &end, task));
        Ok(())
    }

    /// `shutdown`.
    pub fn shutdown(&mut self, task: TaskId, handle: u64, read: bool, write: bool) -> Result<()> {
        let end = self.end_for(task, handle, None)?;
        if self.pipe(&end)?.style == Style::Pipe {
            return Err(Errno::NotSocket.into());
        }
        let permit = self.may_modify(task, &end.label, || "shutting a socket down".to_owned())?;
        let at = self.stamp(Some(task));
        for (side, shut) in [(end.side, write), (end.side.other(), read)] {
            self.pipe(&end)?.state.modify(&permit).side_mut(side).output.shut |= shut;
            self.notify_side(&permit, (end.pipe, side), at);
        }
        Ok(())
    }

    /// What the task may know of an end without rising.
    pub fn pipe_status(&mut self, task: TaskId, handle: u64) -> Result<PipeStatus> {
        let end = self.end_for(task, handle, None)?;
        let (reader, now) = (self.try_read(task, &end.label), self.now(task)?);
        let &mut Pipe { style, inode, ref state, .. } = self.pipe(&end)?;
        let source = if style == Style::Pipe { PipeEnd::Write } else { end.side.other() };
        let (available, capacity) = reader.map_or((0, PIPE_CAPACITY), |reader| {
            let state = state.read(&reader);
            let input = &state.side(source).output;
            // Once the readers have left, writes from below are dropped whatever their stamps.
            let is_unread = state.deserted(source).is_some_and(|at| at <= now);
            (if is_unread { 0 } else { input.available(now) }, input.capacity)
        });
        Ok(PipeStatus { available, capacity, inode, style, end: end.side })
    }

    /// `F_SETPIPE_SZ`.
    pub fn resize_pipe(&mut self, task: TaskId, handle: u64, size: usize) -> Result<usize> {
        let end = self.end_for(task, handle, None)?;
        if self.pipe(&end)?.style != Style::Pipe {
            return Err(Errno::BadDescriptor.into());
        } else if size > MAX_CAPACITY {
            return Err(Errno::NotPermitted.into());
        }
        let permit = self.may_modify(task, &end.label, || "resizing a pipe".to_owned())?;
        let (size, account) = (size.max(ATOMIC).next_power_of_two(), self.account(task)?.clone());
        let state = self.pipe(&end)?.state.modify(&permit);
        if size < state.side(PipeEnd::Write).output.used() {
            return Err(Errno::Busy.into());
        }
        if let more @ 1.. = size.saturating_sub(state.paid) {
            state.charges.push(account.pay_at(&end.label, Resource::Queued, more as u64)?);
            state.paid = size;
        }
        state.side_mut(PipeEnd::Write).output.capacity = size;
        let at = self.stamp(Some(task));
        self.notify_side(&permit, (end.pipe, PipeEnd::Write), at);
        Ok(size)
    }

    /// The `POLL*` bits that hold, of those in `events` and those that always count. If none
    /// does, the task gets the ready event when one may. It never raises: below the pipe's label
    /// an end is always ready, and it is the read that raises.
    pub fn poll_pipe(&mut self, task: TaskId, handle: u64, events: u16) -> u16 {
        let end = match self.task(task).map(|task| task.pipes.ends.get(&handle)) {
            Ok(Some(Some(end))) => end.clone(),
            Ok(Some(None)) => return ALWAYS,
            _ => return POLLNVAL,
        };
        let (Some(pipe), Ok(now)) = (self.pipes.get(&end.pipe), self.now(task)) else {
            return POLLNVAL;
        };
        let Some(reader) = self.try_read(task, &end.label) else {
            return events & if end.side == PipeEnd::Read { POLLIN } else { POLLOUT };
        };
        let ready = pipe.state.read(&reader).poll(end.side, now) & (events | ALWAYS);
        if ready == 0 {
            self.await_pipe(&reader, &end, now);
        }
        ready
    }

    /// Gives a child the chosen handles of its parent's, or all, under the same numbers.
    pub(crate) fn inherit_pipes(
        &mut self,
        parent: TaskId,
        child: TaskId,
        chosen: Option<&[u64]>,
    ) -> Result<()> {
        let Ends { ends: held, last, .. } = &self.task(parent)?.pipes;
        let (last, ends) = match chosen {
            None => (*last, held.clone()),
            Some(chosen) => {
                let ends = chosen.iter().map(|handle| Some((*handle, held.get(handle)?.clone())));
                (*last, ends.collect::<Option<_>>().ok_or(Errno::BadDescriptor)?)
            }
        };
        self.close_pipes(child);
        let own = &mut self.task_mut(child)?.pipes;
        own.afford(ends.len())?;
        own.last = last;
        ends.into_iter().try_for_each(|(handle, end)| self.hold_end(child, handle, end))
    }

    /// Closes ends that a task is about to lose the right to, by an act of `by`. Their handles stay.
    pub(crate) fn cut_pipes(&mut self, id: TaskId, handles: &[u64], by: TaskId) -> Vec<End> {
        let Some(task) = self.record_mut(id) else { return Vec::new() };
        let take = |handle| task.pipes.ends.get_mut(handle)?.take();
        let ends: Vec<_> = handles.iter().filter_map(take).collect();
        ends.iter().for_each(|end| self.close_end(id, end, by));
        ends
    }

    /// The pipes at the permit's label of which only these tasks hold ends.
    pub(crate) fn inner_pipes(&self, members: &[TaskId], own: &Permit<Modify>) -> HashSet<PipeId> {
        let mut held = HashMap::<_, u64>::new();
        let tasks = members.iter().filter_map(|&member| self.record(member));
        for end in tasks.flat_map(|task| task.pipes.ends.values().flatten()) {
            *held.entry(end.pipe).or_default() += 1;
        }
        let now = self.now(own.task()).unwrap_or_default();
        held.retain(|pipe, held| {
            let state = &self.pipes[pipe].state;
            state.label() == own.label() && {
                let [one, other] = &state.read(own).sides;
                one.holders + other.holders == *held && one.closed.max(other.closed) <= now
            }
        });
        held.into_keys().collect()
    }

    /// Takes inner pipes to their holders' new label. What they have cost stays spent, since when
    /// they are freed is known only there.
    pub(crate) fn raise_pipes(
        &mut self,
        (members, inner): (&[TaskId], &HashSet<PipeId>),
        own: &Permit<Modify>,
        to: &Label,
    ) {
        for pipe in inner {
            let Some(Pipe { state, .. }) = self.pipes.get_mut(pipe) else { continue };
            state.modify(own).charges.iter_mut().for_each(Charge::forfeit);
            state.relabel(own, to);
        }
        for &member in members {
            let ends = self.record_mut(member).map(|task| task.pipes.ends.values_mut());
            let ends = ends.into_iter().flatten().flatten();
            ends.filter(|end| inner.contains(&end.pipe)).for_each(|end| end.label = to.clone());
        }
    }

    /// Closes all of a task's handles.
    pub(crate) fn close_pipes(&mut self, id: TaskId) {
        let Some(task) = self.record_mut(id) else { return };
        let ends = std::mem::take(&mut task.pipes.ends);
        _ = task.pipes.afford(0);
        ends.into_values().flatten().for_each(|end| self.close_end(id, &end, id));
    }

    fn close_end(&mut self, task: TaskId, end: &End, by: TaskId) {
        let (permit, at) = (standing_write(task, &end.label), self.stamp(Some(by)));
        let Ok(pipe) = self.pipe(end) else { return };
        let (mut deserted, mut is_unused) = (None, false);
        pipe.state.write(&permit, |state| {
            let side = state.side_mut(end.side);
            (side.holders, side.closed) = (side.holders - 1, side.closed.max(at));
            deserted = state.deserted(end.side.other());
            is_unused = state.sides.iter().all(|side| side.holders == 0);
        });
        let waited = pipe.waiters[end.side as usize].remove(task);
        self.stop_waiting(waited, at);
        deserted
            .into_iter()
            .for_each(|at| self.notify_side(&permit, (end.pipe, end.side.other()), at));
        if is_unused {
            self.pipes.remove(&end.pipe);
        }
    }

    fn insert_pipe(&mut self, label: Label, state: State, inode: u64) -> PipeId {
        let (id, waiters) = (PipeId(self.next_serial()), Default::default());
        let pipe = Pipe { style: state.style, inode, state: Labeled::new(label, state), waiters };
        self.pipes.insert(id, pipe);
        id
    }

    fn pipe(&mut self, end: &End) -> Result<&mut Pipe> {
        Ok(self.pipes.get_mut(&end.pipe).ok_or(Errno::BadDescriptor)?)
    }

    fn hold_end(&mut self, task: TaskId, handle: u64, end: Option<End>) -> Result<()> {
        if let Some(end) = &end {
            let permit = standing_write(task, &end.label);
            self.pipe(end)?.state.write(&permit, |state| state.side_mut(end.side).holders += 1);
        }
        self.task_mut(task)?.pipes.ends.insert(handle, end);
        Ok(())
    }

    fn end_for(&mut self, task: TaskId, handle: u64, to: Option<PipeEnd>) -> Result<End> {
        let end = self.task(task)?.pipes.ends.get(&handle).ok_or(Errno::BadDescriptor)?;
        let Some(end) = end.clone() else {
            self.set_reason(task, "the task's label no longer flows to the pipe's");
            return Err(if to.is_some() { self.violation(task) } else { Refusal::Denied });
        };
        let pipe = self.pipe(&end)?;
        match to.is_none_or(|to| pipe.serves(end.side, to)) {
            true => Ok(end),
            false => Err(Errno::BadDescriptor.into()),
        }
    }

    fn await_pipe(&mut self, reader: &Permit<impl Reads>, end: &End, now: Stamp) -> Refusal {
        let coming = self.pipe(end).ok().and_then(|it| it.state.read(reader).coming(end.side, now));
        self.expect(reader.task(), coming);
        self.with_side(end.pipe, end.side, |monitor, waiters| monitor.wait_on(waiters, reader));
        Refusal::WouldBlock
    }

    fn notify_side(
        &mut self,
        by: &Permit<impl Writes>,
        (pipe, side): (PipeId, PipeEnd),
        at: Stamp,
    ) {
        self.with_side(pipe, side, |monitor, waiters| monitor.notify_at(waiters, by, at));
    }

    fn with_side(
        &mut self,
        pipe: PipeId,
        side: PipeEnd,
        act: impl FnOnce(&mut Self, &mut Waiters),
    ) {
        let Some(found) = self.pipes.get_mut(&pipe) else { return };
        let mut waiters = std::mem::take(&mut found.waiters[side as usize]);
        act(self, &mut waiters);
        self.pipes.entry(pipe).and_modify(|pipe| pipe.waiters[side as usize] = waiters);
    }
}
