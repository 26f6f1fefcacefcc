//! Pipes with names, of which the runtime makes FIFOs, bound sockets and terminals.

use std::collections::BTreeMap;

use super::state::State;
use super::{End, PipeEnd, PipeId, Style};
use crate::{Errno, Monitor, PerLabel, Permit, Pid, Resource, Result, TaskId, Writes};

/// A name space, and a name in it. The tasks that have one name space all have the same label.
pub(super) type Name = (u64, Vec<u8>);

pub(crate) type Names = PerLabel<BTreeMap<Name, PipeId>>;

/// What [`seif_abi::process::OPEN`] asks for.
#[derive(Clone, Debug)]
pub struct OpenPipe {
    /// If it is empty, the pipe is a new one.
    pub name: Vec<u8>,
    /// One that goes one way.
    pub style: Style,
    /// The end that is wanted.
    pub side: PipeEnd,
    /// That of a new pipe.
    pub record: Vec<u8>,
    /// Whether to make the pipe if there is none.
    pub creates: bool,
    /// Whether it must be a new one.
    pub is_exclusive: bool,
    /// Whether one that nobody can read counts as none.
    pub needs_reader: bool,
}

impl Monitor {
    /// A handle on a pipe of the task's name space, and the pid of the pipe's maker.
    pub fn open_pipe(&mut self, task: TaskId, wanted: &OpenPipe) -> Result<(u64, Pid)> {
        let (own, now) = (self.own(task)?, self.now(task)?);
        let name = (self.task(task)?.pipes.home.names, wanted.name.clone());
        let found = self.pipe_names.read(&own).and_then(|names| names.get(&name)).copied();
        let found = found.filter(|pipe| {
            let is_read = !self.pipes[pipe].state.read(&own).is_deserted(PipeEnd::Write, now);
            is_read || !(wanted.needs_reader || wanted.is_exclusive)
        });
        let pipe = match found {
            _ if !wanted.style.is_one_way() => return Err(Errno::Invalid.into()),
            Some(_) if wanted.is_exclusive => return Err(Errno::NameTaken.into()),
            Some(pipe) if self.pipes[&pipe].style == wanted.style => pipe,
            None if wanted.creates || wanted.is_exclusive => self.make_named(task, name, wanted)?,
            _ => return Err(Errno::Refused.into()),
        };
        let state = self.pipes[&pipe].state.read(&own);
        let (side, maker) = (wanted.side, state.maker);
        let mark = Some(state.side(side.other()).closes);
        let end = End { pipe, side, label: own.label().clone(), mark, carrier: None };
        let handle = self.add_handle(task, Some(end))?;
        let at = self.stamp(Some(task));
        self.notify_side(&own, (pipe, side.other()), at);
        Ok((handle, maker))
    }

    /// Succeeds once the pipe's other end is open, or has been since this one.
    pub fn meet_pipe(&mut self, task: TaskId, handle: u64) -> Result<()> {
        let end = self.end_for(task, handle, None)?;
        let Some(reader) = self.try_read(task, &end.label) else { return Ok(()) };
        let now = self.now(task)?;
        match self.pipe(&end)?.state.read(&reader).has_met(&end, now) {
            true => Ok(()),
            false => Err(self.await_pipe(&reader, &end, now)),
        }
    }

    /// Makes the pipe, and room for the handle that it is about to get.
    fn make_named(&mut self, id: TaskId, name: Name, wanted: &OpenPipe) -> Result<PipeId> {
        let ([inode, _], own) = (self.fresh(Some(id))?, self.own(id)?);
        let task = self.task_mut(id)?;
        let mut state = State::new(wanted.style, task.process.pid);
        (state.record.0, state.paid_record) = (wanted.record.clone(), wanted.record.len());
        let price = (state.paid + state.paid_record) as u64;
        state.charges.push(task.account.pay_at(&task.label, Resource::Queued, price)?);
        task.pipes.afford(1)?;
        let pipe = self.insert_pipe(own.label().clone(), state, inode);
        if !name.1.is_empty() {
            self.give_name(&own, pipe, name);
        }
        Ok(pipe)
    }

    /// Another pipe that had the name is no longer found by it.
    pub(super) fn give_name(&mut self, at: &Permit<impl Writes>, pipe: PipeId, name: Name) {
        self.pipes.entry(pipe).and_modify(|pipe| pipe.name = Some(name.clone()));
        self.pipe_names.write(at, |names| _ = names.get_or_insert_default().insert(name, pipe));
    }

    /// Says whether the name was still that pipe's.
    pub(super) fn drop_name(
        &mut self,
        at: &Permit<impl Writes>,
        pipe: PipeId,
        name: &Name,
    ) -> bool {
        let mut was_own = false;
        self.pipe_names.write(at, |slot| {
            let names = slot.as_mut().filter(|names| names.get(name) == Some(&pipe));
            was_own = names.and_then(|names| names.remove(name)).is_some();
            slot.take_if(|names| names.is_empty());
        });
        was_own
    }
}
