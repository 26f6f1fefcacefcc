//! The guards. Every flow is allowed or denied here.

use seif_label::{Label, Privilege};

use crate::{Denial, Effect, Monitor, Outcome, Refusal, Result, TaskId};

/// Says what the task is doing, as "opening /data/a.csv". It is called only if that is recorded.
type Cause<'a> = &'a dyn Fn() -> String;

impl Monitor {
    /// The task is about to learn something at `label`: raises it, within its clearance.
    pub fn may_read(
        &mut self,
        task: TaskId,
        label: &Label,
        cause: impl Fn() -> String,
    ) -> Result<()> {
        self.may_read_with(task, label, &self.task(task)?.own.clone(), &cause)
    }

    /// The task is about to change something at `label`, and will get no answer.
    pub fn may_write(
        &mut self,
        task: TaskId,
        label: &Label,
        cause: impl Fn() -> String,
    ) -> Result<()> {
        self.may_write_with(task, label, &self.task(task)?.own.clone(), &cause)
    }

    /// The task is about to change something at `label`, and learn how that went.
    pub fn may_modify(
        &mut self,
        task: TaskId,
        label: &Label,
        cause: impl Fn() -> String,
    ) -> Result<()> {
        self.may_write(task, label, &cause)?;
        self.may_read(task, label, &cause)
    }

    /// Whether [`Self::may_read`] would pass without a rise. Nothing is recorded.
    pub fn sees(&self, task: TaskId, label: &Label) -> bool {
        self.task(task).is_ok_and(|task| task.sees(label))
    }

    /// Whether [`Self::may_write`] would pass. Nothing is recorded.
    pub fn reaches(&self, task: TaskId, label: &Label) -> bool {
        self.task(task).is_ok_and(|task| task.reaches(label))
    }

    /// LIO's `taint`.
    pub(crate) fn may_read_with(
        &mut self,
        task: TaskId,
        label: &Label,
        privilege: &Privilege,
        cause: Cause,
    ) -> Result<()> {
        let current = self.label(task)?.clone();
        if label.flows_to_with(&current, privilege) {
            self.note_privilege(task, label, &current, privilege, cause);
            return Ok(());
        }
        let raised = current.join(&label.downgrade(privilege)?)?;
        self.within_clearance(task, &raised, cause)?;
        self.need_turn(task)?;
        self.note_privilege(task, label, &raised, privilege, cause);
        self.relabel(task, &raised, cause)?;
        self.need_turn(task)
    }

    pub(crate) fn may_write_with(
        &mut self,
        task: TaskId,
        label: &Label,
        privilege: &Privilege,
        cause: Cause,
    ) -> Result<()> {
        let current = self.label(task)?.clone();
        self.require(task, &current, label, privilege, cause)
    }

    /// LIO's `guardAlloc`: a write, at a label that the task chose and is cleared for.
    pub(crate) fn may_allocate(
        &mut self,
        task: TaskId,
        label: &Label,
        privilege: &Privilege,
        cause: Cause,
    ) -> Result<()> {
        self.within_clearance(task, label, cause)?;
        self.may_write_with(task, label, privilege, cause)
    }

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

    /// Denies the task unless `from` flows to `to`. It must already know both.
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

    /// [`Self::may_write`] where the label is not the task's to know: only the trace is told.
    pub(crate) fn may_write_blindly(
        &mut self,
        task: TaskId,
        label: &Label,
        privilege: &Privilege,
        cause: Cause,
    ) -> bool {
        let Ok(current) = self.label(task).cloned() else { return false };
        let Some(denial) = denial(&current, label, privilege, cause) else {
            self.note_privilege(task, &current, label, privilege, cause);
            return true;
        };
        if self.config.trace {
            self.effects.push(Effect::Denied { task, denial: Box::new(denial), visible: false });
        }
        false
    }

    /// I-noStep, if denials kill; otherwise an error.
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

fn denial(from: &Label, to: &Label, privilege: &Privilege, cause: Cause) -> Option<Denial> {
    let obstacle = from.obstacle(to, privilege)?;
    Some(Denial { cause: cause(), from: from.clone(), to: to.clone(), clearance: false, obstacle })
}
