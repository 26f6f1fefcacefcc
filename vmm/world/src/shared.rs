//! State at one label that several threads use.

use std::sync::{Arc, Mutex};

use seif_label::Label;
use seif_monitor::{Labeled, Modify, Permit, Reads, Writes};

use crate::failure::locked;

/// A [`Labeled`] behind a lock.
#[derive(Debug)]
pub(crate) struct Shared<T>(Mutex<Labeled<T>>);

impl<T> Shared<T> {
    pub fn new(label: Label, state: T) -> Self {
        Self(Mutex::new(Labeled::new(label, state)))
    }

    pub fn read<R>(&self, permit: &Permit<impl Reads>, look: impl FnOnce(&T) -> R) -> R {
        look(locked(&self.0).read(permit))
    }

    pub fn write(&self, permit: &Permit<impl Writes>, change: impl FnOnce(&mut T)) {
        locked(&self.0).write(permit, change);
    }

    pub fn modify<R>(&self, permit: &Permit<Modify>, change: impl FnOnce(&mut T) -> R) -> R {
        change(locked(&self.0).modify(permit))
    }
}

/// Keeps a file from shrinking during a write that must not make it longer. It holds no state, and
/// only those who may write to the file take it.
#[derive(Clone, Debug, Default)]
pub(crate) struct SizeLock(Arc<Mutex<()>>);

impl SizeLock {
    pub fn hold<R>(&self, act: impl FnOnce() -> R) -> R {
        let _held = locked(&self.0);
        act()
    }
}
