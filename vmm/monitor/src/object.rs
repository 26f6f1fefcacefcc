//! Labeled values and references, and the handles that name them.

use std::collections::VecDeque;
use std::sync::Arc;

use seif_label::{Label, Privilege};

use crate::ledger::Receipt;
use crate::sched::{Stamp, Waiters};
use crate::{Handle, Monitor, Outcome, Refusal, Resource, Result, Scheduler, TaskId};

/// What an object costs beside its label and its bytes.
const SHELL: usize = 320;
/// Under `lockstep`, how much of a reference's past is kept for readers whose clock is behind.
const HISTORY: usize = 64 << 10;
/// What a past version costs beside its bytes.
const VERSION: usize = 96;

/// What a handle names. Whoever holds the handle may know this.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Description {
    /// A labeled value, or the result of a task.
    Value(Label),
    /// A reference.
    Reference(Label),
    /// A privilege.
    Privilege(Privilege),
}

/// What is inside a labeled value or a reference.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contents {
    /// The bytes.
    pub data: Arc<Vec<u8>>,
    /// For a result, how the task ended; for plain bytes, status 0. `None` if it was destroyed.
    pub outcome: Option<Outcome>,
}

impl Contents {
    fn plain(data: Vec<u8>) -> Self {
        Self { data: Arc::new(data), outcome: Some(Outcome::Exited(0)) }
    }
}

pub(crate) struct Object {
    pub description: Description,
    /// Oldest first. Empty for a result that is still to come.
    versions: VecDeque<(Stamp, Contents)>,
    /// Whether older versions were dropped.
    trimmed: bool,
    /// Tasks and queued messages.
    holders: u64,
    /// The join of the labels at which holders have let go. The moment the last one does is
    /// known only at this label.
    released_at: Option<Label>,
    shell: Receipt,
    /// For its bytes. A payer who may not know of a later write goes on paying.
    receipts: Vec<Receipt>,
    waiters: Waiters,
}

impl Monitor {
    /// I-label. With no label, the value has the task's.
    pub fn new_value(
        &mut self,
        task: TaskId,
        label: Option<Label>,
        data: Vec<u8>,
        using: Option<Handle>,
    ) -> Result<Handle> {
        let label = self.label_or_current(task, label)?;
        let privilege = self.privilege(task, using)?;
        self.may_allocate(task, &label, &privilege, &|| "labeling a value".to_owned())?;
        self.allocate_with(task, Description::Value(label), data)
    }

    /// I-unlabel. For the result of a task this is `join`, and blocks only after the rise.
    pub fn unlabel(
        &mut self,
        task: TaskId,
        value: Handle,
        using: Option<Handle>,
    ) -> Result<Contents> {
        let Description::Value(label) = self.describe(task, value)? else {
            return Err(Refusal::BadHandle);
        };
        let privilege = self.privilege(task, using)?;
        self.may_read_with(task, &label, &privilege, &|| "unlabeling a value".to_owned())?;
        self.load(task, value)
    }

    /// I-labelOf and I-labelOf2.
    pub fn describe(&self, task: TaskId, handle: Handle) -> Result<Description> {
        Ok(self.object(task, handle)?.description.clone())
    }

    /// I-new.
    pub fn new_ref(
        &mut self,
        task: TaskId,
        label: Option<Label>,
        data: Vec<u8>,
        using: Option<Handle>,
    ) -> Result<Handle> {
        let label = self.label_or_current(task, label)?;
        let privilege = self.privilege(task, using)?;
        self.may_allocate(task, &label, &privilege, &|| "making a reference".to_owned())?;
        self.allocate_with(task, Description::Reference(label), data)
    }

    /// I-read.
    pub fn read_ref(
        &mut self,
        task: TaskId,
        cell: Handle,
        using: Option<Handle>,
    ) -> Result<Contents> {
        let (label, privilege) = (self.reference(task, cell)?, self.privilege(task, using)?);
        self.may_read_with(task, &label, &privilege, &|| "reading a reference".to_owned())?;
        self.load(task, cell)
    }

