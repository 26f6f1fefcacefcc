//! Work whose length a guest sets is done in steps, between which the driver unlocks the monitor.
//!
//! What must come before a rule takes effect makes the rule fail with [`Refusal::Unfinished`],
//! and goes on when the rule is asked for again. What can come after is left as a [`Chore`].

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use seif_label::{Label, Privilege};

use crate::mailbox::Letter;
use crate::{Charge, Handle, Monitor, Refusal, Result, TaskId};

/// The work in one step, about half a millisecond. The unit is a lookup in a table.
const STEP: usize = 8192;
/// Comparing labels costs one unit for so many bytes of their footprint.
const LABEL_BYTES: usize = 64;
/// A comparison up to this cost is quicker than remembering it.
const CHEAP: usize = 8;

/// What is left of a step.
pub(crate) struct Fuel(usize);

impl Fuel {
    pub fn new() -> Self {
        Self(STEP)
    }

    /// Allows a piece of work unless the step is over. The first piece is always allowed.
    pub fn burn(&mut self, cost: usize) -> Result<()> {
        if self.0 == 0 {
            return Err(Refusal::Unfinished);
        }
        self.0 = self.0.saturating_sub(cost.max(1));
        Ok(())
    }
}

/// The cost of checking that one label flows to another.
pub(crate) fn cost(from: &Label, to: &Label, privilege: &Privilege) -> usize {
    weigh(from.footprint() + to.footprint() + privilege.footprint())
}

/// Compares many labels for one rule, and remembers the answers from one step to the next.
#[derive(Default)]
pub(crate) struct Comparisons(HashMap<[usize; 2], (bool, [Label; 2])>);

impl Comparisons {
    /// Whether `from ⊑ to`. One rule uses the same privilege for any one pair.
    pub fn flows(
        &mut self,
        [from, to]: [&Label; 2],
        privilege: &Privilege,
        fuel: &mut Fuel,
    ) -> Result<bool> {
        let cost = cost(from, to, privilege);
        // The entry keeps both labels, so their addresses are not used again.
        let key = [from, to].map(|label| std::ptr::from_ref(label.secrecy()).addr());
        if cost > CHEAP && !self.0.contains_key(&key) {
            fuel.burn(cost)?;
            self.0.insert(key, (from.flows_to_with(to, privilege), [from.clone(), to.clone()]));
        }
        Ok(self.0.get(&key).map_or_else(|| from.flows_to_with(to, privilege), |(it, _)| *it))
    }
}

/// Bookkeeping that a rule has left for later in the same call. Each has the label of its cause.
pub(crate) enum Chore {
    /// These letters have left a queue.
    Discard(Box<dyn Iterator<Item = Letter> + Send>, Label),
    /// The task no longer holds these handles.
    Release(Box<dyn Iterator<Item = Handle> + Send>, Label),
    /// What these paid for is gone.
    Refund(Box<dyn Iterator<Item = Charge> + Send>, Label),
    /// An object has been overwritten, so its charges with numbers in this range may end.
    Overwrite(Handle, std::ops::Range<u64>, Label),
    /// This task can now get at these handles, of which some may be privileges.
    Empower(TaskId, Vec<Handle>),
}

/// A task's work in progress.
#[derive(Default)]
pub(crate) struct Steps {
    comparisons: Comparisons,
    chores: VecDeque<Chore>,
    /// The task has ended, and all that it held is among the chores.
    pub is_taken_apart: bool,
}

/// Memory that nobody needs any more, and that may take long to free. The driver drops it once it
/// has unlocked the monitor.
#[derive(Default)]
pub struct Litter(Vec<Chore>);

/// Set by the driver, without the monitor's lock, when it is about to end the whole run. Long work
/// then stops short.
#[derive(Clone, Debug, Default)]
pub struct Halt(Arc<AtomicBool>);

