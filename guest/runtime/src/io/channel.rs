//! What lies between the two ends of a pipe or a socket pair.
//!
//! A channel starts inside the guest, where it costs no hypercall and outlives a rise. It moves to
//! the host, with what it holds, when another process is about to get one of its ends.

use alloc::rc::Rc;
use core::cell::{Cell, RefCell};
use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general::{POLLERR, POLLHUP, POLLRDHUP};
use linux_raw_sys::net::{SHUT_RD, SHUT_WR};
use seif_abi::Call;
use seif_abi::boot::{Reader, kind};
use seif_abi::process::{
    self as calls, ATOMIC, MAX_CAPACITY, PIPE_CAPACITY, SOCKET_CAPACITY, style,
};

use super::queue::{Extras, Queue, Received};
use super::{READABLE, WRITABLE, events_if};
use crate::errno::{Errno, Result};
use crate::fs::{Export, How, Readiness, Source, Tag, Target};
use crate::global::GlobalCell;
use crate::num::Narrow;
use crate::{host, process, thread};

/// How many inode numbers the guest has given out.
static INODES: GlobalCell<u64> = GlobalCell::new(0);

struct Channel {
    style: u64,
    inode: u64,
    /// What each side has yet to read, while the channel is in the guest.
    inputs: [RefCell<Queue>; 2],
    /// Whether this guest holds each side.
    open: [Cell<bool>; 2],
    /// The sides' handles, once the channel is on the host.
    handles: Cell<Option<[u64; 2]>>,
    /// How many times the task had risen when the handles were last known to work.
    rises: Cell<u64>,
}

/// One side of a channel. A pipe is read at side 0 and written at side 1.
pub struct End {
    channel: Rc<Channel>,
    side: usize,
}

pub struct Status {
    pub available: usize,
    pub capacity: usize,
}

/// A number that no other pipe or socket of a process and its relatives has.
pub fn new_inode() -> u64 {
    INODES.set(INODES.get() + 1);
    u64::from(process::pid().unsigned_abs()) << 24 | INODES.get() & 0xff_ffff
}

fn rises() -> u64 {
    host::info().rises.load(Relaxed)
}

fn close(handles: [u64; 2]) {
    host::request(&Call::new(calls::CLOSE, handles));
}

impl Channel {
    fn new(style: u64, inode: u64, open: [bool; 2], handles: Option<[u64; 2]>) -> Rc<Self> {
        let capacity = if style == style::PIPE { PIPE_CAPACITY } else { SOCKET_CAPACITY };
        let packets = matches!(style, style::DATAGRAM | style::SEQPACKET);
        let inputs = [(); 2].map(|()| RefCell::new(Queue::new(capacity, packets)));
        let (open, handles, rises) = (open.map(Cell::new), Cell::new(handles), Cell::new(rises()));
        Rc::new(Self { style, inode, inputs, open, handles, rises })
    }

    /// A rise closes the host's ends. If the task holds both, as with a pipe that it wakes itself
    /// by, it goes on with an empty channel of its own.
    fn handles(&self) -> Option<[u64; 2]> {
        let handles = self.handles.get()?;
        if self.rises.replace(rises()) != rises()
            && self.open.iter().all(Cell::get)
            && host::call(calls::STATUS, [handles[0]]) == Err(Errno::EACCES)
        {
            close(handles);
            self.handles.set(None);
        }
        self.handles.get()
    }

    fn move_to_host(&self) -> Result {
        let [first, second, ..] = match self.style {
            style::PIPE => host::call(calls::PIPE, []),
            style => host::call(calls::SOCKET_PAIR, [style]),
        }?;
        let handles = [first, second];
        (0..2)
            .try_for_each(|side| self.refill(side, handles[1 - side]))
            .inspect_err(|_| close(handles))?;
        self.handles.set(Some(handles));
        self.rises.set(rises());
        for (side, handle) in handles.into_iter().enumerate() {
            self.inputs[side].borrow_mut().clear();
            if !self.open[side].get() {
                close([handle, 0]);
            }
        }
        thread::wake();
        Ok(())
    }

