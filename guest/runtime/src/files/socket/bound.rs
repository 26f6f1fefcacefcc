//! Which of the guest's sockets has which address.

use alloc::format;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::net::{IpAddr, Ipv4Addr, SocketAddr};
use core::ops::RangeInclusive;

use linux_raw_sys::general::{AT_SYMLINK_NOFOLLOW, S_IFMT, S_IFSOCK};
use linux_raw_sys::net::{
    AF_UNIX, IPV6_V6ONLY, SO_REUSEADDR, SO_REUSEPORT, SOCK_DGRAM, SOL_IPV6, SOL_SOCKET,
};

use super::{Address, OpenSocket, Socket, SocketState};
use crate::files::path::Lookup;
use crate::kernel::Context;
use crate::kernel::file::{Description, Fd};
use crate::platform::{Errno, Result};
use crate::sched::{CloneKind, Lifecycle, Transition};

/// The ports that sockets get when they ask for none. They lie above Linux's usual range, where a
/// server on the host's loopback is likely to be.
const PORTS: RangeInclusive<u16> = 61_000..=65_535;

#[derive(Default)]
struct BoundSockets {
    sockets: Vec<(AddressKey, Weak<Description>)>,
    ports_tried: usize,
}

impl Lifecycle for BoundSockets {
    fn after(&mut self, transition: Transition) {
        let Self { sockets, ports_tried: _ } = self;
        // A forked child reaches its parent's sockets as any other process does.
        if transition == Transition::Clone(CloneKind::Fork) {
            sockets.clear();
        }
    }
}

/// What an address is looked up by.
#[derive(PartialEq, Eq)]
enum AddressKey {
    /// A device and an inode, so that the name may be renamed or reached by another path.
    File(u64, u64),
    Abstract(Vec<u8>),
    Port(u16),
}

impl AddressKey {
    fn of(cx: &mut Context, address: &Address) -> Result<Self> {
        match (address, address.path()) {
            (_, Some(path)) => {
                let stat = Lookup::new(cx, Fd::CWD, path.into(), 0)?.stat(cx)?;
                let key = Self::File(stat.device, stat.inode);
                (stat.mode & S_IFMT == S_IFSOCK).then_some(key).ok_or(Errno::ECONNREFUSED)
            }
            (Address::Unix(name), None) => Ok(Self::Abstract(name.clone())),
            (Address::Inet(address), None) => Ok(Self::Port(address.port())),
            (Address::Netlink(_), None) => Err(Errno::ECONNREFUSED),
        }
    }

    fn holders(&self, cx: &mut Context) -> Vec<OpenSocket> {
        let BoundSockets { sockets, .. } = cx.extensions.get();
        sockets.retain(|(_, socket)| socket.strong_count() > 0);
        let holders = sockets.iter().filter(|(key, _)| key == self);
        holders.filter_map(|(_, socket)| socket.upgrade().map(OpenSocket)).collect()
    }
}

impl SocketState {
    /// Whether it gets what is sent to `other`'s IP address, if it is bound to `own`.
    fn hears(&self, own: &Address, other: &Address) -> bool {
        let (Address::Inet(own), Address::Inet(other)) = (own, other) else { return true };
        match (own.ip().to_canonical(), other.ip().to_canonical()) {
            (IpAddr::V4(Ipv4Addr::UNSPECIFIED), ip) => ip.is_ipv4(),
            (any, ip) if any.is_unspecified() => {
                ip.is_ipv6() || !self.options.is_on(SOL_IPV6, IPV6_V6ONLY)
            }
            (own, ip) => own == ip,
        }
    }

    /// Whether binding it to `address` would collide with `other`, which has the same port.
    fn collides(&self, address: &Address, other: &Self) -> bool {
        let both = |option| [self, other].iter().all(|it| it.options.is_on(SOL_SOCKET, option));
        (other.hears(&other.local, address) || self.hears(address, &other.local))
            && !(both(SO_REUSEPORT) || both(SO_REUSEADDR) && !other.is_listening())
    }
}

