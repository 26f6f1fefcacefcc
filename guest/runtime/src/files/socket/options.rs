//! Socket options. The time limits, the reuse of addresses, `SO_PASSCRED`, `IPV6_V6ONLY`, a reset by
//! `SO_LINGER` and those about a [packet's header](super::packet) take effect. Options that only tune a
//! connection are kept and read back.

use alloc::vec;
use alloc::vec::Vec;

use linux_raw_sys::net::{
    self, AF_INET6, AF_UNIX, SOCK_STREAM, SOL_IP, SOL_IPV6, SOL_SOCKET, SOL_TCP,
};
use seif_abi::file::{GID, UID};
use seif_abi::process::SOCKET_CAPACITY;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Link, Socket, UDP_LITE, protocol_of};
use crate::kernel::Context;
use crate::platform::{Errno, Result, Source, Timeval};

const BUFFER: u32 = 212_992;
const _: () = assert!(BUFFER as usize == SOCKET_CAPACITY);

/// The level and name of each option that can be set, how many words it has, and the first word's
/// value at the start.
const KNOWN: &[(u32, u32, usize, u32)] = &[
    (SOL_SOCKET, net::SO_BROADCAST, 1, 0),
    (SOL_SOCKET, net::SO_DONTROUTE, 1, 0),
    (SOL_SOCKET, net::SO_KEEPALIVE, 1, 0),
    (SOL_SOCKET, net::SO_LINGER, 2, 0),
    (SOL_SOCKET, net::SO_OOBINLINE, 1, 0),
    (SOL_SOCKET, net::SO_PASSCRED, 1, 0),
    (SOL_SOCKET, net::SO_PRIORITY, 1, 0),
    (SOL_SOCKET, net::SO_RCVBUF, 1, BUFFER),
    (SOL_SOCKET, net::SO_RCVTIMEO, 4, 0),
    (SOL_SOCKET, net::SO_REUSEADDR, 1, 0),
    (SOL_SOCKET, net::SO_REUSEPORT, 1, 0),
    (SOL_SOCKET, net::SO_SNDBUF, 1, BUFFER),
    (SOL_SOCKET, net::SO_SNDTIMEO, 4, 0),
    (SOL_IP, net::IP_MTU_DISCOVER, 1, 1),
    (SOL_IP, net::IP_MULTICAST_IF, 1, 0),
    (SOL_IP, net::IP_MULTICAST_LOOP, 1, 1),
    (SOL_IP, net::IP_MULTICAST_TTL, 1, 1),
    (SOL_IP, net::IP_PKTINFO, 1, 0),
    (SOL_IP, net::IP_RECVERR, 1, 0),
    (SOL_IP, net::IP_RECVTOS, 1, 0),
    (SOL_IP, net::IP_RECVTTL, 1, 0),
    (SOL_IP, net::IP_TOS, 1, 0),
    (SOL_IP, net::IP_TTL, 1, 64),
    (SOL_IPV6, net::IPV6_MULTICAST_HOPS, 1, 1),
    (SOL_IPV6, net::IPV6_MULTICAST_IF, 1, 0),
    (SOL_IPV6, net::IPV6_MULTICAST_LOOP, 1, 1),
    (SOL_IPV6, net::IPV6_RECVERR, 1, 0),
    (SOL_IPV6, net::IPV6_RECVHOPLIMIT, 1, 0),
    (SOL_IPV6, net::IPV6_RECVPKTINFO, 1, 0),
    (SOL_IPV6, net::IPV6_RECVTCLASS, 1, 0),
    (SOL_IPV6, net::IPV6_TCLASS, 1, 0),
    (SOL_IPV6, net::IPV6_UNICAST_HOPS, 1, 64),
    (SOL_IPV6, net::IPV6_V6ONLY, 1, 0),
    (SOL_TCP, net::TCP_CORK, 1, 0),
    (SOL_TCP, net::TCP_DEFER_ACCEPT, 1, 0),
    (SOL_TCP, net::TCP_KEEPCNT, 1, 9),
    (SOL_TCP, net::TCP_KEEPIDLE, 1, 7200),
    (SOL_TCP, net::TCP_KEEPINTVL, 1, 75),
    (SOL_TCP, net::TCP_MAXSEG, 1, 536),
    (SOL_TCP, net::TCP_NODELAY, 1, 0),
    (SOL_TCP, net::TCP_NOTSENT_LOWAT, 1, 0),
    (SOL_TCP, net::TCP_QUICKACK, 1, 1),
    (SOL_TCP, net::TCP_USER_TIMEOUT, 1, 0),
    // How much of a datagram its checksum covers, when sent and when received.
    (UDP_LITE, 10, 1, 0),
    (UDP_LITE, 11, 1, 0),
];

/// An option's value, of which the first few words count.
type Words = [u32; 4];

/// The options that have been set, by level and name.
#[derive(Clone, Default)]
pub struct SocketOptions(Vec<SetOption>);

#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct SetOption([u32; 2], Words);

