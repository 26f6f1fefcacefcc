//! A task, and the rules that concern it alone.

use std::collections::{BTreeMap, BTreeSet};

use seif_abi::ifc::MAX_REASON;
use seif_label::{Label, Privilege};

use crate::budget::Shares;
use crate::ledger::Receipt;
use crate::mailbox::Mailbox;
use crate::process::Process;
use crate::{Effect, Handle, Monitor, Origin, Refusal, Result, TaskId, pipe, sched, signal};

pub(crate) struct Task {
    pub origin: Origin,
    pub maker: Option<TaskId>,
    pub label: Label,
    pub clearance: Label,
    /// The privilege it was started with, which its ordinary I/O uses.
    pub own: Privilege,
    pub own_handle: Option<Handle>,
    pub rises: u64,
    /// When it came to its label.
    pub since: sched::Stamp,
    /// How many ids it has made.
    pub made: u64,
    pub template: Template,
    pub reason: String,
    pub shares: Shares,
    pub mailbox: Mailbox,
    pub handles: BTreeSet<Handle>,
    /// The labeled value that gets its outcome.
    pub result: Option<Handle>,
    pub result_bytes: Option<(Vec<u8>, Receipt)>,
    /// An end that a rise has closed is `None`.
    pub pipes: BTreeMap<u64, Option<pipe::End>>,
    pub last_pipe: u64,
    pub process: Process,
    pub signals: signal::Signals,
    pub thread: sched::Thread,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Template {
    No,
    Warming,
    Frozen,
}

impl Task {
    /// While it runs the code of a `vfork` child, it has that child's clearance.
    pub fn clearance(&self) -> &Label {
        if self.process.reserved.is_empty() { &self.clearance } else { &self.label }
    }

    /// Whether it may know of things at `label` without rising.
    pub fn sees(&self, label: &Label) -> bool {
        label.flows_to_with(&self.label, &self.own)
    }

    /// Whether its ordinary I/O may change things at `label`.
    pub fn reaches(&self, label: &Label) -> bool {
        self.label.flows_to_with(label, &self.own)
    }

    pub fn is_host(&self) -> bool {
        self.origin == Origin::Host
    }
}

impl Monitor {
    pub(crate) fn task(&self, task: TaskId) -> Result<&Task> {
        self.tasks.get(&task).map(Box::as_ref).ok_or(Refusal::Ended)
    }

    pub(crate) fn task_mut(&mut self, task: TaskId) -> Result<&mut Task> {
        self.tasks.get_mut(&task).map(Box::as_mut).ok_or(Refusal::Ended)
    }

    /// I-getLabel.
    pub fn label(&self, task: TaskId) -> Result<&Label> {
        Ok(&self.task(task)?.label)
    }

    /// I-setLabel, with clearance and privileges.
    pub fn set_label(&mut self, task: TaskId, to: &Label, using: Option<Handle>) -> Result<()> {
        let cause = || "setting its label".to_owned();
        self.may_allocate(task, to, &self.privilege(task, using)?, &cause)?;
        self.relabel(task, to, &cause)
    }

    /// The highest that the task may rise.
    pub fn clearance(&self, task: TaskId) -> Result<&Label> {
        Ok(self.task(task)?.clearance())
    }

    /// Lowers the clearance.
    pub fn set_clearance(&mut self, task: TaskId, to: &Label) -> Result<()> {
        let cause = || "setting its clearance".to_owned();
        self.may_allocate(task, to, &self.privilege(task, None)?, &cause)?;
        self.task_mut(task)?.clearance = to.clone();
        Ok(())
    }

    /// The privilege that the task's ordinary I/O uses.
    pub fn io_privilege(&self, task: TaskId) -> Result<&Privilege> {
        Ok(&self.task(task)?.own)
    }

    /// How many times the task's label has changed.
    pub fn rises(&self, task: TaskId) -> Result<u64> {
        Ok(self.task(task)?.rises)
    }

    /// The task that made this one.
    pub fn maker(&self, task: TaskId) -> Result<Option<TaskId>> {
        Ok(self.task(task)?.maker)
    }

    /// The task that the host gave this name, whether or not it has ended.
    pub fn lookup(&self, name: &str) -> Option<TaskId> {
        self.names.get(name).copied()
    }

    /// Whether the user may know what the task does now.
    pub fn is_visible(&self, task: TaskId) -> bool {
        self.task(task).is_ok_and(|task| task.reaches(&self.config.stdio))
    }

    /// Why the task's last request failed.
    pub fn reason(&self, task: TaskId) -> Result<&str> {
        Ok(&self.task(task)?.reason)
    }

    /// Records why a request failed. Denials record themselves.
    pub fn set_reason(&mut self, task: TaskId, reason: &str) {
        if let Ok(task) = self.task_mut(task) {
            reason[..reason.floor_char_boundary(MAX_REASON)].clone_into(&mut task.reason);
        }
    }

    /// Changes a label, which the caller has checked. Whatever those who lose sight of the task
    /// could notice later happens now, while they may still know.
    pub(crate) fn relabel(
        &mut self,
        id: TaskId,
        to: &Label,
        cause: &dyn Fn() -> String,
    ) -> Result<()> {
        let was_visible = self.is_visible(id);
        let at = self.stamp(Some(id));
        let task = self.task_mut(id)?;
        if task.label == *to {
            return Ok(());
        }
        let from = std::mem::replace(&mut task.label, to.clone());
        (task.rises, task.since) = (task.rises + 1, at);
        task.mailbox.review(&from, to);
        let hid = was_visible && !self.is_visible(id);
        self.effects.push(Effect::Rose { task: id, from, to: to.clone(), cause: cause(), hid });
        self.close_forbidden_pipes(id)?;
        self.disown_hidden_children(id)?;
        self.note_relabel(id)?;
        self.move_shares(id)
    }
}
