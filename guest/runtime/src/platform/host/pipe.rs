//! Hypercalls on the host's pipes and socket pairs; see [`seif_abi::process`].

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Deref;

use seif_abi::Error;
use seif_abi::process::{self, LOST, style};

use super::{Pid, Request};
use crate::platform::{Narrow, Result, Sink, Source, bits_if};

/// The host's number for one end of a pipe or socket pair. It is never zero.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PipeHandle(pub u64);

/// A handle that is closed when this is dropped.
pub struct OwnedPipe(pub PipeHandle);

impl Deref for OwnedPipe {
    type Target = PipeHandle;

    fn deref(&self) -> &PipeHandle {
        &self.0
    }
}

impl Drop for OwnedPipe {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// What goes with a write; see [`process::WRITE`].
#[derive(Default)]
pub struct Envelope {
    pub note: Vec<u8>,
    pub files: Vec<u64>,
    pub pipes: Vec<u64>,
}

/// A pipe's record; see [`process::LOAD`].
pub struct PipeRecord {
    pub bytes: Vec<u8>,
    pub version: u64,
    pub holders: u64,
}

/// How full a pipe is, in bytes.
pub struct PipeStatus {
    pub available: usize,
    pub capacity: usize,
}

/// Both ends of a new pipe or socket pair of some [`style`]. A pipe is read at the first.
pub fn pair(style: u64) -> Result<[PipeHandle; 2]> {
    let [first, second, ..] = match style {
        style::PIPE => Request::new(process::PIPE),
        style => Request::new(process::SOCKET_PAIR).word(style),
    }
    .call()?;
    Ok([first, second].map(PipeHandle))
}

/// An end of a pipe with a name, and who made that; see [`process::OPEN`] for the flags.
pub fn open(
    name: &[u8],
    style: u64,
    writes: bool,
    flags: u32,
    record: &[u8],
) -> Result<(OwnedPipe, Pid)> {
    let request = Request::new(process::OPEN).input(name).word(style).word(writes);
    let [handle, maker, ..] = request.input(record).flags(flags).call()?;
    Ok((OwnedPipe(PipeHandle(handle)), Pid(maker.i32())))
}

/// The status flags that the process's relatives have under a key, after setting them if `new`.
pub fn status_flags(key: u64, new: Option<u32>) -> Option<u32> {
    let request = Request::new(process::FLAGS).word(key).word(new.map_or(LOST, u64::from));
    request.call().ok()?[0].try_into().ok()
}

impl PipeHandle {
    fn request<'a>(self, op: u32) -> Request<'a> {
        Request::new(op).word(self.0)
    }

    /// The values are the count, and the whole length of the packet.
    pub fn read(self, into: Sink<'_>, peek: bool) -> Request<'_> {
        self.request(process::READ).sink(into).flags(bits_if(peek, process::PEEK))
    }

    /// The first value is the count.
    pub fn write(self, from: Source<'_>) -> Request<'_> {
        self.request(process::WRITE).source(from)
    }

    /// As [`Self::read`], with the flags of [`process::READ`] and room for an envelope. The further
    /// values are the writer's pid and the envelope's length.
    pub fn receive<'a>(self, into: Sink<'a>, envelope: &'a mut [u8], flags: u32) -> Request<'a> {
        self.request(process::READ).sink(into).output(envelope).flags(flags)
    }

    /// As [`Self::write`], for a caller that can map a ring.
    pub fn write_mapping(self, from: Source<'_>) -> Request<'_> {
        self.write(from).flags(process::MAPS)
    }

    /// As [`Self::write`], with an envelope.
    pub fn send<'a>(self, from: Source<'a>, with: &'a Envelope) -> Request<'a> {
        self.write(from).input(&with.note).input(&with.files).input(&with.pipes)
    }

    /// Would block until the other end is open, or has been.
    pub fn meet(self) -> Request<'static> {
        self.request(process::MEET)
    }

    /// Wakes those who wait at the other end. It fails only if nobody can.
    pub fn wake(self) {
        self.request(process::WAKE).send();
    }

    /// Its record. If the caller `watches`, the ready event comes when that changes.
    pub fn load(self, watches: bool) -> Result<PipeRecord> {
        let mut bytes = vec![0; 256];
        loop {
            let request = self.request(process::LOAD).output(&mut bytes);
            let reply = request.flags(bits_if(watches, process::WATCH)).send();
            let [len, version, holders, ..] = reply.values;
            bytes.resize(len.usize(), 0);
            if reply.result() != Err(Error::TOO_SMALL) {
                return Ok(reply.result().and(Ok(PipeRecord { bytes, version, holders }))?);
            }
        }
    }

    /// Replaces its record, or fails with `EBUSY` if that no longer has this version.
    pub fn store(self, bytes: &[u8], version: u64) -> Result {
        self.request(process::STORE).input(bytes).word(version).run()
    }

    /// Closing fails only for a handle that is gone already.
    pub fn close(self) {
        self.request(process::CLOSE).send();
    }

    pub fn shutdown(self, how: u32) -> Result {
        self.request(process::SHUTDOWN).word(how).run()
    }

    pub fn status(self) -> Result<PipeStatus> {
        let [available, capacity, ..] = self.request(process::STATUS).call()?;
        Ok(PipeStatus { available: available.usize(), capacity: capacity.usize() })
    }

    /// As `F_SETPIPE_SZ`.
    pub fn resize(self, capacity: usize) -> Result {
        self.request(process::RESIZE).word(capacity as u64).run()
    }
}
