//! Pools of one resource each, shared only by tasks at one label.
//!
//! A *grant* is an amount set aside for a task and its descendants. It is split into one *pool*
//! for each label they are at. Amounts move between pools only when a task changes label, by a
//! rule that looks at the old pool alone, or from a grant back to the one it was carved from, at
//! the same label. Nothing is ever made, so a run never holds more than it was given.

use std::collections::{BTreeMap, HashMap, HashSet};

use seif_label::Label;

use crate::TaskId;
use crate::id::IdMap;

/// How deep grants may be carved out of one another.
const MAX_DEPTH: u32 = 32;

pub(super) type PoolId = u64;

#[derive(Default)]
pub(super) struct Pools {
    grants: IdMap<u64, Grant>,
    pools: IdMap<PoolId, Box<Pool>>,
    last: u64,
}

#[derive(Default)]
struct Grant {
    parent: Option<u64>,
    depth: u32,
    /// Its pools' users, and the grants carved from it.
    users: u64,
    pools: HashMap<Label, u64>,
}

struct Pool {
    grant: u64,
    label: Label,
    free: u64,
    members: u64,
    /// Its members, and the charges on it.
    users: u64,
    /// Tasks may still arrive, counting on what was given for them before.
    fed: bool,
    /// A lone task has paid for this record, which now lasts as long as its grant.
    is_kept: bool,
    history: History,
}

#[derive(Default)]
struct History {
    /// What the pool has been given, and has given away to other labels.
    received: u64,
    given: u64,

    /// How many charges on it are out, for all that its label may know.
    charges: u64,
    /// The labels that it has given a share to.
    endowed: HashSet<Label>,
    windows: BTreeMap<TaskId, Window>,
}

/// Room that a pool has bought in one task's queue, for lossy messages.
#[derive(Clone, Copy, Default)]
pub(crate) struct Window {
    pub id: u64,
    pub size: u64,
}

/// A task's membership of a pool, and how much it holds of it.
pub(super) struct Share {
    pub pool: PoolId,
    held: u64,
}

impl Pools {
    pub fn records(&self) -> usize {
        self.grants.len() + self.pools.len()
    }

    /// A new grant from the host.
    pub fn grant(&mut self, label: &Label, amount: u64) -> Share {
        self.open(Grant::default(), label, amount)
    }

    /// A new grant out of the free part of a pool.
    pub fn carve(&mut self, from: &Share, amount: u64) -> Option<Share> {
        let (parent, label) = (self.pools[&from.pool].grant, self.pools[&from.pool].label.clone());
        let depth = self.grants[&parent].depth + 1;
        if depth > MAX_DEPTH {
            return None;
        }
        self.take(from, amount)?;
        let history = &mut self.pool(from.pool).history;
        history.received = history.received.saturating_sub(amount);
        self.grants.get_mut(&parent)?.users += 1;
        Some(self.open(Grant { parent: Some(parent), depth, ..Grant::default() }, &label, amount))
    }

    /// Another member of the same pool.
    pub fn join(&mut self, with: &Share) -> Share {
        self.enter(with.pool)
    }

    pub fn leave(&mut self, share: &Share) {
        self.pool(share.pool).members -= 1;
        self.release(share.pool, share.held);
    }

    pub fn free(&self, share: &Share) -> u64 {
        self.pools[&share.pool].free
    }

    pub fn label(&self, pool: PoolId) -> &Label {
        &self.pools[&pool].label
    }

    /// The copy of `label` that a pool of the same grant has, if one has.
    pub fn known(&self, share: &Share, label: &Label) -> Option<&Label> {
        let pools = &self.grants[&self.pools[&share.pool].grant].pools;
        pools.get_key_value(label).map(|(known, _)| known)
    }

    /// Takes an amount from the pool, for good.
    pub fn take(&mut self, share: &Share, amount: u64) -> Option<()> {
        self.take_from(share.pool, amount)
    }

    pub fn take_from(&mut self, pool: PoolId, amount: u64) -> Option<()> {
        let pool = self.pool(pool);
        pool.free = pool.free.checked_sub(amount)?;
        Some(())
    }

    pub fn hold(&mut self, share: &mut Share, amount: u64) -> Option<()> {
        self.take(share, amount)?;
        share.held += amount;
        Some(())
    }

    pub fn unhold(&mut self, share: &mut Share, amount: u64) {
        let amount = amount.min(share.held);
        share.held -= amount;
        self.pool(share.pool).free += amount;
    }

    /// Takes an amount for a charge, which keeps the pool's record until it is settled.
    pub fn pay(&mut self, share: &Share, amount: u64) -> Option<PoolId> {
        self.take(share, amount)?;
        self.retain(share.pool);
        self.pool(share.pool).history.charges += 1;
        Some(share.pool)
    }

    pub fn give_back(&mut self, pool: PoolId, amount: u64) {
        self.pool(pool).free += amount;
        self.sweep(pool);
    }

    /// A charge has ended. `is_known` says whether the pool's label may know that.
    pub fn settle(&mut self, pool: PoolId, is_known: bool) {
        let history = &mut self.pool(pool).history;
        history.charges = history.charges.saturating_sub(is_known.into());
        self.release(pool, 0);
    }

    /// The pool's window in the queue of `to`, grown to at least `need`. A new one is `usual`
    /// bytes, or a quarter of what is free if that is less.
    pub fn window(&mut self, share: &Share, to: TaskId, need: u64, usual: u64) -> Option<Window> {
        let id = self.unused_id();
        let pool = self.pool(share.pool);
        let old = pool.history.windows.get(&to).copied();
        let size = need.max(old.map_or(usual.min(pool.free / 4), |old| old.size));
        pool.free = pool.free.checked_sub(size - old.unwrap_or_default().size)?;
        let window = Window { id: old.map_or(id, |old| old.id), size };
        pool.history.windows.insert(to, window);
        Some(window)
    }

