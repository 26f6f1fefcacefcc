//! What a UDP datagram's IP header would say, and the control messages that set and show that.

use alloc::vec::Vec;
use core::net::{IpAddr, Ipv6Addr};

use linux_raw_sys::net::{
    AF_INET6, IP_PKTINFO, IP_RECVTOS, IP_RECVTTL, IP_TOS, IP_TTL, IPV6_HOPLIMIT, IPV6_PKTINFO,
    IPV6_RECVHOPLIMIT, IPV6_RECVPKTINFO, IPV6_RECVTCLASS, IPV6_TCLASS, IPV6_UNICAST_HOPS, SOL_IP,
    SOL_IPV6,
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Socket;
use crate::kernel::Context;
use crate::platform::{Errno, Result};

/// The index of the one interface.
const LOOPBACK: [u8; 4] = 1_u32.to_ne_bytes();

#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct PacketHeader {
    /// An IPv4 address is mapped.
    destination: [u8; 16],
    hop_limit: u8,
    class: u8,
}

/// A control message about a packet.
pub struct PacketControl {
    pub level: u32,
    pub kind: u32,
    pub data: Vec<u8>,
}

impl Socket {
    /// The header of a datagram, from the socket's options and the sender's control messages.
    pub(super) fn header_for(
        &self,
        cx: &Context,
        to: IpAddr,
        controls: &[PacketControl],
    ) -> Result<PacketHeader> {
        let (destination, level, [hops_option, hops, class]) = match to.to_canonical() {
            IpAddr::V4(ip) => (ip.to_ipv6_mapped(), SOL_IP, [IP_TTL, IP_TTL, IP_TOS]),
            IpAddr::V6(ip) => (ip, SOL_IPV6, [IPV6_UNICAST_HOPS, IPV6_HOPLIMIT, IPV6_TCLASS]),
        };
        let field = |option, kind| {
            let mut given = controls.iter().filter(|it| (it.level, it.kind) == (level, kind));
            let usual = self.option_value(cx, level, option)?[0].cast_signed();
            let value = given.try_fold(usual, |_, control| match control.data[..] {
                [byte] if (level, kind) == (SOL_IP, IP_TOS) => Ok(byte.into()),
                ref bytes => match i32::read_from_bytes(bytes) {
                    Ok(-1) if level == SOL_IPV6 => Ok(usual),
                    value => value.or(Err(Errno::EINVAL)),
                },
            });
            u8::try_from(value?).or(Err(Errno::EINVAL))
        };
        let (hop_limit, class) = (field(hops_option, hops)?, field(class, class)?);
        Ok(PacketHeader { destination: destination.octets(), hop_limit, class })
    }

    /// The control messages that the socket has asked for, about a datagram that it has received.
    pub fn controls_for(&self, cx: &Context, header: PacketHeader) -> Vec<PacketControl> {
        let PacketHeader { destination, hop_limit, class } = header;
        let int = |byte| Vec::from(u32::from(byte).to_ne_bytes());
        let mut all = Vec::new();
        if self.family == AF_INET6 {
            let place = [&destination[..], &LOOPBACK].concat();
            all.push((SOL_IPV6, IPV6_RECVPKTINFO, IPV6_PKTINFO, place));
        }
        match Ipv6Addr::from(destination).to_ipv4_mapped().map(|ip| ip.octets()) {
            Some(ip) => all.extend([
                (SOL_IP, IP_PKTINFO, IP_PKTINFO, [LOOPBACK, ip, ip].concat()),
                (SOL_IP, IP_RECVTTL, IP_TTL, int(hop_limit)),
                (SOL_IP, IP_RECVTOS, IP_TOS, [class].into()),
            ]),
            None => all.extend([
                (SOL_IPV6, IPV6_RECVHOPLIMIT, IPV6_HOPLIMIT, int(hop_limit)),
                (SOL_IPV6, IPV6_RECVTCLASS, IPV6_TCLASS, int(class)),
            ]),
        }
        all.retain(|&(level, option, ..)| self.state.borrow(cx).options.is_on(level, option));
        all.into_iter().map(|(level, _, kind, data)| PacketControl { level, kind, data }).collect()
    }
}
