//! A stream between sockets of two processes: a hidden FIFO each way.
//!
//! A FIFO loses its bytes when its last end closes, so a client cannot write until the connection
//! has been accepted.

use alloc::format;
use alloc::string::String;

use linux_raw_sys::general::{O_RDONLY, O_WRONLY, POLLERR, POLLHUP, POLLIN, POLLOUT, POLLRDHUP};
use linux_raw_sys::net::{SHUT_RD, SHUT_WR};
use seif_abi::boot::Reader;

use crate::kernel::Context;
use crate::kernel::file::hidden::{self, HiddenFile, poll};
use crate::kernel::file::poll::{READABLE, WRITABLE};
use crate::kernel::file::{Export, IoOptions};
use crate::platform::{Errno, LockCell, Result, Sink, Source, bits_if};

pub struct FifoStream {
    pub input: HiddenFile,
    state: LockCell<StreamState>,
}

struct StreamState {
    /// Gone once the socket is shut down for writing.
    output: Option<HiddenFile>,
    /// The listener's FIFO and the stream's id, until it is known to be accepted.
    offered: Option<(HiddenFile, u64)>,
    read_shutdown: bool,
}

/// The FIFOs to the listener and back.
fn names(id: u64) -> [String; 2] {
    ["up", "down"].map(|way| format!("{way}-{id:x}"))
}

fn remove(id: u64) {
    names(id).iter().for_each(|name| hidden::remove(name));
}

impl FifoStream {
    fn new(
        input: HiddenFile,
        output: Option<HiddenFile>,
        offered: Option<(HiddenFile, u64)>,
    ) -> Self {
        Self { input, state: LockCell::new(StreamState { output, offered, read_shutdown: false }) }
    }

    /// Makes the client's side under a random id, and has `announce` tell the listener.
    pub fn offer(
        listener: HiddenFile,
        id: u64,
        announce: impl FnOnce(&HiddenFile) -> Result,
    ) -> Result<Self> {
        let make = || {
            let [up, down] = names(id);
            (hidden::create_fifo(&up).and_then(|()| hidden::create_fifo(&down)))
                .map_err(|_| Errno::ENOBUFS)?;
            let input = HiddenFile::open(&down, O_RDONLY)?;
            let output = HiddenFile::open_for_writing(&up)?;
            announce(&listener)?;
            Ok(Self::new(input, Some(output), Some((listener, id))))
        };
        make().inspect_err(|_| remove(id))
    }

    /// Makes the listener's side of what a client offered.
    pub fn accept(id: u64) -> Result<Self> {
        let make = || {
            let [up, down] = names(id);
            let input = HiddenFile::open(&up, O_RDONLY)?;
            // A FIFO hangs up only after a writer has left, and the client's may be long gone.
            drop(HiddenFile::open(&up, O_WRONLY)?);
            Ok(Self::new(input, Some(HiddenFile::open_for_writing(&down)?), None))
        };
        let stream = make();
        remove(id);
        stream
    }

    pub fn export(&self, cx: &Context, out: &mut Export) {
        let StreamState { output, offered, .. } = self.state.borrow(cx);
        self.input.export(out);
        for file in [output.as_ref(), offered.as_ref().map(|it| &it.0)] {
            out.word(file.is_some());
            file.iter().for_each(|file| file.export(out));
        }
        out.word(offered.as_ref().map_or(0, |it| it.1));
    }

    pub fn import(input: &mut Reader<'_>) -> Option<Self> {
        let reader = HiddenFile::import(input)?;
        let mut optional = || match input.word()? {
            0 => Some(None),
            _ => HiddenFile::import(input).map(Some),
        };
        let (output, listener) = (optional()?, optional()?);
        Some(Self::new(reader, output, listener.zip(Some(input.word()?))))
    }

    /// Fails with `EAGAIN` until it is accepted, and with `ECONNRESET` if it never will be.
    fn check_accepted(&self, state: &mut StreamState) -> Result {
        let Some((listener, id)) = &state.offered else { return Ok(()) };
        // In this order, since a listener may accept and then close.
        let is_deserted = poll([listener])[0] & POLLERR != 0;
        match self.input.handle().established().run() {
            Ok(()) => state.offered = None,
            Err(_) if is_deserted => {
                remove(*id);
                return Err(Errno::ECONNRESET);
            }
            Err(errno) => return Err(errno),
        }
        Ok(())
    }

    pub fn read(
        &self,
        cx: &mut Context,
        mut into: Sink<'_>,
        options: IoOptions,
        peek: bool,
    ) -> Result<usize> {
        options.wait(cx, |cx| {
            let state = self.state.borrow_mut(cx);
            match self.check_accepted(state).and_then(|()| self.input.read(into.reborrow(), peek)) {
                Err(Errno::EAGAIN) if state.read_shutdown => Ok(0),
                result => result,
            }
        })
    }

    pub fn write(&self, cx: &mut Context, from: Source<'_>, options: IoOptions) -> Result<usize> {
        options.write_all(from, |rest| {
            options.wait(cx, |cx| {
                let state = self.state.borrow_mut(cx);
                if state.output.is_some() {
                    self.check_accepted(state)?;
                }
                state.output.as_ref().ok_or(Errno::EPIPE)?.write(rest)
            })
        })
    }

    /// The caller must wake the pollers.
    pub fn shutdown(&self, cx: &mut Context, how: u32) {
        let state = self.state.borrow_mut(cx);
        state.read_shutdown |= how != SHUT_WR;
        state.output.take_if(|_| how != SHUT_RD);
    }

    /// What `poll` says of it.
    pub fn events(&self, cx: &mut Context) -> u32 {
        let state = self.state.borrow_mut(cx);
        let [input, output] = match (self.check_accepted(state), &state.output) {
            (Err(Errno::EAGAIN), _) => [0, 0],
            (Err(_), _) => return READABLE | WRITABLE | POLLRDHUP | POLLHUP | POLLERR,
            (Ok(()), Some(output)) => poll([&self.input, output]),
            (Ok(()), None) => [poll([&self.input])[0], POLLERR],
        };
        let (ended, broken) = (input & POLLHUP != 0 || state.read_shutdown, output & POLLERR != 0);
        bits_if(input & POLLIN != 0, READABLE)
            | bits_if(ended, READABLE | POLLRDHUP)
            | bits_if(output & POLLOUT != 0 || broken, WRITABLE)
            | bits_if(ended && broken, POLLHUP)
    }
}
