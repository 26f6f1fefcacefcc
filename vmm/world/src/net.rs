//! The run's endpoints, and TCP connections to them.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Mutex, MutexGuard};

use rustix::event::PollFlags;
use rustix::io::{self, Errno};
use rustix::net::{self, AddressFamily, RecvFlags, Shutdown, SocketFlags, SocketType, sockopt};

use seif_label::Label;
use seif_monitor::{Modify, Permit, Read, Write};

use crate::failure::{Result, WOULD_BLOCK, fail, locked, require};
use crate::stdio::{or_wait, ready, send, watch};
use crate::{Endpoint, Guard, WorldError};

/// An endpoint, and the addresses that its name had when the run began.
#[derive(Clone, Debug)]
pub(crate) struct Server {
    pub endpoint: Endpoint,
    pub addresses: Vec<SocketAddr>,
}

/// The servers of a whole run. Each name is looked up once, and each address has one label.
#[derive(Default)]
pub(crate) struct Servers {
    by_name: HashMap<(String, u16), Server>,
    by_address: HashMap<SocketAddr, Endpoint>,
}

impl Servers {
    pub fn resolve(
        &mut self,
        endpoints: &[Endpoint],
    ) -> std::result::Result<Vec<Server>, WorldError> {
        endpoints.iter().map(|endpoint| self.add(endpoint)).collect()
    }

    fn add(&mut self, endpoint: &Endpoint) -> std::result::Result<Server, WorldError> {
        if let Some(known) = self.by_name.get(&endpoint.place()) {
            known.endpoint.check_against(endpoint)?;
            return Ok(Server { endpoint: endpoint.clone(), addresses: known.addresses.clone() });
        }
        let found = (endpoint.host.as_str(), endpoint.port).to_socket_addrs();
        let failed = |error| WorldError::Resolve { host: endpoint.host.clone(), error };
        let canonical = |found: SocketAddr| (found.ip().to_canonical(), found.port()).into();
        let mut addresses: Vec<SocketAddr> = found.map_err(failed)?.map(canonical).collect();
        addresses.dedup();
        for &address in &addresses {
            let first = self.by_address.entry(address).or_insert_with(|| endpoint.clone());
            if first.label != endpoint.label {
                let (first, second) = (first.clone().into(), endpoint.clone().into());
                return Err(WorldError::SameAddress(first, second, address));
            }
        }
        let server = Server { endpoint: endpoint.clone(), addresses };
        Ok(self.by_name.entry(endpoint.place()).or_insert(server).clone())
    }
}

/// The text of `/etc/hosts`, which is all that a task's look-ups can find.
pub(crate) fn hosts(servers: &[Server]) -> String {
    let mut lines = vec!["127.0.0.1 localhost\n".to_owned(), "::1 localhost\n".to_owned()];
    for Server { endpoint: Endpoint { host, .. }, addresses } in servers {
        let named = addresses.iter().filter(|_| host.parse::<IpAddr>().is_err());
        lines.extend(named.map(|it| format!("{} {}\n", it.ip(), host.trim_end_matches('.'))));
    }
    let mut seen = HashSet::new();
    let lines = lines.iter().map(String::as_str).filter(|&line| seen.insert(line));
    lines.chain(["127.0.1.1 seif\n"]).collect()
}

/// Reads a `sockaddr_in` or `sockaddr_in6`.
pub(crate) fn parse_address(bytes: &[u8]) -> Result<SocketAddr> {
    let (&[low, high, port @ ..], rest) = bytes.split_first_chunk::<4>().ok_or(Errno::INVAL)?;
    let ip = match AddressFamily::from_raw(u16::from_le_bytes([low, high])) {
        AddressFamily::INET => rest.first_chunk::<4>().map(|&ip| IpAddr::from(ip)),
        AddressFamily::INET6 => {
            rest.get(4..).and_then(<[u8]>::first_chunk::<16>).map(|&ip| ip.into())
        }
        _ => return fail(Errno::AFNOSUPPORT),
    };
    Ok((ip.ok_or(Errno::INVAL)?.to_canonical(), u16::from_be_bytes(port)).into())
}

#[derive(Debug)]
pub(crate) struct Connection {
    /// The index of its [`Server`].
    pub server: usize,
    /// The server's. The host keeps the connection's state, and each method takes a permit for it.
    /// All who hold the connection may write there.
    label: Label,
    link: Mutex<Link>,
}

