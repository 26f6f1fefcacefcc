//! The cores that a run may use, and moving threads apart on them.
//!
//! In a virtual machine, Linux often starts or wakes a thread on its waker's core although another
//! is idle. Threads that should work side by side then take turns instead.

use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

/// Those that the process may run on. Every move is only a hint, so it may fail.
#[derive(Clone, Copy)]
pub struct Cores(Option<CpuSet>);

impl Cores {
    /// Those that the calling thread may run on.
    pub fn current() -> Self {
        Self(sched_getaffinity(None).ok().filter(|all| all.count() > 1))
    }

    /// All but the one that this thread is on.
    pub fn others(&self) -> Option<CpuSet> {
        self.without(sched_getcpu())
    }

    fn without(&self, core: usize) -> Option<CpuSet> {
        let mut others = self.0.filter(|_| core < CpuSet::MAX_CPU)?;
        others.unset(core);
        Some(others)
    }

    /// Keeps this thread off a core from now on.
    pub fn avoid(&self, core: usize) {
        let _ = self.without(core).map(|others| sched_setaffinity(None, &others));
    }

    /// Moves this thread to another core, and leaves it free to move on.
    pub fn step_aside(&self) {
        for cores in self.others().iter().chain(&self.0) {
            let _ = sched_setaffinity(None, cores);
        }
    }
}
