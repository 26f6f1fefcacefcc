//! Pipes and socket pairs. Each has one label, and to use an end is to modify it.

use seif_abi::process::{ATOMIC, MAX_CAPACITY, PIPE_CAPACITY, SOCKET_CAPACITY};
use seif_label::Label;

use crate::channel::{Channel, PACKET};
use crate::ledger::Receipt;
use crate::sched::{Stamp, Waiters};
use crate::{Errno, Monitor, Refusal, Resource, Result, Scheduler, TaskId};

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

#[derive(Clone, Copy)]
pub(crate) struct End {
    pipe: PipeId,
    side: PipeEnd,
}

pub(crate) struct Pipe {
    label: Label,
    style: Style,
    inode: u64,
    sides: [Side; 2],
    /// The capacity that has been paid for.
    paid: usize,
    receipts: Vec<Receipt>,
}

#[derive(Default)]
struct Side {
    /// What this side has written.
    output: Channel,
    holders: u64,
    /// When a holder last let go.
    closed: Stamp,
    waiters: Waiters,
}

impl PipeEnd {
    fn other(self) -> Self {
        if self == Self::Read { Self::Write } else { Self::Read }
    }
}

impl Pipe {
    fn new(label: Label, style: Style, inode: u64) -> Self {
        let capacity = if style == Style::Pipe { PIPE_CAPACITY } else { SOCKET_CAPACITY };
        let packets = matches!(style, Style::Datagram | Style::Seqpacket);
        let side = || Side { output: Channel::new(capacity, packets), ..Side::default() };
        let paid = if style == Style::Pipe { capacity } else { 2 * capacity };
        Self { label, style, inode, sides: [side(), side()], paid, receipts: Vec::new() }
    }

    pub fn records(&self) -> usize {
        self.sides.iter().map(|side| side.output.records()).sum()
    }

    fn side(&self, side: PipeEnd) -> &Side {
        &self.sides[side as usize]
    }

    fn side_mut(&mut self, side: PipeEnd) -> &mut Side {
        &mut self.sides[side as usize]
    }

    /// Whether this end may be used as an end of the kind `to`.
    fn serves(&self, side: PipeEnd, to: PipeEnd) -> bool {
        self.style != Style::Pipe || side == to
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
        self.insert_pipe(Pipe::new(label, Style::Pipe, inode))
    }

    /// Gives a task a handle to an end. If its label does not flow to the pipe's, that handle is
    /// closed from the start.
    pub fn attach(&mut self, task: TaskId, pipe: PipeId, side: PipeEnd) -> Result<u64> {
        let label = &self.pipes.get(&pipe).ok_or(Errno::BadDescriptor)?.label;
        let end = self.reaches(task, label).then_some(End { pipe, side });
        self.charge(task, Resource::Handles, 1)?;
        let handle = self.task(task)?.last_pipe + 1;
        self.task_mut(task)?.last_pipe = handle;
        self.hold_end(task, handle, end)?;
        Ok(handle)
    }

    /// A pipe or socket pair at the task's label: its two handles, and its inode number.
    pub fn new_pipe(&mut self, task: TaskId, style: Style) -> Result<[u64; 3]> {
        let [inode, _] = self.fresh(Some(task))?;
        let mut pipe = Pipe::new(self.label(task)?.clone(), style, inode);
        if self.available(task, Resource::Handles) < 2 {
            return Err(Refusal::Budget(Resource::Handles));
        }
        pipe.receipts.push(self.pay(task, Resource::Queued, pipe.paid as u64)?);
        let id = self.insert_pipe(pipe);
        Ok([self.attach(task, id, PipeEnd::Read)?, self.attach(task, id, PipeEnd::Write)?, inode])
    }

    /// Up to `limit` bytes, and the whole length of their packet. None is the end of the stream.
    pub fn read_pipe(
        &mut self,
        task: TaskId,
        handle: u64,
        limit: usize,
        peek: bool,
    ) -> Result<(Vec<u8>, usize)> {
        let (end, label) = self.end_for(task, handle, Some(PipeEnd::Read))?;
        self.may_modify(task, &label, || "reading a pipe".to_owned())?;
        let now = self.now(task)?;
        let pipe = self.pipe(end)?;
        if limit == 0 && matches!(pipe.style, Style::Pipe | Style::Stream) {
            return Ok((Vec::new(), 0));
        }
        if !pipe.has_data(end.side, now) && !pipe.has_ended(end.side, now) {
            return Err(self.await_pipe(task, end, now));
        }
        let input = &mut pipe.side_mut(end.side.other()).output;
        let read = if peek { input.peek(limit, now) } else { input.take(limit, now) };
        let at = self.stamp(Some(task));
        self.notify_side(end.pipe, end.side.other(), at);
        Ok(read)
    }

