//! What lies between the two ends of a pipe or a socket pair.
//!
//! A channel starts inside the guest, where it costs no hypercall and outlives a rise. It moves to
//! the host, with what it holds, when another process is about to get one of its ends.

use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::{POLLERR, POLLHUP, POLLRDHUP};
use linux_raw_sys::net::{SHUT_RD, SHUT_WR};
use seif_abi::process::{ATOMIC, MAX_CAPACITY, PIPE_CAPACITY, SOCKET_CAPACITY, style};

use zerocopy::IntoBytes;

use super::{Ancillary, ByteQueue, ReadMode, Received, on_host};
use crate::kernel::file::poll::{READABLE, Readiness, WRITABLE};
use crate::kernel::file::{Export, Import, IoOptions};
use crate::kernel::{Context, Kernel};
use crate::platform::host::pipe::PipeStatus;
use crate::platform::host::{self, Handle, PipeHandle};
use crate::platform::{Errno, LockCell, Result, Sink, Source, bits_if};
use crate::sched::Deferred;

struct Channel {
    /// One of [`style`].
    style: u64,
    /// What each side has yet to read, while the channel is in the guest.
    inputs: [ByteQueue; 2],
    /// Whether this guest holds each side.
    is_open: [bool; 2],
    /// Once the channel is on the host, the handles of the sides that are open.
    handles: [Option<PipeHandle>; 2],
    /// How many times the task had risen when the handles were last known to work.
    rises: u64,
    /// The inodes of the sockets at its ends whose closing is a reset. On the host they are its record.
    resetters: Vec<u64>,
}

/// One side of a channel. A pipe is read at side 0 and written at side 1.
pub struct ChannelEnd {
    channel: Arc<LockCell<Channel>>,
    side: usize,
    inode: u64,
    deferred: Deferred<Kernel>,
}

impl Channel {
    fn new(style: u64, is_open: [bool; 2], handles: [Option<PipeHandle>; 2]) -> Self {
        let capacity = if style == style::PIPE { PIPE_CAPACITY } else { SOCKET_CAPACITY };
        let has_packets = matches!(style, style::DATAGRAM | style::SEQPACKET);
        let inputs = [(); 2].map(|()| ByteQueue::new(capacity, has_packets));
        Self { style, inputs, is_open, handles, rises: host::rises(), resetters: Vec::new() }
    }

    /// The handle of a side that is open, if the channel is on the host.
    ///
    /// A rise closes the host's ends. If the task holds both, as with a pipe that it wakes itself
    /// by, it goes on with an empty channel of its own.
    fn handle(&mut self, side: usize) -> Option<PipeHandle> {
        if let [Some(first), Some(second)] = self.handles
            && core::mem::replace(&mut self.rises, host::rises()) != host::rises()
            && first.status().is_err()
        {
            first.close();
            second.close();
            self.handles = [None; 2];
        }
        self.handles[side]
    }

    fn close(&mut self, side: usize) {
        if let Some(handle) = self.handle(side) {
            handle.close();
        }
        (self.handles[side], self.is_open[side]) = (None, false);
        self.inputs[side].0.take_all();
    }

    fn is_stream(&self) -> bool {
        matches!(self.style, style::PIPE | style::STREAM)
    }

    /// Whether nothing more will arrive at `side`.
    fn has_ended(&self, side: usize) -> bool {
        self.inputs[side].0.is_shut || !self.is_open[1 - side] && self.style != style::DATAGRAM
    }

    /// Why nothing more can be written at `side`, if so.
    fn write_error(&self, side: usize) -> Option<Errno> {
        match (self.inputs[1 - side].0.is_shut, self.is_open[1 - side]) {
            (false, true) => None,
            (false, false) if self.style == style::DATAGRAM => Some(Errno::ECONNREFUSED),
            _ => Some(Errno::EPIPE),
        }
    }
}

impl ChannelEnd {
    /// Both ends of a new channel of some [`style`].
    pub fn pair(kernel: &mut Kernel, style: u64) -> [Arc<Self>; 2] {
        let channel = Arc::new(LockCell::new(Channel::new(style, [true; 2], [None; 2])));
        let (inode, deferred) = (kernel.new_id(), kernel.scheduler.deferred());
        [0, 1].map(|side| {
            Arc::new(Self { channel: channel.clone(), side, inode, deferred: deferred.clone() })
        })
    }

    /// An end of a manifest's pipe.
    pub fn adopt(kernel: &Kernel, handle: PipeHandle) -> Arc<Self> {
        Self::on_host(kernel, handle, style::PIPE, handle.0)
    }

