//! What a pipe holds, and what each of its sides can tell of that.

use std::collections::BTreeMap;

use seif_abi::process::{PIPE_CAPACITY, SOCKET_CAPACITY};
use seif_abi::queue::Queue;

use super::envelope::Envelope;
use super::ring::Traffic;
use super::{End, PipeEnd, PipeId, Style};
use crate::sched::Stamp;
use crate::{Charge, Errno, Pid};

pub(super) const POLLIN: u16 = 0x001 | 0x040;
pub(super) const POLLOUT: u16 = 0x004 | 0x100;
pub(super) const POLLERR: u16 = 0x008;
pub(super) const POLLHUP: u16 = 0x010;
const POLLRDHUP: u16 = 0x2000;

/// The price of a pipe that has no room, with its name.
const RECORD_PRICE: usize = 1024;

pub(super) struct State {
    pub style: Style,
    pub sides: [Side; 2],
    pub maker: Pid,
    /// Its record, and the version of that.
    pub record: (Vec<u8>, u64),
    /// The capacity that has been paid for, and the length of record.
    pub paid: usize,
    pub paid_record: usize,
    pub charges: Vec<Charge>,
}

pub(super) struct Side {
    /// What this side has written, unless that is in a ring.
    pub output: Queue<Stamp, Box<Envelope>>,
    pub traffic: Traffic,
    /// Its handles, and its ends that are in envelopes.
    pub holders: u64,
    /// How many of those wait to be received at each side of each socket.
    pub carriers: BTreeMap<(PipeId, PipeEnd), u64>,
    /// When a holder last let go, and how many have.
    pub closed: Stamp,
    pub closes: u64,
}

impl Style {
    pub(super) fn is_one_way(self) -> bool {
        matches!(self, Self::Pipe | Self::Inbox | Self::Record)
    }

    /// Whether it keeps writes apart.
    pub fn has_packets(self) -> bool {
        matches!(self, Self::Datagram | Self::Seqpacket | Self::Inbox)
    }

    /// Whether its stream ends when the last writer leaves.
    fn is_connected(self) -> bool {
        !matches!(self, Self::Datagram | Self::Inbox)
    }
}

impl Side {
    /// Counts a holder that comes or goes.
    pub fn count(&mut self, end: &End, change: i64) {
        self.holders = self.holders.saturating_add_signed(change);
        let Some(carrier) = end.carrier else { return };
        let count = self.carriers.remove(&carrier).unwrap_or(0).saturating_add_signed(change);
        self.carriers.extend((count > 0).then_some((carrier, count)));
    }
}

impl State {
    pub fn new(style: Style, maker: Pid) -> Self {
        let (capacity, paid) = match style {
            Style::Record => (0, RECORD_PRICE),
            Style::Pipe => (PIPE_CAPACITY, PIPE_CAPACITY),
            Style::Inbox => (SOCKET_CAPACITY, SOCKET_CAPACITY),
            _ => (SOCKET_CAPACITY, 2 * SOCKET_CAPACITY),
        };
        let sides = [(); 2].map(|()| {
            let (traffic, holders, carriers, closed, closes) = Default::default();
            let output = Queue::new(capacity, style.has_packets());
            Side { output, traffic, holders, carriers, closed, closes }
        });
        let (record, paid_record, charges) = Default::default();
        Self { style, sides, maker, record, paid, paid_record, charges }
    }

    pub fn side(&self, side: PipeEnd) -> &Side {
        &self.sides[side as usize]
    }

    pub fn side_mut(&mut self, side: PipeEnd) -> &mut Side {
        &mut self.sides[side as usize]
    }

    pub fn holders(&self) -> u64 {
        self.sides.iter().map(|side| side.holders).sum()
    }

    /// When the last holder of the other side let go.
    pub fn deserted(&self, side: PipeEnd) -> Option<Stamp> {
        let peer = self.side(side.other());
        (peer.holders == 0).then_some(peer.closed)
    }

    pub fn is_deserted(&self, side: PipeEnd, now: Stamp) -> bool {
        self.deserted(side).is_some_and(|at| at <= now)
    }

    /// Whether the other side is open, or has been since this end was.
    pub fn has_met(&self, end: &End, now: Stamp) -> bool {
        let closes = self.side(end.side.other()).closes;
        !self.is_deserted(end.side, now) || end.mark != Some(closes)
    }

    /// Whether the stream that `side` reads has come to its end.
    pub fn has_ended(&self, side: PipeEnd, now: Stamp) -> bool {
        self.side(side.other()).output.is_shut
            || (self.is_deserted(side, now) && self.style.is_connected())
    }

    /// The first thing that the other side has done and that `side` does not see yet.
    pub fn coming(&self, side: PipeEnd, now: Stamp) -> Option<Stamp> {
        let written = self.side(side.other()).output.first_after(now);
        written.or(self.deserted(side).filter(|&at| at > now))
    }

    /// Why `side` can write no more.
    pub fn broken(&self, side: PipeEnd, now: Stamp) -> Option<Errno> {
        match (self.side(side).output.is_shut, self.is_deserted(side, now)) {
            (false, false) => None,
            (false, true) if !self.style.is_connected() => Some(Errno::Refused),
            _ => Some(Errno::BrokenPipe),
        }
    }

    /// The `POLL*` bits that hold for an end, and its [edge](seif_abi::task::Watch::edge).
    pub fn poll(&self, end: &End, now: Stamp) -> (u16, u64) {
        let bits = |holds: bool, bits: u16| if holds { bits } else { 0 };
        let (side, input) = (end.side, self.side(end.side.other()));
        let (data, ended) = (input.has_data(now), self.has_ended(side, now));
        let broken = self.broken(side, now).is_some();
        let writable = broken || self.side(side).has_room(now);
        let events = match (self.style, side) {
            (Style::Pipe, PipeEnd::Read) => {
                bits(data, POLLIN) | bits(ended && self.has_met(end, now), POLLHUP)
            }
            (Style::Pipe, PipeEnd::Write) => bits(writable, POLLOUT) | bits(broken, POLLERR),
            _ => {
                bits(data || ended, POLLIN)
                    | bits(ended, POLLRDHUP)
                    | bits(writable, POLLOUT)
                    | bits(ended && broken, POLLHUP)
            }
        };
        (events, 2 * input.arrivals(now) + u64::from(ended))
    }
}
