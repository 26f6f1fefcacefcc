//! The inode numbers that tasks see.
//!
//! The host hands out inodes from a pool that all labels share, so even whether a number comes up
//! again would tell of files made elsewhere. A file that a task creates therefore gets a number
//! from a count kept for its label. Any other gets a keyed hash of the host's.

use std::collections::{HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Mutex;

use seif_label::Label;

use super::Identity;
use crate::failure::locked;

/// How many removed files keep their numbers, for the handles that are still open on them.
const REMEMBERED: usize = 4096;

/// The numbers of the host files at one label.
#[derive(Debug)]
pub(crate) struct Numbers {
    keyed: DefaultHasher,
    created: Mutex<Created>,
}

#[derive(Debug, Default)]
struct Created {
    count: u64,
    numbers: HashMap<Identity, u64>,
    removed: VecDeque<(Identity, u64)>,
}

impl Numbers {
    pub fn new(key: [u64; 2], label: &Label) -> Self {
        let mut keyed = DefaultHasher::new();
        (key, label).hash(&mut keyed);
        Self { keyed, created: Mutex::default() }
    }

    pub fn of(&self, file: Identity) -> u64 {
        let created = locked(&self.created).numbers.get(&file).copied();
        created.unwrap_or_else(|| self.hash(file))
    }

    pub fn note_created(&self, file: Identity) {
        let mut created = locked(&self.created);
        created.count += 1;
        let number = self.hash(created.count);
        created.numbers.insert(file, number);
    }

    /// The file has lost its last name.
    pub fn note_removed(&self, file: Identity) {
        let mut created = locked(&self.created);
        let Some(&number) = created.numbers.get(&file) else { return };
        created.removed.push_back((file, number));
        if created.removed.len() > REMEMBERED
            && let Some((oldest, number)) = created.removed.pop_front()
            && created.numbers.get(&oldest) == Some(&number)
        {
            created.numbers.remove(&oldest);
        }
    }

    /// Never zero, and exact as a JavaScript number.
    fn hash(&self, value: impl Hash) -> u64 {
        let mut hasher = self.keyed.clone();
        value.hash(&mut hasher);
        hasher.finish() >> 12 | 1 << 52
    }
}