    pub fn import(kernel: &Kernel, input: &mut Import<'_>) -> Option<Arc<Self>> {
        Some(Self::on_host(kernel, input.pipe()?, input.word()?, input.word()?))
    }

    fn on_host(kernel: &Kernel, handle: PipeHandle, style: u64, inode: u64) -> Arc<Self> {
        let channel =
            Arc::new(LockCell::new(Channel::new(style, [true, false], [Some(handle), None])));
        Arc::new(Self { channel, side: 0, inode, deferred: kernel.scheduler.deferred().clone() })
    }

    /// Moves the channel to the host, if it is not there.
    pub fn share(&self, cx: &mut Context) -> Result {
        if self.handle(cx).is_some() {
            return Ok(());
        }
        let channel = self.channel.borrow_mut(cx);
        let handles = host::pipe::pair(channel.style)?;
        if channel.style == style::PIPE && channel.inputs[0].0.capacity != PIPE_CAPACITY {
            let resized = handles[1].resize(channel.inputs[0].0.capacity);
            resized.inspect_err(|_| handles.into_iter().for_each(PipeHandle::close))?;
        }
        if !channel.resetters.is_empty() {
            // Without it, the peer sees an ordinary end.
            let _ = handles[0].store(channel.resetters.as_bytes(), 0);
        }
        // This comes first, since one of its own ends may be among the files that it holds.
        (channel.handles, channel.rises) = (handles.map(Some), host::rises());
        let moved = [0, 1].map(|side| self.refill(cx, side, handles[1 - side]));
        let channel = self.channel.borrow_mut(cx);
        for side in 0..2 {
            if !channel.is_open[side] {
                channel.close(side);
            }
        }
        cx.scheduler.wake_pollers();
        moved[0].and(moved[1])
    }

    /// Writes to the host what `side` has yet to read.
    fn refill(&self, cx: &mut Context, side: usize, writer: PipeHandle) -> Result {
        let ByteQueue(input) = &mut self.channel.borrow_mut(cx).inputs[side];
        let is_shut = input.is_shut;
        for mut piece in input.take_all() {
            let (bytes, envelope) =
                (piece.bytes.make_contiguous(), piece.envelope.unwrap_or_default());
            let [count, ..] = writer.send(Source::Runtime(bytes), &envelope.pack(cx)?).call()?;
            if count < bytes.len() as u64 {
                return Err(Errno::ENOMEM);
            }
        }
        if is_shut { writer.shutdown(SHUT_WR) } else { Ok(()) }
    }

