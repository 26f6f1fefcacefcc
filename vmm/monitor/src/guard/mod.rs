//! The guards. Every flow is allowed or denied here.
//!
//! `a ⊑ b` reads "a flows to b": whoever may see `b` may see `a`, so `public ⊑ alice`. A privilege
//! lets a flow ignore the principals that it speaks for.

mod labeled;

use seif_label::{Label, Privilege};

pub use labeled::{
    Credentials, Labeled, Matches, Modify, PerLabel, Permit, Read, Reads, Write, Writes,
};

use crate::{Denial, Effect, Monitor, Outcome, Refusal, Result, TaskId};

/// Says what the task is doing, as "opening /data/a.csv". It is called only if that is recorded.
pub(crate) type Cause<'a> = &'a dyn Fn() -> String;

impl Monitor {
    /// The task is about to learn something at `label`, so it rises to `task ⊔ label`. That must
    /// flow to its clearance.
    ///
    /// A public task that opens a file at `alice` is at `alice` from then on.
    pub fn may_read(
        &mut self,
        task: TaskId,
        label: &Label,
        cause: impl Fn() -> String,
    ) -> Result<Permit<Read>> {
        self.may_read_with(task, label, &self.task(task)?.own.clone(), &cause)
    }

    /// The task is about to change something at `label`, and will get no answer: `task ⊑ label`.
    ///
    /// A public task may write to a stdout at `alice`, but not one at `alice` to a public stdout.
    pub fn may_write(
        &mut self,
        task: TaskId,
        label: &Label,
        cause: impl Fn() -> String,
    ) -> Result<Permit<Write>> {
        self.may_write_with(task, label, &self.task(task)?.own.clone(), &cause)
    }

    /// The task is about to change something at `label`, and learn how that went. It is a write
    /// and then a read, so without a privilege the task ends up exactly at `label`.
    pub fn may_modify(
        &mut self,
        task: TaskId,
        label: &Label,
        cause: impl Fn() -> String,
    ) -> Result<Permit<Modify>> {
        let write = self.may_write(task, label, &cause)?;
        Ok(write.and(&self.may_read(task, label, &cause)?))
    }

    /// A permit to read at `label` with the task's own privilege, if that needs no rise. Nothing
    /// is recorded.
    pub(crate) fn try_read(&self, task: TaskId, label: &Label) -> Option<Permit<Read>> {
        self.try_read_with(task, label, &self.task(task).ok()?.own)
    }

    pub(crate) fn try_read_with(
        &self,
        task: TaskId,
        label: &Label,
        privilege: &Privilege,
    ) -> Option<Permit<Read>> {
        label.flows_to_with(self.label(task).ok()?, privilege).then(|| Permit::new(task, label))
    }

    /// A permit to write at `label`, if [`Self::may_write`] would pass. Nothing is recorded.
    pub(crate) fn try_write(&self, task: TaskId, label: &Label) -> Option<Permit<Write>> {
        self.task(task).ok()?.reaches(label).then(|| Permit::new(task, label))
    }

    /// A task may always read and write at its own label.
    pub(crate) fn own(&self, task: TaskId) -> Result<Permit<Modify>> {
        Ok(Permit::new(task, self.label(task)?))
    }

    /// [`Self::may_read`] with a chosen privilege. LIO calls it `taint`.
    pub(crate) fn may_read_with(
        &mut self,
        task: TaskId,
        label: &Label,
        privilege: &Privilege,
        cause: Cause,
    ) -> Result<Permit<Read>> {
        let current = self.label(task)?.clone();
        if label.flows_to_with(&current, privilege) {
            self.note_privilege(task, label, &current, privilege, cause);
            return Ok(Permit::new(task, label));
        }
        let raised = current.join(&label.downgrade(privilege)?)?;
        self.within_clearance(task, &raised, cause)?;
        self.need_turn(task)?;
        self.await_barrier(task, &raised, false, cause)?;
        let losses = self.losses(task, &raised)?;
        self.note_privilege(task, label, &raised, privilege, cause);
        self.relabel(task, &raised, losses, cause)?;
        self.need_turn(task).and(Ok(Permit::new(task, label)))
    }