    /// I-write.
    pub fn write_ref(
        &mut self,
        task: TaskId,
        cell: Handle,
        data: Vec<u8>,
        using: Option<Handle>,
    ) -> Result<()> {
        let (label, privilege) = (self.reference(task, cell)?, self.privilege(task, using)?);
        self.may_allocate(task, &label, &privilege, &|| "writing a reference".to_owned())?;
        let receipt = self.pay(task, Resource::Memory, data.len() as u64)?;
        self.overwrite(task, cell, Contents::plain(data), Some(receipt))
    }

    /// Empties a value or a reference for all who hold it, which is a write.
    pub fn destroy(&mut self, task: TaskId, handle: Handle, using: Option<Handle>) -> Result<()> {
        let (Description::Value(label) | Description::Reference(label)) =
            self.describe(task, handle)?
        else {
            return Err(Refusal::BadHandle);
        };
        let privilege = self.privilege(task, using)?;
        self.may_allocate(task, &label, &privilege, &|| "destroying an object".to_owned())?;
        self.overwrite(task, handle, Contents { data: Arc::default(), outcome: None }, None)
    }

    /// Gives up a handle.
    pub fn free(&mut self, id: TaskId, handle: Handle) -> Result<()> {
        let task = self.task_mut(id)?;
        if !task.handles.remove(&handle) {
            return Err(Refusal::BadHandle);
        }
        let label = task.label.clone();
        self.refund(id, Resource::Handles, 1);
        self.let_go(id, handle, &label);
        Ok(())
    }

    pub(crate) fn object(&self, task: TaskId, handle: Handle) -> Result<&Object> {
        let held = self.task(task)?.handles.contains(&handle);
        self.objects.get(&handle).filter(|_| held).ok_or(Refusal::BadHandle)
    }

    /// Makes an object with no contents, which the task holds and pays for.
    pub(crate) fn allocate(&mut self, task: TaskId, id: Handle, what: Description) -> Result<()> {
        let size = match &what {
            Description::Value(label) => label.size(),
            Description::Reference(label) => label.size() + self.history(),
            Description::Privilege(privilege) => privilege.to_string().len(),
        };
        if self.available(task, Resource::Handles) == 0 {
            return Err(Refusal::Budget(Resource::Handles));
        }
        let object = Object {
            description: what,
            versions: VecDeque::new(),
            trimmed: false,
            holders: 0,
            released_at: None,
            shell: self.pay(task, Resource::Memory, (SHELL + size) as u64)?,
            receipts: Vec::new(),
            waiters: Waiters::default(),
        };
        self.objects.insert(id, object);
        self.acquire(task, &[id])
    }

    /// Makes the task a holder of all these, or of none.
    pub(crate) fn acquire(&mut self, task: TaskId, handles: &[Handle]) -> Result<()> {
        let mut new = handles.to_vec();
        let held = &self.task(task)?.handles;
        new.retain(|handle| !held.contains(handle));
        new.sort_unstable();
        new.dedup();
        self.charge(task, Resource::Handles, new.len() as u64)?;
        for handle in new {
            self.task_mut(task)?.handles.insert(handle);
            self.retain(handle);
            self.note_power(task, handle);
        }
        Ok(())
    }

    pub(crate) fn retain(&mut self, handle: Handle) {
        self.objects.entry(handle).and_modify(|object| object.holders += 1);
    }

    /// A task at `label` no longer holds the object, nor waits for it.
    pub(crate) fn let_go(&mut self, task: TaskId, handle: Handle, label: &Label) {
        let round = self.objects.get_mut(&handle).and_then(|object| object.waiters.remove(task));
        self.stop_waiting(task, round);
        self.release(handle, label);
    }

    /// A holder at `label` lets go.
    pub(crate) fn release(&mut self, handle: Handle, label: &Label) {
        let Some(object) = self.objects.get_mut(&handle) else { return };
        let joined = object.released_at.as_ref().unwrap_or(label).join(label);
        let known_at = joined.unwrap_or_else(|_| Label::top());
        object.holders -= 1;
        if object.holders > 0 {
            object.released_at = Some(known_at);
        } else if let Some(object) = self.objects.remove(&handle) {
            for receipt in object.receipts.into_iter().chain([object.shell]) {
                self.ledger.settle(receipt, &known_at);
            }
        }
    }

