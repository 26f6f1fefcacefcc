//! Pipes and socket pairs.

use seif_abi::process::{ATOMIC, MAX_CAPACITY, PEEK, PIPE_CAPACITY, style};
use seif_abi::{Call, Reply};
use seif_monitor::{Errno, PipeEnd, PipeStatus, Style};

use crate::request::{Answer, Buffer, Request, done};
use crate::{Engine, Failure};

impl<E: Engine> Request<'_, E> {
    pub fn pipe(&mut self, _: &Call) -> Answer {
        self.ask(|monitor, task| monitor.new_pipe(task, Style::Pipe)).map(Reply::ok)
    }

    pub fn socket_pair(&mut self, call: &Call) -> Answer {
        let style = match call.args[0] {
            style::STREAM => Style::Stream,
            style::DATAGRAM => Style::Datagram,
            style::SEQPACKET => Style::Seqpacket,
            _ => return Err(Errno::Invalid.into()),
        };
        self.ask(|monitor, task| monitor.new_pipe(task, style)).map(Reply::ok)
    }

    pub fn read_pipe(&mut self, call: &Call) -> Answer {
        let (handle, buffer) = (call.args[0], Buffer::at(call, 1));
        let mut limit = buffer.room().min(MAX_CAPACITY);
        if limit > ATOMIC {
            // Page in no more of a large buffer than there may be to read. A bad handle is for
            // the read itself to refuse.
            limit = limit.min(match self.status(handle) {
                Ok(PipeStatus { style: Style::Datagram | Style::Seqpacket, capacity, .. }) => {
                    capacity
                }
                status => status.map_or(0, |status| status.available).max(ATOMIC),
            });
        }
        self.prepare(buffer.0, limit)?;
        let peek = call.flags & PEEK != 0;
        let (bytes, whole) =
            self.ask(|monitor, task| monitor.read_pipe(task, handle, limit, peek))?;
        self.write(buffer.0, &bytes).and(Ok(Reply::ok([bytes.len() as u64, whole as u64])))
    }

    pub fn write_pipe(&mut self, call: &Call) -> Answer {
        let (handle, buffer) = (call.args[0], Buffer::at(call, 1));
        let mut len = buffer.room();
        if len > PIPE_CAPACITY {
            // Copy no more than can be taken, but enough for a packet to be seen as too large.
            len =
                len.min(self.status(handle).map_or(0, |status| status.capacity).max(PIPE_CAPACITY));
        }
        let mut bytes = self.bytes(Buffer(buffer.0, len as u64), "a write", MAX_CAPACITY)?;
        Ok(Reply::ok([self
            .ask(|monitor, task| monitor.write_pipe(task, handle, std::mem::take(&mut bytes)))?
            as u64]))
    }

    pub fn close_pipes(&mut self, call: &Call) -> Answer {
        let handles = call.args.into_iter().take_while(|&handle| handle != 0);
        self.ask(|monitor, task| {
            let results: Vec<_> =
                handles.clone().map(|handle| monitor.close_pipe(task, handle)).collect();
            results.into_iter().collect::<Result<(), _>>().map(done)
        })
    }

    pub fn shutdown(&mut self, call: &Call) -> Answer {
        let (read, write) = match call.args[1] {
            0 => (true, false),
            1 => (false, true),
            2 => (true, true),
            _ => return Err(Errno::Invalid.into()),
        };
        self.ask(|monitor, task| monitor.shutdown(task, call.args[0], read, write)).map(done)
    }

    pub fn pipe_status(&mut self, call: &Call) -> Answer {
        let PipeStatus { available, capacity, inode, style, end } = self.status(call.args[0])?;
        let access = match (style, end) {
            (Style::Pipe, PipeEnd::Read) => 0,
            (Style::Pipe, PipeEnd::Write) => 1,
            _ => 2,
        };
        Ok(Reply::ok([available as u64, capacity as u64, inode, style as u64, access]))
    }

    pub fn resize_pipe(&mut self, call: &Call) -> Answer {
        let size = usize::try_from(call.args[1]).unwrap_or(usize::MAX);
        Ok(Reply::ok([
            self.ask(|monitor, task| monitor.resize_pipe(task, call.args[0], size))? as u64
        ]))
    }

    fn status(&mut self, handle: u64) -> Result<PipeStatus, Failure> {
        self.ask(|monitor, task| monitor.pipe_status(task, handle))
    }
}
