//! The one ledger of a run. Memory, tasks, descriptors, `/tmp` and all else that can run out is
//! charged through an [`Account`], and comes back when the [`Charge`] for it is dropped.
//!
//! A task can find out exactly how much is left in its pool, so a refund is a write to that pool.
//! [`Charge::taint`] is the check for it.

mod pools;
mod resource;

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use seif_label::Label;

pub(crate) use pools::Window;
use pools::{PoolId, Pools, Share};
pub use resource::{Budget, Resource};

use crate::id::IdMap;
use crate::{Refusal, Result, TaskId};

/// What the pools at a label cost in memory, beside the label. They outlast their tasks.
const POOLS_PRICE: usize = 2048;

/// A handle on the ledger. It has a lock of its own, under which no other is taken.
#[derive(Clone, Default)]
pub(crate) struct Ledger(Arc<Mutex<Books>>);

#[derive(Default)]
struct Books {
    pools: Pools,
    /// Each open account's share of every resource, in the order of [`Resource::ALL`].
    accounts: IdMap<u64, Vec<Share>>,
    /// How many more tasks than one have an account, for those that have been shared.
    sharers: IdMap<u64, u64>,
    opened: u64,
}

/// What one task draws on: for each resource, a pool that only tasks at its label share. A tree
/// that rises together has one account, so to the pools it is one task.
#[derive(Clone)]
pub struct Account {
    ledger: Ledger,
    id: u64,
}

/// An amount that has been taken from a pool. Dropping it gives the amount back, if the pool's
/// label may know of that.
#[must_use = "dropping a charge ends it"]
pub struct Charge {
    ledger: Ledger,
    payer: Payer,
    resource: Resource,
    amount: u64,
    returns: Returns,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Payer {
    /// For a task's own state. The amount moves with the task from one label to the next.
    Account(u64),
    /// For state that may outlast the task, or stay behind when it rises.
    Pool(PoolId),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Returns {
    OnDrop,
    /// Only by [`Charge::refund`], which is told who ends it.
    OnRefund,
    Never,
}

impl Ledger {
    fn books(&self) -> MutexGuard<'_, Books> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn records(&self) -> usize {
        self.books().pools.records()
    }

    /// An account with a budget of its own, from the host.
    pub fn grant(&self, label: &Label, budget: &Budget) -> Account {
        let books = &mut *self.books();
        let amounts = Resource::ALL.map(|resource| budget.get(resource).unwrap_or(u64::MAX));
        let shares = amounts.map(|amount| books.pools.grant(label, amount));
        Account { ledger: self.clone(), id: books.open(shares.into()) }
    }
}

impl Books {
    fn open(&mut self, shares: Vec<Share>) -> u64 {
        self.opened += 1;
        self.accounts.insert(self.opened, shares);
        self.opened
    }

    fn share(&mut self, account: u64, resource: Resource) -> Result<(&mut Pools, &mut Share)> {
        let shares = self.accounts.get_mut(&account).ok_or(Refusal::Ended)?;
        Ok((&mut self.pools, &mut shares[resource as usize]))
    }
}

impl Account {
    /// Charges for state that is this task's own, such as its guest's memory.
    pub fn hold(&self, resource: Resource, amount: u64) -> Result<Charge> {
        let mut charge = self.empty(resource);
        charge.resize(amount).and(Ok(charge))
    }

    /// The same for nothing yet, to be [resized](Charge::resize).
    pub fn empty(&self, resource: Resource) -> Charge {
        self.charge(Payer::Account(self.id), resource, 0, Returns::OnDrop)
    }

    /// Charges for state at `label`, which only tasks that may write there can free.
    pub fn pay_at(&self, label: &Label, resource: Resource, amount: u64) -> Result<Charge> {
        let mut charge = self.pay(resource, amount)?;
        charge.returns = Returns::OnDrop;
        charge.taint(label);
        Ok(charge)
    }

    /// Charges for something that a task at any label may free, such as a message. The amount
    /// comes back only through [`Charge::refund`].
    pub(crate) fn pay(&self, resource: Resource, amount: u64) -> Result<Charge> {
        let mut books = self.ledger.books();
        let (pools, share) = books.share(self.id, resource)?;
        let pool = pools.pay(share, amount).ok_or(Refusal::Budget(resource))?;
        Ok(self.charge(Payer::Pool(pool), resource, amount, Returns::OnRefund))
    }

