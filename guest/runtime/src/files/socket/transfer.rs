//! Sending and receiving.

use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::SIGPIPE;
use linux_raw_sys::net::{
    AF_NETLINK, AF_UNIX, MSG_DONTWAIT, MSG_ERRQUEUE, MSG_NOSIGNAL, MSG_OOB, MSG_PEEK, MSG_WAITALL,
    SO_PASSCRED, SO_RCVTIMEO, SO_SNDTIMEO, SOCK_DGRAM, SOCK_STREAM, SOL_SOCKET,
};
use seif_abi::NEVER;

use super::{Address, Link, OpenSocket, PacketControl, Socket, SocketState, bound, loopback};
use crate::files::mqueue;
use crate::files::pipe::{Ancillary, ChannelEnd, ReadMode, Received, on_host};
use crate::kernel::file::{Description, File, IoOptions};
use crate::kernel::{Context, signal};
use crate::platform::{Errno, Result, Sink, Source, clock};

/// The largest UDP datagram.
const MAX_DATAGRAM: usize = 65_507;
/// What TCP takes before it has heard from its peer: the size that Linux's send buffer starts at.
const FIRST_FLIGHT: usize = 16 << 10;

/// What the control messages of a `sendmsg` say.
#[derive(Default)]
pub struct Controls {
    /// The files of `SCM_RIGHTS`.
    pub rights: Vec<Arc<Description>>,
    pub packet: Vec<PacketControl>,
}

impl OpenSocket {
    /// As `sendmsg`, with its `MSG_*` flags.
    pub fn send(
        &self,
        cx: &mut Context,
        from: Source<'_>,
        flags: u32,
        to: Option<&Address>,
        controls: Controls,
    ) -> Result<usize> {
        if self.kind == SOCK_DGRAM {
            self.bind_implicitly(cx)?;
        }
        let result = self.send_with(cx, from, self.0.options(cx), flags, to, controls);
        self.0.note_write(cx, from, result);
        if result == Err(Errno::EPIPE) && flags & MSG_NOSIGNAL == 0 {
            signal::raise(cx, SIGPIPE);
        }
        result
    }

    /// As `recvmsg`, with its `MSG_*` flags. It has a pid if the socket asks for credentials.
    pub fn receive(&self, cx: &mut Context, into: Sink<'_>, flags: u32) -> Result<Received> {
        if flags & MSG_ERRQUEUE != 0 {
            return Err(Errno::EAGAIN);
        }
        let result = self.receive_with(cx, into, self.0.options(cx), flags, true);
        self.0.note_read(cx);
        result
    }
}

impl SocketState {
    /// Whether a UDP socket wants a datagram from `sender`.
    fn takes(&self, sender: &Option<Address>) -> bool {
        self.peer.is_none() || self.peer == *sender
    }
}

impl Socket {
    /// `options`, under the socket's time limit `timeout` and the `MSG_*` flags of a call.
    pub(super) fn limit(
        &self,
        cx: &Context,
        options: IoOptions,
        timeout: u32,
        flags: u32,
    ) -> IoOptions {
        let limit = || self.state.borrow(cx).options.duration(timeout).map_or(NEVER, clock::after);
        let waits = options.may_wait() && flags & MSG_DONTWAIT == 0;
        IoOptions { deadline: waits.then(limit), ..IoOptions::NONBLOCKING }
    }

    pub(super) fn receive_with(
        &self,
        cx: &mut Context,
        mut into: Sink<'_>,
        options: IoOptions,
        flags: u32,
        wants_ancillary: bool,
    ) -> Result<Received> {
        if flags & MSG_OOB != 0 {
            return Err(if self.kind == SOCK_STREAM { Errno::EINVAL } else { Errno::EOPNOTSUPP });
        }
        let (options, peek) = (self.limit(cx, options, SO_RCVTIMEO, flags), flags & MSG_PEEK != 0);
        let wants_pid =
            self.family == AF_UNIX && self.state.borrow(cx).options.is_on(SOL_SOCKET, SO_PASSCRED);
        let mode = ReadMode { peek, wants_ancillary, wants_pid };
        let mut got = self.receive_once(cx, into.reborrow(), options, mode)?;
        let wants_all = flags & (MSG_WAITALL | MSG_PEEK) == MSG_WAITALL && self.kind == SOCK_STREAM;
        while wants_all && (1..into.len()).contains(&got.count) && got.ancillary.rights.is_empty() {
            let Ok(more @ Received { count: 1.., .. }) =
                self.receive_once(cx, into.skip(got.count), options, mode)
            else {
                break;
            };
            got = Received { count: got.count + more.count, whole: got.count + more.count, ..more };
        }
        Ok(Received { pid: got.pid.filter(|_| wants_pid), ..got })
    }

