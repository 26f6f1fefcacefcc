//! Who may go on, and when.

mod lockstep;
mod order;
mod seq;
mod wake;

use std::collections::BTreeSet;

use seif_abi::NEVER;
use seif_label::Privilege;

pub(crate) use wake::Stamp;
pub use wake::{Sleeper, Waiters};

use self::order::Reach;
use crate::task::Task;
use crate::{Effect, Monitor, Origin, Outcome, Refusal, Result, TaskId};

/// The policy that orders tasks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scheduler {
    /// All tasks run at once, and calls take effect as they come.
    #[default]
    RoundRobin,
    /// One task at a time, and a new one before its parent.
    Sequential,
    /// All tasks run at once, and calls take effect in the order of logical time.
    Lockstep,
}

/// What a call touches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only the task's own state, or what no task can change, such as a read-only mount. If it
    /// turns out to raise the task, the monitor has it made again as a shared call.
    Private,
    /// It observes or changes what other tasks can, or it may block.
    Shared,
}

/// Whether a task may go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Turn {
    /// It may.
    Go,
    /// Not yet. Ask again after [`Effect::Resume`].
    Wait,
    /// Never: it has ended.
    Ended,
}

/// What to do when a handler has returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Finish {
    /// Give the guest its reply.
    Return,
    /// Drop the reply and make the call again. Never under `rr`.
    Again,
}

/// What may end a blocked task's sleep, beside another task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sleep {
    /// A time on the task's monotonic clock, or [`seif_abi::NEVER`].
    pub deadline: u64,
    /// Whether it also waits for something outside the run, such as stdin.
    pub outside: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// Made, and not yet launched.
    Unborn,
    Running,
    Blocked(Sleep),
    /// A frozen template.
    Shelved,
}

/// A task, as the schedulers see it.
pub(crate) struct Thread {
    phase: Phase,
    /// Whether it can still do something without being woken by another task.
    active: bool,
    /// It has had an event since it last blocked.
    woken: bool,
    /// How many times it has been told to try again, and whether it has blocked on anything since.
    round: u64,
    waiting: bool,
    /// Its call must be made again, with a new turn.
    again: bool,
    seq: seq::Place,
    step: lockstep::Place,
}

#[derive(Default)]
pub(crate) struct State {
    active: usize,
    stalled: bool,
    pub has_launched: bool,
    seq: seq::Queue,
    step: order::Order,
}

impl Thread {
    pub fn is_blocked(&self) -> bool {
        matches!(self.phase, Phase::Blocked(_))
    }

    pub fn new(power: Privilege) -> Self {
        Self {
            phase: Phase::Unborn,
            active: false,
            woken: false,
            round: 0,
            waiting: false,
            again: false,
            seq: seq::Place::default(),
            step: lockstep::Place::new(power),
        }
    }
}

impl State {
    pub fn records(&self) -> usize {
        self.seq.records() + self.step.records()
    }
}

impl Monitor {
    /// Lets a new task run. Under `seq` it goes before the task that made it.
    pub fn launch(&mut self, id: TaskId) {
        let Ok(task) = self.task_mut(id) else { return };
        if task.thread.phase != Phase::Unborn || task.is_host() {
            return;
        }
        task.thread.phase = Phase::Running;
        let maker = task.maker;
        self.sched.has_launched = true;
        let maker = maker.filter(|&it| self.task(it).is_ok_and(|maker| !maker.is_host()));
        maker.into_iter().for_each(|maker| self.end_reservation(maker, id));
        match self.config.scheduler {
            Scheduler::RoundRobin => {}
            Scheduler::Sequential => self.seq_launch(id, maker),
            Scheduler::Lockstep => self.step_launch(id, maker),
        }
        self.effects.push(Effect::Resume(id));
        self.reschedule(id);
    }

    /// Whether the task's guest may run: at its start, and after each call.
    pub fn may_run(&mut self, id: TaskId) -> Turn {
        self.schedule();
        let Ok(task) = self.task(id) else { return Turn::Ended };
        let go = match self.config.scheduler {
            Scheduler::RoundRobin => true,
            Scheduler::Sequential => self.sched.seq.is_current(id) && self.ended.is_empty(),
            Scheduler::Lockstep => !task.thread.is_due(),
        };
        if go && task.thread.phase == Phase::Running { Turn::Go } else { Turn::Wait }
    }

    /// Whether the task's call may take effect now.
    pub fn begin(&mut self, id: TaskId, access: Access) -> Turn {
        if self.config.scheduler != Scheduler::Lockstep {
            return self.may_run(id);
        }
        self.step_ask(id, access);
        match self.may_run(id) {
            Turn::Go if self.task(id).is_ok_and(|task| task.thread.step.is_asking()) => Turn::Wait,
            turn => turn,
        }
    }

    /// The task's call has taken effect, or has failed.
    pub fn finish(&mut self, id: TaskId) -> Finish {
        match self.config.scheduler {
            Scheduler::RoundRobin => Finish::Return,
            Scheduler::Sequential => self.seq_finish(id),
            Scheduler::Lockstep => self.step_finish(id),
        }
    }

    /// The task's call would block. Its next [`Self::begin`] waits for an event or an
    /// [`Self::expire`], unless one has come since it last blocked.
    pub fn block(&mut self, id: TaskId, sleep: Sleep) {
        let lockstep = self.config.scheduler == Scheduler::Lockstep;
        let Ok(task) = self.task_mut(id) else { return };
        let thread = &mut task.thread;
        let again = std::mem::take(&mut thread.again) | (lockstep && thread.step.give_up_turn());
        if !std::mem::take(&mut thread.woken) && !again && thread.phase == Phase::Running {
            thread.phase = Phase::Blocked(sleep);
            self.seq_suspend(id);
        }
        self.reschedule(id);
    }