    /// Puts the outcome of a task in its result, unless that was destroyed first.
    pub(crate) fn fulfil(
        &mut self,
        result: Handle,
        bytes: Option<(Vec<u8>, Receipt)>,
        outcome: Outcome,
        at: Stamp,
    ) {
        let Some(object) = self.objects.get_mut(&result) else { return };
        let (data, receipt) = bytes.unzip();
        object.receipts.extend(receipt);
        if object.versions.front().is_none_or(|(destroyed, _)| at < *destroyed) {
            let data = Arc::new(data.unwrap_or_default());
            self.store(result, at, Contents { data, outcome: Some(outcome) });
        }
    }

    fn allocate_with(&mut self, task: TaskId, what: Description, data: Vec<u8>) -> Result<Handle> {
        let handle = Handle(self.fresh(Some(task))?[0]);
        self.allocate(task, handle, what)?;
        let receipt = self.pay(task, Resource::Memory, data.len() as u64);
        let receipt = receipt.or_else(|refusal| self.free(task, handle).and(Err(refusal)))?;
        self.overwrite(task, handle, Contents::plain(data), Some(receipt))?;
        Ok(handle)
    }

    fn reference(&self, task: TaskId, handle: Handle) -> Result<Label> {
        match self.describe(task, handle)? {
            Description::Reference(label) => Ok(label),
            _ => Err(Refusal::BadHandle),
        }
    }

    /// The contents as of the task's clock.
    fn load(&mut self, task: TaskId, handle: Handle) -> Result<Contents> {
        let (object, now) = (self.object(task, handle)?, self.now(task)?);
        let oldest = object.versions.front();
        let current = object.versions.iter().rfind(|(stamp, _)| *stamp <= now);
        if let Some((_, contents)) = current.or(oldest.filter(|_| object.trimmed)) {
            return Ok(contents.clone());
        }
        let round = self.await_change(task, oldest.map(|(stamp, _)| *stamp));
        self.objects.entry(handle).and_modify(|object| object.waiters.add(task, round));
        Err(Refusal::WouldBlock)
    }

    /// Earlier writers get their price back if they may know of this write.
    fn overwrite(
        &mut self,
        task: TaskId,
        handle: Handle,
        contents: Contents,
        receipt: Option<Receipt>,
    ) -> Result<()> {
        let (writer, at) = (self.label(task)?.clone(), self.stamp(Some(task)));
        let object = self.objects.get_mut(&handle).ok_or(Refusal::BadHandle)?;
        for old in std::mem::take(&mut object.receipts) {
            match self.ledger.payer_sees(&old, &writer) {
                true => self.ledger.settle(old, &writer),
                false => object.receipts.push(old),
            }
        }
        object.receipts.extend(receipt);
        self.store(handle, at, contents);
        Ok(())
    }

    fn store(&mut self, handle: Handle, at: Stamp, contents: Contents) {
        let history = self.history();
        let Some(object) = self.objects.get_mut(&handle) else { return };
        let versions = &mut object.versions;
        versions.insert(versions.partition_point(|(earlier, _)| *earlier < at), (at, contents));
        let mut past = 0;
        let kept = versions.iter().rev().skip(1).take_while(|(_, contents)| {
            past += VERSION + contents.data.len();
            past <= history
        });
        let dropped = versions.len() - 1 - kept.count();
        versions.drain(..dropped);
        object.trimmed |= dropped > 0;

        let mut waiters = std::mem::take(&mut object.waiters);
        self.notify(&mut waiters, at);
        self.objects.entry(handle).and_modify(|object| object.waiters = waiters);
    }

    fn history(&self) -> usize {
        if self.config.scheduler == Scheduler::Lockstep { HISTORY } else { 0 }
    }
}
