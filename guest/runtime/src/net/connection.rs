//! Making sockets, and connecting them.

use alloc::rc::Rc;

use linux_raw_sys::general::{O_NONBLOCK, O_RDWR};
use linux_raw_sys::net::{
    AF_INET, AF_INET6, AF_UNIX, AF_UNSPEC, IPPROTO_TCP, IPPROTO_UDP, SHUT_RD, SHUT_RDWR, SHUT_WR,
    SO_RCVTIMEO, SO_SNDTIMEO, SOCK_DGRAM, SOCK_RAW, SOCK_SEQPACKET, SOCK_STREAM,
};
use seif_abi::file;

use super::door::{self, Door, Visitor};
use super::socket::Link;
use super::{Address, Socket, address, names};
use crate::errno::{Errno, Result};
use crate::fs::{self, Description, HostFile, How};
use crate::io::channel::End;
use crate::io::{self, DESCRIPTOR_FLAGS};
use crate::user::Ptr;
use crate::{host, thread};

/// The bits of a socket's type that are not flags.
const KIND: u32 = 0xf;
/// The most connections that wait for `accept`.
const MAX_BACKLOG: u32 = 4096;

/// Uses the socket that a descriptor names.
pub(super) fn with<T>(
    fd: i32,
    action: impl FnOnce(&Rc<Description>, &Socket) -> Result<T>,
) -> Result<T> {
    let description = fs::get(fd)?;
    action(&description, description.get().ok_or(Errno::ENOTSOCK)?)
}

/// The protocol of an Internet socket of that type.
pub(super) fn protocol_of(kind: u32) -> u32 {
    if kind == SOCK_STREAM { IPPROTO_TCP as u32 } else { IPPROTO_UDP as u32 }
}

fn checked_kind(family: u32, flags: u32, protocol: u32) -> Result<u32> {
    match (family, fs::only(flags, KIND | DESCRIPTOR_FLAGS)? & KIND) {
        (AF_UNIX, _) if !matches!(protocol, 0 | AF_UNIX) => Err(Errno::EPROTONOSUPPORT),
        (AF_UNIX, kind @ (SOCK_STREAM | SOCK_DGRAM | SOCK_SEQPACKET)) => Ok(kind),
        (AF_INET | AF_INET6, kind @ (SOCK_STREAM | SOCK_DGRAM)) => {
            let known = protocol == 0 || protocol == protocol_of(kind);
            known.then_some(kind).ok_or(Errno::EPROTONOSUPPORT)
        }
        (AF_INET | AF_INET6, SOCK_RAW) => Err(Errno::EPERM),
        (AF_UNIX | AF_INET | AF_INET6, _) => Err(Errno::ESOCKTNOSUPPORT),
        _ => Err(Errno::EAFNOSUPPORT),
    }
}

pub fn socket(family: u32, flags: u32, protocol: u32) -> Result<usize> {
    io::install(Socket::new(family, checked_kind(family, flags, protocol)?, Link::None), flags)
}

pub fn socketpair(family: u32, flags: u32, protocol: u32, numbers: Ptr<[u32; 2]>) -> Result {
    let kind = checked_kind(family, flags, protocol)?;
    if family != AF_UNIX {
        return Err(Errno::EOPNOTSUPP);
    }
    let pair = End::pair(kind.into()).map(|end| {
        Description::new(Socket::new(family, kind, Link::Channel(end)), O_RDWR | flags & O_NONBLOCK)
    });
    fs::install_pair(pair, flags, numbers)
}

pub fn bind(fd: i32, at: Ptr, len: u32) -> Result {
    with(fd, |description, socket| {
        names::bind(description, socket, Address::parse(&Address::load(at, len)?, socket.family)?)
    })
}

/// Gives an Internet socket a port, if it has none.
pub(super) fn bind_implicitly(description: &Rc<Description>, socket: &Socket) -> Result {
    if socket.family == AF_UNIX || socket.local.borrow().is_bound() {
        return Ok(());
    }
    names::bind(description, socket, Address::unspecified(socket.family))
}

pub fn listen(fd: i32, backlog: u32) -> Result {
    with(fd, |description, socket| {
        if socket.kind == SOCK_DGRAM {
            return Err(Errno::EOPNOTSUPP);
        }
        bind_implicitly(description, socket)?;
        if socket.peer.borrow().is_some() || !socket.local.borrow().is_bound() {
            return Err(Errno::EINVAL);
        }
        if !socket.is_listening() {
            let door = match socket.door_name.borrow().clone() {
                Some(name) => Door::open(socket, name)?,
                None => None,
            };
            socket.link.replace(Link::Listening(door.map(Rc::new)));
        }
        socket.backlog.borrow_mut().1 = backlog.min(MAX_BACKLOG) as usize + 1;
        Ok(())
    })
}