    /// Writes as much as fits, and says how much that was.
    pub fn write_pipe(&mut self, task: TaskId, handle: u64, mut bytes: Vec<u8>) -> Result<usize> {
        let (end, label) = self.end_for(task, handle, Some(PipeEnd::Write))?;
        self.may_write(task, &label, || "writing to a pipe".to_owned())?;
        let (below, now) = (!self.sees(task, &label), self.now(task)?);
        let pipe = self.pipe(end)?;
        let stream = matches!(pipe.style, Style::Pipe | Style::Stream);
        let (broken, output) = (pipe.broken(end.side, now), &pipe.side(end.side).output);
        if bytes.is_empty() && stream {
            return Ok(0);
        } else if below {
            // Whether the reader keeps up, or is there at all, is not for this writer to know.
            self.spend(task, Resource::Queued, (bytes.len() + PACKET) as u64)?;
            if broken.is_some() {
                return Ok(bytes.len());
            }
        } else if let Some(errno) = broken {
            return Err(errno.into());
        } else if !stream && bytes.len() + PACKET > output.capacity {
            return Err(Errno::PacketSize.into());
        } else {
            let least = if stream && bytes.len() > ATOMIC { 1 } else { bytes.len() };
            let Some(room) = output.room(now).filter(|&room| room >= least) else {
                return Err(self.await_pipe(task, end, now));
            };
            bytes.truncate(room);
            bytes.shrink_to_fit();
        }
        let (len, at) = (bytes.len(), self.stamp(Some(task)));
        let in_step = !below || self.config.scheduler != Scheduler::Lockstep;
        self.pipe(end)?.side_mut(end.side).output.push(bytes, at, in_step);
        self.notify_side(end.pipe, end.side.other(), at);
        Ok(len)
    }

    /// Closes a handle.
    pub fn close_pipe(&mut self, task: TaskId, handle: u64) -> Result<()> {
        let end = self.task_mut(task)?.pipes.remove(&handle).ok_or(Errno::BadDescriptor)?;
        self.refund(task, Resource::Handles, 1);
        let at = self.stamp(Some(task));
        end.into_iter().for_each(|end| self.close_end(task, end, at));
        Ok(())
    }

    /// `shutdown`.
    pub fn shutdown(&mut self, task: TaskId, handle: u64, read: bool, write: bool) -> Result<()> {
        let (end, label) = self.end_for(task, handle, None)?;
        if self.pipe(end)?.style == Style::Pipe {
            return Err(Errno::NotSocket.into());
        }
        self.may_modify(task, &label, || "shutting a socket down".to_owned())?;
        let at = self.stamp(Some(task));
        for (side, shut) in [(end.side, write), (end.side.other(), read)] {
            self.pipe(end)?.side_mut(side).output.shut |= shut;
            self.notify_side(end.pipe, side, at);
        }
        Ok(())
    }

    /// What the task may know of an end without rising.
    pub fn pipe_status(&mut self, task: TaskId, handle: u64) -> Result<PipeStatus> {
        let (end, label) = self.end_for(task, handle, None)?;
        let (seen, now) = (self.sees(task, &label), self.now(task)?);
        let pipe = self.pipe(end)?;
        let source = if pipe.style == Style::Pipe { PipeEnd::Write } else { end.side.other() };
        let input = &pipe.side(source).output;
        let capacity = if seen { input.capacity } else { PIPE_CAPACITY };
        // Once the readers have left, writes from below are dropped whatever their stamps.
        let unread = pipe.deserted(source).is_some_and(|at| at <= now);
        let available = if seen && !unread { input.available(now) } else { 0 };
        Ok(PipeStatus { available, capacity, inode: pipe.inode, style: pipe.style, end: end.side })
    }

    /// `F_SETPIPE_SZ`.
    pub fn resize_pipe(&mut self, task: TaskId, handle: u64, size: usize) -> Result<usize> {
        let (end, label) = self.end_for(task, handle, None)?;
        if self.pipe(end)?.style != Style::Pipe {
            return Err(Errno::BadDescriptor.into());
        } else if size > MAX_CAPACITY {
            return Err(Errno::NotPermitted.into());
        }
        self.may_modify(task, &label, || "resizing a pipe".to_owned())?;
        let (size, pipe) = (size.max(ATOMIC).next_power_of_two(), self.pipe(end)?);
        if size < pipe.side(PipeEnd::Write).output.used() {
            return Err(Errno::Busy.into());
        }
        if let more @ 1.. = size.saturating_sub(pipe.paid) {
            let receipt = self.pay(task, Resource::Queued, more as u64)?;
            self.pipe(end)?.receipts.push(receipt);
            self.pipe(end)?.paid = size;
        }
        self.pipe(end)?.side_mut(PipeEnd::Write).output.capacity = size;
        let at = self.stamp(Some(task));
        self.notify_side(end.pipe, PipeEnd::Write, at);
        Ok(size)
    }

