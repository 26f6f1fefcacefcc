//! Ids, which tell nothing about who else has made one.

use std::collections::HashMap;
use std::fmt;
use std::hash::{BuildHasherDefault, Hash, Hasher};

use seif_label::Label;
use siphasher::sip128::{Hasher128, SipHasher24};

use crate::{Monitor, Result};

/// Names a task. It prints as 16 hex digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TaskId(pub u64);

/// Names a labeled value, a reference or a privilege, for the tasks that hold it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Handle(pub u64);

/// A task's number in the Linux calls.
pub type Pid = i32;

impl fmt::Display for TaskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A map whose keys no task chooses, so that a multiplication is hash enough.
pub(crate) type IdMap<K, V> = HashMap<K, V, BuildHasherDefault<Spread>>;

#[derive(Default)]
pub(crate) struct Spread(u64);

impl Hasher for Spread {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |word, &byte| word.rotate_left(8) ^ u64::from(byte));
    }

    fn write_u64(&mut self, word: u64) {
        self.0 = word;
    }

    fn finish(&self) -> u64 {
        self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

/// Keeps apart the uses of the run's key.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Id,
    Pid,
    Seed,
    Label,
}

impl Monitor {
    /// The seed of a task's random stream.
    pub fn seed(&self, task: TaskId) -> [u64; 4] {
        [0, 1, 2, 3].map(|word| self.hash(Purpose::Seed, task, word)[0])
    }

    pub(crate) fn hash(&self, purpose: Purpose, of: TaskId, count: u64) -> [u64; 2] {
        let mut hasher = SipHasher24::new_with_key(&self.config.key.to_le_bytes());
        [purpose as u64, of.0, count].into_iter().for_each(|word| hasher.write_u64(word));
        hasher.finish128().as_u64().into()
    }

    /// The paper's `fresh`: a hash of the maker's id and of the maker's own count.
    pub(crate) fn fresh(&mut self, maker: Option<TaskId>) -> Result<[u64; 2]> {
        loop {
            let count = match maker {
                Some(maker) => &mut self.task_mut(maker)?.made,
                None => &mut self.made,
            };
            *count += 1;
            let count = *count;
            let words @ [id, _] = self.hash(Purpose::Id, maker.unwrap_or_default(), count);
            if self.is_unused(id) {
                return Ok(words);
            }
        }
    }

    /// An id from the host's count for one label.
    pub(crate) fn fresh_for(&mut self, label: &Label) -> TaskId {
        let mut hasher = SipHasher24::new_with_key(&self.config.key.to_le_bytes());
        label.hash(&mut hasher);
        let digest = TaskId(hasher.finish());
        loop {
            let count = self.made_for.entry(digest).or_default();
            *count += 1;
            let count = *count;
            let [id, _] = self.hash(Purpose::Label, digest, count);
            if self.is_unused(id) {
                return TaskId(id);
            }
        }
    }

    fn is_unused(&self, id: u64) -> bool {
        self.record(TaskId(id)).is_none() && !self.objects.contains_key(&Handle(id))
    }
}

#[cfg(test)]
mod tests {
    use crate::{Config, Monitor, Root};

    #[test]
    fn an_id_that_is_in_use_is_not_made_again() {
        let mut monitor = Monitor::new(Config::default());
        let task = monitor.add_root(Root::default()).unwrap();
        let value = monitor.new_value(task, None, vec![], None).unwrap();
        // Counting anew stands in for a collision of the hash.
        monitor.made = 0;
        monitor.task_mut(task).unwrap().made = 0;
        assert_ne!(monitor.fresh(None).unwrap()[0], task.0);
        assert_ne!(monitor.fresh(Some(task)).unwrap()[0], value.0);
    }
}
