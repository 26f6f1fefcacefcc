//! Processor time and peak memory. The host counts the task's. A thread's time is that for which it
//! was the running one, less the guest's sleep.

use crate::kernel::Kernel;
use crate::platform::{SECOND, clock, host};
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
    let cpu = match host::is_deterministic() {
        true => kernel.scheduler.busy_time(),
        false => clock::set_cpu_time(task.cpu),
    };
    Usage { cpu, peak_memory: task.peak_memory }
}

pub fn of_thread(kernel: &Kernel, thread: ThreadKey) -> Usage {
    let process = of_process(kernel);
    Usage { cpu: thread_time(kernel, thread), ..process }
}

/// The task's processor time. A program that reads it often seldom exits for it.
pub fn process_time(kernel: &Kernel) -> u64 {
    let recent = (!host::is_deterministic()).then(clock::recent_cpu_time).flatten();
    recent.unwrap_or_else(|| of_process(kernel).cpu)
}

/// A thread's time is at most the task's, since the guest may have been awake without a core.
pub fn thread_time(kernel: &Kernel, thread: ThreadKey) -> u64 {
    kernel.scheduler.run_time(thread).min(process_time(kernel))
}