/// The first socket at `address` that `suits`, or `ECONNREFUSED`.
pub fn find(
    cx: &mut Context,
    address: &Address,
    suits: impl Fn(&Socket, &SocketState) -> bool,
) -> Result<OpenSocket> {
    let mut holders = AddressKey::of(cx, address)?.holders(cx).into_iter();
    let found = holders.find(|socket| {
        let state = socket.state.borrow(cx);
        suits(socket, state) && state.hears(&state.local, address)
    });
    found.ok_or(Errno::ECONNREFUSED)
}

impl OpenSocket {
    /// Gives it an address. One with no name or port gets a free one.
    pub fn bind(&self, cx: &mut Context, address: Address) -> Result {
        if self.state.borrow(cx).local.is_bound() {
            return Err(Errno::EINVAL);
        }
        let address = self.choose_address(cx, address)?;
        if let Some(path) = address.path() {
            let mode = self.state.borrow(cx).mode;
            (Lookup::new(cx, Fd::CWD, path.into(), AT_SYMLINK_NOFOLLOW)?
                .create(cx, S_IFSOCK, mode))
            .map_err(|errno| errno.replace(Errno::EEXIST, Errno::EADDRINUSE))?;
        }
        if let Address::Netlink(_) = address {
            // Only the kernel sends to it, in answer to its own requests.
            self.state.borrow_mut(cx).local = address;
            return Ok(());
        }
        let key = AddressKey::of(cx, &address)?;
        let name = self.name_at(cx, &address)?;
        if address.path().is_some() {
            // The inode number may be that of a name which has been removed.
            cx.extensions.get::<BoundSockets>().sockets.retain(|(old, _)| *old != key);
        } else if key.holders(cx).iter().any(|other| {
            other.is_like(self) && self.state.borrow(cx).collides(&address, other.state.borrow(cx))
        }) {
            return Err(Errno::EADDRINUSE);
        }
        let inbox = (self.kind == SOCK_DGRAM).then(|| self.open_inbox(cx, &name)).transpose()?;
        cx.extensions.get::<BoundSockets>().sockets.push((key, Arc::downgrade(&self.0)));
        let state = self.state.borrow_mut(cx);
        (state.name, state.inbox, state.local) = (Some(name), inbox.map(Arc::new), address);
        cx.scheduler.wake_pollers();
        Ok(())
    }

    /// Gives an Internet socket a port, if it has none.
    pub(super) fn bind_implicitly(&self, cx: &mut Context) -> Result {
        if self.family == AF_UNIX || self.state.borrow(cx).local.is_bound() {
            return Ok(());
        }
        self.bind(cx, Address::unspecified(self.family))
    }

    /// The address to bind to, when `asked` is asked for.
    fn choose_address(&self, cx: &mut Context, asked: Address) -> Result<Address> {
        match asked {
            _ if !asked.is_local() => Err(Errno::EADDRNOTAVAIL),
            _ if asked.path().is_some() => Ok(asked),
            _ if asked.is_bound() && self.is_forbidden(cx, &asked) => Err(Errno::EADDRINUSE),
            _ if asked.is_bound() => Ok(asked),
            Address::Inet(it) => {
                self.free_address(cx, |port| Address::Inet(SocketAddr::new(it.ip(), port)))
            }
            Address::Netlink(_) => Ok(Address::Netlink(cx.process().pid().0.unsigned_abs())),
            Address::Unix(_) => {
                self.free_address(cx, |port| Address::Unix(format!("\0{port:05x}").into()))
            }
        }
    }

    /// An address, made from a port, that nothing is bound to. Each process starts at a port of its
    /// own, since it cannot see what others have bound until they listen.
    fn free_address(
        &self,
        cx: &mut Context,
        from_port: impl Fn(u16) -> Address,
    ) -> Result<Address> {
        let pid = cx.process().pid().0.unsigned_abs() as usize;
        let attempt = |_| {
            let BoundSockets { ports_tried, .. } = cx.extensions.get();
            *ports_tried += 1;
            let address = from_port(PORTS.clone().nth((pid + *ports_tried) % PORTS.len())?);
            let is_free = AddressKey::of(cx, &address).is_ok_and(|key| key.holders(cx).is_empty())
                && !self.is_taken(cx, &address);
            is_free.then_some(address)
        };
        PORTS.into_iter().find_map(attempt).ok_or(Errno::EADDRINUSE)
    }
}
