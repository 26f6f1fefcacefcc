//! Waiting for a change, and the stamps that say when one happened.
//!
//! A task can tell that it was woken, so a wake-up is a write to the sleeper. [`Monitor::wake`] is
//! the check for it.

use std::collections::BTreeMap;

use seif_abi::page::event;
use seif_label::Label;

use crate::{Effect, Monitor, Permit, Read, Reads, Result, Scheduler, TaskId, Writes};

/// When something was done. Under `lockstep` that is the doer's logical time, and a task whose
/// clock is behind does not see it yet. Otherwise only the order counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp {
    pub(super) time: u64,
    pub(super) by: TaskId,
    serial: u64,
}

impl Stamp {
    pub const FIRST: Self = Self { time: 0, by: TaskId(0), serial: 0 };

    /// The first time at which every task has seen it.
    pub fn after(self) -> u64 {
        self.time.saturating_add(1)
    }

    pub fn is_by(self, task: TaskId) -> bool {
        self.by == task
    }
}

/// A task that waits for a change at a label which it may read.
///
/// The ready event starts a new *round*, in which a task asks again for all that it still wants.
/// So does a change of its label. A sleeper from an earlier round wakes nobody.
#[derive(Clone, Debug)]
pub struct Sleeper {
    task: TaskId,
    round: u64,
    label: Label,
}

/// The tasks that wait for one thing to change. No task is told who they are.
#[derive(Debug, Default)]
pub struct Waiters {
    sleepers: BTreeMap<TaskId, Sleeper>,
    /// How many there may be before those from earlier rounds are cleared out.
    room: usize,
}

impl Sleeper {
    /// The task that waits.
    pub fn task(&self) -> TaskId {
        self.task
    }

    /// Whether the other is the same task in the same round.
    pub fn is_same(&self, other: &Self) -> bool {
        (self.task, self.round) == (other.task, other.round)
    }
}

impl Waiters {
    pub(crate) fn remove(&mut self, task: TaskId) -> Option<Sleeper> {
        self.sleepers.remove(&task)
    }
}

impl Monitor {
    /// The permit's task has found that it must wait for a change at the permit's label.
    pub fn sleeper(&mut self, permit: &Permit<impl Reads>) -> Sleeper {
        let task = permit.task();
        self.expect(task, None);
        let round = self.task(task).map_or(0, |task| task.thread.round);
        Sleeper { task, round, label: permit.label().clone() }
    }

    /// The same, for a change that another task will make.
    pub fn wait_on(&mut self, waiters: &mut Waiters, permit: &Permit<impl Reads>) {
        if waiters.sleepers.len() > waiters.room {
            waiters.sleepers.retain(|_, sleeper| self.is_waiting(sleeper));
            waiters.room = 2 * waiters.sleepers.len() + 8;
        }
        waiters.sleepers.insert(permit.task(), self.sleeper(permit));
    }

    /// The permit's task has changed what `waiters` wait for. Each gets the ready event.
    pub fn notify(&mut self, waiters: &mut Waiters, permit: &Permit<impl Writes>) {
        let at = self.stamp(Some(permit.task()));
        self.notify_at(waiters, permit, at);
    }

    /// Something outside the run has changed what the sleeper waits for, at the label that it reads.
    pub fn wake_from_outside(&mut self, sleeper: &Sleeper) {
        let at = self.stamp(None);
        self.wake(sleeper, &sleeper.label, at);
    }

    /// Has a task ask again for all that it waits for.
    pub fn end_round(&mut self, task: TaskId) {
        self.raise(task, event::READY);
    }

    /// Whether the sleeper's task is still in the round in which it asked.
    pub fn is_waiting(&self, sleeper: &Sleeper) -> bool {
        self.task(sleeper.task).is_ok_and(|task| task.thread.round == sleeper.round)
    }

    /// The stamp of what a task does now; with `None`, of what the host does.
    pub(crate) fn stamp(&mut self, by: Option<TaskId>) -> Stamp {
        let serial = self.next_serial();
        match (by.filter(|&by| self.keeps_time(by)), by.and_then(|by| self.ended.get(&by))) {
            (Some(by), _) => Stamp { time: self.clock(by), by, serial },
            (None, Some(ended)) => Stamp { serial, ..ended.at },
            (None, None) => Stamp { serial, ..Stamp::FIRST },
        }
    }

    pub(super) fn stamp_at(&mut self, time: u64, by: TaskId) -> Stamp {
        Stamp { time, by, serial: self.next_serial() }
    }

    /// The latest stamp that the task sees.
    pub(crate) fn now(&self, by: TaskId) -> Result<Stamp> {
        self.task(by)?;
        let time = if self.keeps_time(by) { self.clock(by) } else { u64::MAX };
        Ok(Stamp { time, by, serial: u64::MAX })
    }

    /// The task has found that it must wait, maybe for something that has been done already, at a
    /// later logical time, and that it may read.
    pub(crate) fn expect(&mut self, id: TaskId, coming: Option<Stamp>) {
        let Ok(task) = self.task_mut(id) else { return };
        task.thread.waiting = true;
        coming.into_iter().for_each(|at| self.wake_at(id, at));
    }

    /// Waiters stay until their round is over: a change that comes later may be stamped earlier.
    pub(crate) fn notify_at(&mut self, waiters: &mut Waiters, by: &Permit<impl Writes>, at: Stamp) {
        waiters.sleepers.retain(|_, sleeper| self.wake(sleeper, by.label(), at));
    }

    /// The task has let go of something that it was waiting for, if it was. That round ends now:
    /// whether a wake-up for the thing is already on its way is a matter of real time.
    pub(crate) fn stop_waiting(&mut self, sleeper: Option<Sleeper>, at: Stamp) {
        if let Some(sleeper) = sleeper.filter(|sleeper| self.is_waiting(sleeper)) {
            self.wake_at(sleeper.task, at);
        }
    }

    /// Wakes a task that waits for a message or a child, whose label it could not know beforehand.
    pub(crate) fn wake_reader(&mut self, reader: &Permit<Read>, at: Stamp) {
        let sleeper = self.sleeper(reader);
        self.wake(&sleeper, reader.label(), at);
    }

    /// The only way in which one task, or the outside, wakes another. The change is at `cause`,
    /// which must flow to the label that the sleeper may read. Says whether the sleeper was still
    /// waiting.
    fn wake(&mut self, sleeper: &Sleeper, cause: &Label, at: Stamp) -> bool {
        let is_waiting = self.is_waiting(sleeper);
        if is_waiting && cause.flows_to(&sleeper.label) {
            self.wake_at(sleeper.task, at);
        }
        is_waiting
    }

    fn wake_at(&mut self, id: TaskId, at: Stamp) {
        match self.keeps_time(id) && !at.is_by(id) {
            true => self.step_wake(id, at),
            false => self.raise(id, event::READY),
        }
    }

    /// Gives a task events, now.
    pub(crate) fn raise(&mut self, id: TaskId, bits: u32) {
        let Ok(task) = self.task_mut(id) else { return };
        if bits & event::READY != 0 {
            task.thread.round += 1;
            task.thread.waiting = false;
            task.thread.step.wake = None;
            task.mailbox.awaited = None;
            task.process.awaits_news = false;
        }
        self.effects.push(Effect::Event { task: id, bits });
        self.unblock(id);
    }

    pub(crate) fn keeps_time(&self, task: TaskId) -> bool {
        self.config.scheduler == Scheduler::Lockstep && self.task(task).is_ok_and(|t| !t.is_host())
    }
}
