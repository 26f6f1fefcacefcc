//! Sockets.
//!
//! Only a TCP connection to one of the run's endpoints leaves the guest. A process can also listen,
//! on a Unix address or on loopback. It reaches its own sockets there directly, and the stream
//! sockets of other processes through a [`Listener`]. Datagrams never leave it, so neither do name
//! look-ups.

mod address;
mod bound;
mod connection;
mod listener;
mod loopback;
mod options;
mod stream;
mod transfer;

use alloc::collections::VecDeque;
use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Deref;

use linux_raw_sys::general::{POLLERR, POLLHUP, POLLRDHUP, S_IFSOCK};
use linux_raw_sys::ioctl::FIONREAD;
use linux_raw_sys::net::{AF_UNIX, IPPROTO_TCP, IPPROTO_UDP, SOCK_DGRAM, SOCK_STREAM};
use seif_abi::boot::Reader;
use seif_abi::file::Stat;
use seif_abi::process::SOCKET_CAPACITY;

pub use self::address::Address;
use self::listener::Listener;
use self::options::SocketOptions;
use self::stream::FifoStream;
use super::pipe::{Ancillary, ByteQueue, ChannelEnd, new_inode};
use super::{HostFile, exported};
use crate::kernel::file::poll::{READABLE, Readiness, WRITABLE};
use crate::kernel::file::{Description, Export, File, IoOptions, PseudoFs, pseudo_stat};
use crate::kernel::{Context, Kernel};
use crate::platform::{Errno, LockCell, Narrow, Result, Sink, Source, UserPtr, bits_if};
use crate::sched::CloneKind;

pub struct Socket {
    pub family: u32,
    /// Its `SOCK_*` type.
    pub kind: u32,
    inode: u64,
    state: LockCell<SocketState>,
}

struct SocketState {
    link: Link,
    local: Address,
    peer: Option<Address>,
    /// What its [`Listener`] will be called, if it is a bound stream socket.
    listener_name: Option<String>,
    options: SocketOptions,
    /// What `SO_ERROR` or the next transfer will report.
    error: Option<Errno>,
    /// Whether writes are known to fail: it was shut down, or its peer has answered one with a
    /// reset.
    write_shutdown: bool,
    /// The datagrams sent to its address.
    inbox: ByteQueue,
    /// The connections from this guest that wait for `accept`.
    backlog: VecDeque<Socket>,
    /// How many of those there may be.
    backlog_limit: usize,
}

/// What a socket is connected to.
#[derive(Clone)]
enum Link {
    None,
    /// With the way in for other processes, if it has one.
    Listening(Option<Arc<Listener>>),
    /// A socket that was in this guest when they were connected.
    Channel(Arc<ChannelEnd>),
    /// A socket that was in another process.
    Stream(Arc<FifoStream>),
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
    pub const STREAM: u64 = 3;
    pub const REMOTE: u64 = 4;
}

/// The protocol of an Internet socket of that type.
pub fn protocol_of(kind: u32) -> u32 {
    if kind == SOCK_STREAM { IPPROTO_TCP as u32 } else { IPPROTO_UDP as u32 }
}

impl SocketState {
    fn new(link: Link, local: Address, peer: Option<Address>) -> Self {
        Self {
            link,
            local,
            peer,
            listener_name: None,
            options: SocketOptions::default(),
            error: None,
            write_shutdown: false,
            inbox: ByteQueue::new(SOCKET_CAPACITY, true),
            backlog: VecDeque::new(),
            backlog_limit: 0,
        }
    }

    fn is_listening(&self) -> bool {
        matches!(self.link, Link::Listening(_))
    }
}

impl Socket {
    /// One that is neither bound nor connected.
    pub fn new(kernel: &mut Kernel, family: u32, kind: u32) -> Self {
        let state = SocketState::new(Link::None, Address::unspecified(family), None);
        Self::with_state(kernel, family, kind, state)
    }

    /// Two Unix sockets that are connected to each other.
    pub fn pair(kernel: &mut Kernel, kind: u32) -> [Self; 2] {
        let unnamed = || Address::unspecified(AF_UNIX);
        ChannelEnd::pair(kernel, kind.into()).map(|end| {
            let state = SocketState::new(Link::Channel(end), unnamed(), Some(unnamed()));
            Self::with_state(kernel, AF_UNIX, kind, state)
        })
    }

    fn with_state(kernel: &mut Kernel, family: u32, kind: u32, state: SocketState) -> Self {
        Self { family, kind, inode: new_inode(kernel), state: LockCell::new(state) }
    }

