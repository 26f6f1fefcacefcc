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
const LOCK_PRICE: u64 = 384;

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
    files: BTreeMap<File, Held>,
    count: usize,
    paid: Charges,
}

#[derive(Debug, Default)]
struct Held {
    locks: Vec<Lock>,
    waiters: WaitQueue,
}

impl Locks {
    /// A lock in the way of `wanted`, and those who wait for that file's locks to change.
    pub fn obstacle(
        &self,
        at: &Permit<impl Reads>,
        file: File,
        wanted: &Lock,
    ) -> Option<(Lock, &WaitQueue)> {
        let held = self.0.read(at)?.files.get(&file)?;
        let lock = held.locks.iter().find(|lock| lock.excludes(wanted))?;
        Some((lock.clone(), &held.waiters))
    }

    pub fn holds(&self, at: &Permit<impl Reads>, file: File, owner: Owner) -> bool {
        self.on(at, file).iter().any(|lock| lock.owner == owner)
    }

    /// All locks on a file.
    pub fn on(&self, at: &Permit<impl Reads>, file: File) -> &[Lock] {
        self.0.read(at).and_then(|table| table.files.get(&file)).map_or(&[], |held| &held.locks)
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
        require(self.0.modify(at, |table| update(table, (at, file), change, guard)), Errno::NOLCK)
    }

    /// Drops all that `owner` has on a file. Nothing is split, so that cannot fail.
    pub fn release(
        &mut self,
        at: &Permit<impl Writes>,
        file: File,
        owner: Owner,
        guard: &mut Guard<'_>,
    ) {
        let change = |locks: &[Lock]| replaced(locks, owner, 0..=u64::MAX, None);
        self.0.write(at, |table| _ = update(table, (at, file), change, guard));
    }
}

/// Changes a file's locks, unless there would be too many.
fn update(
    slot: &mut Option<Table>,
    (at, file): (&Permit<impl Writes>, File),
    change: impl FnOnce(&[Lock]) -> Vec<Lock>,
    guard: &mut Guard<'_>,
) -> bool {
    let table = slot.get_or_insert_default();
    let held = table.files.entry(file).or_default();
    let locks = change(&held.locks);
    let count = table.count - held.locks.len() + locks.len();
    let price =
        count as u64 * LOCK_PRICE + if count > 0 { at.label().footprint() as u64 } else { 0 };
    let fits = count <= MAX_LOCKS && guard.pay(at, &mut table.paid, Resource::Memory, price);
    if fits && locks != held.locks {
        (table.count, held.locks) = (count, locks);
        held.waiters.wake(at, guard);
    }
    if held.locks.is_empty() {
        table.files.remove(&file);
    }
    slot.take_if(|table| table.count == 0);
    fits
}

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
        if lock.owner == owner && Some(lock.exclusive) == exclusive && lock.overlaps(&touching) {
            (start, end) = (start.min(from), end.max(to));
        } else if lock.owner == owner && lock.overlaps(&bytes) {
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
