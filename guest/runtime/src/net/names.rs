//! Which of the guest's sockets has which address.

use alloc::format;
use alloc::rc::{Rc, Weak};
use alloc::vec::Vec;
use core::net::{IpAddr, Ipv4Addr, SocketAddr};
use core::ops::RangeInclusive;

use linux_raw_sys::general::{S_IFMT, S_IFSOCK};
use linux_raw_sys::net::{
    IPPROTO_IPV6, IPV6_V6ONLY, SO_REUSEADDR, SO_REUSEPORT, SOCK_STREAM, SOL_SOCKET,
};

use super::{Address, Socket, door};
use crate::errno::{Errno, Result};
use crate::fs::{self, Description};
use crate::global::{Global, GlobalCell};
use crate::io::fifo;
use crate::process;

/// The ports that sockets get when they ask for none. They lie above Linux's usual range, where a
/// server on the host's loopback is likely to be.
const PORTS: RangeInclusive<u16> = 61_000..=65_535;

static BOUND: Global<Vec<(Key, Weak<Description>)>> = Global::new(Vec::new());
/// How many ports have been tried.
static TRIED: GlobalCell<usize> = GlobalCell::new(0);

/// What an address is looked up by.
#[derive(Clone, PartialEq, Eq)]
enum Key {
    /// A device and an inode, so that the name may be renamed or reached by another path.
    File(u64, u64),
    Abstract(Vec<u8>),
    Port(u16),
}

impl Key {
    fn of(address: &Address) -> Result<Self> {
        match (address, address.path()) {
            (_, Some(path)) => {
                let stat = fs::status::of_path(path)?;
                let key = Self::File(stat.device, stat.inode);
                (stat.mode & S_IFMT == S_IFSOCK).then_some(key).ok_or(Errno::ECONNREFUSED)
            }
            (Address::Unix(name), None) => Ok(Self::Abstract(name.clone())),
            (Address::Inet(address), None) => Ok(Self::Port(address.port())),
        }
    }

    fn holders(&self) -> Vec<Rc<Description>> {
        let mut bound = BOUND.borrow_mut();
        bound.retain(|(_, socket)| socket.strong_count() > 0);
        bound.iter().filter(|(key, _)| key == self).filter_map(|(_, it)| it.upgrade()).collect()
    }
}

/// A forked child has copies of its parent's sockets. What it sent to their addresses would reach
/// those copies and not the parent, so it forgets them.
pub fn forget_names() {
    BOUND.borrow_mut().clear();
}

/// Whether a listener in another process has the address.
fn is_taken_elsewhere(socket: &Socket, address: &Address) -> bool {
    socket.kind == SOCK_STREAM
        && door::name_for(socket, address).is_ok_and(|name| door::is_taken(socket, &name))
}

/// An address, made from a port, that nothing is bound to. Each process starts at a port of its
/// own, since it cannot see what others have bound until they listen.
fn free_address(socket: &Socket, from_port: impl Fn(u16) -> Address) -> Result<Address> {
    let next = |_| {
        TRIED.update(|tried| tried + 1);
        let index = process::pid().unsigned_abs() as usize + TRIED.get();
        PORTS.clone().nth(index % PORTS.len()).map(&from_port)
    };
    let is_free = |address: &Address| {
        Key::of(address).is_ok_and(|key| key.holders().is_empty())
            && !is_taken_elsewhere(socket, address)
    };
    PORTS.filter_map(next).find(is_free).ok_or(Errno::EADDRINUSE)
}

/// Whether a socket that is bound to `own` gets what is sent to `ip`.
fn hears(socket: &Socket, own: &Address, ip: IpAddr) -> bool {
    let Address::Inet(own) = own else { return true };
    match (own.ip().to_canonical(), ip.to_canonical()) {
        (IpAddr::V4(Ipv4Addr::UNSPECIFIED), ip) => ip.is_ipv4(),
        (any, ip) if any.is_unspecified() => {
            ip.is_ipv6() || socket.options.number(IPPROTO_IPV6 as u32, IPV6_V6ONLY) == 0
        }
        (own, ip) => own == ip,
    }
}

fn ip_of(address: &Address) -> IpAddr {
    if let Address::Inet(address) = address { address.ip() } else { Ipv4Addr::LOCALHOST.into() }
}

/// The first socket at `address` that `suits`.
pub fn find(address: &Address, suits: impl Fn(&Socket) -> bool) -> Result<Option<Rc<Description>>> {
    let matches = |it: &Socket| suits(it) && hears(it, &it.local.borrow(), ip_of(address));
    Ok(Key::of(address)?.holders().into_iter().find(|it| it.get().is_some_and(matches)))
}

/// Gives a socket an address. One with no name or port gets a free one.
pub fn bind(description: &Rc<Description>, socket: &Socket, address: Address) -> Result {
    if socket.local.borrow().is_bound() {
        return Err(Errno::EINVAL);
    }
    let address = match address {
        _ if !address.is_local() => return Err(Errno::EADDRNOTAVAIL),
        _ if address.path().is_some() => address,
        _ if address.is_bound() && is_taken_elsewhere(socket, &address) => {
            return Err(Errno::EADDRINUSE);
        }
        _ if address.is_bound() => address,
        Address::Inet(it) => {
            free_address(socket, |port| Address::Inet(SocketAddr::new(it.ip(), port)))?
        }
        Address::Unix(_) => {
            free_address(socket, |port| Address::Unix(format!("\0{port:05x}").into()))?
        }
    };
    if let Some(path) = address.path() {
        let taken = |errno| if errno == Errno::EEXIST { Errno::EADDRINUSE } else { errno };
        fs::names::create_socket(path).map_err(taken)?;
    }
    let key = Key::of(&address)?;
    let collides = |other: &Socket| {
        let both =
            |option| [socket, other].iter().all(|it| it.options.number(SOL_SOCKET, option) != 0);
        let theirs = other.local.borrow();
        other.kind == socket.kind
            && (hears(other, &theirs, ip_of(&address)) || hears(socket, &address, ip_of(&theirs)))
            && !(both(SO_REUSEPORT) || both(SO_REUSEADDR) && !other.is_listening())
    };
    let door_name = door::name_for(socket, &address)?;
    if address.path().is_some() {
        // The inode number may be that of a name which has been removed.
        fifo::remove(&door_name);
        BOUND.borrow_mut().retain(|(old, _)| *old != key);
    } else if key.holders().iter().any(|other| other.get().is_some_and(collides)) {
        return Err(Errno::EADDRINUSE);
    }
    BOUND.borrow_mut().push((key, Rc::downgrade(description)));
    socket.door_name.replace((socket.kind == SOCK_STREAM).then_some(door_name));
    socket.local.replace(address);
    Ok(())
}
