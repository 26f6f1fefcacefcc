//! Tasks that wait for something in the world to change.

use std::collections::BTreeSet;

use crate::Guard;
use crate::failure::{Result, WOULD_BLOCK};

#[derive(Clone, Debug, Default)]
pub(crate) struct Waiters(BTreeSet<u64>);

impl Waiters {
    pub fn add(&mut self, guard: &dyn Guard) {
        self.0.insert(guard.task());
    }

    /// Adds the caller, and fails its call for now.
    pub fn block<T>(&mut self, guard: &dyn Guard) -> Result<T> {
        self.add(guard);
        Err(WOULD_BLOCK)
    }

    pub fn wake(&mut self, guard: &mut dyn Guard) {
        std::mem::take(&mut self.0).into_iter().for_each(|task| guard.wake(task));
    }
}
