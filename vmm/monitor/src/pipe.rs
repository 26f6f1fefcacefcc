//! Pipes and socket pairs. Each has one label, and to use an end is to modify it.

mod envelope;
mod names;
mod ring;
mod rise;
mod shared;
mod state;

use std::collections::BTreeMap;

use seif_abi::process::{ATOMIC, MAX_CAPACITY, PIPE_CAPACITY};
use seif_abi::queue::{NoRoom, PACKET, Piece};
use seif_label::Label;

pub use self::envelope::{Enclosed, Receipt, Ticket};
pub(crate) use self::names::Names;
pub use self::names::OpenPipe;
pub use self::ring::RingUse;
use self::shared::Home;
pub use self::shared::Record;
use self::state::{POLLERR, POLLHUP, POLLIN, POLLOUT, State};
use crate::guard::standing_write;
use crate::sched::Stamp;
use crate::{
    Account, Charge, Errno, Labeled, Monitor, Permit, Pid, Reads, Refusal, Resource, Result,
    Scheduler, TaskId, Waiters, Writes,
};

/// The most pipe handles that one task holds.
const MAX_ENDS: usize = 65_536;

const POLLNVAL: u16 = 0x020;
/// What `poll` reports whether or not it is asked for.
const ALWAYS: u16 = POLLERR | POLLHUP;

/// Names a pipe inside the monitor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PipeId(u64);

/// One end of a pipe. Both ends of a socket pair read and write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
    /// Packets, one way, with no end of stream.
    Inbox = 6,
    /// Nothing but a record.
    Record = 7,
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

/// What a read asks for.
#[derive(Clone, Copy, Debug, Default)]
pub struct PipeRead {
    /// The most bytes.
    pub limit: usize,
    /// Whether to leave them in place.
    pub peek: bool,
    /// The room for an envelope. With none, it is dropped.
    pub room: usize,
    /// What the reader would do with a ring.
    pub ring: RingUse,
}

/// What a read gives.
#[derive(Debug, Default)]
pub struct Received {
    /// None at all is the end of the stream.
    pub bytes: Vec<u8>,
    /// The whole length of their packet.
    pub whole: usize,
    /// Who wrote them, if this is a socket.
    pub sender: Pid,
    /// What came with them.
    pub enclosed: Option<Enclosed>,
    /// If this is not zero, nothing was read: the envelope needs so much room.
    pub needs_room: usize,
}

/// An end that a task or an envelope holds. The holder's label flows to the pipe's for as long as
/// it does.
#[derive(Clone)]
pub(crate) struct End {
    pipe: PipeId,
    side: PipeEnd,
    label: Label,
    /// If it was opened by name: how many had closed the other side by then.
    mark: Option<u64>,
    /// If it is in an envelope: the socket, and the side of that which can receive it.
    carrier: Option<(PipeId, PipeEnd)>,
}

/// A task's pipe handles.
pub(crate) struct Ends {
    /// An end that a rise has closed is `None`.
    pub ends: BTreeMap<u64, Option<End>>,
    pub last: u64,
    pub home: Home,
    charge: Charge,
}

pub(crate) struct Pipe {
    style: Style,
    inode: u64,
    /// The last that it was given.
    name: Option<names::Name>,
    state: Labeled<State>,
    /// Those at each end.
    waiters: [Waiters; 2],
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
    pub fn new(account: &Account, home: Home) -> Self {
        Self { ends: BTreeMap::new(), last: 0, home, charge: account.empty(Resource::Handles) }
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
        self.state.audit().sides.iter().map(|side| side.output.pieces().len()).sum()
    }

    /// Whether this end may be used as an end of the kind `to`.
    fn serves(&self, side: PipeEnd, to: PipeEnd) -> bool {
        !self.style.is_one_way() || side == to
    }

    /// Whether only runtimes that trust each other may hold it.
    pub fn is_private(&self) -> bool {
        self.style == Style::Record && self.name.is_none()
    }
}

impl Monitor {
    /// A pipe with a given label, for a manifest. Attach all its ends before any task runs.
    pub fn add_pipe(&mut self, label: Label) -> PipeId {
        let inode = self.fresh(None).map_or(0, |[inode, _]| inode);
        self.insert_pipe(label, State::new(Style::Pipe, 0), inode)
    }

