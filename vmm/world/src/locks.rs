//! Advisory locks. They are Seif's own, and the host's programs do not see them.
//!
//! Taking or dropping a lock is a write, so there is a table for each label.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use rustix::io::Errno;
use seif_label::Label;

use crate::Guard;
use crate::failure::{Result, require};
use crate::host::Identity;
use crate::layout::tree::NodeId;
use crate::waiters::Waiters;

/// The most locks at one label.
const MAX_LOCKS: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
    Task(u64, u32),
    /// `F_OFD_SETLK`.
    Description(u64),
    /// `flock`, which meets only its own kind.
    Flock(u64),
    /// A shared mapping, by a task's id. It too meets only its own kind.
    Mapping(u64),
}

impl Owner {
    fn meets(self, other: Self) -> bool {
        let kind = |owner| (matches!(owner, Self::Flock(_)), matches!(owner, Self::Mapping(_)));
        self != other && kind(self) == kind(other)
    }
}

#[derive(Clone, Debug)]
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
pub(crate) struct Locks(HashMap<Label, Table>);

#[derive(Debug, Default)]
struct Table {
    files: HashMap<File, Held>,
    count: usize,
}

#[derive(Debug, Default)]
struct Held {
    locks: Vec<Lock>,
    waiters: Waiters,
}

impl Locks {
    /// A lock in the way of `wanted`, and those who wait for that file's locks to change.
    pub fn obstacle(
        &mut self,
        label: &Label,
        file: File,
        wanted: &Lock,
    ) -> Option<(Lock, &mut Waiters)> {
        let held = self.0.get_mut(label)?.files.get_mut(&file)?;
        let lock = held.locks.iter().find(|lock| lock.excludes(wanted))?;
        Some((lock.clone(), &mut held.waiters))
    }

    pub fn holds(&self, (label, file): (&Label, File), owner: Owner) -> bool {
        let held = self.0.get(label).and_then(|table| table.files.get(&file));
        held.is_some_and(|held| held.locks.iter().any(|lock| lock.owner == owner))
    }

    /// Replaces what `owner` has in `bytes` with a lock, exclusive or shared, or with nothing.
    pub fn set(
        &mut self,
        (label, file): (&Label, File),
        owner: Owner,
        bytes: RangeInclusive<u64>,
        exclusive: Option<bool>,
        guard: &mut dyn Guard,
    ) -> Result<()> {
        let table = self.0.entry(label.clone()).or_default();
        let held = table.files.entry(file).or_default();
        let locks = replaced(&held.locks, owner, bytes, exclusive);
        let count = table.count - held.locks.len() + locks.len();
        if count <= MAX_LOCKS {
            (table.count, held.locks) = (count, locks);
            held.waiters.wake(guard);
        }
        if held.locks.is_empty() {
            table.files.remove(&file);
        }
        if table.count == 0 {
            self.0.remove(label);
        }
        require(count <= MAX_LOCKS, Errno::NOLCK)
    }

    /// Drops all that `owner` has on a file.
    pub fn release(&mut self, place: (&Label, File), owner: Owner, guard: &mut dyn Guard) {
        // Nothing is split, so the table cannot overflow.
        let _ = self.set(place, owner, 0..=u64::MAX, None, guard);
    }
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
