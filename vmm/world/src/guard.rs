//! The calling task, as the monitor and the engine know it.

use std::fmt::Arguments;
use std::os::fd::BorrowedFd;
use std::sync::Mutex;
use std::time::Duration;

use rustix::event::PollFlags;
use seif_abi::Error;
use seif_label::Label;
use seif_monitor::{
    Charges, Credentials, Modify, Monitor, Outcome, Permit, Read, Reads, Refusal, Resource, TaskId,
    Waiters, Write, Writes, in_steps,
};

use crate::failure::{Result, WOULD_BLOCK, locked};

/// What a call of one task needs of the engine. No method may call back into the world.
pub trait Engine {
    /// The task.
    fn task(&self) -> TaskId;

    /// Runs one step with the monitor locked, then carries out its effects.
    fn monitor(&mut self, step: &mut dyn FnMut(&mut Monitor));

    /// Comes between the steps of a long call. It charges the task for the host's time, and fails
    /// once the task has ended.
    fn checkpoint(&mut self) -> std::result::Result<(), Refusal>;

    /// Wakes the task, once, when `fd` shows one of the `POLL*` bits in `events`, an error or a
    /// hang-up. Several tasks may wait on one descriptor, it may be ready already, and it may be
    /// closed at any time afterwards. Without a permit to read its state, the task must not be told.
    fn watch(&mut self, fd: BorrowedFd<'_>, events: u16, reader: Option<Permit<Read>>);

    /// Wakes all who watch `fd` for input. Some had arrived, and has been taken before they saw it.
    fn note_arrival(&mut self, fd: BorrowedFd<'_>);

    /// The task's clock, from the Unix epoch.
    fn now(&mut self) -> Duration;
}

/// Gives a call its permits. A `cause` reads like "opening /data/a.csv" and costs nothing unless
/// it is formatted.
pub(crate) struct Guard<'a> {
    pub engine: &'a mut dyn Engine,
    /// Who the task's files think it is. Only [`crate::calls::Caller::relabel`] changes that.
    pub who: &'a mut Credentials,
}

impl Guard<'_> {
    /// Raises the task until it may read at `label`, or refuses.
    pub fn may_read(&mut self, label: &Label, cause: Arguments<'_>) -> Result<Permit<Read>> {
        let plain =
            self.who.read(label).filter(|_| self.needs_no_privilege(label, self.who.label()));
        plain
            .map_or_else(|| self.ask(|it, task| it.may_read(task, label, || cause.to_string())), Ok)
    }

    /// Refuses unless the task may write at `label`.
    pub fn may_write(&mut self, label: &Label, cause: Arguments<'_>) -> Result<Permit<Write>> {
        let plain =
            self.who.write(label).filter(|_| self.needs_no_privilege(self.who.label(), label));
        plain.map_or_else(
            || self.ask(|it, task| it.may_write(task, label, || cause.to_string())),
            Ok,
        )
    }

    pub fn can_read(&self, label: &Label) -> bool {
        self.who.read(label).is_some()
    }

    pub fn can_write(&self, label: &Label) -> bool {
        self.who.write(label).is_some()
    }

    /// A permit for what the task shares with others at its own label.
    pub fn own(&self) -> Permit<Modify> {
        self.who.own()
    }

    /// Brings what has been paid for some state at the permit's label to `amount`.
    pub fn pay(
        &self,
        at: &Permit<impl Writes>,
        charges: &mut Charges,
        what: Resource,
        amount: u64,
    ) -> bool {
        charges.resize(self.who.account(), at.label(), what, amount).is_ok()
    }

    /// Who the monitor thinks the task is now.
    pub fn credentials(&mut self) -> Result<Credentials> {
        self.ask(|monitor, task| monitor.credentials(task))
    }

    /// The same for another member of its tree.
    pub fn credentials_of(&mut self, member: TaskId) -> Result<Credentials> {
        self.ask(|monitor, _| monitor.credentials(member))
    }

    /// Ends the task as out of memory: it has inherited more than its budget can pay for.
    pub fn evict(&mut self) {
        let task = self.who.task();
        self.engine.monitor(&mut |monitor| monitor.end(task, Outcome::OutOfMemory));
    }

    pub fn checkpoint(&mut self) -> Result<()> {
        Ok(self.engine.checkpoint().map_err(Error::from)?)
    }

    /// Has the task wait for a descriptor of the host whose state is at `label`.
    pub fn watch(&mut self, fd: BorrowedFd<'_>, events: PollFlags, label: &Label) {
        self.engine.watch(fd, events.bits(), self.who.read(label));
    }

    /// For a flow that is allowed. A use of a privilege is for the monitor to record.
    fn needs_no_privilege(&self, from: &Label, to: &Label) -> bool {
        self.who.privilege().is_none() || from.flows_to(to)
    }

    fn ask<R>(
        &mut self,
        mut rule: impl FnMut(&mut Monitor, TaskId) -> seif_monitor::Result<R>,
    ) -> Result<R> {
        let task = self.engine.task();
        let lock = |is_later: bool, step: &mut dyn FnMut(&mut Monitor)| {
            // If that ends the task, the rule refuses.
            let _ = is_later.then(|| self.engine.checkpoint());
            self.engine.monitor(step);
        };
        Ok(in_steps(task, lock, |monitor| rule(monitor, task)).map_err(Error::from)?)
    }
}

/// The tasks that wait for something in the world to change. Any reader may join them, since
/// nobody is told who waits.
#[derive(Debug, Default)]
pub(crate) struct WaitQueue(Mutex<Option<Waiters>>);

impl WaitQueue {
    pub fn add(&self, reader: &Permit<impl Reads>, guard: &mut Guard<'_>) {
        let mut waiters = locked(&self.0);
        guard.engine.monitor(&mut |it| it.wait_on(waiters.get_or_insert_default(), reader));
    }

    /// Adds the caller, and fails its call for now.
    pub fn block<T>(&self, reader: &Permit<impl Reads>, guard: &mut Guard<'_>) -> Result<T> {
        self.add(reader, guard);
        Err(WOULD_BLOCK)
    }

    pub fn wake(&self, writer: &Permit<impl Writes>, guard: &mut Guard<'_>) {
        if let Some(waiters) = &mut *locked(&self.0) {
            guard.engine.monitor(&mut |monitor| monitor.notify(waiters, writer));
        }
    }
}