    /// Writes to the host what `side` has yet to read.
    fn refill(&self, side: usize, writer: u64) -> Result {
        let input = self.inputs[side].borrow();
        if self.style == style::PIPE && side == 0 && input.capacity != PIPE_CAPACITY {
            host::call(calls::RESIZE, [writer, input.capacity as u64])?;
        }
        for bytes in input.contents() {
            let [count, ..] =
                host::call(calls::WRITE, [writer, host::address(bytes), bytes.len() as u64])?;
            if count.usize() < bytes.len() {
                return Err(Errno::ENOMEM);
            }
        }
        if input.shut {
            host::call(calls::SHUTDOWN, [writer, SHUT_WR.into()])?;
        }
        Ok(())
    }
}

impl End {
    /// Both ends of a new channel of some [`style`].
    pub fn pair(style: u64) -> [Rc<Self>; 2] {
        let channel = Channel::new(style, new_inode(), [true; 2], None);
        [0, 1].map(|side| Rc::new(Self { channel: channel.clone(), side }))
    }

    /// An end of a manifest's pipe.
    pub fn given(handle: u64) -> Rc<Self> {
        Self::alone(handle, style::PIPE, handle)
    }

    pub fn import(input: &mut Reader<'_>) -> Option<Rc<Self>> {
        Some(Self::alone(input.word()?, input.word()?, input.word()?))
    }

    fn alone(handle: u64, style: u64, inode: u64) -> Rc<Self> {
        let channel = Channel::new(style, inode, [true, false], Some([handle, 0]));
        Rc::new(Self { channel, side: 0 })
    }

    pub fn share(&self) -> Result {
        if self.handle().is_some() { Ok(()) } else { self.channel.move_to_host() }
    }

    /// Describes an end that has been shared.
    pub fn export(&self, out: &mut Export) -> Result {
        out.record.word(Tag::PIPE);
        out.handle(kind::PIPE, self.handle().ok_or(Errno::EBADF)?);
        out.record.word(self.channel.style);
        out.record.word(self.channel.inode);
        Ok(())
    }

    pub fn inode(&self) -> u64 {
        self.channel.inode
    }

    fn handle(&self) -> Option<u64> {
        self.channel.handles().map(|handles| handles[self.side])
    }

    fn input(&self) -> &RefCell<Queue> {
        &self.channel.inputs[self.side]
    }

    fn output(&self) -> &RefCell<Queue> {
        &self.channel.inputs[1 - self.side]
    }

    fn is_stream(&self) -> bool {
        matches!(self.channel.style, style::PIPE | style::STREAM)
    }

    fn abandoned(&self) -> bool {
        !self.channel.open[1 - self.side].get()
    }

    /// Whether nothing more will arrive.
    fn ended(&self) -> bool {
        self.input().borrow().shut || self.abandoned() && self.channel.style != style::DATAGRAM
    }

    /// Why nothing more can be written, if so.
    fn broken(&self) -> Option<Errno> {
        match (self.output().borrow().shut, self.abandoned()) {
            (false, false) => None,
            (false, true) if self.channel.style == style::DATAGRAM => Some(Errno::ECONNREFUSED),
            _ => Some(Errno::EPIPE),
        }
    }

    /// The host can wait by itself. A wait inside the guest must notice if the channel moves.
    fn wait<T>(&self, how: How, mut attempt: impl FnMut(How) -> Result<T>) -> Result<T> {
        if self.handle().is_some() { attempt(how) } else { how.wait(|| attempt(How::NOW)) }
    }

