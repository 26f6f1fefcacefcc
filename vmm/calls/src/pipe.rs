//! Pipes and socket pairs.

use seif_abi::boot::Writer;
use seif_abi::process::{
    ATOMIC, CREATE, EXCLUSIVE, LOST, MAPS, MAX_CAPACITY, MAX_NAME, MAX_NOTE, MAX_PASSED, NAP,
    NEEDS_READER, PEEK, PIPE_CAPACITY, WATCH, style,
};
use seif_abi::{Call, Reply};
use seif_monitor::{
    Enclosed, Errno, OpenPipe, PipeEnd, PipeRead, PipeStatus, Received, Record, RingUse, Style,
};

use crate::request::{Answer, Buffer, Request, done};
use crate::{Engine, Failure};

/// The longest envelope that a read gives.
const MAX_ENVELOPE: usize = MAX_NOTE + size_of::<u64>() * (3 + 2 * MAX_PASSED);

fn ring_use(call: &Call) -> RingUse {
    match (call.flags & MAPS != 0, call.flags & NAP != 0) {
        (false, _) => RingUse::Never,
        (true, false) => RingUse::Sleeps,
        (true, true) => RingUse::Naps,
    }
}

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
                Ok(PipeStatus { style, capacity, .. }) if style.has_packets() => capacity,
                status => status.map_or(0, |status| status.available).max(ATOMIC),
            });
        }
        self.prepare(buffer.0, limit)?;
        let (envelope, peek) = (Buffer::at(call, 3), call.flags & PEEK != 0);
        let room = envelope.room().min(MAX_ENVELOPE);
        self.prepare(envelope.0, room)?;
        let how = PipeRead { limit, peek, room, ring: ring_use(call) };
        let Received { bytes, whole, sender, enclosed, needs_room } =
            self.ask(|monitor, task| monitor.receive_pipe(task, handle, how))?;
        if needs_room > 0 {
            return Err(Failure::TooSmall(Reply::ok([needs_room as u64])));
        }
        let mut out = Writer::default();
        if let Some(Enclosed { note, pipes, files }) = enclosed {
            let files = files.map(|ticket| self.engine.redeem(&ticket)).unwrap_or_default();
            out.bytes(&note);
            for handles in [files, pipes] {
                out.bytes(&handles.iter().flat_map(|it| it.to_le_bytes()).collect::<Vec<_>>());
            }
        }
        self.write(buffer.0, &bytes).and(self.write(envelope.0, &out.0))?;
        let [count, whole, len] = [bytes.len(), whole, out.0.len()].map(|it| it as u64);
        Ok(Reply::ok([count, whole, sender.unsigned_abs().into(), len]))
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
        let (enclosed, ring) = (self.enclosed(call)?, ring_use(call));
        let count = self.ask(|monitor, task| {
            monitor.send_pipe(task, handle, std::mem::take(&mut bytes), enclosed.as_ref(), ring)
        })?;
        Ok(Reply::ok([count as u64]))
    }

    /// What goes with a write.
    fn enclosed(&mut self, call: &Call) -> Result<Option<Enclosed>, Failure> {
        let note = self.bytes(Buffer::at(call, 3), "a note", MAX_NOTE)?;
        if note.is_empty() {
            return Ok(None);
        }
        let files = self.words(Buffer::at(call, 5), "the number of files", MAX_PASSED)?;
        let pipes = self.words(Buffer::at(call, 7), "the number of pipes", MAX_PASSED)?;
        let files = (!files.is_empty()).then(|| self.engine.deposit(&files));
        Ok(Some(Enclosed { note, pipes, files: files.transpose().map_err(Failure::Files)? }))
    }

    pub fn open_pipe(&mut self, call: &Call) -> Answer {
        let style = match call.args[2] {
            style::PIPE => Style::Pipe,
            style::INBOX => Style::Inbox,
            style::RECORD => Style::Record,
            _ => return Err(Errno::Invalid.into()),
        };
        let wanted = OpenPipe {
            name: self.bytes(Buffer::at(call, 0), "a name", MAX_NAME)?,
            style,
            side: if call.args[3] == 0 { PipeEnd::Read } else { PipeEnd::Write },
            record: self.bytes(Buffer::at(call, 4), "a record", MAX_CAPACITY)?,
            creates: call.flags & CREATE != 0,
            is_exclusive: call.flags & EXCLUSIVE != 0,
            needs_reader: call.flags & NEEDS_READER != 0,
        };
        let (handle, maker) = self.ask(|monitor, task| monitor.open_pipe(task, &wanted))?;
        Ok(Reply::ok([handle, maker.unsigned_abs().into()]))
    }

    pub fn meet_pipe(&mut self, call: &Call) -> Answer {
        self.ask(|monitor, task| monitor.meet_pipe(task, call.args[0])).map(done)
    }

    pub fn load_record(&mut self, call: &Call) -> Answer {
        let watches = call.flags & WATCH != 0;
        let Record { bytes, version, holders } =
            self.ask(|monitor, task| monitor.load_record(task, call.args[0], watches))?;
        self.give(Buffer::at(call, 1), &bytes, [version, holders])
    }

    pub fn store_record(&mut self, call: &Call) -> Answer {
        let ([handle, _, _, version, ..], from) = (call.args, Buffer::at(call, 1));
        let bytes = self.bytes(from, "a record", MAX_CAPACITY)?;
        self.ask(|monitor, task| monitor.store_record(task, handle, &bytes, version)).map(done)
    }

    pub fn wake_pipe(&mut self, call: &Call) -> Answer {
        self.ask(|monitor, task| monitor.wake_pipe(task, call.args[0])).map(done)
    }

    pub fn status_flags(&mut self, call: &Call) -> Answer {
        let (key, new) = (call.args[0], u32::try_from(call.args[1]).ok());
        let flags = self.ask(|monitor, task| monitor.status_flags(task, key, new))?;
        Ok(Reply::ok([flags.map_or(LOST, u64::from)]))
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
            (Style::Pipe | Style::Inbox, PipeEnd::Read) => 0,
            (Style::Pipe | Style::Inbox, PipeEnd::Write) => 1,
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
