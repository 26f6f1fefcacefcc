//! Closes that ride on the next `open`. Nothing in the run can tell whether a stable file is still open,
//! unless it has been locked.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64};

use crate::kernel::Context;
use crate::platform::host::{FileHandle, OwnedFile};
use crate::sched::{Lifecycle, Transition};

/// Holds the one handle that the program has closed and the host has not.
#[derive(Clone, Default)]
pub struct LateClose(Arc<State>);

#[derive(Default)]
struct State {
    /// Zero for none. That is stdin's handle, which no `open` gives.
    handle: AtomicU64,
    has_locked: AtomicBool,
}

/// A clone has the same handles.
impl Lifecycle for LateClose {
    fn after(&mut self, _: Transition) {
        let Self(_) = self;
    }
}

impl LateClose {
    pub fn of(cx: &mut Context) -> Self {
        cx.extensions.get::<Self>().clone()
    }

    /// The file that is waiting to be closed.
    pub fn take(&self) -> Option<OwnedFile> {
        self.replace(0)
    }

    /// Closes a file later, and the one that was waiting now.
    pub(super) fn put(&self, file: OwnedFile) {
        if !self.0.has_locked.load(Relaxed) {
            self.replace(file.into_handle().0);
        }
    }

    /// The task is about to take a lock, which closing any handle on its file would drop.
    pub(super) fn stop(&self) {
        self.0.has_locked.store(true, Relaxed);
        self.take();
    }

    fn replace(&self, new: u64) -> Option<OwnedFile> {
        let old = self.0.handle.swap(new, Relaxed);
        (old != 0).then(|| OwnedFile(FileHandle(old)))
    }
}