    /// Charges for what never comes back, such as CPU time.
    pub fn spend(&self, resource: Resource, amount: u64) -> Result<()> {
        let mut books = self.ledger.books();
        let (pools, share) = books.share(self.id, resource)?;
        pools.take(share, amount).ok_or(Refusal::Budget(resource))
    }

    /// Spends as much of `amount` as there is, and says what is left.
    pub fn spend_up_to(&self, resource: Resource, amount: u64) -> u64 {
        let mut books = self.ledger.books();
        books.share(self.id, resource).map_or(0, |(pools, share)| {
            pools.take(share, amount.min(pools.free(share)));
            pools.free(share)
        })
    }

    /// How much is left in the task's pool.
    pub fn available(&self, resource: Resource) -> u64 {
        self.ledger.books().share(self.id, resource).map_or(0, |(pools, share)| pools.free(share))
    }

    /// The pool's window in the queue of `to`; see [`Pools::window`].
    pub(crate) fn window(&self, to: TaskId, need: u64, usual: u64) -> Result<Window> {
        let mut books = self.ledger.books();
        let (pools, share) = books.share(self.id, Resource::Queued)?;
        pools.window(share, to, need, usual).ok_or(Refusal::Budget(Resource::Queued))
    }

    /// The account of a new child, at this one's label.
    pub(crate) fn split(&self, budget: &Budget) -> Result<Self> {
        let books = &mut *self.ledger.books();
        let mut shares = Vec::with_capacity(Resource::ALL.len());
        for resource in Resource::ALL {
            let (pools, own) = books.share(self.id, resource)?;
            let share = match budget.get(resource) {
                Some(amount) => pools.carve(own, amount),
                None => Some(pools.join(own)),
            };
            let Some(share) = share else {
                shares.iter().for_each(|share| pools.leave(share));
                return Err(Refusal::Budget(resource));
            };
            shares.push(share);
        }
        Ok(Self { ledger: self.ledger.clone(), id: books.open(shares) })
    }

    /// The same account, for another member of its tree.
    pub(crate) fn share(&self) -> Self {
        *self.ledger.books().sharers.entry(self.id).or_default() += 1;
        self.clone()
    }

    /// Moves to the pools at `label`. False if they have no room for what the task holds, or if
    /// its old pool cannot pay for the records that the move leaves behind.
    pub(crate) fn relocate(&self, label: &Label) -> bool {
        let Books { pools, accounts, .. } = &mut *self.ledger.books();
        let Some(shares) = accounts.get_mut(&self.id) else { return false };
        // Only the first copy of a label is paid for, so all its pools keep that one.
        let label = &shares.iter().find_map(|it| pools.known(it, label)).unwrap_or(label).clone();
        let is_new = shares.iter().any(|share| pools.would_endow(share, label));
        let stranded = shares.iter().find_map(|share| pools.would_strand(share));
        let records = is_new.then_some(label).into_iter().chain(stranded);
        let price = records.map(|label| (POOLS_PRICE + label.footprint()) as u64).sum();
        if pools.take(&shares[Resource::Memory as usize], price).is_some() {
            return shares.iter_mut().fold(true, |fits, it| pools.relocate(it, label) & fits);
        }
        // It leaves now: under `lockstep`, when it ends is up to tasks at its new label.
        for share in shares {
            let old = std::mem::replace(share, pools.grant(label, 0));
            pools.leave(&old);
        }
        false
    }

    /// A task is done with it. The last gives back all that is held, and later charges fail.
    pub(crate) fn close(&self) {
        let Books { pools, accounts, sharers, .. } = &mut *self.ledger.books();
        if let Some(others @ 1..) = sharers.remove(&self.id) {
            sharers.insert(self.id, others - 1);
            return;
        }
        accounts.remove(&self.id).into_iter().flatten().for_each(|share| pools.leave(&share));
    }

    fn charge(&self, payer: Payer, resource: Resource, amount: u64, returns: Returns) -> Charge {
        Charge { ledger: self.ledger.clone(), payer, resource, amount, returns }
    }

    fn is_payer_of(&self, charge: &Charge) -> bool {
        let mut books = self.ledger.books();
        let share = books.share(self.id, charge.resource);
        share.is_ok_and(|(_, share)| charge.payer == Payer::Pool(share.pool))
    }
}

impl Charge {
    /// How much it is for.
    pub fn amount(&self) -> u64 {
        self.amount
    }