    pub fn read(&self, mut into: Target<'_>, how: How, peek: bool) -> Result<Received> {
        if into.len() == 0 && self.is_stream() {
            return Ok(Received::default());
        }
        self.wait(how, |how| {
            if let Some(handle) = self.handle() {
                let call = Call::new(calls::READ, [handle, into.address(), into.len() as u64]);
                let [count, whole, ..] = how.call(call.with(events_if(peek, calls::PEEK)))?;
                let (count, whole) = (count.usize(), whole.max(count).usize());
                return Ok(Received { count, whole, extras: Extras::default() });
            }
            let result = self.input().borrow_mut().pop(&mut into, peek);
            result.or_else(|errno| match errno {
                Errno::EAGAIN if self.ended() => Ok(Received::default()),
                errno => Err(errno),
            })
        })
    }

    /// Files can go along only while the channel is in the guest.
    pub fn write(&self, from: Source<'_>, how: How, mut extras: Extras) -> Result<usize> {
        if from.len() == 0 && self.channel.style == style::PIPE {
            return Ok(0);
        }
        how.write_all(from, |rest| {
            self.wait(how, |how| match (self.handle(), self.broken()) {
                (Some(_), _) if !extras.rights.is_empty() => Err(Errno::EOPNOTSUPP),
                (Some(handle), _) => {
                    let call = Call::new(calls::WRITE, [handle, rest.address(), rest.len() as u64]);
                    Ok(how.call(call)?[0].usize())
                }
                (None, Some(errno)) => Err(errno),
                (None, None) if rest.len() == 0 && self.is_stream() => Ok(0),
                (None, None) => self.output().borrow_mut().push(rest, &mut extras),
            })
        })
    }

    pub fn shutdown(&self, how: u32) -> Result {
        if let Some(handle) = self.handle() {
            return host::call(calls::SHUTDOWN, [handle, how.into()]).map(drop);
        }
        self.input().borrow_mut().shut |= how != SHUT_WR;
        self.output().borrow_mut().shut |= how != SHUT_RD;
        thread::wake();
        Ok(())
    }

    pub fn readiness(&self) -> Readiness {
        if let Some(handle) = self.handle() {
            return Readiness::Host(kind::PIPE, handle);
        }
        let (data, room) = (!self.input().borrow().is_empty(), self.output().borrow().has_room());
        let (ended, broken) = (self.ended(), self.broken().is_some());
        Readiness::Now(match (self.channel.style, self.side) {
            (style::PIPE, 0) => events_if(data, READABLE) | events_if(ended, POLLHUP),
            (style::PIPE, _) => events_if(room, WRITABLE) | events_if(broken, POLLERR),
            _ => {
                events_if(data, READABLE)
                    | events_if(ended, READABLE | POLLRDHUP)
                    | events_if(room || broken, WRITABLE)
                    | events_if(ended && broken, POLLHUP)
            }
        })
    }

    pub fn status(&self) -> Result<Status> {
        if let Some(handle) = self.handle() {
            let [available, capacity, ..] = host::call(calls::STATUS, [handle])?;
            return Ok(Status { available: available.usize(), capacity: capacity.usize() });
        }
        let side = if self.channel.style == style::PIPE { 0 } else { self.side };
        let queue = self.channel.inputs[side].borrow();
        Ok(Status { available: queue.available(), capacity: queue.capacity })
    }

    /// As `F_SETPIPE_SZ`.
    pub fn resize(&self, size: usize) -> Result {
        if let Some(handle) = self.handle() {
            return host::call(calls::RESIZE, [handle, size as u64]).map(drop);
        }
        let mut queue = self.channel.inputs[0].borrow_mut();
        queue.capacity = match size.max(ATOMIC).next_power_of_two() {
            size if size > MAX_CAPACITY => return Err(Errno::EPERM),
            size if size < queue.available() => return Err(Errno::EBUSY),
            size => size,
        };
        thread::wake();
        Ok(())
    }
}

impl Drop for End {
    fn drop(&mut self) {
        if let Some(handle) = self.handle() {
            close([handle, 0]);
        }
        self.channel.open[self.side].set(false);
        self.input().borrow_mut().clear();
        thread::wake();
    }
}
