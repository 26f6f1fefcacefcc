//! Labeled values and references.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use seif_label::{Label, Privilege};

use crate::guard::standing_write;
use crate::sched::Stamp;
use crate::steps::{Chore, refund_cost};
use crate::{
    Charge, Handle, Labeled, Monitor, Outcome, Permit, Read, Refusal, Resource, Result, Scheduler,
    TaskId, Waiters, Write,
};

/// What an object costs beside its label and its bytes.
const SHELL: usize = 512;
/// Among an object's charges, the number of that for its shell.
const SHELL_CHARGE: u64 = 0;
/// The largest label that the shell's price covers as [`Object::released_at`].
const MAX_RELEASED_AT: usize = 768;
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

/// Tasks at any label change an object's holders and charges. No task is told of either, except
/// by a refund.
pub(crate) struct Object {
    pub description: Description,
    /// A privilege has none.
    versions: Option<Labeled<Versions>>,
    pub waiters: Waiters,
    /// Tasks and queued messages.
    pub holders: u64,
    /// A label that those of its maker and of all who have let go of it flow to. The moment when
    /// the last holder lets go is known only there.
    pub released_at: Label,
    /// Numbered in the order in which they were paid. A payer who may not know of a later write
    /// goes on paying.
    pub charges: Vec<(u64, Charge)>,
}

#[derive(Default)]
struct Versions {
    /// Oldest first. Empty for a result that is still to come.
    list: VecDeque<(Stamp, Contents)>,
    /// Whether older ones were dropped.
    is_trimmed: bool,
}

impl Object {
    pub fn privilege(&self) -> Option<&Privilege> {
        let Description::Privilege(privilege) = &self.description else { return None };
        Some(privilege)
    }

    /// A holder at `label` lets go.
    pub fn note_release(&mut self, label: &Label) {
        self.holders -= 1;
        if !label.flows_to(&self.released_at) {
            let is_small = label.footprint() + self.released_at.footprint() <= MAX_RELEASED_AT;
            let joined = is_small.then(|| self.released_at.join(label).ok()).flatten();
            self.released_at = joined.unwrap_or_else(Label::top);
        }
    }
}

impl Versions {
    /// Keeps the latest, and up to `history` bytes of those before it.
    fn insert(&mut self, at: Stamp, contents: Contents, history: usize) {
        let list = &mut self.list;
        list.reserve_exact(usize::from(list.is_empty()));
        list.insert(list.partition_point(|(earlier, _)| *earlier < at), (at, contents));
        let mut past = 0;
        let kept = list.iter().rev().skip(1).take_while(|(_, contents)| {
            past += VERSION + contents.data.len();
            past <= history
        });
        let dropped = list.len() - 1 - kept.count();
        list.drain(..dropped);
        self.is_trimmed |= dropped > 0;
    }

    /// The contents as of `now`, or else when the first will come, if that is known.
    fn at(&self, now: Stamp) -> std::result::Result<Contents, Option<Stamp>> {
        let (oldest, current) = (self.list.front(), self.list.iter().rfind(|(at, _)| *at <= now));
        let found = current.or(oldest.filter(|_| self.is_trimmed));
        found.map(|(_, contents)| contents.clone()).ok_or(oldest.map(|(at, _)| *at))
    }
}

impl Monitor {
    /// The paper's I-label. With no label, the value has the task's.
    pub fn new_value(
        &mut self,
        task: TaskId,
        label: Option<Label>,
        data: Vec<u8>,
        using: Option<Handle>,
    ) -> Result<Handle> {
        let label = self.label_or_current(task, label)?;
        let privilege = self.privilege(task, using)?;
        let cause = || "labeling a value".to_owned();
        let permit = self.may_allocate(task, &label, &privilege, &cause)?;
        self.allocate_with(&permit, Description::Value(label), data)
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
        let cause = || "unlabeling a value".to_owned();
        let permit = self.may_read_with(task, &label, &privilege, &cause)?;
        self.load(&permit, value)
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
        let cause = || "making a reference".to_owned();
        let permit = self.may_allocate(task, &label, &privilege, &cause)?;
        self.allocate_with(&permit, Description::Reference(label), data)
    }