    /// Gives a task a handle to an end. If its label does not flow to the pipe's, that handle is
    /// closed from the start.
    pub fn attach(&mut self, task: TaskId, pipe: PipeId, side: PipeEnd) -> Result<u64> {
        let label = self.pipes.get(&pipe).ok_or(Errno::BadDescriptor)?.state.label();
        let end = End { pipe, side, label: label.clone(), mark: None, carrier: None };
        self.add_handle(task, self.try_write(task, label).and(Some(end)))
    }

    /// A pipe or socket pair at the task's label: its two handles, and its inode number.
    pub fn new_pipe(&mut self, id: TaskId, style: Style) -> Result<[u64; 3]> {
        let ([inode, _], task) = (self.fresh(Some(id))?, self.task_mut(id)?);
        let mut state = State::new(style, task.process.pid);
        task.pipes.afford(2)?;
        let charge = task.account.pay_at(&task.label, Resource::Queued, state.paid as u64);
        state.charges.push(charge.or_else(|refusal| task.pipes.afford(0).and(Err(refusal)))?);
        let (label, first) = (task.label.clone(), task.pipes.last + 1);
        task.pipes.last += 2;
        let pipe = self.insert_pipe(label.clone(), state, inode);
        for (handle, side) in [(first, PipeEnd::Read), (first + 1, PipeEnd::Write)] {
            self.hold_end(
                id,
                handle,
                Some(End { pipe, side, label: label.clone(), mark: None, carrier: None }),
            )?;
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
        let read =
            self.receive_pipe(task, handle, PipeRead { limit, peek, ..PipeRead::default() })?;
        Ok((read.bytes, read.whole))
    }

    /// The same, with all that may come with the bytes.
    pub fn receive_pipe(&mut self, task: TaskId, handle: u64, how: PipeRead) -> Result<Received> {
        let end = self.end_for(task, handle, Some(PipeEnd::Read))?;
        let permit = self.may_modify(task, &end.label, || "reading a pipe".to_owned())?;
        if how.limit == 0 && !self.pipe(&end)?.style.has_packets() {
            return Ok(Received::default());
        }
        let ring = if how.peek { RingUse::Never } else { how.ring };
        self.pass_ring(task, (&end, PipeEnd::Read), ring, 1)?;
        let now = self.now(task)?;
        let state = self.pipe(&end)?.state.modify(&permit);
        let has_ended = state.has_ended(end.side, now);
        let (input, mut read) = (&mut state.side_mut(end.side.other()).output, Received::default());
        if !input.has_data(now) {
            return if has_ended { Ok(read) } else { Err(self.await_pipe(&permit, &end, now)) };
        }
        let found = input.look(how.limit, now, |part| read.bytes.extend_from_slice(part));
        let envelope = found.envelope.filter(|_| how.room > 0);
        if let Some(needs_room) = envelope.map(|it| it.encoded_len()).filter(|&it| it > how.room) {
            return Ok(Received { needs_room, ..Received::default() });
        }
        (read.whole, read.sender) = (found.whole, found.sender);
        if how.peek {
            return Ok(Received { enclosed: envelope.map(|it| it.peek()), ..read });
        }
        match input.discard(read.whole) {
            Some(it) if how.room > 0 => read.enclosed = Some(self.open_envelope(task, *it)),
            envelope => envelope.into_iter().for_each(|it| self.drop_envelope(task, *it)),
        }
        let at = self.stamp(Some(task));
        self.notify_side(&permit, (end.pipe, end.side.other()), at);
        Ok(read)
    }

    /// Writes as much as fits, and says how much that was.
    pub fn write_pipe(&mut self, task: TaskId, handle: u64, bytes: Vec<u8>) -> Result<usize> {
        self.send_pipe(task, handle, bytes, None, RingUse::Never)
    }

    /// The same, with all that may go with the bytes.
    pub fn send_pipe(
        &mut self,
        task: TaskId,
        handle: u64,
        mut bytes: Vec<u8>,
        enclosed: Option<&Enclosed>,
        ring: RingUse,
    ) -> Result<usize> {
        let end = self.end_for(task, handle, Some(PipeEnd::Write))?;
        let permit = self.may_write(task, &end.label, || "writing to a pipe".to_owned())?;
        let (reader, now) = (self.try_read(task, &end.label), self.now(task)?);
        let style = self.pipe(&end)?.style;
        if bytes.is_empty() && !style.has_packets() {
            return Ok(0);
        }
        let envelope = enclosed.map(|it| self.seal_envelope(task, &end, it)).transpose()?;
        let ring = if envelope.is_some() { RingUse::Never } else { ring };
        self.pass_ring(task, (&end, PipeEnd::Write), ring, bytes.len().min(ATOMIC))?;
        if let Some(reader) = &reader {
            let state = self.pipe(&end)?.state.read(reader);
            if let Some(errno) = state.broken(end.side, now) {
                return Err(errno.into());
            }
            match state.side(end.side).output.admit(bytes.len(), envelope.as_ref(), now) {
                Ok(count) => bytes.truncate(count),
                Err(NoRoom::Now) => return Err(self.await_pipe(reader, &end, now)),
                Err(NoRoom::Ever) => return Err(Errno::PacketSize.into()),
            }
            bytes.shrink_to_fit();
        } else {
            // Whether the reader keeps up, or is there at all, is not for this writer to know.
            self.account(task)?.spend(Resource::Queued, (bytes.len() + PACKET) as u64)?;
        }
        for carried in envelope.iter().flat_map(|it| it.ends.iter().flatten()) {
            self.count_holder(task, carried, 1);
        }
        let sender = if style == Style::Pipe { 0 } else { self.task(task)?.process.pid };
        let (len, written) = (bytes.len(), self.stamp(Some(task)));
        let in_step = reader.is_some() || self.config.scheduler != Scheduler::Lockstep;
        self.pipe(&end)?.state.write(&permit, |state| {
            if state.broken(end.side, now).is_none() {
                let piece = Piece { written, sender, bytes: bytes.into(), envelope };
                state.side_mut(end.side).output.push(piece, in_step);
            }
        });
        self.notify_side(&permit, (end.pipe, end.side.other()), written);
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
        self.recall_rings(task, &end, |_| true);
        let at = self.stamp(Some(task));
        for (side, shut) in [(end.side, write), (end.side.other(), read)] {
            self.pipe(&end)?.state.modify(&permit).side_mut(side).output.is_shut |= shut;
            self.notify_side(&permit, (end.pipe, side), at);
        }
        Ok(())
    }

    /// What the task may know of an end without rising.
    pub fn pipe_status(&mut self, task: TaskId, handle: u64) -> Result<PipeStatus> {
        let end = self.end_for(task, handle, None)?;
        let (reader, now) = (self.try_read(task, &end.label), self.now(task)?);
        let &mut Pipe { style, inode, ref state, .. } = self.pipe(&end)?;
        let source = if style.is_one_way() { PipeEnd::Write } else { end.side.other() };
        let (available, capacity) = reader.map_or((0, PIPE_CAPACITY), |reader| {
            let state = state.read(&reader);
            let input = state.side(source);
            // Once the readers have left, writes from below are dropped whatever their stamps.
            let is_unread = state.is_deserted(source, now);
            (if is_unread { 0 } else { input.available(now) }, input.output.capacity)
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
        self.recall_rings(task, &end, |_| true);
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
        self.watch_pipe(task, handle, events, false).0
    }

    /// The same, with the end's [edge](seif_abi::task::Watch::edge). A task that `wants_changes` gets
    /// the ready event even if the end is ready now.
    pub fn watch_pipe(
        &mut self,
        task: TaskId,
        handle: u64,
        events: u16,
        wants_changes: bool,
    ) -> (u16, u64) {
        let end = match self.task(task).map(|task| task.pipes.ends.get(&handle)) {
            Ok(Some(Some(end))) => end.clone(),
            Ok(Some(None)) => return (ALWAYS, 0),
            _ => return (POLLNVAL, 0),
        };
        let (Some(pipe), Ok(now)) = (self.pipes.get(&end.pipe), self.now(task)) else {
            return (POLLNVAL, 0);
        };
        let Some(reader) = self.try_read(task, &end.label) else {
            return (events & if end.side == PipeEnd::Read { POLLIN } else { POLLOUT }, 0);
        };
        let state = pipe.state.read(&reader);
        let waits = wants_changes || state.poll(&end, now).0 & (events | ALWAYS) == 0;
        if waits && events & POLLIN != 0 {
            state.side(end.side.other()).ask_for_wake(PipeEnd::Read, RingUse::Sleeps);
        }
        if waits && events & POLLOUT != 0 && !state.side(end.side).has_room(now) {
            state.side(end.side).ask_for_wake(PipeEnd::Write, RingUse::Sleeps);
        }
        let (ready, edge) = state.poll(&end, now);
        if waits {
            self.await_pipe(&reader, &end, now);
        }
        (ready & (events | ALWAYS), edge)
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

    /// Closes all of a task's handles.
    pub(crate) fn close_pipes(&mut self, id: TaskId) {
        let Some(task) = self.record_mut(id) else { return };
        let ends = std::mem::take(&mut task.pipes.ends);
        _ = task.pipes.afford(0);
        ends.into_values().flatten().for_each(|end| self.close_end(id, &end, id));
    }

    /// Closes an end, and those in the envelopes that nobody can read any more.
    fn close_end(&mut self, task: TaskId, end: &End, by: TaskId) {
        let (mut ends, at) = (vec![end.clone()], self.stamp(Some(by)));
        while let Some(end) = ends.pop() {
            self.recall_rings(task, &end, |side| side.is_used_by(task));
            let permit = standing_write(task, &end.label);
            let Ok(pipe) = self.pipe(&end) else { continue };
            let (mut deserted, mut is_unused) = (None, false);
            pipe.state.write(&permit, |state| {
                let side = state.side_mut(end.side);
                side.count(&end, -1);
                (side.closed, side.closes) = (side.closed.max(at), side.closes + 1);
                (deserted, is_unused) = (state.deserted(end.side.other()), state.holders() == 0);
                for (source, is_unread) in
                    [(end.side.other(), deserted.is_some()), (end.side, is_unused)]
                {
                    let envelopes = state.side_mut(source).output.envelopes_mut();
                    for envelope in envelopes.take_while(|_| is_unread) {
                        envelope.discard(&mut ends);
                    }
                }
            });
            let waited = pipe.waiters[end.side as usize].remove(task);
            self.stop_waiting(waited, at);
            deserted
                .into_iter()
                .for_each(|at| self.notify_side(&permit, (end.pipe, end.side.other()), at));
            if let Some(name) = is_unused.then(|| self.pipes.remove(&end.pipe)?.name).flatten() {
                self.drop_name(&permit, end.pipe, &name);
            }
            self.collect_loop(&permit, &end, &mut ends);
        }
    }

    fn insert_pipe(&mut self, label: Label, state: State, inode: u64) -> PipeId {
        let (id, waiters) = (PipeId(self.next_serial()), Default::default());
        let (style, state) = (state.style, Labeled::new(label, state));
        let pipe = Pipe { style, inode, name: None, state, waiters };
        self.pipes.insert(id, pipe);
        id
    }

    fn pipe(&mut self, end: &End) -> Result<&mut Pipe> {
        Ok(self.pipes.get_mut(&end.pipe).ok_or(Errno::BadDescriptor)?)
    }

    fn add_handle(&mut self, task: TaskId, end: Option<End>) -> Result<u64> {
        let own = &mut self.task_mut(task)?.pipes;
        own.afford(1)?;
        own.last += 1;
        let handle = own.last;
        self.hold_end(task, handle, end).and(Ok(handle))
    }

    fn hold_end(&mut self, task: TaskId, handle: u64, end: Option<End>) -> Result<()> {
        end.iter().for_each(|end| self.count_holder(task, end, 1));
        self.task_mut(task)?.pipes.ends.insert(handle, end);
        Ok(())
    }

    /// For a change that leaves the side with a holder.
    fn count_holder(&mut self, task: TaskId, end: &End, change: i64) {
        let Ok(pipe) = self.pipe(end) else { return };
        let permit = standing_write(task, &end.label);
        pipe.state.write(&permit, |state| state.side_mut(end.side).count(end, change));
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

    fn notify_both(&mut self, task: TaskId, end: &End) {
        let (permit, at) = (standing_write(task, &end.label), self.stamp(Some(task)));
        for side in [PipeEnd::Read, PipeEnd::Write] {
            self.notify_side(&permit, (end.pipe, side), at);
        }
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
