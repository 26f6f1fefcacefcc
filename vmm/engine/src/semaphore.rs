//! A counting semaphore.

use parking_lot::{Condvar, Mutex};

pub(crate) struct Semaphore {
    free: Mutex<u64>,
    released: Condvar,
}

/// Gives its place back when it is dropped.
pub(crate) struct Held<'a>(&'a Semaphore);

impl Semaphore {
    pub fn new(places: u64) -> Self {
        Self { free: Mutex::new(places), released: Condvar::new() }
    }

    pub fn acquire(&self) -> Held<'_> {
        let mut free = self.free.lock();
        self.released.wait_while(&mut free, |free| *free == 0);
        *free -= 1;
        Held(self)
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        *self.0.free.lock() += 1;
        self.0.released.notify_one();
    }
}
