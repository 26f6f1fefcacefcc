//! Socket options. The time limits, the reuse of addresses and `IPV6_V6ONLY` take effect. Options
//! that only tune a connection are kept and read back.

use alloc::vec::Vec;
use core::cell::RefCell;

use linux_raw_sys::general::timeval;
use linux_raw_sys::net::{
    self, AF_INET6, AF_UNIX, SOCK_STREAM, SOL_IP, SOL_IPV6, SOL_SOCKET, SOL_TCP,
};
use seif_abi::file::{GID, UID};
use seif_abi::process::SOCKET_CAPACITY;
use zerocopy::{FromBytes, IntoBytes};

use super::Socket;
use super::connection::{protocol_of, with};
use crate::errno::{Errno, Result};
use crate::num::Narrow;
use crate::user::Ptr;
use crate::{process, time};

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
    (SOL_SOCKET, net::SO_PRIORITY, 1, 0),
    (SOL_SOCKET, net::SO_RCVBUF, 1, BUFFER),
    (SOL_SOCKET, net::SO_RCVTIMEO, 4, 0),
    (SOL_SOCKET, net::SO_REUSEADDR, 1, 0),
    (SOL_SOCKET, net::SO_REUSEPORT, 1, 0),
    (SOL_SOCKET, net::SO_SNDBUF, 1, BUFFER),
    (SOL_SOCKET, net::SO_SNDTIMEO, 4, 0),
    (SOL_IP, net::IP_MTU_DISCOVER, 1, 1),
    (SOL_IP, net::IP_RECVERR, 1, 0),
    (SOL_IP, net::IP_TOS, 1, 0),
    (SOL_IP, net::IP_TTL, 1, 64),
    (SOL_IPV6, net::IPV6_RECVERR, 1, 0),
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
];

/// The options that have been set, by level and name.
#[derive(Clone, Default)]
pub struct Options(RefCell<Vec<Setting>>);

type Setting = ((u32, u32), [u32; 4]);

impl Options {
    fn get(&self, level: u32, name: u32) -> Option<[u32; 4]> {
        self.0.borrow().iter().find(|row| row.0 == (level, name)).map(|row| row.1)
    }

    /// An option that is zero until it is set.
    pub fn number(&self, level: u32, name: u32) -> u32 {
        self.get(level, name).map_or(0, |words| words[0])
    }

    /// A time limit, in nanoseconds.
    pub fn duration(&self, name: u32) -> Option<u64> {
        let duration = time::from_timeval(to_timeval(self.get(SOL_SOCKET, name)?));
        // A negative limit does not wait at all.
        duration.map_or(Some(0), |duration| (duration > 0).then_some(duration))
    }
}

fn to_timeval(words: [u32; 4]) -> timeval {
    let [tv_sec, tv_usec] = <[i64; 2]>::read_from_bytes(words.as_bytes()).unwrap_or_default();
    timeval { tv_sec, tv_usec }
}

/// The number of words and the first value of an option that applies to the socket.
fn describe(socket: &Socket, level: u32, name: u32) -> Result<(usize, u32)> {
    let applies = match level {
        SOL_SOCKET => true,
        _ if socket.family == AF_UNIX => return Err(Errno::EOPNOTSUPP),
        SOL_IPV6 => socket.family == AF_INET6,
        _ => level != SOL_TCP || socket.kind == SOCK_STREAM,
    };
    let row = KNOWN.iter().find(|row| applies && (row.0, row.1) == (level, name));
    row.map(|row| (row.2, row.3)).ok_or(Errno::ENOPROTOOPT)
}

pub fn set(fd: i32, level: u32, name: u32, at: Ptr<u32>, len: i32) -> Result {
    with(fd, |_, socket| {
        let (count, _) = describe(socket, level, name)?;
        if usize::try_from(len).unwrap_or(0) < count * size_of::<u32>() {
            return Err(Errno::EINVAL);
        }
        let mut words = [0; 4];
        at.read_slice(&mut words[..count])?;
        match (level, name) {
            (SOL_SOCKET, net::SO_RCVTIMEO | net::SO_SNDTIMEO)
                if !(0..1_000_000).contains(&to_timeval(words).tv_usec) =>
            {
                return Err(Errno::EDOM);
            }
            // Linux doubles these, for its own bookkeeping.
            (SOL_SOCKET, net::SO_RCVBUF | net::SO_SNDBUF) => {
                words[0] = words[0].clamp(2304, BUFFER) * 2
            }
            _ => {}
        }
        let mut rows = socket.options.0.borrow_mut();
        rows.retain(|row| row.0 != (level, name));
        rows.push(((level, name), words));
        Ok(())
    })
}

pub fn get(fd: i32, level: u32, name: u32, at: Ptr, len: Ptr<u32>) -> Result {
    with(fd, |_, socket| {
        let room = usize::try_from(len.read()?.cast_signed()).map_err(|_| Errno::EINVAL)?;
        let one = |word| (1, [word, 0, 0, 0]);
        let (count, words) = match (level, name) {
            (SOL_SOCKET, net::SO_ACCEPTCONN) => one(socket.is_listening().into()),
            (SOL_SOCKET, net::SO_DOMAIN) => one(socket.family),
            (SOL_SOCKET, net::SO_TYPE) => one(socket.kind),
            (SOL_SOCKET, net::SO_PROTOCOL) if socket.family == AF_UNIX => one(0),
            (SOL_SOCKET, net::SO_PROTOCOL) => one(protocol_of(socket.kind)),
            (SOL_SOCKET, net::SO_PEERCRED) => (3, [process::pid().unsigned_abs(), UID, GID, 0]),
            (SOL_SOCKET, net::SO_ERROR) => {
                socket.is_established();
                one(socket.error.take().map_or(0, |errno| errno.0))
            }
            _ => {
                let (count, first) = describe(socket, level, name)?;
                (count, socket.options.get(level, name).unwrap_or([first, 0, 0, 0]))
            }
        };
        let bytes = words[..count].as_bytes();
        let bytes = &bytes[..bytes.len().min(room)];
        at.write_slice(bytes).and(len.write((bytes.len() as u64).u32()))
    })
}