pub fn accept(fd: i32, at: Ptr, len: Ptr<u32>) -> Result<usize> {
    accept4(fd, at, len, 0)
}

pub fn accept4(fd: i32, at: Ptr, len: Ptr<u32>, flags: u32) -> Result<usize> {
    fs::only(flags, DESCRIPTOR_FLAGS)?;
    with(fd, |description, socket| {
        if socket.kind == SOCK_DGRAM {
            return Err(Errno::EOPNOTSUPP);
        }
        let accepted = socket.limited(description.how(), SO_RCVTIMEO, 0).wait(|| socket.admit());
        description.note_read();
        thread::wake();
        let accepted = accepted?;
        if let Some(peer) = accepted.peer.borrow().as_ref().filter(|_| !at.is_null()) {
            address::store(&peer.encode(), at, len)?;
        }
        io::install(accepted, flags)
    })
}

pub fn connect(fd: i32, at: Ptr, len: u32) -> Result {
    with(fd, |description, socket| {
        let bytes = Address::load(at, len)?;
        if socket.kind == SOCK_DGRAM && Address::family_of(&bytes)? == AF_UNSPEC {
            socket.peer.take();
            return Ok(());
        }
        let peer = Address::parse(&bytes, socket.family)?.seen_by(socket.family);
        let how = socket.limited(description.how(), SO_SNDTIMEO, 0);
        socket.pending_error()?;
        match socket.link() {
            _ if socket.kind == SOCK_DGRAM => aim(description, socket, peer),
            Link::None => connect_anew(description, socket, peer, how),
            Link::Remote(_, false) => {
                socket.establish(how).map_err(|it| waiting(it, Errno::EALREADY))
            }
            Link::Listening(_) if socket.family == AF_UNIX => Err(Errno::EINVAL),
            _ => Err(Errno::EISCONN),
        }
    })
}

/// `instead`, if the error only says that the connection is not made yet.
fn waiting(errno: Errno, instead: Errno) -> Errno {
    if errno == Errno::EAGAIN { instead } else { errno }
}

/// Gives a datagram socket its peer.
fn aim(description: &Rc<Description>, socket: &Socket, peer: Address) -> Result {
    if socket.family == AF_UNIX {
        names::find(&peer, |it| it.kind == SOCK_DGRAM)?.ok_or(Errno::ECONNREFUSED)?;
    } else if !peer.is_local() {
        return Err(Errno::ENETUNREACH);
    }
    bind_implicitly(description, socket)?;
    socket.connected(Link::None, peer);
    Ok(())
}

fn connect_anew(description: &Rc<Description>, socket: &Socket, peer: Address, how: How) -> Result {
    bind_implicitly(description, socket)?;
    let inside = || match socket.connect_inside(&peer) {
        Err(Errno::ECONNREFUSED) if socket.kind == SOCK_STREAM => socket.connect_across(&peer, how),
        result => result,
    };
    if socket.family == AF_UNIX {
        return how.wait(inside);
    }
    let result = match peer.is_local().then(inside) {
        Some(Err(Errno::ECONNREFUSED)) | None => socket.connect_outside(peer, how),
        Some(result) => result,
    };
    match result {
        // As on Linux, the outcome of a connection that is not waited for comes by `SO_ERROR`.
        Ok(()) | Err(Errno::ECONNREFUSED) if how.deadline.is_none() => {
            socket.error.set(result.err());
            Err(Errno::EINPROGRESS)
        }
        result => result.map_err(|errno| waiting(errno, Errno::EINPROGRESS)),
    }
}

impl Socket {
    fn connected(&self, link: Link, peer: Address) {
        self.local.replace(self.source_for(&peer));
        self.peer.replace(Some(peer));
        self.link.replace(link);
        thread::wake();
    }

    /// The next connection to this listener, or `EAGAIN`.
    fn admit(&self) -> Result<Self> {
        let Link::Listening(door) = self.link() else { return Err(Errno::EINVAL) };
        if let Some(waiting) = self.backlog.borrow_mut().0.pop_front() {
            return Ok(waiting);
        }
        let Visitor { bridge, from, to } = door.ok_or(Errno::EAGAIN)?.admit()?;
        let own = to.unwrap_or_else(|| self.local.borrow().clone());
        Ok(self.offspring(Link::Bridge(Rc::new(bridge)), &own, &from))
    }

