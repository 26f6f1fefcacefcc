//! What tasks may use up.

use std::fmt;
use std::ops::{Index, IndexMut};

use seif_label::Label;

use crate::ledger::{Receipt, Share};
use crate::{Monitor, Outcome, Refusal, Result, TaskId};

/// What the pools at a label cost in memory, beside the label. They outlast their tasks.
const POOLS: usize = 2048;

/// Something that a run has only so much of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    /// Bytes of guest memory, labeled values and references.
    Memory,
    /// Tasks that have not ended.
    Tasks,
    /// Handles to objects and pipes, and children not yet waited for.
    Handles,
    /// Bytes in messages and pipes.
    Queued,
    /// Nanoseconds of CPU time.
    Cpu,
    /// Bytes in files.
    Disk,
    /// The host's file descriptors.
    Descriptors,
    /// Room among the read-only files whose pages guests share.
    Library,
}

impl Resource {
    const ALL: [Self; 8] = {
        use Resource::*;
        [Memory, Tasks, Handles, Queued, Cpu, Disk, Descriptors, Library]
    };
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Memory => "memory",
            Self::Tasks => "tasks",
            Self::Handles => "handles",
            Self::Queued => "queued bytes",
            Self::Cpu => "CPU time",
            Self::Disk => "disk space",
            Self::Descriptors => "host descriptors",
            Self::Library => "shared files",
        })
    }
}

/// An amount of each [`Resource`]. One that is left out has no limit in a task that the host
/// starts, and in a child is shared with the parent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Budget([Option<u64>; Resource::ALL.len()]);

impl Budget {
    /// The same with this much of one resource.
    #[must_use]
    pub fn with(mut self, resource: Resource, amount: u64) -> Self {
        self.0[resource as usize] = Some(amount);
        self
    }

    /// How much it has of one resource.
    pub fn get(&self, resource: Resource) -> Option<u64> {
        self.0[resource as usize]
    }
}

/// A task's share of each resource.
pub(crate) struct Shares(Vec<Share>);

impl Index<Resource> for Shares {
    type Output = Share;

    fn index(&self, resource: Resource) -> &Share {
        &self.0[resource as usize]
    }
}

impl IndexMut<Resource> for Shares {
    fn index_mut(&mut self, resource: Resource) -> &mut Share {
        &mut self.0[resource as usize]
    }
}

impl Monitor {
    /// Takes an amount from the task's pool, to be held until it is refunded or the task ends.
    pub fn charge(&mut self, task: TaskId, resource: Resource, amount: u64) -> Result<()> {
        let task = self.tasks.get_mut(&task).ok_or(Refusal::Ended)?;
        self.ledger.hold(&mut task.shares[resource], amount).ok_or(Refusal::Budget(resource))
    }

    /// Gives back part of what the task holds.
    pub fn refund(&mut self, task: TaskId, resource: Resource, amount: u64) {
        if let Some(task) = self.tasks.get_mut(&task) {
            self.ledger.unhold(&mut task.shares[resource], amount);
        }
    }

    /// Takes an amount from the task's pool that stays taken when the task rises or ends.
    pub fn spend(&mut self, task: TaskId, resource: Resource, amount: u64) -> Result<()> {
        let task = self.tasks.get(&task).ok_or(Refusal::Ended)?;
        self.ledger.spend(&task.shares[resource], amount).ok_or(Refusal::Budget(resource))
    }

    /// Gives back to the task's pool, at most what has been spent from it.
    pub fn recover(&mut self, task: TaskId, resource: Resource, amount: u64) {
        if let Some(task) = self.tasks.get(&task) {
            self.ledger.recover(&task.shares[resource], amount);
        }
    }

    /// How much is left in the task's pool; zero if it has ended.
    pub fn available(&self, task: TaskId, resource: Resource) -> u64 {
        self.task(task).map_or(0, |task| self.ledger.free(&task.shares[resource]))
    }

    /// How much the task has been charged and not refunded.
    pub fn held(&self, task: TaskId, resource: Resource) -> u64 {
        self.task(task).map_or(0, |task| task.shares[resource].held)
    }

    pub(crate) fn pay(&mut self, task: TaskId, resource: Resource, amount: u64) -> Result<Receipt> {
        let task = self.tasks.get(&task).ok_or(Refusal::Ended)?;
        self.ledger.pay(&task.shares[resource], amount).ok_or(Refusal::Budget(resource))
    }

    pub(crate) fn grant_shares(&mut self, label: &Label, budget: &Budget) -> Shares {
        let amounts = budget.0.iter().map(|amount| amount.unwrap_or(u64::MAX));
        Shares(amounts.map(|amount| self.ledger.grant(label, amount)).collect())
    }

    /// The shares of a new child, at its parent's label.
    pub(crate) fn split_shares(&mut self, parent: TaskId, budget: &Budget) -> Result<Shares> {
        let parent = self.tasks.get(&parent).ok_or(Refusal::Ended)?;
        let mut shares = Shares(Vec::with_capacity(Resource::ALL.len()));
        for resource in Resource::ALL {
            let share = match budget.get(resource) {
                Some(amount) => self.ledger.carve(&parent.shares[resource], amount),
                None => Some(self.ledger.join(&parent.shares[resource])),
            };
            let Some(share) = share else {
                self.return_shares(&shares);
                return Err(Refusal::Budget(resource));
            };
            shares.0.push(share);
        }
        Ok(shares)
    }

    pub(crate) fn return_shares(&mut self, shares: &Shares) {
        shares.0.iter().for_each(|share| self.ledger.leave(share));
    }

    /// Takes a task to the pools of its new label, and ends it if they have no room for it or
    /// its old pool cannot pay for the records that the move leaves.
    pub(crate) fn move_shares(&mut self, id: TaskId) -> Result<()> {
        let task = self.tasks.get_mut(&id).ok_or(Refusal::Ended)?;
        let (ledger, shares, label) = (&mut self.ledger, &mut task.shares, &task.label);
        let is_new = shares.0.iter().any(|share| ledger.would_endow(share, label));
        let stranded = shares.0.iter().find_map(|share| ledger.would_strand(share));
        let records = is_new.then_some(label).into_iter().chain(stranded);
        let price = records.map(|label| (POOLS + label.size()) as u64).sum();
        let paid = ledger.take(&shares[Resource::Memory], price).is_some();
        let mut fits = paid;
        for share in &mut shares.0 {
            if paid {
                fits &= ledger.relocate(share, label);
            } else {
                // It leaves now: under `lockstep`, when it ends is up to tasks at its new label.
                let old = std::mem::replace(share, ledger.grant(label, 0));
                ledger.leave(&old);
            }
        }
        if fits {
            return Ok(());
        }
        self.end(id, Outcome::OutOfMemory);
        Err(Refusal::Ended)
    }
}
