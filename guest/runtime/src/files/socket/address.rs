//! Socket addresses.

use alloc::vec::Vec;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use linux_raw_sys::net::{AF_INET, AF_INET6, AF_NETLINK, AF_UNIX};

use crate::platform::{Errno, Result};

/// The size of `sun_path`.
const MAX_UNIX_NAME: usize = 108;

#[derive(Clone, PartialEq, Eq)]
pub enum Address {
    /// A path; or a NUL and then an abstract name; or nothing, for a socket with no name.
    Unix(Vec<u8>),
    Inet(SocketAddr),
    /// A port. Zero is the kernel.
    Netlink(u32),
}

impl Address {
    /// What a socket of that family has before it is bound.
    pub fn unspecified(family: u32) -> Self {
        match family {
            AF_INET => Self::Inet((Ipv4Addr::UNSPECIFIED, 0).into()),
            AF_INET6 => Self::Inet((Ipv6Addr::UNSPECIFIED, 0).into()),
            AF_NETLINK => Self::Netlink(0),
            _ => Self::Unix(Vec::new()),
        }
    }

    /// The family that a `sockaddr` names.
    pub fn family_of(bytes: &[u8]) -> Result<u32> {
        Ok(u16::from_ne_bytes(*bytes.first_chunk().ok_or(Errno::EINVAL)?).into())
    }

    /// Parses a `sockaddr` for a socket of `family`.
    pub fn parse(bytes: &[u8], family: u32) -> Result<Self> {
        if Self::family_of(bytes)? != family {
            return Err(if family == AF_UNIX { Errno::EINVAL } else { Errno::EAFNOSUPPORT });
        }
        let rest = &bytes[2..];
        let inet = |ip: Option<IpAddr>| {
            let port = rest.first_chunk().map(|&port| u16::from_be_bytes(port));
            ip.zip(port).map(|address| Self::Inet(address.into())).ok_or(Errno::EINVAL)
        };
        match family {
            AF_INET => {
                inet(rest.get(2..14).and_then(<[u8]>::first_chunk::<4>).map(|&ip| ip.into()))
            }
            AF_INET6 => {
                inet(rest.get(6..).and_then(<[u8]>::first_chunk::<16>).map(|&ip| ip.into()))
            }
            AF_NETLINK => {
                let port = rest.get(2..10).and_then(<[u8]>::first_chunk).ok_or(Errno::EINVAL)?;
                Ok(Self::Netlink(u32::from_ne_bytes(*port)))
            }
            _ if rest.len() > MAX_UNIX_NAME => Err(Errno::EINVAL),
            _ if rest.first() == Some(&0) => Ok(Self::Unix(rest.into())),
            _ => Ok(Self::Unix(rest.iter().copied().take_while(|&byte| byte != 0).collect())),
        }
    }

    /// It as a `sockaddr`.
    pub fn encode(&self) -> Vec<u8> {
        let tag = |family: u32| [family.to_le_bytes()[0], 0];
        match self {
            Self::Unix(name) => {
                let end: &[u8] = if self.path().is_some() { &[0] } else { &[] };
                [&tag(AF_UNIX), &name[..], end].concat()
            }
            Self::Netlink(port) => {
                [&tag(AF_NETLINK)[..], &[0; 2], &port.to_ne_bytes(), &[0; 4]].concat()
            }
            Self::Inet(SocketAddr::V4(it)) => {
                [&tag(AF_INET)[..], &it.port().to_be_bytes(), &it.ip().octets(), &[0; 8]].concat()
            }
            Self::Inet(SocketAddr::V6(it)) => {
                let (port, ip) = (it.port().to_be_bytes(), it.ip().octets());
                [&tag(AF_INET6)[..], &port, &[0; 4], &ip, &[0; 4]].concat()
            }
        }
    }

    /// Its path, if it is in the file system.
    pub fn path(&self) -> Option<&[u8]> {
        let Self::Unix(name) = self else { return None };
        name.first().is_some_and(|&first| first != 0).then_some(name)
    }

    /// Whether it has a name or a port.
    pub fn is_bound(&self) -> bool {
        match self {
            Self::Unix(name) => !name.is_empty(),
            Self::Inet(address) => address.port() != 0,
            Self::Netlink(port) => *port != 0,
        }
    }

    /// Whether it is on this machine, as the task sees it.
    pub fn is_local(&self) -> bool {
        let Self::Inet(address) = self else { return true };
        let ip = address.ip().to_canonical();
        ip.is_loopback() || ip.is_unspecified()
    }

    /// The same address as a socket of `family` sees it, with loopback for "any".
    pub fn seen_by(&self, family: u32) -> Self {
        let Self::Inet(address) = self else { return self.clone() };
        let ip = match address.ip().to_canonical() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            ip => ip,
        };
        let ip = match ip {
            IpAddr::V4(ip) if family == AF_INET6 => ip.to_ipv6_mapped().into(),
            ip => ip,
        };
        Self::Inet((ip, address.port()).into())
    }
}
