//! `sandbox`, results and `kill`.

use seif_label::Label;

use crate::lifecycle::Birth;
use crate::relabel::forbidden_pipes;
use crate::task::Template;
use crate::{Budget, Description, Handle, Monitor, Origin, Outcome, Resource, Result, TaskId};

/// How a child differs from its parent; see [`seif_abi::ifc::Sandbox`].
#[derive(Clone, Debug, Default)]
pub struct Sandbox {
    /// Whether it is a fresh boot, which inherits no handle, or a clone.
    pub fresh: bool,
    /// Its first label.
    pub label: Option<Label>,
    /// Its clearance.
    pub clearance: Option<Label>,
    /// The label of its result.
    pub result: Option<Label>,
    /// The privilege delegated to it.
    pub privilege: Option<Handle>,
    /// What is set aside for it.
    pub budget: Budget,
}

impl Monitor {
    /// I-sandbox. The child waits for [`Self::launch`] or [`Self::cancel`].
    pub fn sandbox(&mut self, parent: TaskId, options: &Sandbox) -> Result<TaskId> {
        let (own, mut forbidden) = (self.privilege(parent, options.privilege)?, Vec::new());
        if !options.fresh {
            self.copy_handles(parent, parent, false)?;
            forbidden = self.compare(parent, |monitor, known, fuel| {
                let task = monitor.task(parent)?;
                let label = options.label.as_ref().unwrap_or(&task.label);
                forbidden_pipes((monitor, task), label, &own, known, fuel)
            })?;
        }
        let made = self.make_sandbox(parent, options.clone(), &forbidden);
        self.drop_inheritance(parent);
        made
    }

    /// `forbidden` are the pipe handles that the child may not write to.
    fn make_sandbox(
        &mut self,
        parent: TaskId,
        options: Sandbox,
        forbidden: &[u64],
    ) -> Result<TaskId> {
        let Sandbox { fresh, label, clearance, result, privilege, budget } = options;
        let own = self.privilege(parent, privilege)?;
        let current = self.label(parent)?.clone();
        let label = label.unwrap_or_else(|| current.clone());
        let bound = result.as_ref().unwrap_or(self.clearance(parent)?).clone();
        let clearance = clearance.unwrap_or_else(|| bound.clone());

        let (none, cause) = (self.no_privilege.clone(), || "starting a task".to_owned());
        self.may_write_with(parent, &label, &own, &cause)?;
        self.require(parent, &label, &clearance, &none, &cause)?;
        self.within_clearance(parent, &bound, &cause)?;
        self.require(parent, &clearance, &bound, &none, &cause)?;

        // The child is made at its parent's label, so that all that can fail fails there.
        let origin = if fresh { Origin::Boot } else { Origin::Clone };
        let birth = Birth { origin, maker: Some(parent), label: current.clone(), clearance, own };
        let child = self.add_child(parent, birth, &budget)?;
        self.outfit(child, |monitor| {
            if !fresh {
                monitor.inherit_handles(parent, child)?;
                monitor.inherit_pipes(parent, child, None)?;
            }
            monitor.acquire(child, privilege.as_slice())?;
            result.map_or(Ok(()), |label| monitor.promise_result(parent, child, label))
        })?;
        self.pass_chores(child, parent);
        self.cut_pipes(child, forbidden, child);
        if label != current {
            self.task_mut(child)?.pipes.home = self.home_after(child, &label);
        }
        let task = self.task_mut(child)?;
        task.own_handle = privilege;
        task.rises = u64::from(label != current);
        task.label = label;
        let moves = task.rises > 0;

        self.announce(child);
        if moves {
            // Whether there is room at the child's label is not for the parent to know.
            let _ = self.move_account(child);
        }
        Ok(child)
    }

    /// Sets the bytes that the task's result will have.
    pub fn set_result(&mut self, id: TaskId, data: Vec<u8>) -> Result<()> {
        if self.task(id)?.result.is_none() {
            return Ok(());
        }
        let task = self.task_mut(id)?;
        let charge = task.account.pay(Resource::Memory, data.len() as u64)?;
        if let Some((_, old)) = task.result_bytes.replace((data, charge)) {
            old.refund(&task.label);
        }
        Ok(())
    }

    /// A write to another task, with no answer.
    pub fn kill(&mut self, task: TaskId, target: TaskId, using: Option<Handle>) -> Result<()> {
        let privilege = self.privilege(task, using)?;
        if let Some(label) = self.mortal(target)
            && !self.is_ahead(target, task)
            && self
                .may_write_blindly(task, &label, &privilege, &|| format!("killing {target}"))
                .is_some()
        {
            self.doom(target, Outcome::Killed, Some(task));
        }
        Ok(())
    }

    /// The label of a task that others can kill or signal.
    pub(crate) fn mortal(&self, task: TaskId) -> Option<Label> {
        let task = self.task(task).ok()?;
        (!task.is_host() && task.template != Template::Frozen).then(|| task.label.clone())
    }

    /// Under `lockstep`, whether `target` came to its label at a time that `task` has yet to reach.
    /// It did not wait for `task` then, so its label at that time is one `task` cannot write to.
    pub(crate) fn is_ahead(&self, target: TaskId, task: TaskId) -> bool {
        self.task(target).is_ok_and(|target| self.now(task).is_ok_and(|now| target.since > now))
    }

    pub(crate) fn add_child(
        &mut self,
        parent: TaskId,
        birth: Birth,
        budget: &Budget,
    ) -> Result<TaskId> {
        let child = TaskId(self.fresh(Some(parent))?[0]);
        let is_process = matches!(birth.origin, Origin::Fork | Origin::Spawn);
        let account = match self.account(parent)? {
            account if is_process && self.tree(parent).is_some() => account.share(),
            account => account.split(budget)?,
        };
        self.insert(child, birth, account)?;
        Ok(child)
    }

    /// Makes the child's id a labeled value, which the parent holds.
    pub(crate) fn promise_result(
        &mut self,
        parent: TaskId,
        child: TaskId,
        label: Label,
    ) -> Result<()> {
        let result = Handle(child.0);
        self.allocate(parent, result, Description::Value(label))?;
        self.retain(result);
        self.task_mut(child)?.result = Some(result);
        Ok(())
    }
}