#[derive(Debug)]
struct Link {
    socket: OwnedFd,
    /// `EINPROGRESS` until the outcome is known.
    outcome: io::Result<()>,
    /// The server's other addresses. A task below its label is not told of a failure, and so
    /// could not try them itself.
    untried: Vec<SocketAddr>,
}

impl Link {
    fn start(address: SocketAddr, untried: Vec<SocketAddr>) -> io::Result<Self> {
        let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let socket = net::socket_with(family, SocketType::STREAM, flags, None)?;
        sockopt::set_tcp_nodelay(&socket, true)?;
        Ok(Self { outcome: net::connect(&socket, &address), socket, untried })
    }

    fn advance(&mut self) {
        loop {
            if self.outcome == Err(Errno::INPROGRESS) {
                if ready(self.socket.as_fd(), PollFlags::OUT).is_empty() {
                    return;
                }
                self.outcome = sockopt::socket_error(&self.socket).and_then(|outcome| outcome);
            }
            let Some(next) = self.untried.pop_if(|_| self.outcome.is_err()) else { return };
            if let Ok(link) = Self::start(next, self.untried.clone()) {
                *self = link;
            }
        }
    }
}

impl Connection {
    pub fn start(servers: &[Server], server: usize, address: SocketAddr) -> Result<Self> {
        let others = servers[server].addresses.iter().rev().filter(|&&other| other != address);
        let link = Mutex::new(Link::start(address, others.copied().collect())?);
        Ok(Self { server, label: servers[server].endpoint.label.clone(), link })
    }

    fn link<Right>(&self, permit: &Permit<Right>) -> MutexGuard<'_, Link> {
        assert!(*permit.label() == self.label, "the permit is for another label");
        let mut link = locked(&self.link);
        link.advance();
        link
    }

    fn connected<Right>(
        &self,
        permit: &Permit<Right>,
        guard: &mut Guard<'_>,
    ) -> Result<MutexGuard<'_, Link>> {
        let link = self.link(permit);
        if link.outcome == Err(Errno::INPROGRESS) {
            guard.watch(link.socket.as_fd(), PollFlags::OUT, &self.label);
            return Err(WOULD_BLOCK);
        }
        link.outcome?;
        Ok(link)
    }

    pub fn established(&self, reader: &Permit<Read>, guard: &mut Guard<'_>) -> Result<()> {
        self.connected(reader, guard).map(drop)
    }

    pub fn read(
        &self,
        permit: &Permit<Modify>,
        into: &mut [u8],
        peek: bool,
        guard: &mut Guard<'_>,
    ) -> Result<usize> {
        let link = self.connected(permit, guard)?;
        let flags = if peek { RecvFlags::PEEK } else { RecvFlags::empty() };
        let result = net::recv(&link.socket, into, flags).map(|(count, _)| count);
        or_wait(result, (link.socket.as_fd(), &self.label), PollFlags::IN, guard)
    }

    /// The result has the server's label.
    pub fn write(
        &self,
        writer: &Permit<Write>,
        bytes: &[u8],
        guard: &mut Guard<'_>,
    ) -> Result<usize> {
        let link = self.connected(writer, guard)?;
        or_wait(
            send(&link.socket, bytes),
            (link.socket.as_fd(), &self.label),
            PollFlags::OUT,
            guard,
        )
    }

    pub fn available(&self, reader: &Permit<Read>) -> Result<u64> {
        Ok(io::ioctl_fionread(&self.link(reader).socket)?)
    }

    /// The result has the server's label.
    pub fn shut_down(&self, writer: &Permit<Write>, how: Shutdown) -> Result<()> {
        let link = self.link(writer);
        require(link.outcome.is_ok(), Errno::NOTCONN)?;
        Ok(net::shutdown(&link.socket, how)?)
    }

    pub fn poll(
        &self,
        reader: &Permit<Read>,
        events: PollFlags,
        guard: &mut Guard<'_>,
    ) -> PollFlags {
        let link = self.link(reader);
        match link.outcome {
            Ok(()) => watch((link.socket.as_fd(), &self.label), events, guard),
            Err(Errno::INPROGRESS) => {
                guard.watch(link.socket.as_fd(), PollFlags::OUT, &self.label);
                PollFlags::empty()
            }
            Err(_) => {
                events & (crate::READABLE | crate::WRITABLE) | PollFlags::ERR | PollFlags::HUP
            }
        }
    }
}

impl Drop for Connection {
    /// Ends the connection now, even if the engine still watches a duplicate of the descriptor.
    fn drop(&mut self) {
        let _ = net::shutdown(&locked(&self.link).socket, Shutdown::Both);
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.endpoint.fmt_address(f)
    }
}
