//! A socket as a file.

use alloc::collections::VecDeque;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use linux_raw_sys::general::{POLLERR, POLLHUP, POLLRDHUP, S_IFSOCK};
use linux_raw_sys::ioctl::FIONREAD;
use linux_raw_sys::net::{
    AF_INET, AF_INET6, AF_UNIX, MSG_DONTWAIT, MSG_OOB, MSG_PEEK, MSG_WAITALL, SO_RCVTIMEO,
    SO_SNDTIMEO, SOCK_DGRAM, SOCK_STREAM,
};
use seif_abi::boot::Reader;
use seif_abi::file::{self, Stat};
use seif_abi::process::SOCKET_CAPACITY;
use seif_abi::{Call, NEVER};

use super::bridge::Bridge;
use super::door::Door;
use super::options::Options;
use super::{Address, names};
use crate::errno::{Errno, Result};
use crate::fs::{self, Export, File, HostFile, How, Readiness, Source, Tag, Target, device};
use crate::io::channel::{self, End};
use crate::io::queue::{Extras, Queue, Received};
use crate::io::{READABLE, WRITABLE, events_if};
use crate::num::Narrow;
use crate::user::Ptr;
use crate::{thread, time};

/// The largest UDP datagram.
const MAX_DATAGRAM: usize = 65_507;
/// What TCP takes before it has heard from its peer: the size that Linux's send buffer starts at.
const FIRST_FLIGHT: usize = 16 << 10;

pub struct Socket {
    pub(super) family: u32,
    /// Its `SOCK_*` type.
    pub(super) kind: u32,
    inode: u64,
    pub(super) link: RefCell<Link>,
    pub(super) local: RefCell<Address>,
    pub(super) peer: RefCell<Option<Address>>,
    /// What its [`Door`] will be called, if it is a bound stream socket.
    pub(super) door_name: RefCell<Option<String>>,
    pub(super) options: Options,
    /// What `SO_ERROR` or the next transfer will report.
    pub(super) error: Cell<Option<Errno>>,
    /// Whether writes are known to fail: it was shut, or its peer has answered one with a reset.
    pub(super) is_mute: Cell<bool>,
    /// The datagrams sent to its address.
    pub(super) inbox: RefCell<Queue>,
    /// The connections that wait for `accept`, and how many may.
    pub(super) backlog: RefCell<(VecDeque<Socket>, usize)>,
}

#[derive(Clone)]
pub(super) enum Link {
    None,
    /// With the way in for other processes, if it has one.
    Listening(Option<Rc<Door>>),
    Channel(Rc<End>),
    /// To a socket that another process may hold.
    Bridge(Rc<Bridge>),
    /// A TCP connection of the host's, and whether it is known to be established.
    Remote(Rc<HostFile>, bool),
}

impl Socket {
    pub(super) fn new(family: u32, kind: u32, link: Link) -> Self {
        Self::numbered(family, kind, link, channel::new_inode())
    }

    fn numbered(family: u32, kind: u32, link: Link, inode: u64) -> Self {
        let connected = !matches!(link, Link::None | Link::Listening(_));
        Self {
            family,
            kind,
            inode,
            link: RefCell::new(link),
            local: RefCell::new(Address::unspecified(family)),
            peer: RefCell::new(connected.then(|| Address::unspecified(family))),
            door_name: RefCell::new(None),
            options: Options::default(),
            error: Cell::new(None),
            is_mute: Cell::new(false),
            inbox: RefCell::new(Queue::new(SOCKET_CAPACITY, true)),
            backlog: RefCell::default(),
        }
    }

