//! What travels with bytes on a socket, and the queue that holds both inside the guest.

use alloc::sync::Arc;
use alloc::vec::Vec;

use seif_abi::queue::{NoRoom, Piece, Queue, Weighed};

use zerocopy::{FromBytes, IntoBytes};

use crate::files::socket::{Address, PacketHeader};
use crate::kernel::Context;
use crate::kernel::file::{self, Description};
use crate::platform::host::pipe::Envelope;
use crate::platform::host::{self, Pid};
use crate::platform::{Errno, Result, Sink, Source};

/// The room that an address or a file takes in a queue. On the host it takes less, as a rule.
const WEIGHT: usize = 512;

#[derive(Clone, Default)]
pub struct Ancillary {
    /// The files of `SCM_RIGHTS`.
    pub rights: Vec<Arc<Description>>,
    /// Who sent a datagram.
    pub sender: Option<Address>,
    /// That of a UDP datagram, which always has a sender.
    pub header: PacketHeader,
}

/// How to read.
#[derive(Clone, Copy, Default)]
pub struct ReadMode {
    pub peek: bool,
    /// Whether the caller has a use for [`Ancillary`] data.
    pub wants_ancillary: bool,
    /// Whether it needs [`Received::pid`].
    pub wants_pid: bool,
}

/// What one read gave.
#[derive(Default)]
pub struct Received {
    pub count: usize,
    /// The length of the whole packet; for a stream, the count.
    pub whole: usize,
    /// The process that wrote it.
    pub pid: Option<Pid>,
    pub ancillary: Ancillary,
}

/// Whoever changes it must wake the pollers.
pub struct ByteQueue(pub Queue<(), Ancillary>);

impl Received {
    pub fn plain(count: usize) -> Self {
        Self { count, whole: count, ..Self::default() }
    }
}

impl Weighed for Ancillary {
    fn weight(&self) -> usize {
        WEIGHT * (1 + self.rights.len())
    }
}

impl Ancillary {
    pub fn is_empty(&self) -> bool {
        self.rights.is_empty() && self.sender.is_none()
    }

    pub(super) fn pack(&self, cx: &mut Context) -> Result<Envelope> {
        if self.is_empty() {
            return Ok(Envelope::default());
        }
        let sender = self.sender.as_ref().map(Address::encode).unwrap_or_default();
        file::pack(cx, &[self.header.as_bytes(), &sender].concat(), &self.rights)
    }

    pub(super) fn unpack(cx: &mut Context, envelope: &[u8], has_peeked: bool) -> Self {
        let (bytes, rights) = file::unpack(cx, envelope, has_peeked);
        let (header, sender) = PacketHeader::read_from_prefix(bytes).unwrap_or_default();
        let sender = Address::family_of(sender).and_then(|it| Address::parse(sender, it)).ok();
        Self { rights, sender, header }
    }
}

impl ByteQueue {
    pub fn new(capacity: usize, has_packets: bool) -> Self {
        Self(Queue::new(capacity, has_packets))
    }

    pub fn is_empty(&self) -> bool {
        !self.0.has_data(())
    }

    /// Takes what fits, and the ancillary data with it. A packet or an atomic write goes whole, or
    /// waits.
    pub fn push(&mut self, from: Source<'_>, ancillary: &mut Ancillary) -> Result<usize> {
        let envelope = Some(&*ancillary).filter(|it| !it.is_empty());
        let count = self.0.admit(from.len(), envelope, ()).map_err(|why| match why {
            NoRoom::Now => Errno::EAGAIN,
            NoRoom::Ever => Errno::EMSGSIZE,
        })?;
        let bytes = from.take(count).bytes()?.into_owned().into();
        let envelope = (!ancillary.is_empty()).then(|| core::mem::take(ancillary));
        self.0.push(Piece { written: (), sender: host::task_pid().0, bytes, envelope }, true);
        Ok(count)
    }

    /// Reads one packet, or a stream up to the end of the first write that carried files.
    pub fn pop(&mut self, into: &mut Sink<'_>, peek: bool) -> Result<Received> {
        if self.is_empty() {
            return Err(Errno::EAGAIN);
        }
        let mut done: Result<usize> = Ok(0);
        let found = self.0.look(into.len(), (), |part| {
            done = done.and_then(|done| Ok(done + into.skip(done).fill(part)?));
        });
        let (count, whole, pid) = (done?, found.whole, Some(Pid(found.sender)));
        let ancillary = if peek { found.envelope.cloned() } else { self.0.discard(whole) };
        Ok(Received { count, whole, pid, ancillary: ancillary.unwrap_or_default() })
    }
}
