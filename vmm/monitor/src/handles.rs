//! Which objects a task holds, and what happens when it lets one go.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};

use seif_label::Label;

use crate::object::Object;
use crate::steps::{Chore, Fuel, weigh};
use crate::{Account, Charge, Handle, Monitor, Refusal, Resource, Result, TaskId};

/// The monitor keeps a few conjunctions of a task's privileges. They take no more than this.
const MAX_PRIVILEGE_BYTES: usize = 512 << 10;
/// The cost of copying one handle for a child; see [`Fuel`].
const COPY_COST: usize = 2;

pub(crate) struct Handles {
    held: BTreeSet<Handle>,
    charge: Charge,
    /// The footprint of all privileges that it has ever held, up to a limit.
    pub privilege_bytes: usize,
    /// What has been copied so far for a child, and the last handle that was looked at.
    inheritance: Option<(BTreeSet<Handle>, Handle)>,
}

impl Handles {
    pub fn new(account: &Account) -> Self {
        let (held, charge) = (BTreeSet::new(), account.empty(Resource::Handles));
        Self { held, charge, privilege_bytes: 0, inheritance: None }
    }

    pub fn contains(&self, handle: Handle) -> bool {
        self.held.contains(&handle)
    }

    /// All that the task holds, for itself or for a child that it was making.
    pub fn take_all(&mut self) -> impl Iterator<Item = Handle> + use<> {
        let inheritance = self.inheritance.take().into_iter().flat_map(|(handles, _)| handles);
        std::mem::take(&mut self.held).into_iter().chain(inheritance)
    }
}

impl Monitor {
    /// Gives up a handle.
    pub fn free(&mut self, id: TaskId, handle: Handle) -> Result<()> {
        // The refunds for an earlier write must not depend on whether this is the last handle.
        if self.tidy(id) { Err(Refusal::Unfinished) } else { self.let_go(id, handle) }
    }

    pub(crate) fn let_go(&mut self, id: TaskId, handle: Handle) -> Result<()> {
        let task = self.task_mut(id)?;
        if !task.handles.held.remove(&handle) {
            return Err(Refusal::BadHandle);
        }
        task.handles.charge.resize(task.handles.held.len() as u64)?;
        let label = task.label.clone();
        let waited = self.objects.get_mut(&handle).and_then(|object| object.waiters.remove(id));
        let at = self.stamp(Some(id));
        self.stop_waiting(waited, at);
        self.release(id, handle, &label);
        Ok(())
    }

    /// The object behind a handle that the task holds.
    pub(crate) fn object(&self, task: TaskId, handle: Handle) -> Result<&Object> {
        let held = self.task(task)?.handles.contains(handle);
        self.objects.get(&handle).filter(|_| held).map(Box::as_ref).ok_or(Refusal::BadHandle)
    }

    /// Makes the task a holder of all these, or of none.
    pub(crate) fn acquire(&mut self, id: TaskId, handles: &[Handle]) -> Result<()> {
        let task = self.tasks.get_mut(&id).ok_or(Refusal::Ended)?;
        let mut new = handles.to_vec();
        new.retain(|&handle| !task.handles.contains(handle));
        new.sort_unstable();
        new.dedup();
        let privileges = new.iter().filter_map(|handle| self.objects.get(handle)?.privilege());
        let more: usize = privileges.map(|privilege| privilege.footprint()).sum();
        let (count, bytes) = (task.handles.held.len() as u64, task.handles.privilege_bytes);
        task.handles.charge.resize(count + new.len() as u64)?;
        task.handles.privilege_bytes = MAX_PRIVILEGE_BYTES.min(bytes + more);
        if let Err(refusal) = task.pay_for_labels() {
            task.handles.privilege_bytes = bytes;
            return task.handles.charge.resize(count).and(Err(refusal));
        }
        task.handles.held.extend(&new);
        new.iter().for_each(|&handle| self.retain(handle));
        self.empower(id, id, &new);
        Ok(())
    }

    /// Copies the handles of `from` for a child that `maker` is about to make, in steps. Privileges
    /// are left out unless asked for.
    pub(crate) fn copy_handles(
        &mut self,
        maker: TaskId,
        from: TaskId,
        privileges: bool,
    ) -> Result<()> {
        let copied = self.task_mut(maker)?.handles.inheritance.take();
        let (mut copied, mut last) = copied.unwrap_or((BTreeSet::new(), Handle(0)));
        let (mut fuel, source) = (Fuel::new(), self.tasks.get(&from));
        let after = (Excluded(last), Unbounded);
        let mut rest = source.into_iter().flat_map(|task| task.handles.held.range(after));
        let result = rest.try_for_each(|&handle| {
            fuel.burn(COPY_COST)?;
            last = handle;
            let object = self.objects.get_mut(&handle);
            if let Some(object) = object.filter(|it| privileges || it.privilege().is_none()) {
                object.holders += 1;
                copied.insert(handle);
            }
            Ok(())
        });
        self.task_mut(maker)?.handles.inheritance = Some((copied, last));
        result
    }

    /// Gives a new child what [`Self::copy_handles`] has copied.
    pub(crate) fn inherit_handles(&mut self, maker: TaskId, child: TaskId) -> Result<()> {
        let copied = self.task_mut(maker)?.handles.inheritance.take();
        let handles = &mut self.task_mut(child)?.handles;
        handles.held = copied.map(|(copied, _)| copied).unwrap_or_default();
        handles.charge.resize(handles.held.len() as u64)
    }

    /// Lets go of what was copied for a child that was not made after all.
    pub(crate) fn drop_inheritance(&mut self, maker: TaskId) {
        if let Ok(task) = self.task_mut(maker)
            && let Some((copied, _)) = task.handles.inheritance.take()
        {
            let chore = Chore::Release(Box::new(copied.into_iter()), task.label.clone());
            self.defer(maker, chore);
        }
    }

    /// Counts one more holder: a task, or a queued message.
    pub(crate) fn retain(&mut self, handle: Handle) {
        self.objects.entry(handle).and_modify(|object| object.holders += 1);
    }

    /// A holder at `label` lets go, in a call of task `by`. Gives the cost of that.
    pub(crate) fn release(&mut self, by: TaskId, handle: Handle, label: &Label) -> usize {
        let Some(object) = self.objects.get_mut(&handle) else { return 0 };
        let cost = weigh(label.footprint() + object.released_at.footprint());
        object.note_release(label);
        if object.holders == 0
            && let Some(object) = self.objects.remove(&handle)
        {
            let Object { charges, released_at, .. } = *object;
            let charges = charges.into_iter().map(|(_, charge)| charge);
            self.defer(by, Chore::Refund(Box::new(charges), released_at));
        }
        cost
    }

    /// Under `lockstep`, has the scheduler learn of the privileges among `handles`.
    pub(crate) fn empower(&mut self, by: TaskId, task: TaskId, handles: &[Handle]) {
        if self.keeps_time(task) && !handles.is_empty() {
            self.defer(by, Chore::Empower(task, handles.to_vec()));
        }
    }
}