    pub fn import(input: &mut Reader<'_>) -> Option<Self> {
        let (family, kind, inode) = (input.word()?.u32(), input.word()?.u32(), input.word()?);
        let (local, peer) = (input.bytes()?, input.bytes()?);
        let link = match input.word()? {
            Tag::PIPE => Link::Channel(End::import(input)?),
            Tag::HOST => Link::Remote(Rc::new(HostFile::import(input)?), false),
            Tag::BRIDGE => Link::Bridge(Bridge::import(input)?),
            Tag::DOOR => {
                input.word().filter(|&tag| tag == Tag::HOST)?;
                Link::Listening(Some(Rc::new(Door::import(input)?)))
            }
            _ => Link::None,
        };
        let socket = Self::numbered(family, kind, link, inode);
        socket.local.replace(Address::parse(local, family).ok()?);
        socket.peer.replace(Address::parse(peer, family).ok());
        Some(socket)
    }

    pub(super) fn link(&self) -> Link {
        self.link.borrow().clone()
    }

    pub(super) fn is_listening(&self) -> bool {
        matches!(*self.link.borrow(), Link::Listening(_))
    }

    /// `how`, under the socket's time limit `option` and the `MSG_*` flags of a call.
    pub(super) fn limited(&self, how: How, option: u32, flags: u32) -> How {
        let limit = || self.options.duration(option).map_or(NEVER, time::after);
        let waits = how.deadline.is_some() && flags & MSG_DONTWAIT == 0;
        How { deadline: waits.then(limit), ..How::NOW }
    }

    /// Waits for a connection of the host's to be made. One that fails leaves the socket as new.
    pub(super) fn establish(&self, how: How) -> Result {
        let Link::Remote(file, false) = self.link() else { return Ok(()) };
        let result = how.call(Call::new(file::ESTABLISHED, [file.handle()])).map(drop);
        match result {
            Ok(()) => *self.link.borrow_mut() = Link::Remote(file, true),
            Err(Errno::EAGAIN | Errno::EINTR | Errno::RESTART) => {}
            Err(_) => (*self.link.borrow_mut(), *self.peer.borrow_mut()) = (Link::None, None),
        }
        result
    }

    /// Whether no connection is under way. One that has just failed leaves its error pending.
    pub(super) fn is_established(&self) -> bool {
        let result = self.establish(How::NOW);
        if let Some(errno) = result.err().filter(|&errno| errno != Errno::EAGAIN) {
            self.error.set(Some(errno));
        }
        result.is_ok()
    }

    pub(super) fn pending_error(&self) -> Result {
        self.error.take().map_or(Ok(()), Err)
    }

    pub(super) fn receive(&self, mut into: Target<'_>, how: How, flags: u32) -> Result<Received> {
        if flags & MSG_OOB != 0 {
            return Err(if self.kind == SOCK_STREAM { Errno::EINVAL } else { Errno::EOPNOTSUPP });
        }
        let (how, peek) = (self.limited(how, SO_RCVTIMEO, flags), flags & MSG_PEEK != 0);
        let mut got = self.receive_once(into.skip(0), how, peek)?;
        let whole = flags & (MSG_WAITALL | MSG_PEEK) == MSG_WAITALL && self.kind == SOCK_STREAM;
        while whole && (1..into.len()).contains(&got.count) && got.extras.rights.is_empty() {
            let Ok(more @ Received { count: 1.., .. }) =
                self.receive_once(into.skip(got.count), how, false)
            else {
                break;
            };
            got = Received { count: got.count + more.count, whole: got.count + more.count, ..more };
        }
        Ok(got)
    }

    fn receive_once(&self, mut into: Target<'_>, how: How, peek: bool) -> Result<Received> {
        self.pending_error()?;
        self.establish(how)?;
        match self.link() {
            Link::Channel(end) => end.read(into, how, peek),
            Link::Remote(file, _) => {
                let count = file.receive(&mut into, how, events_if(peek, file::PEEK))?;
                Ok(Received { count, whole: count, extras: Extras::default() })
            }
            Link::Bridge(bridge) => {
                let count = bridge.read(into, how, peek)?;
                Ok(Received { count, whole: count, extras: Extras::default() })
            }
            Link::None if self.kind == SOCK_DGRAM => how.wait(|| {
                self.pending_error()?;
                let mut inbox = self.inbox.borrow_mut();
                if inbox.shut && inbox.is_empty() {
                    Ok(Received::default())
                } else {
                    inbox.pop(&mut into, peek)
                }
            }),
            _ if self.family == AF_UNIX && self.kind == SOCK_STREAM => Err(Errno::EINVAL),
            _ => Err(Errno::ENOTCONN),
        }
    }

