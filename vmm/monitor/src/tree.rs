//! Process trees that share one label.
//!
//! Under [`Rise::Together`] a task and all that it makes by `fork` and `spawn` are one task of the
//! paper, with one label, one clearance and one account.
//!
//! A call of one member may have passed its checks and not yet have copied its data. So a rule
//! never changes a tree's label itself: it leaves a [`PendingRise`] and refuses. The driver waits
//! until no member is in a call, applies that, and has the call made again. A task with shared
//! mappings rises in the same way, so that the driver can first take those away.

use std::collections::BTreeSet;

use seif_label::Label;

use crate::guard::Cause;
use crate::id::IdMap;
use crate::task::Template;
use crate::{Monitor, Origin, Refusal, Result, TaskId};

/// What a change of label does to a task's relatives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Rise {
    /// A child process cannot rise, and a parent that rises leaves its children behind.
    #[default]
    Alone,
    /// A process tree has one label.
    Together,
}

/// A change of a tree's label that has passed its checks, for [`Monitor::rise`].
#[derive(Debug)]
pub struct PendingRise {
    from: Label,
    to: Label,
    cause: String,
    /// Whether the change is all that the call asks for.
    is_set_label: bool,
}

/// The members of each tree, under the id of its first. A task is one until it is reaped.
pub(crate) type Trees = IdMap<TaskId, BTreeSet<TaskId>>;

/// How a task's label changes.
#[derive(Default)]
pub(crate) struct Rising {
    /// The tree whose label it shares.
    pub tree: Option<TaskId>,
    /// Whether it may have shared mappings, which it reads and writes with no call.
    shares_memory: bool,
    pub pending: Option<PendingRise>,
    /// The label that its `set_label` has brought it to, until that call is made again.
    has_set: Option<Label>,
}

impl Monitor {
    /// Names the tree whose label the task shares, if it shares one.
    pub fn tree(&self, task: TaskId) -> Option<TaskId> {
        self.record(task)?.rising.tree
    }

    /// The task, and then the others whose label changes with its own.
    pub fn members(&self, task: TaskId) -> Vec<TaskId> {
        let members = self.tree(task).and_then(|tree| self.trees.get(&tree));
        let others = members.into_iter().flatten().copied().filter(|&other| other != task);
        [task].into_iter().chain(others).collect()
    }

    /// The change of label for which the task's call was just refused, if that is why.
    pub fn take_rise(&mut self, task: TaskId) -> Option<PendingRise> {
        self.rising(task)?.pending.take()
    }

    /// The task is about to map memory shared. From now on, it and the processes that it makes rise
    /// only through [`Self::rise`].
    pub fn share_memory(&mut self, task: TaskId) {
        self.rising(task).into_iter().for_each(|rising| rising.shares_memory = true);
    }

    /// Whether the task may have shared mappings. A clone that may not is given copies.
    pub fn shares_memory(&self, task: TaskId) -> bool {
        self.task(task).is_ok_and(|task| task.rising.shares_memory)
    }

    /// Changes the label of the task's tree, in steps. No member may be in a call until this is
    /// done and their files have followed. If another member has changed the label or the
    /// clearance meanwhile, nothing happens, and the call is checked anew when it is made again.
    pub fn rise(&mut self, id: TaskId, rise: &PendingRise) -> Result<()> {
        let PendingRise { from, to, cause, is_set_label } = rise;
        // Another of its vCPUs may have frozen the task meanwhile.
        let is_frozen = self.task(id)?.template == Template::Frozen;
        if self.label(id)? != from || !to.flows_to(self.clearance(id)?) || is_frozen {
            return Ok(());
        }
        let losses = self.losses(id, to)?;
        if let Some(rising) = self.rising(id).filter(|_| *is_set_label) {
            rising.has_set = Some(to.clone());
        }
        self.relabel(id, to, losses, &|| cause.clone())
    }

    /// Refuses, and leaves the change to the driver, if the task needs a barrier to get to `to`.
    pub(crate) fn await_barrier(
        &mut self,
        id: TaskId,
        to: &Label,
        is_set_label: bool,
        cause: Cause,
    ) -> Result<()> {
        let from = self.label(id)?.clone();
        let needs_one = |it: &&mut Rising| from != *to && (it.tree.is_some() || it.shares_memory);
        let Some(rising) = self.rising(id).filter(needs_one) else { return Ok(()) };
        let (to, cause) = (to.clone(), cause());
        rising.pending = Some(PendingRise { from, to, cause, is_set_label });
        Err(Refusal::Again)
    }

    /// Whether this `set_label` is the repetition of one that has taken effect. To check it again
    /// would have two members with privileges undo each other's calls for ever.
    pub(crate) fn has_set(&mut self, id: TaskId, to: &Label) -> bool {
        self.rising(id).is_some_and(|it| it.has_set.take_if(|set| set == to).is_some())
    }

    /// Puts a new task in its maker's tree, or in one of its own.
    pub(crate) fn join_tree(&mut self, id: TaskId) {
        let Ok(task) = self.task(id) else { return };
        let (tree, shares_memory) = match (task.origin, task.maker) {
            (Origin::Host, _) => (None, false),
            (Origin::Fork | Origin::Spawn, Some(it)) => (self.tree(it), self.shares_memory(it)),
            _ => ((self.config.rise == Rise::Together).then_some(id), false),
        };
        if let Some(rising) = self.rising(id) {
            *rising = Rising { tree, shares_memory, ..Rising::default() };
        }
        tree.into_iter().for_each(|tree| _ = self.trees.entry(tree).or_default().insert(id));
    }

    pub(crate) fn leave_tree(&mut self, id: TaskId) {
        let Some(tree) = self.record_mut(id).and_then(|task| task.rising.tree.take()) else {
            return;
        };
        let members = self.trees.entry(tree).or_default();
        members.remove(&id);
        if members.is_empty() {
            self.trees.remove(&tree);
        }
    }

    fn rising(&mut self, id: TaskId) -> Option<&mut Rising> {
        Some(&mut self.task_mut(id).ok()?.rising)
    }
}