    fn receive_once(
        &self,
        cx: &mut Context,
        mut into: Sink<'_>,
        options: IoOptions,
        mode: ReadMode,
    ) -> Result<Received> {
        self.take_error(cx)?;
        self.establish(cx, options)?;
        match self.link(cx) {
            Link::Channel(end) => match end.read(cx, into.reborrow(), options, mode)? {
                got if got.whole == 0 && into.len() > 0 => {
                    self.check_accepted(cx, &end)?;
                    self.take_reset(cx, &end).and(Ok(got))
                }
                got => Ok(got),
            },
            Link::Connecting(it) | Link::Remote(it) => {
                it.read_once(cx, into, options, mode.peek).map(Received::plain)
            }
            Link::None if self.kind == SOCK_DGRAM => {
                options.wait(cx, |cx| self.try_receive_datagram(cx, into.reborrow(), mode))
            }
            _ if self.family == AF_UNIX && self.kind == SOCK_STREAM => Err(Errno::EINVAL),
            _ => Err(Errno::ENOTCONN),
        }
    }

    /// At the end of a TCP stream: fails, once, if that is a reset.
    fn take_reset(&self, cx: &mut Context, end: &ChannelEnd) -> Result {
        let was_past = core::mem::replace(&mut self.state.borrow_mut(cx).is_past_reset, true);
        if was_past || self.family == AF_UNIX || !end.peer_resets(cx, self.inode) {
            return Ok(());
        }
        self.state.borrow_mut(cx).write_shutdown = true;
        Err(Errno::ECONNRESET)
    }

    fn try_receive_datagram(
        &self,
        cx: &mut Context,
        mut into: Sink<'_>,
        mode: ReadMode,
    ) -> Result<Received> {
        self.take_error(cx)?;
        let Some(inbox) = self.inbox(cx) else {
            mqueue::post_cookies(cx);
            let answers = &mut self.state.borrow_mut(cx).answers;
            let has_ended = answers.0.is_shut && answers.is_empty();
            return if has_ended {
                Ok(Received::default())
            } else {
                answers.pop(&mut into, mode.peek)
            };
        };
        let mode = ReadMode { wants_ancillary: true, wants_pid: true, ..mode };
        loop {
            let mut got =
                on_host::read(cx, inbox.handle(), into.reborrow(), IoOptions::NONBLOCKING, mode)?;
            got.ancillary.sender = got.ancillary.sender.map(|it| it.seen_by(self.family));
            if self.family == AF_UNIX
                || got.pid.is_none()
                || self.state.borrow(cx).takes(&got.ancillary.sender)
            {
                return Ok(got);
            } else if mode.peek {
                inbox.handle().read(Sink::Runtime(&mut []), false).run()?;
            }
        }
    }

