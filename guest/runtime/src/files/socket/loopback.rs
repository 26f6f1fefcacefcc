//! The one network interface, `lo`, as netlink and the older `ioctl`s describe it.

use alloc::vec::Vec;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use linux_raw_sys::ioctl::{
    SIOCGIFADDR, SIOCGIFCONF, SIOCGIFFLAGS, SIOCGIFHWADDR, SIOCGIFINDEX, SIOCGIFMTU, SIOCGIFNAME,
    SIOCGIFNETMASK,
};
use linux_raw_sys::net::{AF_INET, AF_INET6, AF_UNSPEC};
use linux_raw_sys::netlink::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_MULTI, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NLMSG_MIN_TYPE,
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Address;
use crate::platform::{Errno, Narrow, Result, UserPtr, bits_if};

const NAME: &[u8] = b"lo\0";
const INDEX: u32 = 1;
const MTU: u32 = 65_536;
/// `IFF_UP`, `IFF_LOOPBACK`, `IFF_RUNNING` and `IFF_LOWER_UP`.
const FLAGS: u32 = 0x1_0049;
const ARPHRD_LOOPBACK: u16 = 772;

/// What `/etc/hosts` gives for the machine's name.
const OWN_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 1, 1);
/// Each address and the length of its prefix. With `AI_ADDRCONFIG`, glibc looks up no name in a
/// family that has only `localhost`, and so would not find the run's endpoints.
const ADDRESSES: [(IpAddr, u8); 4] = [
    (IpAddr::V4(Ipv4Addr::LOCALHOST), 8),
    (IpAddr::V4(OWN_ADDRESS), 8),
    (IpAddr::V6(Ipv6Addr::LOCALHOST), 128),
    (IpAddr::V6(OWN_ADDRESS.to_ipv6_mapped()), 128),
];

// From Linux's `rtnetlink.h`, `if_link.h` and `if_addr.h`.
const RTM_NEWLINK: u32 = 16;
const RTM_GETLINK: u32 = 18;
const RTM_NEWADDR: u32 = 20;
const RTM_GETADDR: u32 = 22;
const RTM_GETROUTE: u32 = 26;
const IFLA_ADDRESS: u16 = 1;
const IFLA_BROADCAST: u16 = 2;
const IFLA_IFNAME: u16 = 3;
const IFLA_MTU: u16 = 4;
const IFLA_TXQLEN: u16 = 13;
const IFA_ADDRESS: u16 = 1;
const IFA_LOCAL: u16 = 2;
const IFA_LABEL: u16 = 3;
const IFA_F_PERMANENT: u8 = 0x80;
const RT_SCOPE_HOST: u8 = 254;
/// The size of `struct ifinfomsg`.
const LINK_INFO: usize = 16;

/// Linux's `struct nlmsghdr`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct MessageHead {
    len: u32,
    kind: u16,
    flags: u16,
    sequence: u32,
    port: u32,
}

/// Linux's `struct ifreq`.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct InterfaceRequest {
    name: [u8; 16],
    value: [u8; 24],
}

/// The kernel's answers to the requests in a datagram from `port`, a datagram for each.
pub fn answer(mut requests: &[u8], port: u32) -> Vec<Vec<u8>> {
    let mut answers = Vec::new();
    while let Ok((head, _)) = MessageHead::read_from_prefix(requests)
        && let Some(body) = requests.get(size_of::<MessageHead>()..head.len as usize)
    {
        requests = requests.get((head.len as usize).next_multiple_of(4)..).unwrap_or_default();
        let (kind, flags) = (u32::from(head.kind), u32::from(head.flags));
        let is_dump = is_question(kind) && flags & NLM_F_DUMP != 0;
        let message = |kind: u32, body: &[u8]| {
            let len = (size_of::<MessageHead>() + body.len()).u32();
            let [kind, flags] = [kind, bits_if(is_dump, NLM_F_MULTI)].map(short);
            [MessageHead { len, kind, flags, port, ..head }.as_bytes(), body].concat()
        };
        let status = |errno: u32| {
            message(NLMSG_ERROR, &[errno.wrapping_neg().as_bytes(), head.as_bytes()].concat())
        };
        let is_request = flags & NLM_F_REQUEST != 0 && kind >= NLMSG_MIN_TYPE;
        match if is_request { records(kind, is_dump, body) } else { Ok(Vec::new()) } {
            Ok(records) => {
                answers.extend(records.iter().map(|(kind, body)| message(*kind, body)));
                let acknowledgement = (flags & NLM_F_ACK != 0).then(|| status(0));
                answers.extend(is_dump.then(|| message(NLMSG_DONE, &[0; 4])).or(acknowledgement));
            }
            Err(errno) => answers.push(status(errno.0)),
        }
    }
    answers
}

/// Requests come in fours: to make, to remove, to get and to set.
fn is_question(kind: u32) -> bool {
    kind >= NLMSG_MIN_TYPE && kind % 4 == 2
}

