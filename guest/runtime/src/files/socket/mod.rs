//! Sockets.
//!
//! Only a TCP connection to one of the run's endpoints leaves the guest. A process can also listen,
//! or get datagrams, on a Unix address or on loopback. It connects to its own sockets there directly.
//! All else goes through an [inbox].

mod address;
mod bound;
mod connection;
mod inbox;
mod loopback;
mod options;
mod packet;
mod transfer;

use alloc::collections::VecDeque;
use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Deref;

use linux_raw_sys::general::{POLLERR, POLLHUP, POLLIN, POLLRDHUP, S_IFSOCK};
use linux_raw_sys::ioctl::FIONREAD;
use linux_raw_sys::net::{
    AF_NETLINK, AF_UNIX, IPPROTO_TCP, IPPROTO_UDP, IPPROTO_UDPLITE, SOCK_DGRAM, SOCK_STREAM,
};
use seif_abi::file::Stat;
use seif_abi::process::{SOCKET_CAPACITY, style};

pub use self::address::Address;
use self::options::SocketOptions;
pub use self::packet::{PacketControl, PacketHeader};
pub use self::transfer::Controls;
use super::pipe::{ByteQueue, ChannelEnd};
use super::{HostFile, exported, mqueue};
use crate::kernel::file::named::{NamedEnd, PipeName};
use crate::kernel::file::poll::{READABLE, Readiness, WRITABLE};
use crate::kernel::file::{Description, Export, File, Import, IoOptions, PseudoFs, pseudo_stat};
use crate::kernel::{Context, Kernel};
use crate::platform::host::{Handle, Pid};
use crate::platform::{Errno, LockCell, Narrow, Result, Sink, Source, UserPtr, bits_if};
use crate::sched::CloneKind;

pub struct Socket {
    pub family: u32,
    /// Its `SOCK_*` type.
    pub kind: u32,
    /// Whether it is of UDP-Lite, which on loopback is UDP with ports of its own.
    is_lite: bool,
    inode: u64,
    state: LockCell<SocketState>,
}

struct SocketState {
    link: Link,
    local: Address,
    peer: Option<Address>,
    /// The process at the other end of a Unix socket, as of when they were connected.
    peer_pid: Pid,
    /// The permissions of its path, if it gets one.
    mode: u32,
    /// What its inbox will be called, if it is bound and has yet to listen.
    name: Option<PipeName>,
    inbox: Option<Arc<NamedEnd>>,
    options: SocketOptions,
    /// What `SO_ERROR` or the next transfer will report.
    error: Option<Errno>,
    /// Whether writes are known to fail: it was shut down, or its peer has answered one with a
    /// reset.
    write_shutdown: bool,
    /// Whether the end of its input is known not to be a reset, or has been reported as one.
    is_past_reset: bool,
    /// The datagrams for a socket with no inbox, which only netlink's kernel sends.
    answers: ByteQueue,
    /// The connections from this guest that wait for `accept`.
    backlog: VecDeque<Arc<Description>>,
    /// How many of those there may be, and how many there have been.
    backlog_limit: usize,
    connections: u64,
    /// Whether it has connected through an inbox, and may never have been accepted.
    is_offered: bool,
    /// Whether another process may have it too.
    is_shared: bool,
}

/// What a socket is connected to.
#[derive(Clone)]
enum Link {
    None,
    Listening,
    /// Another socket of the run.
    Channel(Arc<ChannelEnd>),
    /// A TCP connection of the host's that may still be under way.
    Connecting(Arc<HostFile>),
    /// The same, once it is known to be established.
    Remote(Arc<HostFile>),
}

/// The words that say, in an export, which [`Link`] follows.
mod exported_link {
    pub const NONE: u64 = 0;
    pub const LISTENING: u64 = 1;
    pub const CHANNEL: u64 = 2;
    pub const REMOTE: u64 = 3;
}

pub const UDP_LITE: u32 = IPPROTO_UDPLITE as u32;

/// The usual protocol of an Internet socket of that type.
pub fn protocol_of(kind: u32) -> u32 {
    if kind == SOCK_STREAM { IPPROTO_TCP as u32 } else { IPPROTO_UDP as u32 }
}

impl SocketState {
    fn new(link: Link, local: Address, peer: Option<Address>) -> Self {
        Self {
            link,
            local,
            peer,
            peer_pid: Pid(0),
            mode: 0o777,
            name: None,
            inbox: None,
            options: SocketOptions::default(),
            error: None,
            write_shutdown: false,
            is_past_reset: false,
            answers: ByteQueue::new(SOCKET_CAPACITY, true),
            backlog: VecDeque::new(),
            backlog_limit: 0,
            connections: 0,
            is_offered: false,
            is_shared: false,
        }
    }

