//! Making sockets, connecting them, and their options.

use alloc::vec::Vec;

use linux_raw_sys::net::{
    AF_INET, AF_INET6, AF_NETLINK, AF_UNIX, AF_UNSPEC, SHUT_RDWR, SOCK_DGRAM, SOCK_RAW,
    SOCK_SEQPACKET, SOCK_STREAM,
};
use linux_raw_sys::netlink::NETLINK_ROUTE;
use zerocopy::IntoBytes;

use super::descriptor::NEW_DESCRIPTOR_FLAGS;
use crate::files::socket::{Address, OpenSocket, Socket, UDP_LITE, protocol_of};
use crate::kernel::Context;
use crate::kernel::file::{Description, Fd};
use crate::platform::{Errno, Narrow, Result, Source, UserPtr, check_flags};

/// The bits of a socket's type that are not flags.
const KIND_MASK: u32 = 0xf;
/// The size of `sockaddr_storage`.
const MAX_ADDRESS: u32 = 128;

/// The socket that a descriptor names.
pub fn get_socket(cx: &Context, fd: Fd) -> Result<OpenSocket> {
    OpenSocket::new(cx.files().get(fd)?)
}

/// The bytes of a `sockaddr`.
pub fn read_address(at: UserPtr, len: u32) -> Result<Vec<u8>> {
    if len > MAX_ADDRESS { Err(Errno::EINVAL) } else { at.read_vec(len as usize) }
}

/// Gives the program as much of a `sockaddr` as it has room for, and its whole length.
pub fn write_address(bytes: &[u8], at: UserPtr, len: UserPtr<u32>) -> Result {
    at.write_slice(&bytes[..bytes.len().min(read_room(len)?)])?;
    len.write(bytes.len().u32())
}

/// Reads a `socklen_t` that says how much room there is.
fn read_room(len: UserPtr<u32>) -> Result<usize> {
    usize::try_from(len.read()?.cast_signed()).or(Err(Errno::EINVAL))
}

/// The `SOCK_*` type among `flags`, if such a socket can be made.
fn checked_kind(family: u32, flags: u32, protocol: u32) -> Result<u32> {
    match (family, check_flags(flags, KIND_MASK | NEW_DESCRIPTOR_FLAGS)? & KIND_MASK) {
        (AF_UNIX, _) if !matches!(protocol, 0 | AF_UNIX) => Err(Errno::EPROTONOSUPPORT),
        (AF_UNIX, kind @ (SOCK_STREAM | SOCK_DGRAM | SOCK_SEQPACKET)) => Ok(kind),
        (AF_INET | AF_INET6, kind @ (SOCK_STREAM | SOCK_DGRAM)) => {
            let is_known = protocol == 0
                || protocol == protocol_of(kind)
                || (kind, protocol) == (SOCK_DGRAM, UDP_LITE);
            is_known.then_some(kind).ok_or(Errno::EPROTONOSUPPORT)
        }
        (AF_INET | AF_INET6, SOCK_RAW) => Err(Errno::EPERM),
        (AF_NETLINK, SOCK_RAW | SOCK_DGRAM) if protocol == NETLINK_ROUTE => Ok(SOCK_DGRAM),
        (AF_NETLINK, SOCK_RAW | SOCK_DGRAM) => Err(Errno::EPROTONOSUPPORT),
        (AF_UNIX | AF_INET | AF_INET6 | AF_NETLINK, _) => Err(Errno::ESOCKTNOSUPPORT),
        _ => Err(Errno::EAFNOSUPPORT),
    }
}

pub fn socket(cx: &mut Context, family: u32, flags: u32, protocol: u32) -> Result<Fd> {
    let socket = Socket::new(cx, family, checked_kind(family, flags, protocol)?, protocol);
    cx.install(Description::anonymous(socket, flags), flags)
}

pub fn socketpair(
    cx: &mut Context,
    family: u32,
    flags: u32,
    protocol: u32,
    fds: UserPtr<[Fd; 2]>,
) -> Result {
    let kind = checked_kind(family, flags, protocol)?;
    if family != AF_UNIX {
        return Err(Errno::EOPNOTSUPP);
    }
    let pair = Socket::pair(cx, kind).map(|socket| Description::anonymous(socket, flags));
    cx.install_pair(pair, flags, |numbers| fds.write(numbers))
}

pub fn bind(cx: &mut Context, fd: Fd, address: UserPtr, len: u32) -> Result {
    let socket = get_socket(cx, fd)?;
    socket.bind(cx, Address::parse(&read_address(address, len)?, socket.family)?)
}

pub fn listen(cx: &mut Context, fd: Fd, backlog: u32) -> Result {
    get_socket(cx, fd)?.listen(cx, backlog as usize)
}

pub fn accept(cx: &mut Context, fd: Fd, peer: UserPtr, len: UserPtr<u32>) -> Result<Fd> {
    accept4(cx, fd, peer, len, 0)
}

pub fn accept4(
    cx: &mut Context,
    fd: Fd,
    peer: UserPtr,
    len: UserPtr<u32>,
    flags: u32,
) -> Result<Fd> {
    check_flags(flags, NEW_DESCRIPTOR_FLAGS)?;
    let accepted = get_socket(cx, fd)?.accept(cx)?;
    if !peer.is_null() {
        write_address(&accepted.peer_address(cx)?.encode(), peer, len)?;
    }
    cx.install(Description::anonymous(accepted, flags), flags)
}

pub fn connect(cx: &mut Context, fd: Fd, address: UserPtr, len: u32) -> Result {
    let (socket, bytes) = (get_socket(cx, fd)?, read_address(address, len)?);
    if socket.kind == SOCK_DGRAM && Address::family_of(&bytes)? == AF_UNSPEC {
        socket.disconnect(cx);
        return Ok(());
    }
    socket.connect(cx, &Address::parse(&bytes, socket.family)?)
}

pub fn shutdown(cx: &mut Context, fd: Fd, how: u32) -> Result {
    let socket = get_socket(cx, fd)?;
    if how > SHUT_RDWR { Err(Errno::EINVAL) } else { socket.shutdown(cx, how) }
}

pub fn getsockname(cx: &mut Context, fd: Fd, out: UserPtr, len: UserPtr<u32>) -> Result {
    write_address(&get_socket(cx, fd)?.local_address(cx).encode(), out, len)
}

pub fn getpeername(cx: &mut Context, fd: Fd, out: UserPtr, len: UserPtr<u32>) -> Result {
    write_address(&get_socket(cx, fd)?.peer_address(cx)?.encode(), out, len)
}

pub fn setsockopt(
    cx: &mut Context,
    fd: Fd,
    level: u32,
    name: u32,
    value: UserPtr,
    len: i32,
) -> Result {
    let value = Source::Program(value, usize::try_from(len).unwrap_or(0));
    get_socket(cx, fd)?.set_option(cx, level, name, value)
}

pub fn getsockopt(
    cx: &mut Context,
    fd: Fd,
    level: u32,
    name: u32,
    out: UserPtr,
    len: UserPtr<u32>,
) -> Result {
    let (socket, room) = (get_socket(cx, fd)?, read_room(len)?);
    let words = socket.option(cx, level, name)?;
    let bytes = &words.as_bytes()[..room.min(size_of_val(&words[..]))];
    out.write_slice(bytes).and(len.write(bytes.len().u32()))
}