impl Halt {
    /// Sets it for good.
    pub fn set(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Whether it has been set.
    pub fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

impl Steps {
    pub fn into_litter(self) -> impl Iterator<Item = Chore> {
        self.chores.into_iter()
    }
}

impl Litter {
    pub(crate) fn extend(&mut self, chores: impl Iterator<Item = Chore>) {
        self.0.extend(chores);
    }
}

/// Carries out a rule for a task, and all that it leaves to do. `lock` runs one step with the
/// monitor locked, and is told whether a step has come before.
pub fn in_steps<R>(
    task: TaskId,
    mut lock: impl FnMut(bool, &mut dyn FnMut(&mut Monitor)),
    mut rule: impl FnMut(&mut Monitor) -> Result<R>,
) -> Result<R> {
    let (mut result, mut is_later, mut is_done) = (Err(Refusal::Unfinished), false, false);
    while !is_done {
        lock(std::mem::replace(&mut is_later, true), &mut |monitor| {
            let is_unfinished = |result: &Result<R>| matches!(result, Err(Refusal::Unfinished));
            if is_unfinished(&result) {
                result = rule(monitor);
            }
            // What a task leaves to do when it ends is done as it is reaped.
            let has_chores = monitor.task(task).is_ok() && monitor.tidy(task);
            is_done = !has_chores && !is_unfinished(&result);
        });
    }
    result
}

impl Monitor {
    /// Takes one step of what the task's call has left to do, and says whether there is more.
    /// The call is not over until there is none.
    pub fn tidy(&mut self, id: TaskId) -> bool {
        let mut fuel = Fuel::new();
        while let Some(mut chore) = self.chores(id).and_then(VecDeque::pop_front) {
            if self.do_chore(id, &mut chore, &mut fuel).is_err() {
                if let Some(chores) = self.chores(id) {
                    chores.push_front(chore);
                }
                return true;
            }
        }
        false
    }

    pub(crate) fn defer(&mut self, id: TaskId, chore: Chore) {
        if let Some(chores) = self.chores(id) {
            chores.push_back(chore);
        }
    }

    /// Takes what is to be freed once the monitor is unlocked.
    pub fn take_litter(&mut self) -> Litter {
        std::mem::take(&mut self.litter)
    }

    pub(crate) fn pass_chores(&mut self, from: TaskId, to: TaskId) {
        let chores = self.chores(from).map(std::mem::take).unwrap_or_default();
        chores.into_iter().for_each(|chore| self.defer(to, chore));
    }

    /// Runs a pass that only compares labels. If it runs out of fuel, it starts again in the next
    /// step and finds the answers that it has so far.
    pub(crate) fn compare<T>(
        &mut self,
        id: TaskId,
        pass: impl FnOnce(&Self, &mut Comparisons, &mut Fuel) -> Result<T>,
    ) -> Result<T> {
        let mut known = std::mem::take(&mut self.task_mut(id)?.steps.comparisons);
        let result = pass(self, &mut known, &mut Fuel::new());
        if matches!(result, Err(Refusal::Unfinished)) {
            self.task_mut(id)?.steps.comparisons = known;
        }
        result
    }

    fn chores(&mut self, id: TaskId) -> Option<&mut VecDeque<Chore>> {
        Some(&mut self.record_mut(id)?.steps.chores)
    }

    fn do_chore(&mut self, id: TaskId, chore: &mut Chore, fuel: &mut Fuel) -> Result<()> {
        loop {
            fuel.burn(1)?;
            let cost = match chore {
                Chore::Discard(letters, label) => letters.next().map(|letter| {
                    let cost = letter.cost(label);
                    self.discard(id, letter, label);
                    cost
                }),
                Chore::Release(handles, label) => {
                    handles.next().map(|handle| self.release(id, handle, label))
                }
                Chore::Refund(charges, label) => charges.next().map(|charge| {
                    let cost = refund_cost(&charge, label);
                    charge.refund(label);
                    cost
                }),
                Chore::Overwrite(handle, numbers, label) => {
                    self.refund_overwritten(*handle, numbers, label)
                }
                Chore::Empower(task, handles) => handles.pop().map(|it| self.note_power(*task, it)),
            };
            let Some(cost) = cost else { return Ok(()) };
            fuel.0 = fuel.0.saturating_sub(cost);
        }
    }
}

/// The cost of checking whether a charge may be refunded by an act at `label`.
pub(crate) fn refund_cost(charge: &Charge, label: &Label) -> usize {
    weigh(label.footprint() + charge.payer_label().map_or(0, |payer| payer.footprint()))
}

/// The cost of an operation on labels and privileges with this footprint in all.
pub(crate) fn weigh(footprint: usize) -> usize {
    footprint / LABEL_BYTES
}
