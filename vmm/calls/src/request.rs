//! One call in progress, and the copying of its arguments and results.

use seif_abi::host::UncheckedAddress;
use seif_abi::ifc::{MAX_DATA, MAX_LABEL};
use seif_abi::{Call, Reply, flag};
use seif_label::Label;
use seif_monitor::{Charge, Handle, Monitor, Refusal, Resource, TaskId, in_steps};

use crate::memo::Memo;
use crate::{Engine, Failure, route};

/// A buffer longer than this is not copied until the budget has paid for the copy.
const LARGE: u64 = 64 << 10;

pub(crate) type Answer = Result<Reply, Failure>;

pub(crate) struct Request<'a, E> {
    pub engine: &'a mut E,
    pub task: TaskId,
    pub memo: &'a mut Memo,
    /// For the long arguments that have been copied.
    pub copies: Vec<Charge>,
}

/// Data that the monitor is about to charge for.
pub(crate) struct Payload(Vec<u8>, Option<Charge>);

impl Payload {
    /// Gives the data, and back to the budget what was reserved for it.
    pub fn take(&mut self) -> Vec<u8> {
        self.1 = None;
        std::mem::take(&mut self.0)
    }
}

/// An address and a length from the guest, neither of them checked.
#[derive(Clone, Copy)]
pub(crate) struct Buffer(pub u64, pub u64);

impl Buffer {
    /// The pair of arguments that starts at `first`.
    pub fn at(call: &Call, first: usize) -> Self {
        Self(call.args[first], call.args[first + 1])
    }

    pub fn room(self) -> usize {
        usize::try_from(self.1).unwrap_or(usize::MAX)
    }
}

/// A privilege argument.
pub(crate) fn using(word: u64) -> Option<Handle> {
    (word != 0).then_some(Handle(word))
}

/// Carries out a rule of the monitor, step by step.
pub(crate) fn ask<R>(
    engine: &mut impl Engine,
    task: TaskId,
    rule: impl FnMut(&mut Monitor) -> Result<R, Refusal>,
) -> Result<R, Refusal> {
    let lock = |is_later: bool, step: &mut dyn FnMut(&mut Monitor)| {
        if is_later {
            engine.keep_locked(false);
            // If that ends the task, the rule refuses.
            let _ = engine.checkpoint();
        }
        engine.monitor(step);
    };
    in_steps(task, lock, rule)
}

pub(crate) fn done<T>(_: T) -> Reply {
    Reply::ok([])
}

impl<E: Engine> Request<'_, E> {
    pub fn answer(&mut self, call: &Call) -> Reply {
        self.dispatch(call).unwrap_or_else(|failure| self.fail(failure))
    }

    pub fn fail(&mut self, failure: Failure) -> Reply {
        if failure.is_news() {
            let (task, reason) = (self.task, failure.to_string());
            self.engine.monitor(|monitor| monitor.set_reason(task, &reason));
        }
        failure.into()
    }

    fn dispatch(&mut self, call: &Call) -> Answer {
        let (handler, arguments, flags) = route(call.op).ok_or(Failure::UnknownCall(call.op))?;
        let stray = call.args[arguments..].iter().any(|&word| word != 0);
        if stray || call.flags & !(flags | flag::WAIT) != 0 {
            return Err(Failure::Unused);
        }
        handler(self, call)
    }

    /// Asks the monitor for a rule, as the calling task.
    pub fn ask<R>(
        &mut self,
        mut rule: impl FnMut(&mut Monitor, TaskId) -> Result<R, Refusal>,
    ) -> Result<R, Failure> {
        let task = self.task;
        Ok(ask(self.engine, task, |monitor| rule(monitor, task))?)
    }

    pub fn bytes(
        &mut self,
        from: Buffer,
        what: &'static str,
        limit: usize,
    ) -> Result<Vec<u8>, Failure> {
        let Payload(bytes, charge) = self.copy(from, (what, limit), Resource::Memory)?;
        self.copies.extend(charge);
        Ok(bytes)
    }

    fn copy(
        &mut self,
        from: Buffer,
        (what, limit): (&'static str, usize),
        resource: Resource,
    ) -> Result<Payload, Failure> {
        let charge = match from.room() {
            0 => return Ok(Payload(Vec::new(), None)),
            len if len > limit => return Err(Failure::TooLarge { what, limit }),
            _ if from.1 <= LARGE => None,
            _ => Some(self.ask(|monitor, task| monitor.account(task)?.hold(resource, from.1))?),
        };
        let bytes = self.engine.read_vec(UncheckedAddress(from.0), from.1, limit);
        Ok(Payload(bytes.map_err(Failure::Memory)?, charge))
    }

    pub fn words(
        &mut self,
        from: Buffer,
        what: &'static str,
        limit: usize,
    ) -> Result<Vec<u64>, Failure> {
        if from.room() > limit {
            return Err(Failure::TooLarge { what, limit });
        }
        let bytes = self.bytes(Buffer(from.0, from.1 * 8), what, usize::MAX)?;
        Ok(bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect())
    }

    /// Data that the caller is about to pay for from its budget of `resource`.
    pub fn payload(&mut self, from: Buffer, resource: Resource) -> Result<Payload, Failure> {
        self.copy(from, ("the length of the data", MAX_DATA), resource)
    }

    pub fn text(&mut self, from: Buffer, limit: usize) -> Result<String, Failure> {
        String::from_utf8(self.bytes(from, "the length of the text", limit)?)
            .or(Err(Failure::NotText))
    }

    pub fn label(&mut self, from: Buffer) -> Result<Label, Failure> {
        let text = self.text(from, MAX_LABEL)?;
        Ok(self.memo.parse(&text)?)
    }

    pub fn optional_label(&mut self, from: Buffer) -> Result<Option<Label>, Failure> {
        (from.1 != 0).then(|| self.label(from)).transpose()
    }

    /// Makes sure that `len` bytes can be written, before something is consumed for them.
    pub fn prepare(&mut self, to: u64, len: usize) -> Result<(), Failure> {
        match len {
            0 => Ok(()),
            _ => self.engine.prepare(UncheckedAddress(to), len).map_err(Failure::Memory),
        }
    }

    pub fn write(&mut self, to: u64, bytes: &[u8]) -> Result<(), Failure> {
        match bytes {
            [] => Ok(()),
            _ => self.engine.write(UncheckedAddress(to), bytes).map_err(Failure::Memory),
        }
    }

    /// Answers with `bytes` in a buffer, their length, and two more values.
    pub fn give(&mut self, to: Buffer, bytes: &[u8], [a, b]: [u64; 2]) -> Answer {
        let reply = Reply::ok([bytes.len() as u64, a, b]);
        if bytes.len() > to.room() {
            return Err(Failure::TooSmall(reply));
        }
        self.write(to.0, bytes).and(Ok(reply))
    }

    pub fn give_label(&mut self, to: Buffer, label: &Label, kind: u64) -> Answer {
        let text = self.memo.print(label);
        self.give(to, text.as_bytes(), [kind, 0])
    }
}
