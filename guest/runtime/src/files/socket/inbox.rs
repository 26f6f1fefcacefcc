//! How other processes reach a socket at its address.
//!
//! A socket that listens, or that is bound and gets datagrams, has an *inbox*: a pipe of the host's
//! that is named after the address. A client sends it a datagram, or the far end of a new connection.
//! So the processes that can do that are those that share the socket's `/tmp`.

use alloc::vec::Vec;
use alloc::{format, vec};
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use linux_raw_sys::net::{
    IPV6_V6ONLY, SO_REUSEADDR, SO_REUSEPORT, SOCK_DGRAM, SOL_IPV6, SOL_SOCKET,
};
use seif_abi::process::{CREATE, EXCLUSIVE, style};

use super::{Address, Socket};
use crate::files::path::Lookup;
use crate::kernel::Context;
use crate::kernel::file::Fd;
use crate::kernel::file::named::{NamedEnd, PipeName};
use crate::platform::host::{OwnedPipe, Pid};
use crate::platform::{Errno, Result};

impl Socket {
    fn name(&self, place: &[u8]) -> PipeName {
        PipeName::new(
            style::INBOX,
            [format!("socket {} {} ", self.kind, self.is_lite).as_bytes(), place].concat(),
        )
    }

    /// With no IP address, it is for a socket that hears all of both versions.
    fn inet_name(&self, ip: Option<IpAddr>, port: u16) -> PipeName {
        self.name(ip.map_or(format!("port {port}"), |ip| format!("port {port} {ip}")).as_bytes())
    }

    fn hears_both(&self, cx: &Context, address: &SocketAddr) -> bool {
        address.ip() == Ipv6Addr::UNSPECIFIED
            && !self.state.borrow(cx).options.is_on(SOL_IPV6, IPV6_V6ONLY)
    }

    /// The name that its inbox has, if it is bound to `address`.
    pub(super) fn name_at(&self, cx: &mut Context, address: &Address) -> Result<PipeName> {
        Ok(match (address, address.path()) {
            (_, Some(path)) => {
                let stat = Lookup::new(cx, Fd::CWD, path.into(), 0)?.stat(cx)?;
                self.name(format!("file {} {}", stat.device, stat.inode).as_bytes())
            }
            (Address::Unix(name), None) => self.name(name),
            (Address::Inet(it), None) => {
                let ip = (!self.hears_both(cx, it)).then(|| it.ip().to_canonical());
                self.inet_name(ip, it.port())
            }
            (Address::Netlink(_), None) => return Err(Errno::EOPNOTSUPP),
        })
    }

    /// The names of the inboxes that get what is sent to `address`, the best first.
    fn names_for(&self, cx: &mut Context, address: &Address) -> Result<Vec<PipeName>> {
        let Address::Inet(it) = address.seen_by(self.family) else {
            return Ok(vec![self.name_at(cx, address)?]);
        };
        let (ip, port) = (it.ip().to_canonical(), it.port());
        let any =
            if ip.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        Ok([Some(ip), Some(any), None].map(|ip| self.inet_name(ip, port)).into())
    }

    /// The way into the inbox at `address`, and who made it. `ECONNREFUSED` if there is none.
    pub(super) fn reach(&self, cx: &mut Context, address: &Address) -> Result<(OwnedPipe, Pid)> {
        let names = self.names_for(cx, address)?;
        let mut attempts = names.iter().map(PipeName::reach);
        attempts
            .find(|it| !matches!(it, Err(Errno::ECONNREFUSED)))
            .unwrap_or(Err(Errno::ECONNREFUSED))
    }

    /// Whether other sockets may have its address too. They then take turns at one inbox.
    fn shares_address(&self, cx: &Context) -> bool {
        let is_on = |option| self.state.borrow(cx).options.is_on(SOL_SOCKET, option);
        is_on(SO_REUSEPORT) || (self.kind == SOCK_DGRAM && is_on(SO_REUSEADDR))
    }

    /// Whether an inbox in any process gets what this socket would, if it had `address`.
    pub(super) fn is_taken(&self, cx: &mut Context, address: &Address) -> bool {
        let over_ipv4 = match address {
            Address::Inet(it) if self.hears_both(cx, it) => {
                Some(Address::Inet((Ipv4Addr::LOCALHOST, it.port()).into()))
            }
            _ => None,
        };
        [Some(address), over_ipv4.as_ref()]
            .into_iter()
            .flatten()
            .any(|it| self.reach(cx, it).is_ok())
    }

    /// The same, for an address that the program has chosen.
    pub(super) fn is_forbidden(&self, cx: &mut Context, address: &Address) -> bool {
        !self.shares_address(cx) && self.is_taken(cx, address)
    }

    /// Its record is the socket's inode, so another process that has the socket can listen too.
    pub(super) fn open_inbox(&self, cx: &Context, name: &PipeName) -> Result<NamedEnd> {
        let inode = self.inode.to_ne_bytes();
        let flags = if self.shares_address(cx) { CREATE } else { EXCLUSIVE };
        name.open(false, flags, &inode).or_else(|errno| {
            let is_own = |it: &NamedEnd| it.handle().load(false).is_ok_and(|it| it.bytes == inode);
            let existing = self.state.borrow(cx).is_shared.then(|| name.open(false, 0, &[]).ok());
            existing.flatten().filter(is_own).ok_or(errno)
        })
    }
}