    /// Describes an end that has been shared.
    pub fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        out.handle(Handle::Pipe(self.handle(cx).ok_or(Errno::EBADF)?));
        out.word(self.channel.borrow(cx).style);
        out.word(self.inode);
        Ok(())
    }

    pub fn inode(&self) -> u64 {
        self.inode
    }

    /// Its handle, if it is on the host.
    pub fn handle(&self, cx: &mut Context) -> Option<PipeHandle> {
        self.channel.borrow_mut(cx).handle(self.side)
    }

    /// Repeats `attempt` for as long as the channel is in the guest. `Err` is the handle, if it is on
    /// the host or has moved there.
    fn in_guest<T>(
        &self,
        cx: &mut Context,
        options: IoOptions,
        mut attempt: impl FnMut(&mut Channel) -> Result<T>,
    ) -> Result<core::result::Result<T, PipeHandle>> {
        options.wait(cx, |cx| match self.handle(cx) {
            Some(handle) => Ok(Err(handle)),
            None => attempt(self.channel.borrow_mut(cx))
                .inspect(|_| cx.scheduler.wake_pollers())
                .map(Ok),
        })
    }

    pub fn read(
        &self,
        cx: &mut Context,
        mut into: Sink<'_>,
        options: IoOptions,
        mode: ReadMode,
    ) -> Result<Received> {
        if into.len() == 0 && self.channel.borrow(cx).is_stream() {
            return Ok(Received::default());
        }
        let read = self.in_guest(cx, options, |channel| {
            match channel.inputs[self.side].pop(&mut into, mode.peek) {
                Err(Errno::EAGAIN) if channel.has_ended(self.side) => Ok(Received::default()),
                result => result,
            }
        })?;
        read.or_else(|handle| on_host::read(cx, handle, into, options, mode))
    }

    pub fn write(
        &self,
        cx: &mut Context,
        from: Source<'_>,
        options: IoOptions,
        mut ancillary: Ancillary,
    ) -> Result<usize> {
        if from.len() == 0 && self.channel.borrow(cx).style == style::PIPE {
            return Ok(0);
        }
        options.write_all(from, |rest| {
            let written =
                self.in_guest(cx, options, |channel| match channel.write_error(self.side) {
                    Some(errno) => Err(errno),
                    None if rest.len() == 0 && channel.is_stream() => Ok(0),
                    None => channel.inputs[1 - self.side].push(rest, &mut ancillary),
                })?;
            written.or_else(|handle| on_host::write(cx, handle, rest, options, &mut ancillary))
        })
    }

    /// Says whether the socket at this end resets the connection when it is closed.
    pub fn set_resets(&self, cx: &mut Context, socket: u64, resets: bool) {
        loop {
            let (mut all, version) = self.resetters(cx);
            all.retain(|&it| it != socket);
            all.extend(resets.then_some(socket));
            let stored = self.handle(cx).map(|handle| handle.store(all.as_bytes(), version));
            if stored != Some(Err(Errno::EBUSY)) {
                return self.channel.borrow_mut(cx).resetters = all;
            }
        }
    }

    /// Whether the peer of the socket at this end does.
    pub fn peer_resets(&self, cx: &mut Context, socket: u64) -> bool {
        self.resetters(cx).0.iter().any(|&it| it != socket)
    }

    /// Those sockets, and the version of the record.
    fn resetters(&self, cx: &mut Context) -> (Vec<u64>, u64) {
        match self.handle(cx).and_then(|handle| handle.load(false).ok()) {
            Some(record) => {
                let words = record.bytes.as_chunks().0.iter().copied().map(u64::from_ne_bytes);
                (words.collect(), record.version)
            }
            None => (self.channel.borrow(cx).resetters.clone(), 0),
        }
    }

    pub fn shutdown(&self, cx: &mut Context, how: u32) -> Result {
        if let Some(handle) = self.handle(cx) {
            return handle.shutdown(how);
        }
        let inputs = &mut self.channel.borrow_mut(cx).inputs;
        inputs[self.side].0.is_shut |= how != SHUT_WR;
        inputs[1 - self.side].0.is_shut |= how != SHUT_RD;
        cx.scheduler.wake_pollers();
        Ok(())
    }

    pub fn readiness(&self, cx: &mut Context) -> Readiness {
        if let Some(handle) = self.handle(cx) {
            return Readiness::Host(Handle::Pipe(handle));
        }
        let (channel, side) = (self.channel.borrow(cx), self.side);
        let (data, room) =
            (!channel.inputs[side].is_empty(), channel.inputs[1 - side].0.has_room(()));
        let (ended, broken) = (channel.has_ended(side), channel.write_error(side).is_some());
        let events = match (channel.style, side) {
            (style::PIPE, 0) => bits_if(data, READABLE) | bits_if(ended, POLLHUP),
            (style::PIPE, _) => bits_if(room, WRITABLE) | bits_if(broken, POLLERR),
            _ => {
                bits_if(data, READABLE)
                    | bits_if(ended, READABLE | POLLRDHUP)
                    | bits_if(room || broken, WRITABLE)
                    | bits_if(ended && broken, POLLHUP)
            }
        };
        Readiness::Edged(events, 2 * channel.inputs[side].0.arrivals(()) + u64::from(ended))
    }

    pub fn status(&self, cx: &mut Context) -> Result<PipeStatus> {
        if let Some(handle) = self.handle(cx) {
            return handle.status();
        }
        let channel = self.channel.borrow(cx);
        let ByteQueue(queue) =
            &channel.inputs[if channel.style == style::PIPE { 0 } else { self.side }];
        Ok(PipeStatus { available: queue.available(()), capacity: queue.capacity })
    }

    /// As `F_SETPIPE_SZ`.
    pub fn resize(&self, cx: &mut Context, capacity: usize) -> Result {
        if let Some(handle) = self.handle(cx) {
            return handle.resize(capacity);
        }
        let ByteQueue(queue) = &mut self.channel.borrow_mut(cx).inputs[0];
        queue.capacity = match capacity.max(ATOMIC).next_power_of_two() {
            capacity if capacity > MAX_CAPACITY => return Err(Errno::EPERM),
            capacity if capacity < queue.available(()) => return Err(Errno::EBUSY),
            capacity => capacity,
        };
        cx.scheduler.wake_pollers();
        Ok(())
    }
}

impl Drop for ChannelEnd {
    fn drop(&mut self) {
        let (channel, side) = (self.channel.clone(), self.side);
        self.deferred.push(move |cx| {
            channel.borrow_mut(cx).close(side);
            cx.scheduler.wake_pollers();
        });
    }
}