    /// Takes more from the payer, or gives some back.
    pub fn resize(&mut self, amount: u64) -> Result<()> {
        let (more, less) = (amount.saturating_sub(self.amount), self.amount.saturating_sub(amount));
        if more > 0 {
            let mut books = self.ledger.books();
            let taken = match self.payer {
                Payer::Account(account) => {
                    let (pools, share) = books.share(account, self.resource)?;
                    pools.hold(share, more)
                }
                Payer::Pool(pool) => books.pools.take_from(pool, more),
            };
            taken.ok_or(Refusal::Budget(self.resource))?;
        } else if less > 0 {
            self.give_back(&mut self.ledger.books(), less);
        }
        self.amount = amount;
        Ok(())
    }

    /// Whether the charge ends, or when, now depends on something at `label`. Unless that flows
    /// to the label of the pool that paid, the amount never comes back.
    ///
    /// For example, a public task pays for a message and a task at `alice` receives it. A refund
    /// would tell the public pool that it has been read.
    pub fn taint(&mut self, label: &Label) {
        if !self.payer_sees(label) {
            self.returns = Returns::Never;
        }
    }

    /// The amount never comes back.
    pub fn forfeit(&mut self) {
        self.returns = Returns::Never;
    }

    /// Ends the charge by an act at `label`.
    pub(crate) fn refund(mut self, label: &Label) {
        if self.returns == Returns::OnRefund {
            self.returns = Returns::OnDrop;
        }
        self.taint(label);
    }

    pub(crate) fn payer_sees(&self, label: &Label) -> bool {
        self.payer_label().is_none_or(|payer| label.flows_to(&payer))
    }

    /// The label of the pool that paid. A task's own charge is always at the task's label.
    pub(crate) fn payer_label(&self) -> Option<Label> {
        let Payer::Pool(pool) = self.payer else { return None };
        Some(self.ledger.books().pools.label(pool).clone())
    }

    /// The only way in which an amount returns to a pool before its task ends.
    fn give_back(&self, books: &mut Books, amount: u64) {
        match self.payer {
            _ if self.returns != Returns::OnDrop => {}
            Payer::Pool(pool) => books.pools.give_back(pool, amount),
            Payer::Account(account) => {
                if let Ok((pools, share)) = books.share(account, self.resource) {
                    pools.unhold(share, amount);
                }
            }
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if self.amount == 0 && matches!(self.payer, Payer::Account(_)) {
            return;
        }
        let books = &mut *self.ledger.books();
        self.give_back(books, self.amount);
        if let Payer::Pool(pool) = self.payer {
            books.pools.settle(pool, self.returns == Returns::OnDrop);
        }
    }
}

/// The charges for one piece of state at one label, to which several tasks add.
#[derive(Debug, Default)]
pub struct Charges {
    /// One for each pool that has paid, in that order.
    parts: Vec<Charge>,
    amount: u64,
}

impl Charges {
    /// Brings the sum to `amount`, for state at label `at`. More is paid by `by`, as in
    /// [`Account::pay_at`]. Less goes back to its pool first, and then to those that paid last.
    pub fn resize(
        &mut self,
        by: &Account,
        at: &Label,
        resource: Resource,
        amount: u64,
    ) -> Result<()> {
        while amount != self.amount {
            let own = self.parts.iter().rposition(|charge| by.is_payer_of(charge));
            let Some(index) = own.or((amount < self.amount).then(|| self.parts.len() - 1)) else {
                self.parts.push(by.pay_at(at, resource, amount - self.amount)?);
                self.amount = amount;
                break;
            };
            let charge = &mut self.parts[index];
            let others = self.amount - charge.amount;
            charge.resize(amount.saturating_sub(others))?;
            self.amount = others + charge.amount;
            if charge.amount == 0 {
                drop(self.parts.remove(index));
            }
        }
        Ok(())
    }

    /// The sum.
    pub fn amount(&self) -> u64 {
        self.amount
    }

    /// Leaves all of it spent.
    pub fn forfeit(self) {
        self.parts.into_iter().for_each(|mut charge| charge.forfeit());
    }
}

impl fmt::Debug for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Account({})", self.id)
    }
}

impl fmt::Debug for Charge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Charge({} of {})", self.amount, self.resource)
    }
}
