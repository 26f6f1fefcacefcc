//! Who has to wait for whom under `lockstep`.
//!
//! Tasks with the same label and privileges form a class. Classes are filed under principals of
//! their labels, so that a call looks only at those that might influence it, however many others
//! there are.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use seif_label::{Label, Principal, Privilege};

use crate::id::IdMap;
use crate::{Halt, TaskId};

/// A task's place in logical time. Ids break ties.
type Key = (u64, TaskId);

/// Where classes are filed. A class that is found there need not be an influence.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Bucket {
    All,
    /// Those that might influence any class.
    Open,
    /// Those with a clause that has the principal of this hash.
    Principal(u64),
}

/// A class is not filed under each principal of a clause longer than this.
const MAX_BUCKETS: usize = 8;

#[derive(Default)]
pub(super) struct Order {
    pub classes: IdMap<u64, Class>,
    by_reach: HashMap<Reach, u64>,
    /// The earliest member of each class, in each of its buckets.
    heads: BTreeSet<(Bucket, Key, u64)>,
    /// The classes with any privilege.
    privileged: BTreeSet<u64>,
    /// Tasks whose turn may have come.
    pub candidates: VecDeque<TaskId>,
}

/// All that decides whom a task can influence.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Reach {
    pub label: Label,
    pub power: Privilege,
    /// The lowest label that it can write to.
    released: Label,
}

/// The tasks of one reach.
pub(super) struct Class {
    pub reach: Reach,
    buckets: Vec<Bucket>,
    members: usize,
    /// Those that will act, by when.
    due: BTreeSet<Key>,
    /// Tasks that wait for this class to move on.
    pub parked: BTreeSet<Key>,
    /// The time of its last turn.
    pub latest: u64,
}

impl Bucket {
    fn of(principal: &Principal) -> Self {
        Self::Principal(BuildHasherDefault::<DefaultHasher>::new().hash_one(principal))
    }
}

impl Reach {
    pub fn new(label: Label, power: Privilege) -> Self {
        Self { released: label.downgrade(&power).unwrap_or_else(|_| label.clone()), label, power }
    }

    pub fn influences(&self, other: &Self) -> bool {
        // A clause that neither privilege covers alone is not covered by both.
        self.released.flows_to_with(&other.label, &other.power)
    }

    /// The buckets that hold all who influence it. For each secrecy clause of theirs it has a
    /// clause, in its label or its privilege, with no principal that theirs lacks.
    fn sources(&self) -> impl Iterator<Item = Bucket> {
        let clauses = self.label.secrecy().clauses().chain(self.power.formula().clauses());
        clauses.map(|clause| clause.first().map_or(Bucket::All, Bucket::of)).chain([Bucket::Open])
    }
}

impl Order {
    pub fn records(&self) -> usize {
        self.classes.len() + self.by_reach.len() + self.heads.len() + self.privileged.len()
    }

    /// A class that the task at `key` has to wait for.
    ///
    /// The search grows with the number of classes that have a privilege, and cannot be made in
    /// steps. So it gives up, and has the task wait, once the whole run is being stopped.
    pub fn blocker(&self, own: u64, key: Key, halt: &Halt) -> Option<u64> {
        let Class { reach, due, .. } = &self.classes[&own];
        if due.first() != Some(&key) {
            return Some(own);
        }
        self.behind(Bucket::All, key).next()?;
        let mut privileged: Option<Vec<_>> = None;
        // The class itself, and those that can pass on to it what it could not be told directly.
        let mut relays = VecDeque::from([reach]);
        while let Some(to) = relays.pop_front() {
            let influences =
                |class: &u64| halt.is_set() || self.classes[class].reach.influences(to);
            let mut found = to.sources().flat_map(|bucket| self.behind(bucket, key));
            if let Some(class) = found.find(influences).or(halt.is_set().then_some(own)) {
                return Some(class);
            }
            let rest = privileged.get_or_insert_with(|| self.privileged.iter().copied().collect());
            let more = rest.extract_if(.., |class| influences(class));
            relays.extend(more.map(|class| &self.classes[&class].reach));
        }
        None
    }

    /// Changes who is due in a class.
    pub fn update(&mut self, id: u64, change: impl FnOnce(&mut BTreeSet<Key>) -> bool) {
        let Some(Class { due, buckets, .. }) = self.classes.get_mut(&id) else { return };
        let old = due.first().copied();
        change(due);
        for &bucket in buckets.iter() {
            old.into_iter().for_each(|head| _ = self.heads.remove(&(bucket, head, id)));
            self.heads.extend(due.first().map(|&head| (bucket, head, id)));
        }
    }

    /// Looks again at those who waited for a class, if it has moved past them.
    pub fn release(&mut self, id: u64) {
        let Some(Class { due, parked, .. }) = self.classes.get_mut(&id) else { return };
        while let Some(&key) = parked.first()
            && due.first().is_none_or(|&head| key <= head)
        {
            parked.remove(&key);
            self.candidates.push_back(key.1);
        }
    }

    pub fn enter(&mut self, reach: Reach, unused: u64) -> u64 {
        let id = *self.by_reach.entry(reach.clone()).or_insert(unused);
        if !reach.power.is_none() {
            self.privileged.insert(id);
        }
        if id == unused {
            let (buckets, (due, parked)) = (self.buckets_for(&reach), Default::default());
            self.classes.insert(id, Class { reach, buckets, members: 0, due, parked, latest: 0 });
        }
        self.classes.entry(id).and_modify(|class| class.members += 1);
        id
    }

    pub fn leave(&mut self, id: u64) {
        self.classes.entry(id).and_modify(|class| class.members -= 1);
        if self.classes[&id].members > 0 {
            return;
        }
        self.by_reach.remove(&self.classes[&id].reach);
        self.classes.remove(&id);
        if self.privileged.remove(&id) {
            // Those who waited for a class only through this one need wait no more.
            let parked = self.classes.values().flat_map(|class| &class.parked);
            self.candidates.extend(parked.collect::<BTreeSet<_>>().into_iter().map(|key| key.1));
        }
    }

    /// The classes in a bucket that are due before `key`.
    fn behind(&self, bucket: Bucket, key: Key) -> impl Iterator<Item = u64> {
        let earliest = (bucket, Key::default(), 0);
        self.heads.range(earliest..(bucket, key, 0)).map(|&(_, _, class)| class)
    }

    /// Any one secrecy clause will do to file a class under. One that is not in use is best.
    fn buckets_for(&self, reach: &Reach) -> Vec<Bucket> {
        let clauses =
            reach.released.secrecy().clauses().filter(|clause| clause.len() <= MAX_BUCKETS);
        let choices = clauses.map(|clause| clause.iter().map(Bucket::of).collect::<Vec<_>>());
        let in_use = |&bucket: &Bucket| self.behind(bucket, (u64::MAX, TaskId(0))).next().is_some();
        let chosen = choices.min_by_key(|buckets| buckets.iter().any(in_use));
        chosen.unwrap_or(vec![Bucket::Open]).into_iter().chain([Bucket::All]).collect()
    }
}
