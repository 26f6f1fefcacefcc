//! Sending and receiving.

use seif_abi::ifc::{DROP_HIDDEN, LOSSY, MAX_ATTACHED, TRUNCATE};
use seif_abi::{Call, Reply};
use seif_monitor::{Handle, Message, Outgoing, Receive, Refusal, Resource, TaskId};

use crate::request::{Answer, Buffer, Request, ask, done, using};
use crate::{Engine, Failure};

/// How much of a receiver's buffers is paged in before a message is known to need it.
const EAGER: [usize; 3] = [4096, 256, 4];
/// The bytes in a unit of the buffers for data, label and handles.
const UNITS: [usize; 3] = [1, 1, 8];

impl<E: Engine> Request<'_, E> {
    pub fn send(&mut self, call: &Call) -> Answer {
        let lossy = call.flags & LOSSY != 0;
        let (data, handles) = (Buffer::at(call, 3), Buffer::at(call, 5));
        let handles = self.words(handles, "the number of handles", MAX_ATTACHED)?;
        let label = self.optional_label(Buffer::at(call, 1))?;
        // A lossy message may fit in a window that is already paid for.
        let mut data =
            self.payload(data, if lossy { Resource::Memory } else { Resource::Queued })?;
        let (handles, using) = (handles.into_iter().map(Handle).collect(), using(call.args[7]));
        let mut outgoing = Outgoing { label, data: Vec::new(), handles, using, lossy };
        self.ask(|monitor, task| {
            let outgoing = Outgoing { data: data.take(), ..std::mem::take(&mut outgoing) };
            monitor.send(task, TaskId(call.args[0]), outgoing).map(done)
        })
    }

    pub fn recv(&mut self, call: &Call) -> Answer {
        let buffers = [0, 2, 4].map(|first| Buffer::at(call, first));
        let rooms = buffers.map(Buffer::room);
        let how =
            Receive { using: using(call.args[6]), drop_hidden: call.flags & DROP_HIDDEN != 0 };
        let truncate = call.flags & TRUNCATE != 0;
        let mut ready = least(rooms, EAGER);
        loop {
            for ((buffer, len), unit) in buffers.into_iter().zip(ready).zip(UNITS) {
                self.prepare(buffer.0, len * unit)?;
            }
            let (mut from, mut sizes) = (0, [0; 3]);
            let (task, memo) = (self.task, &mut *self.memo);
            let mut accept = |message: &Message| {
                from = message.from.0;
                sizes =
                    [message.data.len(), memo.print(&message.label).len(), message.handles.len()];
                let wanted = if truncate { least(sizes, rooms) } else { sizes };
                within(wanted, ready).then_some(wanted[2])
            };
            let received = ask(self.engine, task, |monitor| monitor.recv(task, how, &mut accept));
            let reply = |handles: usize| {
                Reply::ok([from, sizes[0] as u64, sizes[1] as u64, handles as u64])
            };
            match received {
                Ok(message) => {
                    self.deliver(&message, buffers)?;
                    self.engine.recycle(message.data);
                    return Ok(reply(message.handles.len()));
                }
                Err(Refusal::TooSmall) if truncate || within(sizes, rooms) => {
                    ready = least(sizes, rooms);
                }
                Err(Refusal::TooSmall) => return Err(Failure::TooSmall(reply(sizes[2]))),
                Err(refusal) => return Err(refusal.into()),
            }
        }
    }

    fn deliver(&mut self, message: &Message, buffers: [Buffer; 3]) -> Result<(), Failure> {
        let [data, label, handles] = buffers;
        let text = self.memo.print(&message.label);
        for (to, bytes) in [(data, &message.data[..]), (label, text.as_bytes())] {
            self.write(to.0, &bytes[..bytes.len().min(to.room())])?;
        }
        let words: Vec<_> = message.handles.iter().map(|handle| handle.0.to_le_bytes()).collect();
        self.write(handles.0, words.as_flattened())
    }
}

fn least(a: [usize; 3], b: [usize; 3]) -> [usize; 3] {
    [0, 1, 2].map(|i| a[i].min(b[i]))
}

fn within(a: [usize; 3], b: [usize; 3]) -> bool {
    least(a, b) == a
}
