//! What the world needs of the monitor and the engine.

use std::fmt::Arguments;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use seif_abi::Error;
use seif_label::Label;

/// The calling task, as the monitor and the engine know it.
///
/// A `cause` reads like "opening /data/a.csv" and costs nothing unless it is formatted. Control
/// characters in it are escaped. When a `may_` method fails, the call fails with the same error
/// and has changed nothing. No method may call back into the world.
pub trait Guard {
    /// Raises the task until it may read what has `label`, or refuses.
    fn may_read(&mut self, label: &Label, cause: Arguments<'_>) -> Result<(), Error>;

    /// Refuses unless the task may write to what has `label`.
    fn may_write(&mut self, label: &Label, cause: Arguments<'_>) -> Result<(), Error>;

    /// Both of those. A refusal does not raise the task.
    fn may_modify(&mut self, label: &Label, cause: Arguments<'_>) -> Result<(), Error>;

    /// Whether [`Self::may_read`] would succeed without raising the task. It has no effect.
    fn can_read(&self, label: &Label) -> bool;

    /// Whether [`Self::may_write`] would succeed. It has no effect.
    fn can_write(&self, label: &Label) -> bool;

    /// Whether [`Self::may_modify`] would succeed without raising the task.
    fn can_modify(&self, label: &Label) -> bool {
        self.can_read(label) && self.can_write(label)
    }

    /// The task's current label.
    fn label(&self) -> Label;

    /// Takes from the task's budget, or returns false and takes nothing.
    fn charge(&mut self, resource: Resource, amount: u64) -> bool;

    /// Gives back to the task's budget.
    fn refund(&mut self, resource: Resource, amount: u64);

    /// Ends the task as out of memory: it has inherited more than its budget can pay for.
    fn evict(&mut self);

    /// Raises the task's ready event, once, when `fd` shows one of the `POLL*` bits in `events`,
    /// an error or a hang-up. Several tasks may wait on one descriptor, it may be ready already,
    /// and it may be closed at any time afterwards. Waking for no reason is harmless.
    fn wake_on(&mut self, fd: BorrowedFd<'_>, events: u16);

    /// Raises the ready event of a task, which may have ended.
    fn wake(&mut self, task: u64);

    /// The task's id.
    fn task(&self) -> u64;

    /// Its process id.
    fn pid(&self) -> u32;

    /// Its clock, from the Unix epoch.
    fn now(&self) -> Duration;
}

/// What the world spends on a task's behalf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Resource {
    /// Bytes in `/tmp`, which are host memory. They outlive the task that paid, and the refund
    /// comes from whichever task at the same label frees them.
    Disk,
    /// Host descriptors. The task that paid gives them back, perhaps after it has risen.
    Descriptors,
    /// Host descriptors behind mappings that tasks share. They are refunded as `Disk` is.
    SharedDescriptors,
    /// Bytes of the host's records about one task. They are refunded as `Descriptors` are.
    Memory,
}
