//! Work that is put off until the running thread next waits or returns to the program, as Linux's
//! `task_work` is. It is how a `Drop`, which has no [`Guard`], changes the state.

use alloc::boxed::Box;
use alloc::sync::Arc;

use super::Hooks;
use crate::platform::cpu::vcpu;
use crate::platform::{Guard, Mailbox};

type Work<K> = Box<dyn FnOnce(&mut Guard<K>) + Send>;

/// A handle on the task's queue of deferred work.
pub struct Deferred<K: 'static>(Arc<Mailbox<Work<K>>>);

impl<K> Clone for Deferred<K> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K> Deferred<K> {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mailbox::new()))
    }

    /// Queues `work`. It may run on the stack of a thread that has exited, so it must neither wait
    /// nor use the current thread.
    pub fn push(&self, work: impl FnOnce(&mut Guard<K>) + Send + 'static) {
        self.0.push(Box::new(work));
        vcpu::request_attention();
    }
}

/// Does all deferred work, and what that defers in turn.
pub fn run_deferred<K: Hooks>(cx: &mut Guard<K>) {
    while let Some(work) = cx.scheduler().deferred().0.pop() {
        work(cx);
    }
}