    pub(super) fn import(kernel: &Kernel, input: &mut Reader<'_>) -> Option<Self> {
        let (family, kind, inode) = (input.word()?.u32(), input.word()?.u32(), input.word()?);
        let local = Address::parse(input.bytes()?, family).ok()?;
        let peer = Address::parse(input.bytes()?, family).ok();
        let link = match input.word()? {
            exported_link::LISTENING => Link::Listening(Some(Arc::new(Listener::import(input)?))),
            exported_link::CHANNEL => Link::Channel(ChannelEnd::import(kernel, input)?),
            exported_link::STREAM => Link::Stream(Arc::new(FifoStream::import(input)?)),
            exported_link::REMOTE => Link::Connecting(Arc::new(HostFile::import(input)?)),
            _ => Link::None,
        };
        Some(Self {
            family,
            kind,
            inode,
            state: LockCell::new(SocketState::new(link, local, peer)),
        })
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
        if into.len() == 0 { Ok(0) } else { Ok(self.receive_with(cx, into, options, 0)?.count) }
    }

    fn write(&self, cx: &mut Context, from: Source<'_>, options: IoOptions) -> Result<usize> {
        self.send_with(cx, from, options, 0, None, Ancillary::default())
    }

    fn readiness(&self, cx: &mut Context) -> Readiness {
        let state = self.state.borrow(cx);
        let failed = bits_if(state.error.is_some(), POLLERR);
        match state.link.clone() {
            Link::Channel(end) => end.readiness(cx),
            Link::Connecting(file) | Link::Remote(file) => file.readiness(cx),
            Link::Stream(stream) => Readiness::Now(stream.events(cx)),
            Link::Listening(listener) => {
                let is_wanted =
                    !state.backlog.is_empty() || listener.is_some_and(|it| it.has_pending());
                Readiness::Now(bits_if(is_wanted, READABLE))
            }
            Link::None if self.kind == SOCK_DGRAM => {
                let input = bits_if(!state.inbox.is_empty(), READABLE)
                    | bits_if(state.inbox.is_shut_down, READABLE | POLLRDHUP);
                Readiness::Now(input | WRITABLE | failed)
            }
            Link::None => Readiness::Now(WRITABLE | POLLHUP | failed),
        }
    }

    fn edge(&self, cx: &Context) -> u64 {
        let state = self.state.borrow(cx);
        match state.link {
            Link::None => state.error.is_some().into(),
            Link::Listening(_) => 2,
            Link::Channel(_) | Link::Stream(_) | Link::Connecting(_) | Link::Remote(_) => 3,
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
            Link::Stream(it) => return it.input.handle().ioctl(request, argument).map(|()| 0),
            Link::Channel(end) => end.status(cx)?.available,
            Link::None => self.state.borrow(cx).inbox.available(),
            Link::Listening(_) => return Err(Errno::EINVAL),
        };
        argument.cast().write(available.u32()).map(|()| 0)
    }

    fn stat(&self, _: &mut Context) -> Result<Stat> {
        Ok(pseudo_stat(PseudoFs::Sockets, self.inode, S_IFSOCK | 0o777))
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(format!("socket:[{}]", self.inode).into())
    }

    fn share(&self, cx: &mut Context, _: CloneKind) -> Result {
        match self.link(cx) {
            Link::Channel(end) => end.share(cx)?,
            Link::Listening(Some(listener)) => listener.share(),
            _ => {}
        }
        Ok(())
    }

    fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        for word in [exported::SOCKET, self.family.into(), self.kind.into(), self.inode] {
            out.word(word);
        }
        let state = self.state.borrow(cx);
        out.bytes(&state.local.encode());
        out.bytes(&state.peer.as_ref().map(Address::encode).unwrap_or_default());
        match self.link(cx) {
            Link::None | Link::Listening(None) => out.word(exported_link::NONE),
            Link::Listening(Some(listener)) => {
                out.word(exported_link::LISTENING);
                listener.export(out);
            }
            Link::Channel(end) => {
                out.word(exported_link::CHANNEL);
                end.export(cx, out)?;
            }
            Link::Stream(stream) => {
                out.word(exported_link::STREAM);
                stream.export(cx, out);
            }
            Link::Connecting(file) | Link::Remote(file) => {
                out.word(exported_link::REMOTE);
                file.export_handle(cx, out);
            }
        }
        Ok(())
    }
}
