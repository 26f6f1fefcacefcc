//! Layer 2: threads and waiting.
//!
//! Threads take turns on the vCPUs, of which the guest gets more once threads have to queue. One that does not wait is preempted by the host's timer, or under `lockstep`
//! after a fixed number of syscalls, so that the order never depends on real time.
//!
//! This layer knows nothing of signals, timers or processes. It is generic over the state that
//! holds its [`Scheduler`], and reaches them through [`Hooks`].

mod deferred;
mod events;
mod lifecycle;
mod scheduler;
mod switch;
mod vcpus;
mod wait;

pub use deferred::{Deferred, run_deferred};
pub use events::{TIME_SLICE, before_return, yield_now};
pub use lifecycle::{CloneKind, Lifecycle, Transition};
pub use scheduler::{Scheduler, ThreadKey};
pub use switch::{exclusively, run_idle, spawn};
pub use wait::{block_until, call_waiting, sleep_until, stop_while, wait_uninterruptibly};

use crate::platform::Guard;

/// What the scheduler needs of the state that holds it.
///
/// A vCPU that has nothing to run is on its idle stack, or if it is the only one on that of its last
/// thread, which may have exited. So only the hooks that say so may use the current thread.
pub trait Hooks: Sized + Send + 'static {
    /// What the layers above keep for each thread.
    type Thread: Send;

    fn scheduler(&self) -> &Scheduler<Self>;

    fn scheduler_mut(&mut self) -> &mut Scheduler<Self>;

    /// Takes over the signals that wait at the host.
    fn collect_signals(&mut self);

    /// When [`Self::expire`] next has work.
    fn next_deadline(&self) -> u64;

    /// Acts on the deadlines that have passed by `now`.
    fn expire(&mut self, now: u64);

    /// Lets go of what other tasks must not be left waiting for while this vCPU sleeps.
    fn before_sleep(&mut self);

    /// Whether a signal should end the current thread's wait.
    fn is_interrupted(cx: &mut Guard<Self>) -> bool;

    /// Has the current thread's program act on its signals. `interrupted_syscall` says that its
    /// registers hold a syscall that must now either fail or start again.
    fn deliver_signals(cx: &mut Guard<Self>, interrupted_syscall: bool);

    /// Cleans up after the current thread, which is about to be removed.
    fn before_thread_exit(&mut self);
}