impl SocketOptions {
    pub fn encode(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub fn decode(bytes: &[u8]) -> Self {
        Self(
            bytes
                .chunks_exact(size_of::<SetOption>())
                .flat_map(SetOption::read_from_bytes)
                .collect(),
        )
    }

    fn get(&self, level: u32, name: u32) -> Option<Words> {
        self.0.iter().find(|row| row.0 == [level, name]).map(|row| row.1)
    }

    /// An option that is off until it is set.
    pub fn is_on(&self, level: u32, name: u32) -> bool {
        self.get(level, name).is_some_and(|words| words[0] != 0)
    }

    /// A time limit, in nanoseconds.
    pub fn duration(&self, name: u32) -> Option<u64> {
        let duration = to_timeval(self.get(SOL_SOCKET, name)?).to_nanos();
        // A negative limit does not wait at all.
        duration.map_or(Some(0), |duration| (duration > 0).then_some(duration))
    }
}

fn to_timeval(words: Words) -> Timeval {
    zerocopy::transmute!(words)
}

impl Socket {
    /// The number of words and the first value of an option that applies to it.
    fn describe_option(&self, level: u32, name: u32) -> Result<(usize, u32)> {
        let applies = match level {
            SOL_SOCKET => true,
            _ if self.family == AF_UNIX => return Err(Errno::EOPNOTSUPP),
            SOL_IPV6 => self.family == AF_INET6,
            UDP_LITE => self.is_lite,
            _ => level != SOL_TCP || self.kind == SOCK_STREAM,
        };
        let row = KNOWN.iter().find(|row| applies && (row.0, row.1) == (level, name));
        row.map(|row| (row.2, row.3)).ok_or(Errno::ENOPROTOOPT)
    }

    pub fn set_option(&self, cx: &mut Context, level: u32, name: u32, value: Source<'_>) -> Result {
        let (count, first) = self.describe_option(level, name)?;
        // IPv4's may also be given as one byte.
        let len = if level == SOL_IP && value.len() < 4 { 1 } else { count * size_of::<u32>() };
        if value.len() < len {
            return Err(Errno::EINVAL);
        }
        let mut words = Words::default();
        words.as_mut_bytes()[..len].copy_from_slice(&value.take(len).bytes()?);
        match (level, name) {
            (SOL_SOCKET, net::SO_RCVTIMEO | net::SO_SNDTIMEO)
                if !(0..1_000_000).contains(&to_timeval(words).microseconds) =>
            {
                return Err(Errno::EDOM);
            }
            // Linux doubles these, for its own bookkeeping.
            (SOL_SOCKET, net::SO_RCVBUF | net::SO_SNDBUF) => {
                words[0] = words[0].clamp(2304, BUFFER) * 2
            }
            (SOL_IP, net::IP_TOS) => words[0] &= 0xff,
            (SOL_IP, net::IP_TTL) if words[0] == 0 => return Err(Errno::EINVAL),
            (SOL_IP, net::IP_TTL | net::IP_MULTICAST_TTL)
            | (SOL_IPV6, net::IPV6_UNICAST_HOPS | net::IPV6_MULTICAST_HOPS | net::IPV6_TCLASS) => {
                match words[0].cast_signed() {
                    -1 => words[0] = first,
                    0..=255 => {}
                    _ => return Err(Errno::EINVAL),
                }
            }
            _ => {}
        }
        let SocketOptions(rows) = &mut self.state.borrow_mut(cx).options;
        rows.retain(|row| row.0 != [level, name]);
        rows.push(SetOption([level, name], words));
        if (level, name) == (SOL_SOCKET, net::SO_LINGER) {
            self.announce_linger(cx);
        }
        Ok(())
    }

    /// All the words of an option that can be set.
    pub(super) fn option_value(&self, cx: &Context, level: u32, name: u32) -> Result<Vec<u32>> {
        let (count, first) = self.describe_option(level, name)?;
        let set = self.state.borrow(cx).options.get(level, name);
        Ok(set.unwrap_or([first, 0, 0, 0])[..count].into())
    }

    /// Lets a TCP peer know whether closing this socket resets the connection.
    pub(super) fn announce_linger(&self, cx: &mut Context) {
        let state = self.state.borrow(cx);
        if let (Link::Channel(end), Some([is_on, seconds, ..])) =
            (self.link(cx), state.options.get(SOL_SOCKET, net::SO_LINGER))
            && self.family != AF_UNIX
        {
            let resets = is_on != 0 && seconds == 0 && !state.write_shutdown;
            end.set_resets(cx, self.inode, resets);
        }
    }

    pub fn option(&self, cx: &mut Context, level: u32, name: u32) -> Result<Vec<u32>> {
        Ok(match (level, name) {
            (SOL_SOCKET, net::SO_ACCEPTCONN) => vec![self.state.borrow(cx).is_listening().into()],
            (SOL_SOCKET, net::SO_DOMAIN) => vec![self.family],
            (SOL_SOCKET, net::SO_TYPE) => vec![self.kind],
            (SOL_SOCKET, net::SO_PROTOCOL) if matches!(self.family, AF_UNIX | net::AF_NETLINK) => {
                vec![0]
            }
            (SOL_SOCKET, net::SO_PROTOCOL) if self.is_lite => vec![UDP_LITE],
            (SOL_SOCKET, net::SO_PROTOCOL) => vec![protocol_of(self.kind)],
            (SOL_SOCKET, net::SO_PEERCRED) => match self.state.borrow(cx).peer_pid.0 {
                pid @ 1.. if self.family == AF_UNIX => vec![pid.unsigned_abs(), UID, GID],
                _ => vec![0, u32::MAX, u32::MAX],
            },
            (SOL_SOCKET, net::SO_ERROR) => {
                self.poll_established(cx);
                vec![self.take_error(cx).err().map_or(0, |errno| errno.0)]
            }
            _ => self.option_value(cx, level, name)?,
        })
    }
}
