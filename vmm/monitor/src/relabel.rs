//! Changing the label of a task, or of a tree that has one.
//!
//! A rise is the last thing that tasks at the old label learn of the task. So all that they could
//! notice later, such as its pipes closing, happens at that moment.

use std::collections::BTreeSet;

use seif_label::{Label, Privilege};

use crate::guard::Cause;
use crate::pipe::End;
use crate::steps::{Comparisons, Fuel};
use crate::task::Task;
use crate::{Cut, Effect, Handle, Monitor, Outcome, Pid, PipeId, Refusal, Result, TaskId};

/// What a task, with the rest of its tree, may not keep at a new label.
#[derive(Default)]
pub(crate) struct Losses {
    /// The pipe handles of each that it may no longer write to. Closing one later would be a write.
    pipes: Vec<(TaskId, Vec<u64>)>,
    /// The pipes that are not lost, because they lie within the tree.
    inner: BTreeSet<PipeId>,
    /// The children that it may no longer hear of, after a privilege has lowered it.
    children: Vec<Pid>,
}

impl Monitor {
    /// The paper's I-setLabel, with clearance and privileges.
    pub fn set_label(&mut self, task: TaskId, to: &Label, using: Option<Handle>) -> Result<()> {
        if self.has_set(task, to) {
            return Ok(());
        }
        let cause = || "setting its label".to_owned();
        let privilege = self.privilege(task, using)?;
        let losses = self.losses(task, to)?;
        self.may_allocate(task, to, &privilege, &cause)?;
        self.await_barrier(task, to, true, &cause)?;
        self.relabel(task, to, losses, &cause)
    }

    /// Records that the task's last change of label has closed something that was in use.
    pub fn note_cut(&mut self, task: TaskId, what: Cut) {
        self.effects.push(Effect::Cut { task, what });
    }

    /// Works out, in steps, what the task would lose at `to`.
    pub(crate) fn losses(&mut self, id: TaskId, to: &Label) -> Result<Losses> {
        self.compare(id, |monitor, known, fuel| {
            let (task, members) = (monitor.task(id)?, monitor.members(id));
            let inner = monitor.inner_pipes(&members, &monitor.own(id)?);
            let mut losses = Losses { inner, ..Losses::default() };
            if task.rising.tree.is_none() && !task.label.flows_to(to) {
                for (&pid, child) in &task.process.children {
                    let is_seen = known.flows([&child.label, to], &task.own, fuel)?;
                    losses.children.extend((!is_seen).then_some(pid));
                }
            }
            for (id, member) in members.iter().filter_map(|&id| Some((id, monitor.record(id)?))) {
                let mut handles = forbidden_pipes((monitor, member), to, &task.own, known, fuel)?;
                let is_inner = |end: &End| losses.inner.contains(&end.pipe());
                handles.retain(|handle| !member.pipes.ends[handle].as_ref().is_some_and(is_inner));
                losses.pipes.push((id, handles));
            }
            Ok(losses)
        })
    }

    /// Changes the label of a task and the rest of its tree. The caller has checked the change.
    pub(crate) fn relabel(
        &mut self,
        id: TaskId,
        to: &Label,
        losses: Losses,
        cause: Cause,
    ) -> Result<()> {
        let (own, members) = (self.own(id)?, self.members(id));
        let from = own.label();
        if from == to {
            return Ok(());
        }
        let has_cut = self.cut_all(id, from, &losses.pipes);
        if self.tree(id).is_none() {
            self.signal_orphans(id, Some(to));
        }
        self.raise_pipes((&members, &losses.inner), &own, to);
        losses.children.into_iter().for_each(|pid| self.forget_pid(id, pid));
        let stays_visible = to.flows_to_with(&self.config.stdio, &self.task(id)?.own);
        let (hid, is_rise) = (self.is_visible(id) && !stays_visible, from.flows_to(to));
        let (at, cause) = (self.stamp(Some(id)), cause());
        for member in members {
            let Some(task) = self.record_mut(member) else { continue };
            (task.label, task.rises, task.since) = (to.clone(), task.rises + 1, at);
            task.mailbox.relabel(is_rise);
            if task.rising.tree.is_some() {
                task.process.children.values_mut().for_each(|child| child.label = to.clone());
            }
            if self.task(member).is_ok() {
                let (from, to, cause) = (from.clone(), to.clone(), cause.clone());
                self.effects.push(Effect::Rose { task: member, from, to, by: id, cause, hid });
            }
            if member == id { self.note_relabel(id) } else { self.follow_tree(member, at) }
        }
        if has_cut {
            self.note_cut(id, Cut::Streams);
        }
        self.move_account(id)
    }

    /// Takes a task or a tree to the pools of its new label, and ends it if they have no room.
    pub(crate) fn move_account(&mut self, id: TaskId) -> Result<()> {
        let (task, members) = (self.task(id)?, self.members(id));
        let fits = task.account.relocate(&task.label);
        let pays =
            |&member: &_| self.record_mut(member).is_none_or(|it| it.pay_for_labels().is_ok());
        if fits && members.iter().all(pays) {
            return Ok(());
        }
        members.into_iter().for_each(|member| self.doom(member, Outcome::OutOfMemory, Some(id)));
        Err(Refusal::Ended)
    }

    /// Closes the ends that are lost, and says whether, for all that is known at `from`, another
    /// task holds one of their pipes.
    fn cut_all(&mut self, by: TaskId, from: &Label, lost: &[(TaskId, Vec<u64>)]) -> bool {
        let cut = lost.iter().flat_map(|(member, handles)| self.cut_pipes(*member, handles, by));
        let cut: Vec<_> = cut.collect();
        let is_held = |end: &End| self.pipes.get(&end.pipe()).is_some_and(|it| !it.is_private());
        cut.iter().any(|end| end.label() != from || is_held(end))
    }
}

/// Those of the task's pipe handles that a task at `label` with `privilege` may not write to, and
/// those that no other family may have.
pub(crate) fn forbidden_pipes(
    (monitor, task): (&Monitor, &Task),
    label: &Label,
    privilege: &Privilege,
    known: &mut Comparisons,
    fuel: &mut Fuel,
) -> Result<Vec<u64>> {
    let mut forbidden = Vec::new();
    for (&handle, end) in &task.pipes.ends {
        if let Some(end) = end
            && (monitor.pipes[&end.pipe()].is_private()
                || !known.flows([label, end.label()], privilege, fuel)?)
        {
            forbidden.push(handle);
        }
    }
    Ok(forbidden)
}
