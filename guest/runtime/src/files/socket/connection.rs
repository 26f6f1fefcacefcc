//! Listening, accepting, connecting and shutting down.

use alloc::sync::Arc;

use linux_raw_sys::net::{
    AF_INET, AF_INET6, AF_UNIX, SHUT_RD, SHUT_WR, SO_RCVTIMEO, SO_SNDTIMEO, SOCK_DGRAM,
};

use super::{Address, Link, OpenSocket, Socket, SocketState, bound};
use crate::files::HostFile;
use crate::files::pipe::{Ancillary, ChannelEnd, ReadMode, on_host};
use crate::kernel::Context;
use crate::kernel::file::named::NamedEnd;
use crate::kernel::file::{Description, IoOptions};
use crate::platform::host::pipe::PipeRecord;
use crate::platform::host::{Pid, PipeHandle};
use crate::platform::{Errno, Result, Sink, Source, host};

/// The most connections that wait for `accept`.
const MAX_BACKLOG: usize = 4096;

impl OpenSocket {
    pub fn listen(&self, cx: &mut Context, backlog: usize) -> Result {
        if self.kind == SOCK_DGRAM {
            return Err(Errno::EOPNOTSUPP);
        }
        self.bind_implicitly(cx)?;
        let state = self.state.borrow(cx);
        if state.peer.is_some() || !state.local.is_bound() {
            return Err(Errno::EINVAL);
        }
        if !state.is_listening() {
            let inbox = self.open_inbox(cx, state.name.as_ref().ok_or(Errno::EINVAL)?)?;
            let (pid, state) = (cx.process().pid(), self.state.borrow_mut(cx));
            (state.link, state.inbox, state.peer_pid) =
                (Link::Listening, Some(Arc::new(inbox)), pid);
        }
        self.state.borrow_mut(cx).backlog_limit = backlog.min(MAX_BACKLOG) + 1;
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
            Link::Listening if self.family == AF_UNIX => Err(Errno::EINVAL),
            _ => Err(Errno::EISCONN),
        }
    }

    fn connect_datagram(&self, cx: &mut Context, peer: Address) -> Result {
        if self.family == AF_UNIX {
            self.reach(cx, &peer)?;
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
            Err(Errno::ECONNREFUSED) => self.connect_by_inbox(cx, &peer, options),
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

/// Sends a listener its side of a connection, with one byte.
fn offer(cx: &mut Context, inbox: PipeHandle, far: Arc<Description>, options: IoOptions) -> Result {
    let ancillary = &mut Ancillary { rights: [far].into(), ..Ancillary::default() };
    on_host::write(cx, inbox, Source::Runtime(&[0]), options, ancillary).map(drop)
}

impl Socket {
    fn set_connected(&self, cx: &mut Context, link: Link, peer: Address) {
        let local = self.source_for(cx, &peer);
        let state = self.state.borrow_mut(cx);
        (state.link, state.local, state.peer) = (link, local, Some(peer));
        self.announce_linger(cx);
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
        let inbox = self.inbox(cx).filter(|_| self.state.borrow(cx).is_listening());
        let inbox = inbox.ok_or(Errno::EINVAL)?;
        loop {
            let (offered, pid) = match self.state.borrow_mut(cx).backlog.pop_front() {
                Some(waiting) => (Some(waiting), Some(cx.process().pid())),
                None => {
                    let mode = ReadMode { wants_ancillary: true, wants_pid: true, peek: false };
                    let into = Sink::Runtime(&mut [0]);
                    let mut got =
                        on_host::read(cx, inbox.handle(), into, IoOptions::NONBLOCKING, mode)?;
                    // Another process has shut it down.
                    (got.count > 0).then_some(()).ok_or(Errno::EINVAL)?;
                    (got.ancillary.rights.pop(), got.pid)
                }
            };
            // One that a rise has cut off is passed over.
            if let Some(accepted) = offered.and_then(|it| self.accepted(cx, &it, pid?)) {
                return Ok(accepted);
            }
        }
    }

    /// This listener's side of a connection, from what a client has made for it.
    fn accepted(&self, cx: &mut Context, offered: &Description, peer_pid: Pid) -> Option<Self> {
        let (offered, own) = (offered.downcast::<Self>()?.state.borrow(cx), self.state.borrow(cx));
        let Link::Channel(end) = offered.link.clone() else { return None };
        let local = if self.family == AF_UNIX { &own.local } else { &offered.local };
        let peer = offered.peer.as_ref().map(|peer| peer.seen_by(self.family));
        let state = SocketState::new(Link::Channel(end.clone()), local.seen_by(self.family), peer);
        let state = SocketState { options: own.options.clone(), peer_pid, ..state };
        // The version of its record tells the client that it was accepted.
        let _ = end.handle(cx).map(|handle| handle.store(&[], 0));
        let accepted = Self::with_state(cx, self.family, self.kind, state);
        accepted.announce_linger(cx);
        Some(accepted)
    }

    /// A new connection to `peer`: this socket's end, and the other for the listener.
    fn new_connection(&self, cx: &mut Context, peer: &Address) -> (Link, Arc<Description>) {
        let [near, far] = ChannelEnd::pair(cx, self.kind.into());
        let far =
            SocketState::new(Link::Channel(far), peer.clone(), Some(self.source_for(cx, peer)));
        (
            Link::Channel(near),
            Description::anonymous(Self::with_state(cx, self.family, self.kind, far), 0),
        )
    }

    /// Connects to a listener that no other process could accept from.
    fn connect_in_guest(&self, cx: &mut Context, peer: &Address) -> Result {
        let server = bound::find(cx, peer, |it, state| {
            state.is_listening() && !state.is_shared && it.kind == self.kind
        })?;
        let (state, is_unix) = (server.state.borrow(cx), self.family == AF_UNIX);
        // TCP would try again until there is room, so only the hard limit applies to it.
        if state.backlog.len() >= if is_unix { state.backlog_limit } else { MAX_BACKLOG } {
            return Err(if is_unix { Errno::EAGAIN } else { Errno::ETIMEDOUT });
        }
        let (theirs, pid) =
            (if is_unix { state.local.clone() } else { peer.clone() }, state.peer_pid);
        let (near, far) = self.new_connection(cx, &theirs);
        self.set_connected(cx, near, theirs);
        self.state.borrow_mut(cx).peer_pid = pid;
        let state = server.state.borrow_mut(cx);
        state.backlog.push_back(far);
        state.connections += 1;
        Ok(())
    }

    fn connect_by_inbox(&self, cx: &mut Context, peer: &Address, options: IoOptions) -> Result {
        let (inbox, pid) = self.reach(cx, peer)?;
        let (near, far) = self.new_connection(cx, peer);
        offer(cx, *inbox, far, options).map_err(|errno| match errno {
            Errno::EPIPE => Errno::ECONNREFUSED,
            Errno::EAGAIN if self.family != AF_UNIX => Errno::ETIMEDOUT,
            errno => errno,
        })?;
        self.set_connected(cx, near, peer.clone());
        let state = self.state.borrow_mut(cx);
        (state.peer_pid, state.is_offered) = (pid, true);
        Ok(())
    }

    /// At the end of its stream: fails, once, if the listener has closed without accepting it.
    pub(super) fn check_accepted(&self, cx: &mut Context, end: &ChannelEnd) -> Result {
        let handle =
            end.handle(cx).filter(|_| core::mem::take(&mut self.state.borrow_mut(cx).is_offered));
        match handle.map(|it| it.load(false)) {
            Some(Ok(PipeRecord { version: 0, .. })) => Err(Errno::ECONNRESET),
            _ => Ok(()),
        }
    }

    /// Lets any process that has this listener accept the connections that wait in the guest.
    pub(super) fn move_backlog(&self, cx: &mut Context, inbox: &NamedEnd) -> Result {
        while let Some(far) = self.state.borrow(cx).backlog.front().cloned() {
            let offered = offer(cx, *inbox.name().reach()?.0, far, IoOptions::NONBLOCKING);
            offered.map_err(|errno| errno.replace(Errno::EAGAIN, Errno::ENOMEM))?;
            self.state.borrow_mut(cx).backlog.pop_front();
        }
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
                state.is_offered &= how == SHUT_WR;
                state.is_past_reset |= how != SHUT_WR;
                self.announce_linger(cx);
                end.shutdown(cx, how)
            }
            Link::Connecting(file) | Link::Remote(file) => file.handle().shutdown(how),
            Link::Listening if how == SHUT_WR => Ok(()),
            Link::Listening => {
                state.link = Link::None;
                state.backlog.clear();
                state.inbox.take().map_or(Ok(()), |inbox| inbox.handle().shutdown(SHUT_RD))
            }
            Link::None => {
                state.answers.0.is_shut |= how != SHUT_WR;
                if let Some(inbox) = state.inbox.as_ref().filter(|_| how != SHUT_WR) {
                    inbox.handle().shutdown(SHUT_RD)?;
                }
                let is_connected = self.family == AF_UNIX || state.peer.is_some();
                is_connected.then_some(()).ok_or(Errno::ENOTCONN)
            }
        };
        cx.scheduler.wake_pollers();
        result
    }
}
