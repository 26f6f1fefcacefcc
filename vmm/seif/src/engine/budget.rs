//! Dividing a run's limits among its first tasks, and charging tasks for their guests' memory.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::{Resource as Rlimit, getrlimit};
use seif_machine::Space;
use seif_monitor::{Budget, Resource, TaskId, Usage};

use super::clock::nanoseconds;
use super::run::Run;
use crate::plan::{Limits, Plan};

/// Memory is charged in steps of this, so that few page faults need the monitor.
pub(super) const STEP: u64 = 256 << 10;
const MAX_QUEUED: u64 = 1 << 30;
const MAX_HANDLES: u64 = 1 << 20;
/// A guest takes a descriptor for its VM, for its processor, and for a snapshot.
const GUEST_DESCRIPTORS: u64 = 3;
/// Set aside for stdio, mounts and records.
const OWN_DESCRIPTORS: u64 = 32;

/// The budget of each of the plan's tasks, with its descendants. A task gets what it asks for, as
/// far as the run has it, and those that do not ask share the rest equally.
pub(super) fn budgets(plan: &Plan) -> Vec<Budget> {
    let share = |of: fn(&Limits) -> Option<u64>| {
        divide(of(&plan.limits), &plan.tasks.iter().map(|it| of(&it.limits)).collect::<Vec<_>>())
    };
    let (memory, cpu) = (share(|it| it.memory), share(|it| it.cpu_time.map(nanoseconds)));
    // A quarter of the process's descriptors is for tasks' files, and the rest for their guests.
    let descriptors = getrlimit(Rlimit::Nofile).current.unwrap_or(u64::MAX) / 4;
    let guests = (descriptors * 3).saturating_sub(OWN_DESCRIPTORS) / GUEST_DESCRIPTORS;
    let (roots, asked) = (plan.tasks.len() as u64, plan.tasks.iter().map(|it| it.limits.max_tasks));
    let most_tasks = plan.limits.max_tasks.unwrap_or(u64::MAX).min(guests.max(roots));
    let tasks = divide(Some(most_tasks), &asked.collect::<Vec<_>>());
    let budget = |index: usize| {
        Budget::default()
            .with(Resource::Memory, memory[index])
            .with(Resource::Disk, memory[index])
            .with(Resource::Queued, (memory[index] / 2).min(MAX_QUEUED))
            .with(Resource::Tasks, tasks[index])
            .with(Resource::Cpu, cpu[index])
            .with(Resource::Handles, MAX_HANDLES)
            .with(Resource::Descriptors, descriptors / roots)
            .with(Resource::Library, seif_machine::LIBRARY_ROOM / roots)
    };
    (0..plan.tasks.len()).map(budget).collect()
}

fn divide(total: Option<u64>, asked: &[Option<u64>]) -> Vec<u64> {
    let Some(total) = total else {
        return asked.iter().map(|amount| amount.unwrap_or(u64::MAX)).collect();
    };
    let sum: u128 = asked.iter().flatten().copied().map(u128::from).sum();
    let (all, silent) =
        (asked.len() as u128, asked.iter().filter(|it| it.is_none()).count() as u128);
    // If the others ask for everything, those that did not ask still get an equal part.
    let room = match u128::from(total) {
        total if sum < total => sum,
        total => total - total * silent / all,
    };
    let amount = |asked: &Option<u64>| match *asked {
        Some(amount) if sum > room => (u128::from(amount) * ((room << 32) / sum)) >> 32,
        Some(amount) => amount.into(),
        None => (u128::from(total) - room) / silent,
    };
    asked.iter().map(|asked| amount(asked).try_into().unwrap_or(total)).collect()
}

/// What all tasks of a run have used.
#[derive(Default)]
pub(super) struct Totals {
    pub cpu: AtomicU64,
    memory: AtomicU64,
    peak_memory: AtomicU64,
}

impl Totals {
    pub fn usage(&self) -> Usage {
        Usage { cpu: self.cpu.load(Relaxed), peak_memory: self.peak_memory.load(Relaxed) }
    }
}

/// One task's guest memory, in bytes.
#[derive(Default)]
pub(super) struct Account {
    charged: u64,
    pub resident: u64,
    pub peak: u64,
}

impl Account {
    /// Charges a task before its guest is made, or says that its budget has no room.
    pub fn open(run: &Run, task: TaskId, charged: u64) -> Option<Self> {
        run.monitor(|monitor| monitor.charge(task, Resource::Memory, charged)).ok()?;
        Some(Self { charged, ..Self::default() })
    }

    /// Brings the charge in line with the guest, or says that the task is out of memory.
    pub fn settle(&mut self, run: &Run, task: TaskId, space: &mut Space) -> bool {
        if space.resident() == self.resident {
            return true;
        }
        if !self.cover(run, task, space.resident()) {
            space.trim();
            if !self.cover(run, task, space.resident()) {
                return false;
            }
        }
        self.record(&run.totals, space.resident());
        true
    }

    pub fn record(&mut self, totals: &Totals, resident: u64) {
        let change = resident.wrapping_sub(std::mem::replace(&mut self.resident, resident));
        self.peak = self.peak.max(resident);
        let total = totals.memory.fetch_add(change, Relaxed).wrapping_add(change);
        totals.peak_memory.fetch_max(total, Relaxed);
    }

    fn cover(&mut self, run: &Run, task: TaskId, need: u64) -> bool {
        let (old, round) = (self.charged, need.next_multiple_of(STEP));
        if round + STEP < old {
            run.monitor(|monitor| monitor.refund(task, Resource::Memory, old - round));
            self.charged = round;
        } else if need > old {
            let granted = run.monitor(|monitor| {
                let mut amounts = [round, need].into_iter();
                amounts.find(|new| monitor.charge(task, Resource::Memory, new - old).is_ok())
            });
            self.charged = granted.unwrap_or(old);
        }
        need <= self.charged
    }
}

#[cfg(test)]
mod tests {
    use super::divide;

    #[test]
    fn the_parts_never_exceed_the_whole() {
        assert_eq!(divide(Some(100), &[None]), [100]);
        assert_eq!(divide(Some(100), &[Some(10), None, None]), [10, 45, 45]);
        assert_eq!(divide(Some(100), &[Some(400), None]), [50, 50]);
        assert_eq!(divide(Some(100), &[Some(300), Some(100)]), [75, 25]);
        assert_eq!(divide(None, &[Some(7), None]), [7, u64::MAX]);
    }
}
