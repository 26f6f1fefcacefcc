//! Processor time and peak memory. The host counts the task's. A thread's time is that for which it
//! was the running one, less the guest's sleep.

use crate::kernel::Kernel;
use crate::platform::{SECOND, host};
use crate::sched::ThreadKey;

/// The unit of time in `times` and `/proc`, in nanoseconds.
pub const TICK: u64 = SECOND / 100;

#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// In nanoseconds.
    pub cpu: u64,
    /// In bytes.
    pub peak_memory: u64,
}

impl Usage {
    /// Counts in what another process used.
    pub(in crate::kernel) fn add(&mut self, other: Self) {
        self.cpu = self.cpu.saturating_add(other.cpu);
        self.peak_memory = self.peak_memory.max(other.peak_memory);
    }
}

pub fn of_process(kernel: &Kernel) -> Usage {
    let task = host::task::usage().unwrap_or_default();
    let cpu = if host::is_deterministic() { kernel.scheduler.busy_time() } else { task.cpu };
    Usage { cpu, peak_memory: task.peak_memory }
}

/// A thread's time is at most the task's, since the guest may have been awake without a core.
pub fn of_thread(kernel: &Kernel, thread: ThreadKey) -> Usage {
    let (run_time, process) = (kernel.scheduler.run_time(thread), of_process(kernel));
    Usage { cpu: run_time.min(process.cpu), ..process }
}