    /// This listener's side of a connection.
    fn offspring(&self, link: Link, own: &Address, peer: &Address) -> Self {
        let mut accepted = Self::new(self.family, self.kind, link);
        accepted.options = self.options.clone();
        accepted.local.replace(own.seen_by(self.family));
        accepted.peer.replace(Some(peer.seen_by(self.family)));
        accepted
    }

    /// Whether it listens, and no other process could be the one to accept.
    fn listens_alone(&self) -> bool {
        matches!(self.link(), Link::Listening(door) if door.as_ref().is_none_or(|it| !it.is_shared()))
    }

    /// Connects to a listener that another process holds.
    fn connect_across(&self, peer: &Address, how: How) -> Result {
        let bridge = match door::knock(&self.source_for(peer), peer, how) {
            Err(Errno::EAGAIN) if self.family != AF_UNIX => Err(Errno::ETIMEDOUT),
            result => result,
        }?;
        self.connected(Link::Bridge(Rc::new(bridge)), peer.clone());
        Ok(())
    }

    /// Connects to a listener in this guest.
    fn connect_inside(&self, peer: &Address) -> Result {
        let found = names::find(peer, |it| it.listens_alone() && it.kind == self.kind)?;
        let listener = found.as_ref().and_then(|it| it.get::<Self>()).ok_or(Errno::ECONNREFUSED)?;
        let (waiting, room) = &mut *listener.backlog.borrow_mut();
        // TCP would try again until there is room, so only the hard limit applies to it.
        if waiting.len() >= if self.family == AF_UNIX { *room } else { MAX_BACKLOG as usize } {
            return Err(if self.family == AF_UNIX { Errno::EAGAIN } else { Errno::ETIMEDOUT });
        }
        let [near, far] = End::pair(self.kind.into());
        let theirs =
            if self.family == AF_UNIX { listener.local.borrow().clone() } else { peer.clone() };
        self.connected(Link::Channel(near), theirs.clone());
        waiting.push_back(listener.offspring(Link::Channel(far), &theirs, &self.local.borrow()));
        Ok(())
    }

    /// Connects to one of the run's endpoints.
    fn connect_outside(&self, peer: Address, how: How) -> Result {
        let bytes = peer.seen_by(AF_INET).encode();
        let file = match host::call(file::CONNECT, [host::address(&bytes[..]), bytes.len() as u64])
        {
            Ok([handle, traits, ..]) => HostFile::opened(handle, traits, None),
            // The task's own loopback is there, and nothing listens on that port.
            Err(Errno::ENETUNREACH) if peer.is_local() => return Err(Errno::ECONNREFUSED),
            Err(errno) => return Err(errno),
        };
        self.connected(Link::Remote(Rc::new(file), false), peer);
        if how.deadline.is_some() { self.establish(how) } else { Ok(()) }
    }
}

pub fn shutdown(fd: i32, how: u32) -> Result {
    with(fd, |_, socket| match socket.link() {
        _ if how > SHUT_RDWR => Err(Errno::EINVAL),
        Link::Channel(end) => {
            socket.is_mute.update(|mute| mute || how != SHUT_RD);
            end.shutdown(how)
        }
        Link::Remote(file, _) => host::call(file::SHUTDOWN, [file.handle(), how.into()]).map(drop),
        Link::Bridge(bridge) => {
            socket.is_mute.update(|mute| mute || how != SHUT_RD);
            bridge.shutdown(how);
            Ok(())
        }
        Link::Listening(_) if how == SHUT_WR => Ok(()),
        Link::Listening(_) => {
            socket.link.replace(Link::None);
            socket.backlog.take();
            thread::wake();
            Ok(())
        }
        Link::None => {
            socket.inbox.borrow_mut().shut |= how != SHUT_WR;
            thread::wake();
            let connected = socket.family == AF_UNIX || socket.peer.borrow().is_some();
            connected.then_some(()).ok_or(Errno::ENOTCONN)
        }
    })
}

pub fn getsockname(fd: i32, at: Ptr, len: Ptr<u32>) -> Result {
    with(fd, |_, socket| address::store(&socket.local.borrow().encode(), at, len))
}

pub fn getpeername(fd: i32, at: Ptr, len: Ptr<u32>) -> Result {
    with(fd, |_, socket| {
        let peer = socket.is_established().then(|| socket.peer.borrow().clone()).flatten();
        address::store(&peer.ok_or(Errno::ENOTCONN)?.encode(), at, len)
    })
}