    /// Whether moving the task to `label` would give that label its first share of the pool.
    pub fn would_endow(&self, share: &Share, label: &Label) -> bool {
        let pool = &self.pools[&share.pool];
        !pool.goes_along() && !pool.history.endowed.contains(label)
    }

    /// The label of the task's pool, if moving would leave a record of it that nobody has paid for.
    pub fn would_strand(&self, share: &Share) -> Option<&Label> {
        let pool = &self.pools[&share.pool];
        (pool.goes_along() && pool.history.charges > 0 && !pool.is_kept).then_some(&pool.label)
    }

    /// Moves a task to the pool at `label`. False if it does not fit there, and now holds nothing.
    pub fn relocate(&mut self, share: &mut Share, label: &Label) -> bool {
        let strands = self.would_strand(share).is_some();
        let old = self.pool(share.pool);
        old.is_kept |= strands;
        let last = old.goes_along();
        old.free += share.held;
        let gift = if last { old.free } else { old.gift(share.held, label) };
        old.free -= gift;
        old.history.given = old.history.given.saturating_add(gift);
        let grant = old.grant;

        let pool = self.pool_at(grant, label);
        self.pool(pool).receive(gift);
        self.pool(pool).fed |= !last;
        let held = std::mem::take(&mut share.held);
        let left = std::mem::replace(share, self.enter(pool));
        self.leave(&left);
        self.hold(share, held).is_some()
    }

    fn open(&mut self, grant: Grant, label: &Label, amount: u64) -> Share {
        let id = self.unused_id();
        self.grants.insert(id, grant);
        let pool = self.pool_at(id, label);
        self.pool(pool).receive(amount);
        self.enter(pool)
    }

    fn unused_id(&mut self) -> u64 {
        self.last += 1;
        self.last
    }

    fn pool(&mut self, pool: u64) -> &mut Pool {
        self.pools.get_mut(&pool).expect("a pool lasts as long as its users")
    }

    fn grant_of(&mut self, grant: u64) -> &mut Grant {
        self.grants.get_mut(&grant).expect("a grant lasts as long as its users")
    }

    fn pool_at(&mut self, grant: u64, label: &Label) -> u64 {
        let unused = self.unused_id();
        let id = *self.grant_of(grant).pools.entry(label.clone()).or_insert(unused);
        self.pools.entry(id).or_insert_with(|| {
            Box::new(Pool {
                grant,
                label: label.clone(),
                free: 0,
                members: 0,
                users: 0,
                fed: false,
                is_kept: false,
                history: History::default(),
            })
        });
        id
    }

    fn enter(&mut self, pool: u64) -> Share {
        self.retain(pool);
        self.pool(pool).members += 1;
        Share { pool, held: 0 }
    }

    fn retain(&mut self, pool: u64) {
        self.pool(pool).users += 1;
        let grant = self.pool(pool).grant;
        self.grant_of(grant).users += 1;
    }

    fn release(&mut self, id: u64, refund: u64) {
        let pool = self.pool(id);
        pool.free += refund;
        pool.users -= 1;
        let grant = pool.grant;
        self.sweep(id);
        self.release_grant(grant);
    }

    /// Hands what a deserted pool has to the enclosing grant's pool at the same label.
    fn sweep(&mut self, id: u64) {
        let pool = self.pool(id);
        if pool.members > 0 || pool.fed {
            return;
        }
        // Forgotten now, at a moment its label may know, and not whenever its last charge ends.
        pool.history = History::default();
        let (grant, label) = (pool.grant, pool.label.clone());
        if let Some(parent) = self.grants[&grant].parent {
            let amount = std::mem::take(&mut self.pool(id).free);
            let outer = self.pool_at(parent, &label);
            self.pool(outer).receive(amount);
            self.sweep(outer);
        }
        if let Pool { users: 0, free: 0, is_kept: false, .. } = self.pool(id) {
            self.pools.remove(&id);
            self.grant_of(grant).pools.remove(&label);
        }
    }

    fn release_grant(&mut self, id: u64) {
        self.grant_of(id).users -= 1;
        if self.grants[&id].users > 0 {
            return;
        }
        let Some(grant) = self.grants.remove(&id) else { return };
        grant.pools.values().for_each(|pool| drop(self.pools.remove(pool)));
        if let Some(parent) = grant.parent {
            self.release_grant(parent);
        }
    }
}

impl Pool {
    /// Whether a task that leaves takes it all, since no other is here or can arrive.
    fn goes_along(&self) -> bool {
        self.members == 1 && !self.fed
    }

    fn receive(&mut self, amount: u64) {
        self.free += amount;
        self.history.received = self.history.received.saturating_add(amount);
    }

    /// What goes with a task that leaves others behind; `free` includes what it `held`.
    ///
    /// The first to leave for a label takes what it holds and a share of the rest: a third, then
    /// a quarter for the next label, and so on. Later ones take just what they hold, and nothing
    /// once three quarters of the pool are gone. They live on what earlier ones left behind, so
    /// an endless series of short secret tasks does not bleed the pool dry.
    fn gift(&mut self, held: u64, label: &Label) -> u64 {
        let History { received, given, endowed, .. } = &mut self.history;
        if endowed.insert(label.clone()) {
            held + (self.free - held) / (endowed.len() as u64 + 2)
        } else if given.saturating_add(held) <= *received / 4 * 3 {
            held
        } else {
            0
        }
    }
}
