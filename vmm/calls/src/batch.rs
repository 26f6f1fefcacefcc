//! Many calls in one.

use seif_abi::ifc::{self, MAX_BATCH};
use seif_abi::{Call, Error, Group, Reply, flag};
use seif_monitor::{Monitor, Refusal};
use zerocopy::{FromBytes, IntoBytes};

use crate::request::{Answer, Buffer, Request};
use crate::{Engine, Failure};

/// The most bytes that a call moves while the monitor stays locked.
const BRIEF_BYTES: u64 = 1024;

/// Whether a call is so quick that passing the lock between cores would cost more than it does.
fn is_brief(call: &Call) -> bool {
    match (call.op, call.args) {
        (ifc::SEND, [_, _, label, _, data, _, 0, ..]) => label <= 64 && data <= BRIEF_BYTES,
        (ifc::RECV, [_, room, ..]) => room <= BRIEF_BYTES,
        _ => false,
    }
}

impl<E: Engine> Request<'_, E> {
    pub fn batch(&mut self, call: &Call) -> Answer {
        let [calls, replies, count, progress, ..] = call.args;
        let too_many = Failure::TooLarge { what: "the number of calls", limit: MAX_BATCH };
        let count =
            usize::try_from(count).ok().filter(|&count| count <= MAX_BATCH).ok_or(too_many)?;
        let first = self.words(Buffer(progress, 1), "the progress", 1)?[0];
        let first = usize::try_from(first).ok().filter(|&first| first <= count);
        let first = first.ok_or(Failure::Malformed("the progress of the batch"))?;

        let skip = |base: u64, size: usize| base.saturating_add((first * size) as u64);
        let len = (count - first) * size_of::<Call>();
        let calls =
            self.bytes(Buffer(skip(calls, size_of::<Call>()), len as u64), "a batch", len)?;
        let replies = skip(replies, size_of::<Reply>());
        self.prepare(replies, (count - first) * size_of::<Reply>())?;
        self.prepare(progress, size_of::<u64>())?;

        let mut answers = Vec::with_capacity(count - first);
        let calls = calls.chunks(size_of::<Call>()).filter_map(|it| Call::read_from_bytes(it).ok());
        let outcome = self.run(calls, &mut answers);
        self.engine.keep_locked(false);
        let done = (first + answers.len()) as u64;
        self.write(replies, answers.as_bytes())?;
        self.write(progress, &done.to_le_bytes())?;
        outcome.and(Ok(Reply::ok([done])))
    }

    fn run(
        &mut self,
        calls: impl Iterator<Item = Call>,
        answers: &mut Vec<Reply>,
    ) -> Result<(), Failure> {
        for call in calls {
            self.engine.checkpoint()?;
            self.engine.keep_locked(is_brief(&call));
            let reply = match (call.group(), call.op) {
                (_, ifc::BATCH | ifc::SANDBOX | ifc::SANDBOX_BOOT | ifc::FREEZE) => None,
                (Some(Group::Ifc), _) => Some(self.answer(&call)),
                _ => None,
            };
            let reply = reply.unwrap_or_else(|| self.fail(Failure::NotBatched(call.op)));
            if reply.result() == Err(Error::WOULD_BLOCK) {
                self.ask(Monitor::need_turn)?;
                if call.flags & flag::WAIT != 0 {
                    return Err(Refusal::WouldBlock.into());
                }
            }
            answers.push(reply);
            if reply.error != 0 {
                break;
            } else if matches!(call.op, ifc::SET_LABEL | ifc::KILL) {
                self.ask(Monitor::need_turn)?;
            }
        }
        Ok(())
    }
}