    pub(super) fn send(
        &self,
        from: Source<'_>,
        how: How,
        flags: u32,
        to: Option<&Address>,
        extras: Extras,
    ) -> Result<usize> {
        if flags & MSG_OOB != 0 {
            return Err(Errno::EOPNOTSUPP);
        }
        let how = self.limited(how, SO_SNDTIMEO, flags);
        self.pending_error()?;
        self.establish(how)?;
        match self.link() {
            Link::Channel(end) if to.is_none() || self.kind != SOCK_DGRAM => {
                self.as_tcp_would(from, end.write(from, how, extras))
            }
            Link::Remote(file, _) => file.write(from, how),
            Link::Bridge(_) if !extras.rights.is_empty() => Err(Errno::EOPNOTSUPP),
            Link::Bridge(bridge) => self.as_tcp_would(from, bridge.write(from, how)),
            _ if self.kind == SOCK_DGRAM => self.send_datagram(from, how, to, extras),
            _ => Err(if self.family == AF_UNIX { Errno::ENOTCONN } else { Errno::EPIPE }),
        }
    }

    /// TCP learns that its peer has closed only by writing, so the first such write succeeds.
    fn as_tcp_would(&self, from: Source<'_>, written: Result<usize>) -> Result<usize> {
        if written != Err(Errno::EPIPE) || self.family == AF_UNIX || self.is_mute.get() {
            return written;
        }
        self.is_mute.set(from.len() > 0);
        Ok(from.len().min(FIRST_FLIGHT))
    }

    fn send_datagram(
        &self,
        from: Source<'_>,
        how: How,
        to: Option<&Address>,
        mut extras: Extras,
    ) -> Result<usize> {
        let (unix, peer) = (self.family == AF_UNIX, self.peer.borrow().clone());
        let missing = if unix { Errno::ENOTCONN } else { Errno::EDESTADDRREQ };
        let to = to.or(peer.as_ref()).ok_or(missing)?.seen_by(self.family);
        if !to.is_local() {
            return Err(Errno::ENETUNREACH);
        } else if !unix && from.len() > MAX_DATAGRAM {
            return Err(Errno::EMSGSIZE);
        }
        let sender = self.source_for(&to);
        let mut deliver = || {
            let found = names::find(&to, |it| it.kind == SOCK_DGRAM)?;
            let receiver = found.as_ref().and_then(|it| it.get::<Self>());
            let receiver = receiver.ok_or(Errno::ECONNREFUSED)?;
            extras.sender = Some(sender.seen_by(receiver.family)).filter(Address::is_bound);
            if !unix && receiver.peer.borrow().is_some() && *receiver.peer.borrow() != extras.sender
            {
                return Err(Errno::ECONNREFUSED);
            }
            receiver.inbox.borrow_mut().push(from, &mut extras)
        };
        if unix {
            return how.wait(deliver);
        }
        // UDP drops what finds no room or no receiver, and tells only a connected sender, later.
        match deliver() {
            Err(Errno::ECONNREFUSED) if peer.is_some() => {
                self.error.set(Some(Errno::ECONNREFUSED));
                thread::wake();
            }
            Err(Errno::ECONNREFUSED | Errno::EAGAIN) => {}
            result => return result,
        }
        Ok(from.len())
    }

