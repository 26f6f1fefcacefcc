//! Hypercalls on the host's pipes and socket pairs; see [`seif_abi::process`].

use seif_abi::process::{self, style};

use super::Request;
use crate::platform::{Narrow, Result, Sink, Source, bits_if};

/// The host's number for one end of a pipe or socket pair. It is never zero.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PipeHandle(pub u64);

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