    fn is_listening(&self) -> bool {
        matches!(self.link, Link::Listening)
    }
}

impl Socket {
    /// One that is neither bound nor connected.
    pub fn new(kernel: &mut Kernel, family: u32, kind: u32, protocol: u32) -> Self {
        let state = SocketState::new(Link::None, Address::unspecified(family), None);
        Self { is_lite: protocol == UDP_LITE, ..Self::with_state(kernel, family, kind, state) }
    }

    /// Two Unix sockets that are connected to each other.
    pub fn pair(kernel: &mut Kernel, kind: u32) -> [Self; 2] {
        let unnamed = || Address::unspecified(AF_UNIX);
        ChannelEnd::pair(kernel, kind.into()).map(|end| {
            let state = SocketState::new(Link::Channel(end), unnamed(), Some(unnamed()));
            let state = SocketState { peer_pid: kernel.process().pid(), ..state };
            Self::with_state(kernel, AF_UNIX, kind, state)
        })
    }

    fn with_state(kernel: &mut Kernel, family: u32, kind: u32, state: SocketState) -> Self {
        Self { family, kind, is_lite: false, inode: kernel.new_id(), state: LockCell::new(state) }
    }

    pub(super) fn import(kernel: &Kernel, input: &mut Import<'_>) -> Option<Self> {
        let (family, kind, inode) = (input.word()?.u32(), input.word()?.u32(), input.word()?);
        let is_lite = input.word()? != 0;
        let local = Address::parse(input.bytes()?, family).ok()?;
        let peer = Address::parse(input.bytes()?, family).ok();
        let mut state = SocketState::new(Link::None, local, peer);
        (state.peer_pid, state.write_shutdown) = (Pid(input.word()?.i32()), input.word()? != 0);
        (state.options, state.is_shared) = (SocketOptions::decode(input.bytes()?), true);
        let name = Some(input.bytes()?).filter(|name| !name.is_empty());
        state.name = name.map(|name| PipeName::new(style::INBOX, name));
        if input.word()? != 0 {
            state.inbox = Some(Arc::new(NamedEnd::import(input)?));
        }
        state.link = match input.word()? {
            exported_link::LISTENING => Link::Listening,
            exported_link::CHANNEL => Link::Channel(ChannelEnd::import(kernel, input)?),
            exported_link::REMOTE => Link::Connecting(Arc::new(HostFile::import(input)?)),
            _ => Link::None,
        };
        Some(Self { family, kind, is_lite, inode, state: LockCell::new(state) })
    }

    /// As `fchmod`.
    pub fn set_mode(&self, cx: &mut Context, mode: u32) {
        self.state.borrow_mut(cx).mode = mode;
    }

    fn inbox(&self, cx: &Context) -> Option<Arc<NamedEnd>> {
        self.state.borrow(cx).inbox.clone()
    }

    /// As `getsockname`.
    pub fn local_address(&self, cx: &Context) -> Address {
        self.state.borrow(cx).local.clone()
    }

    /// As `getpeername`.
    pub fn peer_address(&self, cx: &mut Context) -> Result<Address> {
        let is_established = self.poll_established(cx);
        self.state.borrow(cx).peer.clone().filter(|_| is_established).ok_or(Errno::ENOTCONN)
    }

    /// Whether the two would compete for an address.
    fn is_like(&self, other: &Self) -> bool {
        (self.kind, self.is_lite) == (other.kind, other.is_lite)
    }

    /// Its link, in a form that can be kept across a wait.
    fn link(&self, cx: &Context) -> Link {
        self.state.borrow(cx).link.clone()
    }

    /// Fails with its pending error, once.
    fn take_error(&self, cx: &mut Context) -> Result {
        self.state.borrow_mut(cx).error.take().map_or(Ok(()), Err)
    }
}

/// A description that is known to hold a socket, to which it dereferences.
pub struct OpenSocket(Arc<Description>);

impl OpenSocket {
    pub fn new(description: Arc<Description>) -> Result<Self> {
        let is_socket = description.downcast::<Socket>().is_some();
        if is_socket { Ok(Self(description)) } else { Err(Errno::ENOTSOCK) }
    }
}

impl Deref for OpenSocket {
    type Target = Socket;

    fn deref(&self) -> &Socket {
        self.0.downcast().expect("`new` has checked it")
    }
}