/// The kinds and bodies of the messages that answer a request.
fn records(kind: u32, is_dump: bool, body: &[u8]) -> Result<Vec<(u32, Vec<u8>)>> {
    let family = body.first().copied().unwrap_or(0).into();
    let is_wanted = |ip: &IpAddr| [AF_UNSPEC, family_of(ip)].contains(&family);
    match (kind, is_dump) {
        _ if !is_question(kind) => Err(Errno::EPERM),
        (RTM_GETLINK, _) if is_dump || names_link(body) => Ok([(RTM_NEWLINK, link())].into()),
        (RTM_GETLINK, _) => Err(Errno::ENODEV),
        (RTM_GETADDR, true) => {
            let wanted = ADDRESSES.iter().filter(|(ip, _)| is_wanted(ip));
            Ok(wanted.map(|(ip, prefix)| (RTM_NEWADDR, address(ip, *prefix))).collect())
        }
        // There are no routes, neighbours or rules.
        (_, true) => Ok(Vec::new()),
        (RTM_GETROUTE, false) => Err(Errno::ENETUNREACH),
        (_, false) => Err(Errno::EOPNOTSUPP),
    }
}

/// Whether a request is about `lo`, by its index or by its name.
fn names_link(body: &[u8]) -> bool {
    let attributes = body.get(LINK_INFO..).unwrap_or_default();
    let name = attribute(IFLA_IFNAME, NAME);
    body.get(4..8) == Some(INDEX.as_bytes())
        || attributes.windows(name.len()).step_by(4).any(|it| it == name)
}

fn link() -> Vec<u8> {
    let info = [u32::from(ARPHRD_LOOPBACK) << 16, INDEX, FLAGS, 0];
    let attributes = [
        attribute(IFLA_IFNAME, NAME),
        attribute(IFLA_TXQLEN, 1000_u32.as_bytes()),
        attribute(IFLA_MTU, MTU.as_bytes()),
        attribute(IFLA_ADDRESS, &[0; 6]),
        attribute(IFLA_BROADCAST, &[0; 6]),
    ];
    [info.as_bytes(), &attributes.concat()].concat()
}

fn address(ip: &IpAddr, prefix: u8) -> Vec<u8> {
    let info = [family_of(ip).to_le_bytes()[0], prefix, IFA_F_PERMANENT, RT_SCOPE_HOST];
    let attributes = match ip {
        IpAddr::V4(ip) => {
            let [first, second] = [IFA_ADDRESS, IFA_LOCAL].map(|it| attribute(it, &ip.octets()));
            [first, second, attribute(IFA_LABEL, NAME)].concat()
        }
        IpAddr::V6(ip) => attribute(IFA_ADDRESS, &ip.octets()),
    };
    [&info, INDEX.as_bytes(), &attributes].concat()
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [[short(4 + value.len().u32()), kind].as_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn family_of(ip: &IpAddr) -> u32 {
    if ip.is_ipv4() { AF_INET } else { AF_INET6 }
}

fn short(value: u32) -> u16 {
    u16::try_from(value).unwrap_or(u16::MAX)
}

impl InterfaceRequest {
    /// One that says `value` of `lo`.
    fn new(value: &[u8]) -> Self {
        let mut request = Self::default();
        request.name[..NAME.len()].copy_from_slice(NAME);
        request.value[..value.len()].copy_from_slice(value);
        request
    }

    fn with_address(ip: impl Into<IpAddr>) -> Self {
        Self::new(&Address::Inet((ip.into(), 0).into()).encode())
    }
}

/// Answers a request about interfaces, which any socket takes.
pub fn ioctl(request: u32, argument: UserPtr) -> Result {
    let answer = match request {
        SIOCGIFCONF => return list(argument),
        SIOCGIFINDEX | SIOCGIFNAME => InterfaceRequest::new(INDEX.as_bytes()),
        SIOCGIFFLAGS => InterfaceRequest::new(&FLAGS.as_bytes()[..2]),
        SIOCGIFMTU => InterfaceRequest::new(MTU.as_bytes()),
        SIOCGIFHWADDR => InterfaceRequest::new(ARPHRD_LOOPBACK.as_bytes()),
        SIOCGIFADDR => InterfaceRequest::with_address(Ipv4Addr::LOCALHOST),
        SIOCGIFNETMASK => InterfaceRequest::with_address(Ipv4Addr::new(255, 0, 0, 0)),
        _ => return Err(Errno::ENOTTY),
    };
    let asked: InterfaceRequest = argument.cast().read()?;
    let is_known = match request {
        SIOCGIFNAME => asked.value.starts_with(INDEX.as_bytes()),
        _ => asked.name.starts_with(NAME),
    };
    if is_known { argument.cast().write(answer) } else { Err(Errno::ENODEV) }
}

/// Fills in a `struct ifconf`, which is a length and the address of that much room.
fn list(argument: UserPtr) -> Result {
    let [room, at]: [u64; 2] = argument.cast().read()?;
    let entry = InterfaceRequest::with_address(Ipv4Addr::LOCALHOST);
    let fits = at == 0 || room.u32() as usize >= size_of_val(&entry);
    if fits {
        UserPtr::new(at).write_optional(entry)?;
    }
    argument.cast().write(bits_if(fits, size_of_val(&entry).u32()))
}