    /// [`Self::may_write`] with a chosen privilege.
    pub(crate) fn may_write_with(
        &mut self,
        task: TaskId,
        label: &Label,
        privilege: &Privilege,
        cause: Cause,
    ) -> Result<Permit<Write>> {
        let current = self.label(task)?.clone();
        self.require(task, &current, label, privilege, cause)?;
        Ok(Permit::new(task, label))
    }

    /// A write at a label that the task chose: `task ⊑ label ⊑ clearance`. LIO calls it
    /// `guardAlloc`.
    pub(crate) fn may_allocate(
        &mut self,
        task: TaskId,
        label: &Label,
        privilege: &Privilege,
        cause: Cause,
    ) -> Result<Permit<Write>> {
        self.within_clearance(task, label, cause)?;
        self.may_write_with(task, label, privilege, cause)
    }

    /// `label ⊑ clearance`, whatever privileges the task has.
    pub(crate) fn within_clearance(
        &mut self,
        task: TaskId,
        label: &Label,
        cause: Cause,
    ) -> Result<()> {
        let clearance = self.clearance(task)?;
        match denial(label, clearance, &self.no_privilege, cause) {
            Some(denial) => Err(self.deny(task, Denial { clearance: true, ..denial })),
            None => Ok(()),
        }
    }

    /// Denies the task unless `from ⊑ to`. It must already know both.
    pub(crate) fn require(
        &mut self,
        task: TaskId,
        from: &Label,
        to: &Label,
        privilege: &Privilege,
        cause: Cause,
    ) -> Result<()> {
        if let Some(denial) = denial(from, to, privilege, cause) {
            return Err(self.deny(task, denial));
        }
        self.note_privilege(task, from, to, privilege, cause);
        Ok(())
    }

    /// [`Self::may_write`] where the label is not the task's to know, such as that of a task that
    /// it kills. Only the trace is told of a denial.
    pub(crate) fn may_write_blindly(
        &mut self,
        task: TaskId,
        label: &Label,
        privilege: &Privilege,
        cause: Cause,
    ) -> Option<Permit<Write>> {
        let current = self.label(task).ok()?.clone();
        let Some(denial) = denial(&current, label, privilege, cause) else {
            self.note_privilege(task, &current, label, privilege, cause);
            return Some(Permit::new(task, label));
        };
        if self.config.trace {
            self.effects.push(Effect::Denied { task, denial: Box::new(denial), visible: false });
        }
        None
    }

    /// Records a denial. If denials kill, this is the paper's rule I-noStep.
    fn deny(&mut self, task: TaskId, denial: Denial) -> Refusal {
        // The user may be told, so under `lockstep` even a private call waits its turn for this.
        if let Err(refusal) = self.need_turn(task) {
            return refusal;
        }
        self.set_reason(task, &denial.to_string());
        let visible = self.is_visible(task);
        self.effects.push(Effect::Denied { task, denial: Box::new(denial), visible });
        self.violation(task)
    }

    pub(crate) fn violation(&mut self, task: TaskId) -> Refusal {
        if self.config.kill_on_violation && self.task(task).is_ok_and(|task| !task.is_host()) {
            self.end(task, Outcome::Violation);
        }
        Refusal::Denied
    }

    /// Traces an allowed flow if it needed the privilege.
    pub(crate) fn note_privilege(
        &mut self,
        task: TaskId,
        from: &Label,
        to: &Label,
        privilege: &Privilege,
        cause: Cause,
    ) {
        if self.config.trace && !from.flows_to(to) && self.task(task).is_ok_and(|t| !t.is_host()) {
            let (privilege, from, to) = (privilege.clone(), from.clone(), to.clone());
            self.effects.push(Effect::UsedPrivilege { task, privilege, from, to, cause: cause() });
        }
    }
}

/// A permit for a write that was checked beforehand, and that no change of label has ended: to a
/// pipe end that is still open, or to the task's own result, which its clearance flows to.
pub(crate) fn standing_write(task: TaskId, label: &Label) -> Permit<Write> {
    Permit::new(task, label)
}

fn denial(from: &Label, to: &Label, privilege: &Privilege, cause: Cause) -> Option<Denial> {
    let obstacle = from.obstacle(to, privilege)?;
    Some(Denial { cause: cause(), from: from.clone(), to: to.clone(), clearance: false, obstacle })
}
