//! State that all of the guest's threads share.

use core::cell::{Cell, RefCell};
use core::ops::Deref;

/// A `RefCell` that can be a `static`. Hold no borrow while blocking.
pub struct Global<T>(RefCell<T>);

// SAFETY: there is one vCPU, and threads switch only where the runtime asks.
unsafe impl<T> Sync for Global<T> {}

impl<T> Global<T> {
    pub const fn new(value: T) -> Self {
        Self(RefCell::new(value))
    }
}

impl<T> Deref for Global<T> {
    type Target = RefCell<T>;

    fn deref(&self) -> &RefCell<T> {
        &self.0
    }
}

/// A `Cell` that can be a `static`.
#[repr(transparent)]
pub struct GlobalCell<T>(Cell<T>);

// SAFETY: as for `Global`.
unsafe impl<T> Sync for GlobalCell<T> {}

impl<T> GlobalCell<T> {
    pub const fn new(value: T) -> Self {
        Self(Cell::new(value))
    }
}

impl<T> Deref for GlobalCell<T> {
    type Target = Cell<T>;

    fn deref(&self) -> &Cell<T> {
        &self.0
    }
}
