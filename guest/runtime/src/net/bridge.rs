//! A stream between sockets of two processes: a FIFO each way.
//!
//! A FIFO loses its bytes when its last end closes, so a client cannot write until the connection
//! has been accepted.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use core::cell::{Cell, RefCell};

use linux_raw_sys::general::{O_RDONLY, O_WRONLY, POLLERR, POLLHUP, POLLIN, POLLOUT, POLLRDHUP};
use linux_raw_sys::net::{SHUT_RD, SHUT_WR};
use seif_abi::boot::Reader;
use seif_abi::file;

use crate::errno::{Errno, Result};
use crate::fs::{Export, File, HostFile, How, Source, Tag, Target};
use crate::io::fifo::{self, poll};
use crate::io::{READABLE, WRITABLE, events_if};
use crate::{host, random, thread};

pub struct Bridge {
    pub input: HostFile,
    /// Gone once the socket is shut for writing.
    output: RefCell<Option<HostFile>>,
    /// The listener's door and the bridge's number, until it is known to be accepted.
    offered: RefCell<Option<(HostFile, u64)>>,
    /// It is shut for reading.
    deaf: Cell<bool>,
}

/// The FIFOs to the listener and back.
fn names(id: u64) -> [String; 2] {
    ["up", "down"].map(|way| format!("{way}-{id:x}"))
}

fn remove(id: u64) {
    names(id).iter().for_each(|name| fifo::remove(name));
}

impl Bridge {
    fn new(input: HostFile, output: Option<HostFile>, offered: Option<(HostFile, u64)>) -> Self {
        Self { input, output: output.into(), offered: offered.into(), deaf: Cell::new(false) }
    }

    /// Makes the client's side, and has `announce` tell the listener its number.
    pub fn offer(door: HostFile, announce: impl FnOnce(&HostFile, u64) -> Result) -> Result<Self> {
        let mut bytes = [0; 8];
        random::fill(&mut bytes);
        let id = u64::from_ne_bytes(bytes);
        let make = || {
            let [up, down] = names(id);
            fifo::create(&up).and_then(|()| fifo::create(&down)).map_err(|_| Errno::ENOBUFS)?;
            let (input, output) = (fifo::open(&down, O_RDONLY)?, fifo::open_for_writing(&up)?);
            announce(&door, id)?;
            Ok(Self::new(input, Some(output), Some((door, id))))
        };
        make().inspect_err(|_| remove(id))
    }

    /// Makes the listener's side of what a client offered.
    pub fn take(id: u64) -> Result<Self> {
        let make = || {
            let [up, down] = names(id);
            let input = fifo::open(&up, O_RDONLY)?;
            // A FIFO hangs up only after a writer has left, and the client's may be long gone.
            drop(fifo::open(&up, O_WRONLY)?);
            Ok(Self::new(input, Some(fifo::open_for_writing(&down)?), None))
        };
        let bridge = make();
        remove(id);
        bridge
    }

    pub fn import(input: &mut Reader<'_>) -> Option<Rc<Self>> {
        let mut optional = || match input.word()? {
            Tag::HOST => HostFile::import(input).map(Some),
            _ => Some(None),
        };
        let (reader, output, door) = (optional()??, optional()?, optional()?);
        let id = input.word()?;
        Some(Rc::new(Self::new(reader, output, door.map(|door| (door, id)))))
    }

    pub fn export(&self, out: &mut Export) -> Result {
        let (output, offered) = (self.output.borrow(), self.offered.borrow());
        out.record.word(Tag::BRIDGE);
        for file in [Some(&self.input), output.as_ref(), offered.as_ref().map(|it| &it.0)] {
            match file {
                Some(file) => file.export(out)?,
                None => out.record.word(Tag::BRIDGE),
            }
        }
        out.record.word(offered.as_ref().map_or(0, |it| it.1));
        Ok(())
    }

    /// Fails with `EAGAIN` until it is accepted, and with `ECONNRESET` if it never will be.
    fn accepted(&self) -> Result {
        let mut offered = self.offered.borrow_mut();
        let Some((door, id)) = &*offered else { return Ok(()) };
        // In this order, since a listener may accept and then close.
        let is_deserted = poll([door])[0] & POLLERR != 0;
        match host::call(file::ESTABLISHED, [self.input.handle()]) {
            Ok(_) => *offered = None,
            Err(_) if is_deserted => {
                remove(*id);
                return Err(Errno::ECONNRESET);
            }
            Err(errno) => return Err(errno),
        }
        Ok(())
    }

    pub fn read(&self, mut into: Target<'_>, how: How, peek: bool) -> Result<usize> {
        how.wait(|| {
            let flags = events_if(peek, file::PEEK);
            match self.accepted().and_then(|()| self.input.receive(&mut into, How::NOW, flags)) {
                Err(Errno::EAGAIN) if self.deaf.get() => Ok(0),
                result => result,
            }
        })
    }

    pub fn write(&self, from: Source<'_>, how: How) -> Result<usize> {
        how.write_all(from, |rest| {
            how.wait(|| {
                let output = self.output.borrow();
                let output = output.as_ref().ok_or(Errno::EPIPE)?;
                self.accepted().and_then(|()| output.write(rest, How::NOW))
            })
        })
    }

    pub fn shutdown(&self, how: u32) {
        self.deaf.update(|deaf| deaf || how != SHUT_WR);
        self.output.borrow_mut().take_if(|_| how != SHUT_RD);
        thread::wake();
    }

    /// What `poll` says of it.
    pub fn events(&self) -> u32 {
        let [input, output] = match (self.accepted(), &*self.output.borrow()) {
            (Err(Errno::EAGAIN), _) => [0, 0],
            (Err(_), _) => return READABLE | WRITABLE | POLLRDHUP | POLLHUP | POLLERR,
            (Ok(()), Some(output)) => poll([&self.input, output]),
            (Ok(()), None) => [poll([&self.input])[0], POLLERR],
        };
        let (ended, broken) = (input & POLLHUP != 0 || self.deaf.get(), output & POLLERR != 0);
        events_if(input & POLLIN != 0, READABLE)
            | events_if(ended, READABLE | POLLRDHUP)
            | events_if(output & POLLOUT != 0 || broken, WRITABLE)
            | events_if(ended && broken, POLLHUP)
    }
}
