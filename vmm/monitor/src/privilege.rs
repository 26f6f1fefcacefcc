//! Privileges as objects that tasks hold, weaken and pass on.

use seif_label::{Formula, Label, Principal, Privilege};

use crate::{Description, Handle, Monitor, Refusal, Result, TaskId};

impl Monitor {
    /// The privilege that a task means by `using`. A host task always uses its own.
    pub fn privilege(&self, task: TaskId, using: Option<Handle>) -> Result<Privilege> {
        match using.map(|handle| self.describe(task, handle)).transpose()? {
            Some(Description::Privilege(privilege)) => Ok(privilege),
            Some(_) => Err(Refusal::BadHandle),
            None if self.task(task)?.is_host() => Ok(self.task(task)?.own.clone()),
            None => Ok(self.no_privilege.clone()),
        }
    }

    /// A handle to the privilege that the task was started with, if it has one.
    pub fn own_privilege(&mut self, id: TaskId) -> Result<Option<Handle>> {
        let task = self.task(id)?;
        let known = task.own_handle.filter(|handle| task.handles.contains(*handle));
        if known.is_some() || task.own.is_none() {
            return Ok(known);
        }
        let handle = self.new_privilege(id, task.own.clone())?;
        self.task_mut(id)?.own_handle = Some(handle);
        Ok(Some(handle))
    }

    /// A privilege that the one the task is `using` implies.
    pub fn delegate(
        &mut self,
        task: TaskId,
        using: Option<Handle>,
        to: Privilege,
    ) -> Result<Handle> {
        let held = self.privilege(task, using)?;
        // To speak for a formula is to be able to declassify what is secret to it.
        let secret = Label::new(to.formula().clone(), Formula::truth());
        let cause = || format!("delegating {to} from {held}");
        self.require(task, &secret, &Label::public(), &held, &cause)?;
        self.new_privilege(task, to)
    }

    /// Two privileges as one.
    pub fn combine(
        &mut self,
        task: TaskId,
        a: Option<Handle>,
        b: Option<Handle>,
    ) -> Result<Handle> {
        let both = self.privilege(task, a)?.and(&self.privilege(task, b)?)?;
        self.new_privilege(task, both)
    }

    /// The privilege of a principal that never existed before.
    pub fn new_principal(&mut self, task: TaskId) -> Result<Handle> {
        let [high, low] = self.fresh(Some(task))?.map(u128::from);
        self.new_privilege(task, Principal::fresh(high << 64 | low).into())
    }

    fn new_privilege(&mut self, task: TaskId, privilege: Privilege) -> Result<Handle> {
        let handle = Handle(self.fresh(Some(task))?[0]);
        self.allocate(task, handle, Description::Privilege(privilege))?;
        Ok(handle)
    }
}