impl File for Socket {
    fn read(&self, cx: &mut Context, into: Sink<'_>, options: IoOptions) -> Result<usize> {
        if into.len() == 0 {
            Ok(0)
        } else {
            Ok(self.receive_with(cx, into, options, 0, false)?.count)
        }
    }

    fn write(&self, cx: &mut Context, from: Source<'_>, options: IoOptions) -> Result<usize> {
        self.send_with(cx, from, options, 0, None, Controls::default())
    }

    fn readiness(&self, cx: &mut Context) -> Readiness {
        if self.family == AF_NETLINK {
            mqueue::post_cookies(cx);
        }
        let state = self.state.borrow(cx);
        let failed = bits_if(state.error.is_some(), POLLERR);
        match state.link.clone() {
            Link::Channel(end) => end.readiness(cx),
            Link::Connecting(file) | Link::Remote(file) => file.readiness(cx),
            Link::Listening => {
                let (events, edge) = state.inbox.as_ref().map_or((0, 0), |it| it.poll(POLLIN));
                let is_wanted = !state.backlog.is_empty() || events & POLLIN != 0;
                Readiness::Edged(bits_if(is_wanted, READABLE), edge.wrapping_add(state.connections))
            }
            Link::None if self.kind == SOCK_DGRAM => match &state.inbox {
                Some(inbox) if failed == 0 => Readiness::Host(Handle::Pipe(inbox.handle())),
                _ => {
                    let input = bits_if(!state.answers.is_empty(), READABLE)
                        | bits_if(state.answers.0.is_shut, READABLE | POLLRDHUP);
                    Readiness::Now(input | WRITABLE | failed)
                }
            },
            Link::None => Readiness::Now(WRITABLE | POLLHUP | failed),
        }
    }

    fn edge(&self, cx: &mut Context) -> u64 {
        let state = self.state.borrow(cx);
        match state.link {
            Link::None => state.error.is_some().into(),
            Link::Listening => 2,
            Link::Channel(_) | Link::Connecting(_) | Link::Remote(_) => 3,
        }
    }

    fn ioctl(&self, cx: &mut Context, request: u32, argument: UserPtr) -> Result<u64> {
        if request != FIONREAD {
            return loopback::ioctl(request, argument).map(|()| 0);
        }
        let available = match self.link(cx) {
            Link::Connecting(file) | Link::Remote(file) => {
                return file.ioctl(cx, request, argument);
            }
            Link::Channel(end) => end.status(cx)?.available,
            Link::None => match self.inbox(cx) {
                Some(inbox) => inbox.handle().status()?.available,
                None => self.state.borrow(cx).answers.0.available(()),
            },
            Link::Listening => return Err(Errno::EINVAL),
        };
        argument.cast().write(available.u32()).map(|()| 0)
    }

    fn stat(&self, cx: &mut Context) -> Result<Stat> {
        Ok(pseudo_stat(PseudoFs::Sockets, self.inode, S_IFSOCK | self.state.borrow(cx).mode))
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(format!("socket:[{}]", self.inode).into())
    }

    fn share(&self, cx: &mut Context, _: CloneKind) -> Result {
        self.state.borrow_mut(cx).is_shared = true;
        if let Some(inbox) = self.inbox(cx) {
            inbox.handle();
            self.move_backlog(cx, &inbox)?;
        }
        if let Link::Channel(end) = self.link(cx) { end.share(cx) } else { Ok(()) }
    }

    fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        for word in [
            exported::SOCKET,
            self.family.into(),
            self.kind.into(),
            self.inode,
            self.is_lite.into(),
        ] {
            out.word(word);
        }
        let state = self.state.borrow(cx);
        out.bytes(&state.local.encode());
        out.bytes(&state.peer.as_ref().map(Address::encode).unwrap_or_default());
        out.word(state.peer_pid);
        out.word(state.write_shutdown);
        out.bytes(state.options.encode());
        out.bytes(state.name.as_ref().map_or(&[], |name| &name.bytes));
        out.word(state.inbox.is_some());
        state.inbox.iter().for_each(|inbox| inbox.export(out));
        match self.link(cx) {
            Link::None => out.word(exported_link::NONE),
            Link::Listening => out.word(exported_link::LISTENING),
            Link::Channel(end) => {
                out.word(exported_link::CHANNEL);
                end.export(cx, out)?;
            }
            Link::Connecting(file) | Link::Remote(file) => {
                out.word(exported_link::REMOTE);
                file.export_handle(cx, out);
            }
        }
        Ok(())
    }
}
