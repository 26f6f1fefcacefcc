//! A task's own state, and the rules that concern it alone.

use seif_abi::ifc::MAX_REASON;
use seif_label::{Formula, Label, Privilege};

use crate::handles::Handles;
use crate::ledger::Ledger;
use crate::mailbox::Mailbox;
use crate::process::Process;
use crate::steps::Steps;
use crate::tree::Rising;
use crate::{
    Account, Budget, Charge, Credentials, Handle, Monitor, Origin, Refusal, Result, TaskId, pipe,
    sched, signal,
};

/// The price of a task covers this many bytes of its labels and privileges.
const FREE_LABEL_BYTES: usize = 8192;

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
    /// The host task that alone may hear from it, beside the other tasks that have the same one.
    pub outlet: Option<TaskId>,
    pub reason: String,
    pub account: Account,
    /// For its place among the run's tasks.
    pub _place: Charge,
    /// For the memory of its labels and privileges.
    pub labels: Charge,
    pub mailbox: Mailbox,
    pub handles: Handles,
    /// The labeled value that gets its outcome.
    pub result: Option<Handle>,
    pub result_bytes: Option<(Vec<u8>, Charge)>,
    pub pipes: pipe::Ends,
    pub process: Process,
    pub rising: Rising,
    pub signals: signal::Signals,
    pub thread: sched::Thread,
    pub steps: Steps,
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
        let may_rise = self.process.reserved.is_empty() || self.rising.tree.is_some();
        if may_rise { &self.clearance } else { &self.label }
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

    pub fn pay_for_labels(&mut self) -> Result<()> {
        let labels = self.label.footprint() + self.clearance.footprint();
        let privileges = self.own.footprint() + self.handles.privilege_bytes;
        self.labels.resize((labels + privileges).saturating_sub(FREE_LABEL_BYTES) as u64)
    }
}

impl Monitor {
    /// A task that has not ended.
    pub(crate) fn task(&self, task: TaskId) -> Result<&Task> {
        self.tasks.get(&task).map(Box::as_ref).ok_or(Refusal::Ended)
    }

    pub(crate) fn task_mut(&mut self, task: TaskId) -> Result<&mut Task> {
        self.tasks.get_mut(&task).map(Box::as_mut).ok_or(Refusal::Ended)
    }

    /// The same, or one that has ended and has not been reaped.
    pub(crate) fn record(&self, task: TaskId) -> Option<&Task> {
        self.task(task).ok().or_else(|| Some(&self.ended.get(&task)?.task))
    }

    pub(crate) fn record_mut(&mut self, task: TaskId) -> Option<&mut Task> {
        match self.tasks.get_mut(&task) {
            Some(task) => Some(task),
            None => Some(&mut self.ended.get_mut(&task)?.task),
        }
    }

    /// Who the task is now. One that has ended keeps its credentials until it is reaped, so that
    /// the driver can close its files.
    pub fn credentials(&self, id: TaskId) -> Result<Credentials> {
        let Task { label, own, account, process, .. } = self.record(id).ok_or(Refusal::Ended)?;
        let (label, privilege, account) = (label.clone(), own.clone(), account.clone());
        Ok(Credentials { task: id, pid: process.pid, label, privilege, account })
    }

    /// The operator's credentials, which allow everything. They are for setting up the first
    /// tasks' files, so there are none once a task has been launched.
    pub fn operator(&self) -> Option<Credentials> {
        let (label, privilege) = (Label::bottom(), Formula::falsity().into());
        let account = Ledger::default().grant(&label, &Budget::default());
        let operator = Credentials { task: TaskId::default(), pid: 0, label, privilege, account };
        (!self.sched.has_launched).then_some(operator)
    }

    /// What the task pays from.
    pub fn account(&self, task: TaskId) -> Result<&Account> {
        Ok(&self.task(task)?.account)
    }

    /// The paper's I-getLabel.
    pub fn label(&self, task: TaskId) -> Result<&Label> {
        Ok(&self.task(task)?.label)
    }

    /// The highest that the task may rise.
    pub fn clearance(&self, task: TaskId) -> Result<&Label> {
        Ok(self.task(task)?.clearance())
    }

    /// Lowers the clearance, of all who share it.
    pub fn set_clearance(&mut self, id: TaskId, to: &Label) -> Result<()> {
        let cause = || "setting its clearance".to_owned();
        self.may_allocate(id, to, &self.privilege(id, None)?, &cause)?;
        let (old, members) = (self.task(id)?.clearance.clone(), self.members(id));
        let mut give = |clearance: &Label| {
            members.iter().try_for_each(|&member| {
                let Some(task) = self.record_mut(member) else { return Ok(()) };
                task.clearance = clearance.clone();
                task.pay_for_labels()
            })
        };
        // The old one has been paid for.
        give(to).inspect_err(|_| _ = give(&old))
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
}
