//! The cores that a run may use, and moving threads apart on them.
//!
//! In a virtual machine, Linux often wakes a thread on its waker's core although another is idle.
//! Threads that spin for each other then take turns instead.

use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

pub(super) struct Cores {
    /// How many the process can keep busy, which a container's quota may make fewer.
    pub count: usize,
    allowed: Option<CpuSet>,
}

impl Cores {
    pub fn new() -> Self {
        let count = std::thread::available_parallelism().map_or(1, Into::into);
        Self { count, allowed: sched_getaffinity(None).ok().filter(|_| count > 1) }
    }

    /// Keeps this thread off one core from now on. That is only a hint, so it may fail.
    pub fn avoid(&self, core: usize) {
        if let Some(mut others) = self.allowed.filter(|_| core < CpuSet::MAX_CPU) {
            others.unset(core);
            let _ = sched_setaffinity(None, &others);
        }
    }

    /// Moves this thread to another core, and leaves it free to move on.
    pub fn step_aside(&self) {
        self.avoid(sched_getcpu());
        let _ = self.allowed.map(|all| sched_setaffinity(None, &all));
    }
}