    /// I-read.
    pub fn read_ref(
        &mut self,
        task: TaskId,
        cell: Handle,
        using: Option<Handle>,
    ) -> Result<Contents> {
        let (label, privilege) = (self.reference(task, cell)?, self.privilege(task, using)?);
        let cause = || "reading a reference".to_owned();
        let permit = self.may_read_with(task, &label, &privilege, &cause)?;
        self.load(&permit, cell)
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
        let cause = || "writing a reference".to_owned();
        let permit = self.may_allocate(task, &label, &privilege, &cause)?;
        let charge = self.account(task)?.pay(Resource::Memory, data.len() as u64)?;
        self.overwrite(&permit, cell, Contents::plain(data), Some(charge))
    }

    /// Empties a value or a reference for all who hold it, which is a write.
    pub fn destroy(&mut self, task: TaskId, handle: Handle, using: Option<Handle>) -> Result<()> {
        let (Description::Value(label) | Description::Reference(label)) =
            self.describe(task, handle)?
        else {
            return Err(Refusal::BadHandle);
        };
        let privilege = self.privilege(task, using)?;
        let cause = || "destroying an object".to_owned();
        let permit = self.may_allocate(task, &label, &privilege, &cause)?;
        self.overwrite(&permit, handle, Contents { data: Arc::default(), outcome: None }, None)
    }

    /// Makes an object with no contents, which the task holds and pays for.
    pub(crate) fn allocate(&mut self, id: TaskId, handle: Handle, what: Description) -> Result<()> {
        let (label, size) = match &what {
            Description::Value(label) => (Some(label), label.footprint()),
            Description::Reference(label) => (Some(label), label.footprint() + self.history()),
            Description::Privilege(privilege) => (None, privilege.footprint()),
        };
        let task = self.task(id)?;
        if task.account.available(Resource::Handles) == 0 {
            return Err(Refusal::Budget(Resource::Handles));
        }
        let shell = task.account.pay(Resource::Memory, (SHELL + size) as u64)?;
        let (released_at, mut charges) =
            (shell.payer_label().unwrap_or_else(Label::top), Vec::with_capacity(2));
        charges.push((SHELL_CHARGE, shell));
        let object = Object {
            versions: label.map(|label| Labeled::new(label.clone(), Versions::default())),
            description: what,
            waiters: Waiters::default(),
            holders: 1,
            released_at,
            charges,
        };
        let label = task.label.clone();
        self.objects.insert(handle, Box::new(object));
        let held = self.acquire(id, &[handle]);
        self.release(id, handle, &label);
        held
    }

    /// Puts the outcome of a task that has ended at `label` in its result, unless that was
    /// destroyed first. Its clearance flows to the result's label, so it may write there.
    pub(crate) fn fulfil(
        &mut self,
        (task, label): (TaskId, &Label),
        bytes: Option<(Vec<u8>, Charge)>,
        outcome: Outcome,
        at: Stamp,
    ) {
        let (number, (data, charge)) = (self.next_serial(), bytes.unzip());
        let Some(object) = self.objects.get_mut(&Handle(task.0)) else { return };
        // Which bytes the task left, and when they arrive here, is known only at its last label.
        let charge = charge.map(|mut charge| {
            charge.taint(label);
            (number, charge)
        });
        object.charges.extend(charge);
        let Some(versions) = &mut object.versions else { return };
        let (permit, mut is_first) = (standing_write(task, versions.label()), false);
        versions.write(&permit, |it| is_first = it.list.front().is_none_or(|(gone, _)| at < *gone));
        if is_first {
            let data = Arc::new(data.unwrap_or_default());
            self.store(&permit, Handle(task.0), at, Contents { data, outcome: Some(outcome) });
        }
    }

