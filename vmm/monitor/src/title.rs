//! What the processes of a tree can learn of each other, for `/proc`.
//!
//! A title is its task's own state, so it is at that task's label.

use std::sync::Arc;

use crate::task::Task;
use crate::{Errno, Monitor, Pid, Result, TaskId};

impl Monitor {
    /// Sets the title of the task, or of a child that it has reserved. The price of a task covers it.
    pub fn set_title(&mut self, task: TaskId, pid: Pid, title: Arc<[u8]>) -> Result<()> {
        let id = if pid == 0 || pid == self.pid(task)? { task } else { self.reserved(task, pid)? };
        self.task_mut(id).or(Err(Errno::NoProcess))?.process.title = title;
        Ok(())
    }

    /// The title of one of the task's [relatives](Self::relatives), and whether that is blocked.
    pub fn title(&self, task: TaskId, pid: Pid) -> Result<(Arc<[u8]>, bool)> {
        let (caller, other) = (self.task(task)?, self.task(self.find(task, pid)?)?);
        match caller.is_related_to(other) {
            true => Ok((other.process.title.clone(), other.thread.is_blocked())),
            false => Err(Errno::NoProcess.into()),
        }
    }

    /// The pids of the tasks that it sees in its process tree. It works in steps.
    pub fn relatives(&mut self, task: TaskId) -> Result<Vec<Pid>> {
        self.compare(task, |monitor, known, fuel| {
            let (caller, mut pids) = (monitor.task(task)?, Vec::new());
            for other in monitor.tasks.values().filter(|other| caller.is_related_to(other)) {
                let is_seen = known.flows([&other.label, &caller.label], &caller.own, fuel)?;
                pids.extend(is_seen.then_some(other.process.pid));
            }
            pids.sort_unstable();
            pids.dedup();
            Ok(pids)
        })
    }
}

impl Task {
    fn is_related_to(&self, other: &Self) -> bool {
        self.process.ancestor == other.process.ancestor
    }
}