    /// The address that it sends to `peer` from: its own, with "any" made definite.
    pub(super) fn source_for(&self, peer: &Address) -> Address {
        match (&*self.local.borrow(), peer) {
            (Address::Inet(own), Address::Inet(peer)) if own.ip().is_unspecified() => {
                let version = if peer.ip().to_canonical().is_ipv4() { AF_INET } else { AF_INET6 };
                let mut any = Address::unspecified(version);
                if let Address::Inet(any) = &mut any {
                    any.set_port(own.port());
                }
                any.seen_by(self.family)
            }
            (own, _) => own.clone(),
        }
    }
}

impl File for Socket {
    fn read(&self, into: Target<'_>, how: How) -> Result<usize> {
        if into.len() == 0 { Ok(0) } else { Ok(self.receive(into, how, 0)?.count) }
    }

    fn write(&self, from: Source<'_>, how: How) -> Result<usize> {
        self.send(from, how, 0, None, Extras::default())
    }

    fn readiness(&self) -> Readiness {
        let failed = events_if(self.error.get().is_some(), POLLERR);
        match &*self.link.borrow() {
            Link::Channel(end) => end.readiness(),
            Link::Remote(file, _) => file.readiness(),
            Link::Bridge(bridge) => Readiness::Now(bridge.events()),
            Link::Listening(_) if !self.backlog.borrow().0.is_empty() => Readiness::Now(READABLE),
            Link::Listening(door) => door.as_deref().map_or(Readiness::Now(0), Door::readiness),
            Link::None if self.kind == SOCK_DGRAM => {
                let inbox = self.inbox.borrow();
                let input = events_if(!inbox.is_empty(), READABLE)
                    | events_if(inbox.shut, READABLE | POLLRDHUP);
                Readiness::Now(input | WRITABLE | failed)
            }
            Link::None => Readiness::Now(WRITABLE | POLLHUP | failed),
        }
    }

    fn edge(&self) -> u64 {
        match *self.link.borrow() {
            Link::None => self.error.get().is_some().into(),
            Link::Listening(_) => 2,
            Link::Channel(_) | Link::Bridge(_) | Link::Remote(..) => 3,
        }
    }

    fn control(&self, request: u32, argument: Ptr) -> Result<u64> {
        let available = match (request, self.link()) {
            (FIONREAD, Link::Remote(file, _)) => return file.control(request, argument),
            (FIONREAD, Link::Channel(end)) => end.status()?.available,
            (FIONREAD, Link::None) => self.inbox.borrow().available(),
            (FIONREAD, Link::Bridge(bridge)) => return bridge.input.control(request, argument),
            (FIONREAD, Link::Listening(_)) => return Err(Errno::EINVAL),
            _ => return Err(Errno::ENOTTY),
        };
        argument.cast().write((available as u64).u32()).map(|()| 0)
    }

    fn stat(&self) -> Result<Stat> {
        Ok(fs::made_up_stat(device::SOCKETS, self.inode, S_IFSOCK | 0o777))
    }

    fn path(&self) -> Result<Vec<u8>> {
        Ok(format!("socket:[{}]", self.inode).into())
    }

    fn share(&self) -> Result {
        match self.link() {
            Link::Channel(end) => end.share()?,
            Link::Listening(Some(door)) => door.share(),
            _ => {}
        }
        Ok(())
    }

    fn export(&self, out: &mut Export) -> Result {
        for word in [Tag::SOCKET, self.family.into(), self.kind.into(), self.inode] {
            out.record.word(word);
        }
        out.record.bytes(&self.local.borrow().encode());
        out.record.bytes(&self.peer.borrow().as_ref().map(Address::encode).unwrap_or_default());
        match self.link() {
            Link::Channel(end) => end.export(out),
            Link::Remote(file, _) => file.export(out),
            Link::Bridge(bridge) => bridge.export(out),
            Link::Listening(Some(door)) => {
                out.record.word(Tag::DOOR);
                door.export(out)
            }
            Link::None | Link::Listening(None) => {
                out.record.word(Tag::SOCKET);
                Ok(())
            }
        }
    }
}