    /// Looks at the first of an object's charges in `numbers`, and refunds it if its payer may
    /// know of a write at `label`. Gives the cost of that, or `None` if there is no such charge.
    pub(crate) fn refund_overwritten(
        &mut self,
        handle: Handle,
        numbers: &mut Range<u64>,
        label: &Label,
    ) -> Option<usize> {
        let charges = &mut self.objects.get_mut(&handle)?.charges;
        let index = charges.partition_point(|(number, _)| *number < numbers.start);
        let (number, charge) = charges.get(index).filter(|(number, _)| *number < numbers.end)?;
        let cost = refund_cost(charge, label) + (charges.len() - index) / 16;
        numbers.start = number + 1;
        if charge.payer_sees(label) {
            charges.remove(index).1.refund(label);
        }
        Some(cost)
    }

    fn allocate_with(
        &mut self,
        permit: &Permit<Write>,
        what: Description,
        data: Vec<u8>,
    ) -> Result<Handle> {
        let task = permit.task();
        let handle = Handle(self.fresh(Some(task))?[0]);
        self.allocate(task, handle, what)?;
        let charge = self.account(task)?.pay(Resource::Memory, data.len() as u64);
        let charge = charge.or_else(|refusal| self.let_go(task, handle).and(Err(refusal)))?;
        self.overwrite(permit, handle, Contents::plain(data), Some(charge))?;
        Ok(handle)
    }

    fn reference(&self, task: TaskId, handle: Handle) -> Result<Label> {
        match self.describe(task, handle)? {
            Description::Reference(label) => Ok(label),
            _ => Err(Refusal::BadHandle),
        }
    }

    /// The contents as of the task's clock.
    fn load(&mut self, permit: &Permit<Read>, handle: Handle) -> Result<Contents> {
        let versions = self.object(permit.task(), handle)?.versions.as_ref();
        let coming =
            match versions.ok_or(Refusal::BadHandle)?.read(permit).at(self.now(permit.task())?) {
                Ok(contents) => return Ok(contents),
                Err(coming) => coming,
            };
        self.expect(permit.task(), coming);
        self.with_waiters(handle, |monitor, waiters| monitor.wait_on(waiters, permit));
        Err(Refusal::WouldBlock)
    }

    /// Earlier writers get their price back if they may know of this write.
    fn overwrite(
        &mut self,
        permit: &Permit<Write>,
        handle: Handle,
        contents: Contents,
        charge: Option<Charge>,
    ) -> Result<()> {
        let task = permit.task();
        let (writer, at) = (self.label(task)?.clone(), self.stamp(Some(task)));
        let number = self.next_serial();
        let object = self.objects.get_mut(&handle).ok_or(Refusal::BadHandle)?;
        object.charges.extend(charge.map(|charge| (number, charge)));
        self.defer(task, Chore::Overwrite(handle, SHELL_CHARGE + 1..number, writer));
        self.store(permit, handle, at, contents);
        Ok(())
    }

    fn store(&mut self, permit: &Permit<Write>, handle: Handle, at: Stamp, contents: Contents) {
        let history = self.history();
        let Some(object) = self.objects.get_mut(&handle) else { return };
        if let Some(versions) = &mut object.versions {
            versions.write(permit, |versions| versions.insert(at, contents, history));
        }
        self.with_waiters(handle, |monitor, waiters| monitor.notify_at(waiters, permit, at));
    }

    fn with_waiters(&mut self, handle: Handle, act: impl FnOnce(&mut Self, &mut Waiters)) {
        let Some(object) = self.objects.get_mut(&handle) else { return };
        let mut waiters = std::mem::take(&mut object.waiters);
        act(self, &mut waiters);
        self.objects.entry(handle).and_modify(|object| object.waiters = waiters);
    }

    fn history(&self) -> usize {
        if self.config.scheduler == Scheduler::Lockstep { HISTORY } else { 0 }
    }
}