    pub(super) fn send_with(
        &self,
        cx: &mut Context,
        from: Source<'_>,
        options: IoOptions,
        flags: u32,
        to: Option<&Address>,
        Controls { rights, packet }: Controls,
    ) -> Result<usize> {
        if flags & MSG_OOB != 0 {
            return Err(Errno::EOPNOTSUPP);
        }
        let rights = if self.family == AF_UNIX { rights } else { Vec::new() };
        let ancillary = Ancillary { rights, ..Ancillary::default() };
        let options = self.limit(cx, options, SO_SNDTIMEO, flags);
        self.take_error(cx)?;
        self.establish(cx, options)?;
        let written = match self.link(cx) {
            Link::Channel(end) if to.is_none() || self.kind != SOCK_DGRAM => {
                end.write(cx, from, options, ancillary)
            }
            Link::Connecting(file) | Link::Remote(file) => return file.write(cx, from, options),
            _ if self.family == AF_NETLINK => return self.ask_kernel(cx, from, to),
            _ if self.kind == SOCK_DGRAM => {
                return self.send_datagram(cx, from, options, to, ancillary, &packet);
            }
            _ => return Err(if self.family == AF_UNIX { Errno::ENOTCONN } else { Errno::EPIPE }),
        };
        // TCP learns that its peer has closed only by writing, so the first such write succeeds.
        let write_shutdown = &mut self.state.borrow_mut(cx).write_shutdown;
        if written != Err(Errno::EPIPE) || self.family == AF_UNIX || *write_shutdown {
            return written;
        }
        *write_shutdown = from.len() > 0;
        Ok(from.len().min(FIRST_FLIGHT))
    }

    /// Sends netlink requests. Their answers are queued at once.
    fn ask_kernel(
        &self,
        cx: &mut Context,
        from: Source<'_>,
        to: Option<&Address>,
    ) -> Result<usize> {
        if to.is_some_and(Address::is_bound) {
            return Err(Errno::EPERM);
        } else if from.len() > MAX_DATAGRAM {
            return Err(Errno::EMSGSIZE);
        }
        let requests = from.bytes()?;
        let port = if let Address::Netlink(port) = self.state.borrow(cx).local { port } else { 0 };
        loopback::answer(&requests, port).iter().for_each(|it| self.post_from_kernel(cx, it));
        Ok(requests.len())
    }

    /// Queues a datagram on a netlink socket.
    pub fn post_from_kernel(&self, cx: &mut Context, datagram: &[u8]) {
        let sender = &mut Ancillary { sender: Some(Address::Netlink(0)), ..Ancillary::default() };
        let state = self.state.borrow_mut(cx);
        if state.answers.push(Source::Runtime(datagram), sender).is_err() {
            state.error = Some(Errno::ENOBUFS);
        }
        cx.scheduler.wake_pollers();
    }

    fn send_datagram(
        &self,
        cx: &mut Context,
        from: Source<'_>,
        options: IoOptions,
        to: Option<&Address>,
        mut ancillary: Ancillary,
        controls: &[PacketControl],
    ) -> Result<usize> {
        let (is_unix, peer) = (self.family == AF_UNIX, self.state.borrow(cx).peer.clone());
        let missing = if is_unix { Errno::ENOTCONN } else { Errno::EDESTADDRREQ };
        let to = to.or(peer.as_ref()).ok_or(missing)?.seen_by(self.family);
        if !to.is_local() {
            return Err(Errno::ENETUNREACH);
        } else if !is_unix && from.len() > MAX_DATAGRAM {
            return Err(Errno::EMSGSIZE);
        }
        if let Address::Inet(to) = to {
            ancillary.header = self.header_for(cx, to.ip(), controls)?;
        }
        let sender = self.source_for(cx, &to);
        ancillary.sender = Some(sender.clone()).filter(Address::is_bound);
        let mut deliver = |cx: &mut Context, options| {
            let (inbox, _) = self.reach(cx, &to)?;
            on_host::write(cx, *inbox, from, options, &mut ancillary)
        };
        if is_unix {
            return deliver(cx, options);
        }
        let is_unwanted = bound::find(cx, &to, |socket, _| socket.is_like(self))
            .is_ok_and(|it| !it.state.borrow(cx).takes(&Some(sender.seen_by(it.family))));
        // UDP drops what finds no room or no receiver, and tells only a connected sender, later.
        match if is_unwanted {
            Err(Errno::ECONNREFUSED)
        } else {
            deliver(cx, IoOptions::NONBLOCKING)
        } {
            Err(Errno::ECONNREFUSED) if peer.is_some() => {
                self.state.borrow_mut(cx).error = Some(Errno::ECONNREFUSED);
                cx.scheduler.wake_pollers();
            }
            Err(Errno::ECONNREFUSED | Errno::EAGAIN | Errno::EPIPE) => {}
            result => return result,
        }
        Ok(from.len())
    }
}
