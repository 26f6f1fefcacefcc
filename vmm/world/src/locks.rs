//! Advisory locks. They are Seif's own, and the host's programs do not see them.
//!
//! Taking or dropping a lock is a write, so there is a table for each label.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use rustix::io::Errno;
use seif_monitor::{Charges, Modify, PerLabel, Permit, Reads, Resource, TaskId, Writes};

use crate::Guard;
use crate::failure::{Result, require};
use crate::guard::WaitQueue;
use crate::host::Identity;
use crate::layout::tree::NodeId;

/// What a lock costs in memory, with its file's entry in the table.
const LOCK_PRICE: u64 = 512;

/// The most locks at one label.
const MAX_LOCKS: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum File {
    Host(Identity),
    /// Which `/tmp`, and the inode in it.
    Tmp(u64, u64),
    /// Which world, and the node in its tree.
    Node(u64, NodeId),
    /// By the id of its description.
    Stream(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Owner {
    /// `F_SETLK`, by a task's id and pid.
    Task(TaskId, i32),
    /// `F_OFD_SETLK`.
    Description(u64),
    /// `flock`, which meets only its own kind.
    Flock(u64),
    /// A shared mapping, by a task's id. It too meets only its own kind.
    Mapping(TaskId),
}

impl Owner {
    const FIRST: Self = Self::Task(TaskId(0), i32::MIN);

    fn meets(self, other: Self) -> bool {
        let kind = |owner| (matches!(owner, Self::Flock(_)), matches!(owner, Self::Mapping(_)));
        self != other && kind(self) == kind(other)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Lock {
    pub owner: Owner,
    pub bytes: RangeInclusive<u64>,
    pub exclusive: bool,
}

impl Lock {
    fn overlaps(&self, bytes: &RangeInclusive<u64>) -> bool {
        self.bytes.start() <= bytes.end() && bytes.start() <= self.bytes.end()
    }

    fn excludes(&self, other: &Self) -> bool {
        self.owner.meets(other.owner)
            && (self.exclusive || other.exclusive)
            && self.overlaps(&other.bytes)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Locks(PerLabel<Table>);

#[derive(Debug, Default)]
struct Table {
    /// By owner too, since a task that ends may have as many owners on one file as it has handles.
    locks: BTreeMap<(File, Owner), Vec<Lock>>,
    /// Those who wait for any of them to change. A queue for each file could hold each task as many
    /// times as there are files, which nobody has paid for.
    waiters: WaitQueue,
    count: usize,
    paid: Charges,
}

impl Table {
    fn on(&self, file: File) -> impl Iterator<Item = &Lock> {
        let owners = self.locks.range((file, Owner::FIRST)..);
        owners.take_while(move |((other, _), _)| *other == file).flat_map(|(_, locks)| locks)
    }
}

impl Locks {
    /// A lock in the way of `wanted`, and those who wait for that table to change.
    pub fn obstacle(
        &self,
        at: &Permit<impl Reads>,
        file: File,
        wanted: &Lock,
    ) -> Option<(Lock, &WaitQueue)> {
        let table = self.0.read(at)?;
        let in_the_way = table.on(file).filter(|lock| lock.excludes(wanted));
        let lock = in_the_way.min_by_key(|lock| (lock.bytes.start(), lock.bytes.end()))?;
        Some((lock.clone(), &table.waiters))
    }

    pub fn holds(&self, at: &Permit<impl Reads>, file: File, owner: Owner) -> bool {
        !self.of(at, file, owner).is_empty()
    }

    /// An owner's locks on a file.
    pub fn of(&self, at: &Permit<impl Reads>, file: File, owner: Owner) -> &[Lock] {
        self.0.read(at).and_then(|table| table.locks.get(&(file, owner))).map_or(&[], Vec::as_slice)
    }

    /// Replaces what `owner` has in `bytes` with a lock, exclusive or shared, or with nothing.
    pub fn set(
        &mut self,
        (at, file): (&Permit<Modify>, File),
        (owner, bytes): (Owner, RangeInclusive<u64>),
        exclusive: Option<bool>,
        guard: &mut Guard<'_>,
    ) -> Result<()> {
        let change = |locks: &[Lock]| replaced(locks, owner, bytes, exclusive);
        let fits = self.0.modify(at, |table| update(table, at, (file, owner), change, guard));
        require(fits, Errno::NOLCK)
    }

    /// Drops all that `owner` has on a file. Nothing is split, so that cannot fail.
    pub fn release(
        &mut self,
        at: &Permit<impl Writes>,
        file: File,
        owner: Owner,
        guard: &mut Guard<'_>,
    ) {
        self.0.write(at, |table| _ = update(table, at, (file, owner), |_| Vec::new(), guard));
    }
}

/// Changes an owner's locks on a file, unless there would be too many.
fn update(
    slot: &mut Option<Table>,
    at: &Permit<impl Writes>,
    (file, owner): (File, Owner),
    change: impl FnOnce(&[Lock]) -> Vec<Lock>,
    guard: &mut Guard<'_>,
) -> bool {
    let table = slot.get_or_insert_default();
    let old = table.locks.get(&(file, owner)).map_or(&[][..], Vec::as_slice);
    let locks = change(old);
    let count = table.count - old.len() + locks.len();
    let price =
        count as u64 * LOCK_PRICE + if count > 0 { at.label().footprint() as u64 } else { 0 };
    let fits = count <= MAX_LOCKS && guard.pay(at, &mut table.paid, Resource::Memory, price);
    if fits && locks != old {
        table.count = count;
        match locks.is_empty() {
            true => table.locks.remove(&(file, owner)),
            false => table.locks.insert((file, owner), locks),
        };
        table.waiters.wake(at, guard);
    }
    slot.take_if(|table| table.count == 0);
    fits
}

/// The `locks` of one owner, with what they had in `bytes` replaced.
fn replaced(
    locks: &[Lock],
    owner: Owner,
    bytes: RangeInclusive<u64>,
    exclusive: Option<bool>,
) -> Vec<Lock> {
    let (mut start, mut end) = (*bytes.start(), *bytes.end());
    let touching = start.saturating_sub(1)..=end.saturating_add(1);
    let mut result = Vec::with_capacity(locks.len() + 2);
    for lock in locks {
        let (from, to) = (*lock.bytes.start(), *lock.bytes.end());
        if Some(lock.exclusive) == exclusive && lock.overlaps(&touching) {
            (start, end) = (start.min(from), end.max(to));
        } else if lock.overlaps(&bytes) {
            if from < *bytes.start() {
                result.push(Lock { bytes: from..=bytes.start() - 1, ..*lock });
            }
            if to > *bytes.end() {
                result.push(Lock { bytes: bytes.end() + 1..=to, ..*lock });
            }
        } else {
            result.push(lock.clone());
        }
    }
    result.extend(exclusive.map(|exclusive| Lock { owner, bytes: start..=end, exclusive }));
    result
}
