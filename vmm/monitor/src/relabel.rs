//! Changing a task's label.
//!
//! A rise is the last thing that tasks at the old label learn of the task. So all that they could
//! notice later, such as its pipes closing, happens at that moment.

use seif_label::{Label, Privilege};

use crate::guard::Cause;
use crate::steps::{Comparisons, Fuel};
use crate::task::Task;
use crate::{Effect, Handle, Monitor, Outcome, Pid, Refusal, Result, TaskId};

/// What a task may not keep at a new label.
#[derive(Default)]
pub(crate) struct Losses {
    /// The pipe handles that it may no longer write to. Closing one later would be a write.
    pub pipes: Vec<u64>,
    /// The children that it may no longer hear of, after a privilege has lowered it.
    children: Vec<Pid>,
}

impl Monitor {
    /// The paper's I-setLabel, with clearance and privileges.
    pub fn set_label(&mut self, task: TaskId, to: &Label, using: Option<Handle>) -> Result<()> {
        let cause = || "setting its label".to_owned();
        let privilege = self.privilege(task, using)?;
        let losses = self.losses(task, to)?;
        self.may_allocate(task, to, &privilege, &cause)?;
        self.relabel(task, to, losses, &cause)
    }

    /// Works out, in steps, what the task would lose at `to`.
    pub(crate) fn losses(&mut self, id: TaskId, to: &Label) -> Result<Losses> {
        self.compare(id, |monitor, known, fuel| {
            let task = monitor.task(id)?;
            let pipes = forbidden_pipes(task, to, &task.own, known, fuel)?;
            let mut children = Vec::new();
            if !task.label.flows_to(to) {
                for (&pid, child) in &task.process.children {
                    let is_seen = known.flows([&child.label, to], &task.own, fuel)?;
                    children.extend((!is_seen).then_some(pid));
                }
            }
            Ok(Losses { pipes, children })
        })
    }

    /// Changes a label. The caller has checked the change.
    pub(crate) fn relabel(
        &mut self,
        id: TaskId,
        to: &Label,
        losses: Losses,
        cause: Cause,
    ) -> Result<()> {
        if self.label(id)? == to {
            return Ok(());
        }
        self.cut_pipes(id, &losses.pipes)?;
        losses.children.into_iter().for_each(|pid| self.forget_pid(id, pid));
        let (was_visible, at) = (self.is_visible(id), self.stamp(Some(id)));
        let task = self.task_mut(id)?;
        let from = std::mem::replace(&mut task.label, to.clone());
        (task.rises, task.since) = (task.rises + 1, at);
        task.mailbox.relabel(&from, to);
        let hid = was_visible && !self.is_visible(id);
        self.effects.push(Effect::Rose { task: id, from, to: to.clone(), cause: cause(), hid });
        self.note_relabel(id)?;
        self.move_account(id)
    }

    /// Takes a task to the pools of its new label, and ends it if they have no room for it.
    pub(crate) fn move_account(&mut self, id: TaskId) -> Result<()> {
        let task = self.task_mut(id)?;
        if task.account.relocate(&task.label) && task.pay_for_labels().is_ok() {
            return Ok(());
        }
        self.end(id, Outcome::OutOfMemory);
        Err(Refusal::Ended)
    }
}

/// Those of the task's pipe handles that a task at `label` with `privilege` may not write to.
pub(crate) fn forbidden_pipes(
    task: &Task,
    label: &Label,
    privilege: &Privilege,
    known: &mut Comparisons,
    fuel: &mut Fuel,
) -> Result<Vec<u64>> {
    let mut forbidden = Vec::new();
    for (&handle, end) in &task.pipes.ends {
        if let Some(end) = end
            && !known.flows([label, end.label()], privilege, fuel)?
        {
            forbidden.push(handle);
        }
    }
    Ok(forbidden)
}
