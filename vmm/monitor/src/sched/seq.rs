//! The paper's `Seq`: one task at a time, and a new one before its parent.
//!
//! When the running task blocks or ends, the most recently suspended one that can run takes over.
//! Hidden tasks never change the order among the others, though they can keep them waiting.

use std::collections::BTreeMap;

use crate::{Effect, Finish, Monitor, Scheduler, TaskId};

#[derive(Default)]
pub(super) struct Queue {
    current: Option<TaskId>,
    /// The tasks that can run, by rank; the highest is next.
    ready: BTreeMap<i64, TaskId>,
    ranks: i64,
}

#[derive(Default)]
pub(super) struct Place {
    rank: i64,
    /// It has launched a child, which takes over when the call is finished.
    yields: bool,
}

impl Queue {
    pub fn records(&self) -> usize {
        self.ready.len() + usize::from(self.current.is_some())
    }

    pub fn current(&self) -> Option<TaskId> {
        self.current
    }

    pub fn is_current(&self, task: TaskId) -> bool {
        self.current == Some(task)
    }
}

impl Monitor {
    /// A child goes on top of its maker. Tasks that the host starts go under all others.
    pub(super) fn seq_launch(&mut self, id: TaskId, maker: Option<TaskId>) {
        if let Some(maker) = maker {
            self.rank(maker, 1);
            self.tasks.entry(maker).and_modify(|maker| maker.thread.seq.yields = true);
        }
        self.rank(id, if maker.is_some() { 1 } else { -1 });
        self.seq_ready(id);
    }

    pub(super) fn seq_finish(&mut self, id: TaskId) -> Finish {
        if self.task_mut(id).is_ok_and(|task| std::mem::take(&mut task.thread.seq.yields)) {
            self.seq_leave(id);
            self.seq_ready(id);
        }
        let again = self.task_mut(id).is_ok_and(|task| std::mem::take(&mut task.thread.again));
        if again { Finish::Again } else { Finish::Return }
    }

    pub(super) fn seq_suspend(&mut self, id: TaskId) {
        self.seq_leave(id);
        self.rank(id, 1);
    }

    pub(super) fn seq_ready(&mut self, id: TaskId) {
        if let Ok(task) = self.task(id) {
            self.sched.seq.ready.insert(task.thread.seq.rank, id);
        }
    }

    pub(super) fn seq_leave(&mut self, id: TaskId) {
        if self.config.scheduler == Scheduler::Sequential
            && let Some(task) = self.tasks.get(&id)
        {
            self.sched.seq.ready.remove(&task.thread.seq.rank);
            self.sched.seq.current.take_if(|current| *current == id);
        }
    }

    pub(super) fn seq_schedule(&mut self) {
        let queue = &mut self.sched.seq;
        // What an ending task closes may wake a task that ranks higher.
        if queue.current.is_none() && self.ended.is_empty() {
            queue.current = queue.ready.pop_last().map(|(_, id)| id);
            self.effects.extend(queue.current.map(Effect::Resume));
        }
    }

    /// Puts a task above all others, or with a sign of -1 below them.
    fn rank(&mut self, id: TaskId, sign: i64) {
        self.sched.seq.ranks += 1;
        let rank = sign * self.sched.seq.ranks;
        self.tasks.entry(id).and_modify(|task| task.thread.seq.rank = rank);
    }
}
