//! Listening, accepting, connecting and shutting down.

use alloc::sync::Arc;

use linux_raw_sys::net::{
    AF_INET, AF_INET6, AF_UNIX, SHUT_RD, SHUT_WR, SO_RCVTIMEO, SO_SNDTIMEO, SOCK_DGRAM, SOCK_STREAM,
};

use super::listener::{self, Listener, PendingConnection};
use super::{Address, Link, OpenSocket, Socket, SocketState, bound};
use crate::files::HostFile;
use crate::files::pipe::ChannelEnd;
use crate::kernel::Context;
use crate::kernel::file::IoOptions;
use crate::platform::{Errno, Result, host};

/// The most connections that wait for `accept`.
const MAX_BACKLOG: usize = 4096;

impl OpenSocket {
    pub fn listen(&self, cx: &mut Context, backlog: usize) -> Result {
        if self.kind == SOCK_DGRAM {
            return Err(Errno::EOPNOTSUPP);
        }
        self.bind_implicitly(cx)?;
        let state = self.state.borrow_mut(cx);
        if state.peer.is_some() || !state.local.is_bound() {
            return Err(Errno::EINVAL);
        }
        if !state.is_listening() {
            let listener = match state.listener_name.clone() {
                Some(name) => Listener::open(&state.options, name)?,
                None => None,
            };
            state.link = Link::Listening(listener.map(Arc::new));
        }
        state.backlog_limit = backlog.min(MAX_BACKLOG) + 1;
        Ok(())
    }

    pub fn accept(&self, cx: &mut Context) -> Result<Socket> {
        if self.kind == SOCK_DGRAM {
            return Err(Errno::EOPNOTSUPP);
        }
        let options = self.limit(cx, self.0.options(cx), SO_RCVTIMEO, 0);
        let accepted = options.wait(cx, |cx| self.try_accept(cx));
        self.0.note_read(cx);
        cx.scheduler.wake_pollers();
        accepted
    }

    /// Has a datagram socket forget its peer.
    pub fn disconnect(&self, cx: &mut Context) {
        self.state.borrow_mut(cx).peer = None;
    }

    pub fn connect(&self, cx: &mut Context, peer: &Address) -> Result {
        let peer = peer.seen_by(self.family);
        let options = self.limit(cx, self.0.options(cx), SO_SNDTIMEO, 0);
        self.take_error(cx)?;
        match self.link(cx) {
            _ if self.kind == SOCK_DGRAM => self.connect_datagram(cx, peer),
            Link::None => self.connect_stream(cx, peer, options),
            Link::Connecting(_) => {
                self.establish(cx, options).map_err(|it| it.replace(Errno::EAGAIN, Errno::EALREADY))
            }
            Link::Listening(_) if self.family == AF_UNIX => Err(Errno::EINVAL),
            _ => Err(Errno::EISCONN),
        }
    }

    fn connect_datagram(&self, cx: &mut Context, peer: Address) -> Result {
        if self.family == AF_UNIX {
            bound::find(cx, &peer, |socket, _| socket.kind == SOCK_DGRAM)?;
        } else if !peer.is_local() {
            return Err(Errno::ENETUNREACH);
        }
        self.bind_implicitly(cx)?;
        self.set_connected(cx, Link::None, peer);
        Ok(())
    }

    fn connect_stream(&self, cx: &mut Context, peer: Address, options: IoOptions) -> Result {
        self.bind_implicitly(cx)?;
        let connect_locally = |cx: &mut Context| match self.connect_in_guest(cx, &peer) {
            Err(Errno::ECONNREFUSED) if self.kind == SOCK_STREAM => {
                self.connect_to_other_process(cx, &peer, options)
            }
            result => result,
        };
        if self.family == AF_UNIX {
            return options.wait(cx, connect_locally);
        }
        let result = match peer.is_local().then(|| connect_locally(cx)) {
            Some(Err(Errno::ECONNREFUSED)) | None => self.connect_to_endpoint(cx, peer, options),
            Some(result) => result,
        };
        match result {
            // As on Linux, the outcome of a connection that is not waited for comes by `SO_ERROR`.
            Ok(()) | Err(Errno::ECONNREFUSED) if !options.may_wait() => {
                self.state.borrow_mut(cx).error = result.err();
                Err(Errno::EINPROGRESS)
            }
            result => result.map_err(|errno| errno.replace(Errno::EAGAIN, Errno::EINPROGRESS)),
        }
    }
}

impl SocketState {
    /// Whether it listens, and no other process could be the one to accept.
    fn listens_alone(&self) -> bool {
        matches!(&self.link, Link::Listening(it) if it.as_ref().is_none_or(|it| !it.is_shared()))
    }
}

impl Socket {
    fn set_connected(&self, cx: &mut Context, link: Link, peer: Address) {
        let local = self.source_for(cx, &peer);
        let state = self.state.borrow_mut(cx);
        (state.link, state.local, state.peer) = (link, local, Some(peer));
        cx.scheduler.wake_pollers();
    }