    /// The real time that the task was to sleep has passed.
    pub fn expire(&mut self, id: TaskId) {
        match self.config.scheduler {
            Scheduler::Lockstep => self.step_expire(id),
            _ => self.unblock(id),
        }
    }

    /// Ends a task at the logical time of `by`, or from outside.
    pub(crate) fn doom(&mut self, id: TaskId, outcome: Outcome, by: Option<TaskId>) {
        let at = self.stamp(by);
        match self.config.scheduler {
            Scheduler::Lockstep => self.step_doom(id, outcome, at),
            _ => self.stop(id, outcome, at),
        }
    }

    /// Refuses with [`Refusal::Again`] unless the task's call may go on. A call that has changed
    /// the task's label or killed a task asks this before it does anything more.
    pub fn need_turn(&mut self, id: TaskId) -> Result<()> {
        let is_held_up = self.config.scheduler == Scheduler::Sequential && !self.ended.is_empty();
        let keeps_time = self.keeps_time(id);
        let task = self.task_mut(id)?;
        if task.rising.pending.is_some() {
            return Err(Refusal::Again);
        }
        if is_held_up && !task.is_host() || keeps_time && !task.thread.step.has_turn() {
            task.thread.again = true;
            return Err(Refusal::Again);
        }
        Ok(())
    }

    pub(crate) fn shelve(&mut self, id: TaskId) {
        if let Ok(task) = self.task_mut(id) {
            task.thread.phase = Phase::Shelved;
            self.seq_leave(id);
            self.reschedule(id);
        }
    }

    /// Whether all tasks that remain are blocked, and only the host can wake them.
    pub fn is_stalled(&self) -> bool {
        self.sched.active == 0 && !self.tasks.is_empty() && self.ended.is_empty()
    }

    /// A task is about to end. Under `lockstep`, if this is its turn, it keeps that until it is
    /// reaped.
    pub(crate) fn unschedule(&mut self, id: TaskId, keeps_turn: bool) {
        self.seq_leave(id);
        let Some(task) = self.tasks.get_mut(&id) else { return };
        self.sched.active -= usize::from(task.thread.active);
        if !keeps_turn {
            self.sched.step.remove(id, &mut task.thread.step);
        }
    }

    /// A task that had ended has been reaped.
    pub(crate) fn note_reaped(&mut self, id: TaskId, thread: &mut Thread) {
        self.sched.step.remove(id, &mut thread.step);
        self.effects.extend(self.sched.seq.current().map(Effect::Resume));
    }

    /// Of these tasks, the blocked ones that no task whom they may hear from can wake. Only they
    /// count as passing on what they hear by their privileges, which keeps the work in proportion
    /// to their number.
    pub(crate) fn stuck(&self, among: &[TaskId]) -> BTreeSet<TaskId> {
        let reach = |task: &Task| Reach::new(task.label.clone(), task.own.clone());
        let active = self.tasks.values().filter(|task| task.thread.active);
        let mut wakers: Vec<_> = active.map(|task| reach(task)).collect();
        let tasks = among.iter().filter_map(|&id| Some((id, self.task(id).ok()?)));
        let blocked = tasks.filter(|(_, task)| !task.thread.active);
        let mut stuck: Vec<_> = blocked.map(|(id, task)| (id, reach(task))).collect();
        while let Some(waker) = wakers.pop().filter(|_| !stuck.is_empty()) {
            let reached = stuck.extract_if(.., |(_, reach)| waker.influences(reach));
            wakers.extend(reached.map(|(_, reach)| reach).filter(|reach| !reach.power.is_none()));
        }
        stuck.into_iter().map(|(id, _)| id).collect()
    }

    /// Brings the scheduler up to date with a task.
    pub(crate) fn reschedule(&mut self, id: TaskId) {
        let placed = self.config.scheduler == Scheduler::Lockstep && self.step_place(id);
        let Ok(task) = self.task_mut(id) else { return };
        let active = placed
            || match task.thread.phase {
                Phase::Unborn => task.origin != Origin::Spawn,
                Phase::Running => true,
                Phase::Blocked(sleep) => sleep.outside || sleep.deadline != NEVER,
                Phase::Shelved => false,
            };
        let was = std::mem::replace(&mut task.thread.active, active);
        self.sched.active = self.sched.active + usize::from(active) - usize::from(was);
    }

    /// Gives out the turns that are due.
    pub(crate) fn schedule(&mut self) {
        match self.config.scheduler {
            Scheduler::RoundRobin => {}
            Scheduler::Sequential => self.seq_schedule(),
            Scheduler::Lockstep => self.step_schedule(),
        }
        let stalled = self.is_stalled();
        if !std::mem::replace(&mut self.sched.stalled, stalled) && stalled {
            self.effects.push(Effect::Stalled);
        }
    }

    /// The task's label has changed, so it asks again for all that it waits for.
    pub(crate) fn note_relabel(&mut self, id: TaskId) {
        let Ok(task) = self.task_mut(id) else { return };
        task.thread.step.outgrow_turn();
        if task.thread.waiting {
            self.raise(id, seif_abi::page::event::READY);
        }
    }
    fn unblock(&mut self, id: TaskId) {
        let Ok(task) = self.task_mut(id) else { return };
        if !matches!(task.thread.phase, Phase::Blocked(_)) {
            task.thread.woken = true;
            return;
        }
        task.thread.phase = Phase::Running;
        match self.config.scheduler {
            Scheduler::Sequential => self.seq_ready(id),
            _ => self.effects.push(Effect::Resume(id)),
        }
        self.reschedule(id);
    }
}