    /// The `POLL*` bits that hold, of those in `events` and those that always count. If none
    /// does, the task gets the ready event when one may. It never raises: below the pipe's label
    /// an end is always ready, and it is the read that raises.
    pub fn poll_pipe(&mut self, task: TaskId, handle: u64, events: u16) -> u16 {
        let end = match self.task(task).map(|task| task.pipes.get(&handle)) {
            Ok(Some(&Some(end))) => end,
            Ok(Some(None)) => return ALWAYS,
            _ => return POLLNVAL,
        };
        let (Some(pipe), Ok(now)) = (self.pipes.get(&end.pipe), self.now(task)) else {
            return POLLNVAL;
        };
        if !self.sees(task, &pipe.label) {
            return events & if end.side == PipeEnd::Read { POLLIN } else { POLLOUT };
        }
        let ready = pipe.poll(end.side, now) & (events | ALWAYS);
        if ready == 0 {
            self.await_pipe(task, end, now);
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
        let parent = self.task(parent)?;
        let (last, held) = (parent.last_pipe, &parent.pipes);
        let ends = match chosen {
            None => held.clone(),
            Some(chosen) => {
                let ends = chosen.iter().map(|handle| Some((*handle, *held.get(handle)?)));
                ends.collect::<Option<_>>().ok_or(Errno::BadDescriptor)?
            }
        };
        let earlier: Vec<_> = self.task(child)?.pipes.keys().copied().collect();
        earlier.into_iter().try_for_each(|handle| self.close_pipe(child, handle))?;
        self.charge(child, Resource::Handles, ends.len() as u64)?;
        self.task_mut(child)?.last_pipe = last;
        ends.into_iter().try_for_each(|(handle, end)| self.hold_end(child, handle, end))
    }

    /// Closes the ends that a task may no longer write to. Closing one later would be a write.
    pub(crate) fn close_forbidden_pipes(&mut self, id: TaskId) -> Result<()> {
        let task = self.task(id)?;
        let open = task.pipes.iter().filter_map(|(&handle, &end)| Some((handle, end?)));
        let forbidden = open.filter(|(_, end)| !task.reaches(&self.pipes[&end.pipe].label));
        for (handle, end) in forbidden.collect::<Vec<_>>() {
            self.task_mut(id)?.pipes.insert(handle, None);
            let at = self.stamp(Some(id));
            self.close_end(id, end, at);
        }
        Ok(())
    }

    pub(crate) fn close_end(&mut self, task: TaskId, end: End, at: Stamp) {
        let Ok(pipe) = self.pipe(end) else { return };
        let side = pipe.side_mut(end.side);
        side.holders -= 1;
        side.closed = side.closed.max(at);
        let (last, closed, round) = (side.holders == 0, side.closed, side.waiters.remove(task));
        self.stop_waiting(task, round);
        if !last {
            return;
        }
        self.notify_side(end.pipe, end.side.other(), closed);
        if self.pipes[&end.pipe].side(end.side.other()).holders == 0
            && let Some(pipe) = self.pipes.remove(&end.pipe)
        {
            pipe.receipts.into_iter().for_each(|it| self.ledger.settle(it, &pipe.label));
        }
    }

    fn insert_pipe(&mut self, pipe: Pipe) -> PipeId {
        let id = PipeId(self.next_serial());
        self.pipes.insert(id, pipe);
        id
    }

    fn pipe(&mut self, end: End) -> Result<&mut Pipe> {
        Ok(self.pipes.get_mut(&end.pipe).ok_or(Errno::BadDescriptor)?)
    }

    fn hold_end(&mut self, task: TaskId, handle: u64, end: Option<End>) -> Result<()> {
        self.task_mut(task)?.pipes.insert(handle, end);
        if let Some(end) = end {
            self.pipe(end)?.side_mut(end.side).holders += 1;
        }
        Ok(())
    }

    fn end_for(&mut self, task: TaskId, handle: u64, to: Option<PipeEnd>) -> Result<(End, Label)> {
        let Some(end) = *self.task(task)?.pipes.get(&handle).ok_or(Errno::BadDescriptor)? else {
            self.set_reason(task, "the task's label no longer flows to the pipe's");
            return Err(if to.is_some() { self.violation(task) } else { Refusal::Denied });
        };
        let pipe = self.pipe(end)?;
        match to.is_none_or(|to| pipe.serves(end.side, to)) {
            true => Ok((end, pipe.label.clone())),
            false => Err(Errno::BadDescriptor.into()),
        }
    }

    fn await_pipe(&mut self, task: TaskId, end: End, now: Stamp) -> Refusal {
        let coming = self.pipe(end).ok().and_then(|pipe| pipe.coming(end.side, now));
        let round = self.await_change(task, coming);
        if let Ok(pipe) = self.pipe(end) {
            pipe.side_mut(end.side).waiters.add(task, round);
        }
        Refusal::WouldBlock
    }

    fn notify_side(&mut self, pipe: PipeId, side: PipeEnd, at: Stamp) {
        let Some(found) = self.pipes.get_mut(&pipe) else { return };
        let mut waiters = std::mem::take(&mut found.side_mut(side).waiters);
        self.notify(&mut waiters, at);
        self.pipes.entry(pipe).and_modify(|pipe| pipe.side_mut(side).waiters = waiters);
    }
}