    /// The address that it sends to `peer` from: its own, with "any" made definite.
    pub(super) fn source_for(&self, cx: &Context, peer: &Address) -> Address {
        match (&self.state.borrow(cx).local, peer) {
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

    /// The next connection to this listener, or `EAGAIN`.
    fn try_accept(&self, cx: &mut Context) -> Result<Self> {
        let Link::Listening(listener) = self.link(cx) else { return Err(Errno::EINVAL) };
        if let Some(waiting) = self.state.borrow_mut(cx).backlog.pop_front() {
            return Ok(waiting);
        }
        let PendingConnection { stream, from, to } = listener.ok_or(Errno::EAGAIN)?.accept()?;
        let own = to.unwrap_or_else(|| self.local_address(cx));
        Ok(self.accepted(cx, Link::Stream(Arc::new(stream)), &own, &from))
    }

    /// This listener's side of a connection.
    fn accepted(&self, cx: &mut Context, link: Link, own: &Address, peer: &Address) -> Self {
        let state = SocketState {
            options: self.state.borrow(cx).options.clone(),
            ..SocketState::new(link, own.seen_by(self.family), Some(peer.seen_by(self.family)))
        };
        Self::with_state(cx, self.family, self.kind, state)
    }

    fn connect_in_guest(&self, cx: &mut Context, peer: &Address) -> Result {
        let server =
            bound::find(cx, peer, |it, state| state.listens_alone() && it.kind == self.kind)?;
        let (state, is_unix) = (server.state.borrow(cx), self.family == AF_UNIX);
        // TCP would try again until there is room, so only the hard limit applies to it.
        if state.backlog.len() >= if is_unix { state.backlog_limit } else { MAX_BACKLOG } {
            return Err(if is_unix { Errno::EAGAIN } else { Errno::ETIMEDOUT });
        }
        let theirs = if is_unix { state.local.clone() } else { peer.clone() };
        let [near, far] = ChannelEnd::pair(cx, self.kind.into());
        self.set_connected(cx, Link::Channel(near), theirs.clone());
        let accepted = server.accepted(cx, Link::Channel(far), &theirs, &self.local_address(cx));
        server.state.borrow_mut(cx).backlog.push_back(accepted);
        Ok(())
    }

    fn connect_to_other_process(
        &self,
        cx: &mut Context,
        peer: &Address,
        options: IoOptions,
    ) -> Result {
        let stream = match listener::connect(cx, &self.source_for(cx, peer), peer, options) {
            Err(Errno::EAGAIN) if self.family != AF_UNIX => Err(Errno::ETIMEDOUT),
            result => result,
        }?;
        self.set_connected(cx, Link::Stream(Arc::new(stream)), peer.clone());
        Ok(())
    }

    /// Connects to one of the run's endpoints.
    fn connect_to_endpoint(&self, cx: &mut Context, peer: Address, options: IoOptions) -> Result {
        let file = match host::file::connect(&peer.seen_by(AF_INET).encode()) {
            // The task's own loopback is there, and nothing listens on that port.
            Err(Errno::ENETUNREACH) if peer.is_local() => return Err(Errno::ECONNREFUSED),
            opened => HostFile::opened(opened?, None),
        };
        self.set_connected(cx, Link::Connecting(Arc::new(file)), peer);
        if options.may_wait() { self.establish(cx, options) } else { Ok(()) }
    }

    /// Waits for a connection of the host's to be made. One that fails leaves the socket as new.
    pub(super) fn establish(&self, cx: &mut Context, options: IoOptions) -> Result {
        let Link::Connecting(file) = &self.state.borrow(cx).link else { return Ok(()) };
        let file = file.clone();
        let result = options.call(cx, file.handle().established()).map(drop);
        let state = self.state.borrow_mut(cx);
        match result {
            Ok(()) => state.link = Link::Remote(file),
            Err(Errno::EAGAIN | Errno::EINTR | Errno::RESTART) => {}
            Err(_) => (state.link, state.peer) = (Link::None, None),
        }
        result
    }

    /// Whether no connection is under way. One that has just failed leaves its error pending.
    pub(super) fn poll_established(&self, cx: &mut Context) -> bool {
        let result = self.establish(cx, IoOptions::NONBLOCKING);
        if let Some(errno) = result.err().filter(|&errno| errno != Errno::EAGAIN) {
            self.state.borrow_mut(cx).error = Some(errno);
        }
        result.is_ok()
    }

    pub fn shutdown(&self, cx: &mut Context, how: u32) -> Result {
        let state = self.state.borrow_mut(cx);
        let result = match state.link.clone() {
            Link::Channel(end) => {
                state.write_shutdown |= how != SHUT_RD;
                end.shutdown(cx, how)
            }
            Link::Stream(stream) => {
                state.write_shutdown |= how != SHUT_RD;
                stream.shutdown(cx, how);
                Ok(())
            }
            Link::Connecting(file) | Link::Remote(file) => file.handle().shutdown(how),
            Link::Listening(_) if how == SHUT_WR => Ok(()),
            Link::Listening(_) => {
                state.link = Link::None;
                state.backlog.clear();
                Ok(())
            }
            Link::None => {
                state.inbox.is_shut_down |= how != SHUT_WR;
                let is_connected = self.family == AF_UNIX || state.peer.is_some();
                is_connected.then_some(()).ok_or(Errno::ENOTCONN)
            }
        };
        cx.scheduler.wake_pollers();
        result
    }
}
