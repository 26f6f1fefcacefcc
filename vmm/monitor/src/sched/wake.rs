//! Waiting for a change, and the stamps that say when one happened.

use std::collections::BTreeMap;

use seif_abi::page::event;

use crate::{Effect, Monitor, Result, Scheduler, TaskId};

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

/// The tasks that wait for one thing to change, each with the round in which it asked. The ready
/// event starts a new round, in which a task asks again for all that it still wants.
#[derive(Default)]
pub(crate) struct Waiters(BTreeMap<TaskId, u64>);

impl Waiters {
    pub fn add(&mut self, task: TaskId, round: u64) {
        self.0.insert(task, round);
    }

    pub fn remove(&mut self, task: TaskId) -> Option<u64> {
        self.0.remove(&task)
    }
}

impl Monitor {
    /// Something that the task waits for has changed, by the act of another task or, with `None`,
    /// outside the run. It gets the ready event, and must then try again all that it waits for.
    pub fn wake(&mut self, task: TaskId, by: Option<TaskId>) {
        let at = self.stamp(by);
        self.wake_at(task, at);
    }

    /// The stamp of what a task does now; with `None`, of what the host does.
    pub(crate) fn stamp(&mut self, by: Option<TaskId>) -> Stamp {
        let serial = self.next_serial();
        match by.filter(|&by| self.keeps_time(by)) {
            Some(by) => Stamp { time: self.clock(by), by, serial },
            None => Stamp { serial, ..Stamp::FIRST },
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

    /// The task has found that it must wait, maybe for something already done at a later logical
    /// time. Gives the round to enter it in [`Waiters`] with.
    pub(crate) fn await_change(&mut self, id: TaskId, coming: Option<Stamp>) -> u64 {
        let Ok(task) = self.task_mut(id) else { return 0 };
        task.thread.waiting = true;
        let round = task.thread.round;
        coming.into_iter().for_each(|at| self.wake_at(id, at));
        round
    }

    /// Waiters stay until their round is over: a change that comes later may be stamped earlier.
    pub(crate) fn notify(&mut self, waiters: &mut Waiters, at: Stamp) {
        waiters.0.retain(|&id, &mut round| self.wake_in_round(id, round, at));
    }

    /// The task has let go of something that it asked for in `round`, if it did. That round ends
    /// now: whether a wake-up for the thing is already on its way is a matter of real time.
    pub(crate) fn stop_waiting(&mut self, id: TaskId, round: Option<u64>) {
        if self.task(id).is_ok_and(|task| Some(task.thread.round) == round) {
            self.raise(id, event::READY);
        }
    }

    /// Wakes a task if it is still in the round in which it asked, and says whether it is.
    pub(crate) fn wake_in_round(&mut self, id: TaskId, round: u64, at: Stamp) -> bool {
        let current = self.task(id).is_ok_and(|task| task.thread.round == round);
        if current {
            self.wake_at(id, at);
        }
        current
    }

    pub(crate) fn wake_at(&mut self, id: TaskId, at: Stamp) {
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
        }
        self.effects.push(Effect::Event { task: id, bits });
        self.unblock(id);
    }

    pub(crate) fn keeps_time(&self, task: TaskId) -> bool {
        self.config.scheduler == Scheduler::Lockstep && self.task(task).is_ok_and(|t| !t.is_host())
    }
}
