//! Dividing a run's limits, and the process's descriptors, among its first tasks.

use seif_monitor::{Budget, Resource};

use crate::Error;
use crate::plan::{Limits, Plan, nanoseconds};

const MAX_QUEUED: u64 = 1 << 30;
const MAX_HANDLES: u64 = 1 << 20;
/// The most memory that the records behind one handle take.
const HANDLE_BYTES: u64 = 256;
/// A guest takes a descriptor for its VM, for its processor, and for a snapshot.
const GUEST_DESCRIPTORS: u64 = 3;
/// The most that one call on paths has open for a moment.
const WALK_DESCRIPTORS: u64 = 6;
/// Set aside for stdio, records and KVM itself.
const OWN_DESCRIPTORS: u64 = 32;
const MAX_IDLE_GUESTS: u64 = 32;
/// Each takes one of the process's mappings.
const MAX_SHARED_FILES: u64 = 4096;
/// A window of a shared mapping takes up to two of the process's 65,530 mappings. It is charged as
/// descriptors, at a price for which all of the process's would buy only so many.
const WINDOWS_FOR_ALL: u64 = 32_768;
/// The fewest descriptors that a clone of a template is given.
const MIN_CLONE_DESCRIPTORS: u64 = 16;

/// The fewest that each of several first tasks is given. A dynamic program needs that many to start.
const MIN_TASK_DESCRIPTORS: u64 = 8;

/// How many files guests can share, in a process with this limit on descriptors.
pub fn shared_files(descriptors: u64) -> u64 {
    (descriptors / 16).clamp(1, MAX_SHARED_FILES)
}

/// How the process's descriptors are divided. The parts never add up to more than the limit, so no
/// task's use of descriptors shows in another's.
pub(crate) struct Descriptors {
    /// How many calls may walk paths at once.
    pub walks: u64,
    /// How many wiped guests are kept, and how many guests there may be in all.
    pub idle_guests: u64,
    pub all_guests: u64,
    /// What the first tasks and their descendants have: open files, and guests.
    files: u64,
    guests: u64,
    /// Their further vCPUs, which take one each, and how many of those one task can use.
    vcpus: u64,
    vcpus_of_a_task: u64,
    /// What the clones of templates have together.
    pub clones: u64,
    /// How many of them a window of a shared mapping counts for.
    pub window_price: u64,
}

impl Descriptors {
    /// Fails if several first tasks would each be left with too few to run.
    pub fn new(plan: &Plan) -> Result<Self, Error> {
        let (limit, held) = plan.descriptors;
        let (walks, idle_guests) =
            ((limit / 256).clamp(2, 64), (limit / 128).clamp(1, MAX_IDLE_GUESTS));
        let reserved = held + OWN_DESCRIPTORS + shared_files(limit) + walks * WALK_DESCRIPTORS;
        let free = limit.saturating_sub(reserved + idle_guests * GUEST_DESCRIPTORS);
        let has_templates = plan.tasks.iter().any(|task| task.is_template);
        let has_session = plan.tasks.iter().any(|task| task.is_session);
        let clones = if has_templates {
            free / 4 * 3
        } else if has_session {
            free / 3
        } else {
            0
        };
        let roots = plan.tasks.len() as u64;
        let least = if roots > 1 { roots * MIN_TASK_DESCRIPTORS } else { 0 };
        if roots > 1 && least + roots * GUEST_DESCRIPTORS > free - clones {
            return Err(Error::Descriptors);
        }
        let files = ((free - clones) * 2 / 7).max(least);
        let guests = ((free - clones - files) / GUEST_DESCRIPTORS).max(roots);
        let all_guests = guests + clones / GUEST_DESCRIPTORS + idle_guests;
        let vcpus_of_a_task = plan.cpus as u64 - 1;
        let vcpus = (files / 8).min(guests.saturating_mul(vcpus_of_a_task));
        let files = files - vcpus;
        Ok(Self {
            walks,
            idle_guests,
            all_guests,
            files,
            guests,
            vcpus,
            vcpus_of_a_task,
            clones,
            window_price: limit.div_ceil(WINDOWS_FOR_ALL),
        })
    }

    /// Lowers the counts of guests and vCPUs to what the host has threads for, clones of templates apart.
    pub fn within(mut self, max_guests: u64, plan: &Plan) -> Self {
        self.idle_guests = self.idle_guests.min((max_guests / 8).max(1));
        // Two further vCPUs take as many threads as a guest.
        self.vcpus = self.vcpus.min(max_guests / 16 * 2);
        let room = max_guests
            .saturating_sub(self.idle_guests + self.vcpus.div_ceil(2))
            .max(plan.tasks.len() as u64);
        self.guests = self.guests.min(room);
        self.all_guests = self.guests + self.clones / GUEST_DESCRIPTORS + self.idle_guests;
        self
    }

    /// The budget of each clone of a template, and how many descriptors that takes. It is the same
    /// however many clones there are. With more descriptors, there can be both more and larger ones.
    pub fn for_clone(&self, template: Budget, limits: &Limits) -> (Budget, u64) {
        let part = (self.clones.isqrt() / 2).max(MIN_CLONE_DESCRIPTORS);
        let most = template.get(Resource::Tasks).unwrap_or(u64::MAX);
        let (files, guests) = (part / 8 * 5, limits.max_tasks.unwrap_or(part / 8).min(most));
        // Clones are not counted in the room for shared files, so they share only what is paid for.
        let budget = template.with(Resource::SharedFiles, 0).with(Resource::Descriptors, files);
        let vcpus = self.vcpus_of_a_task.min(part / 8);
        let budget = budget.with(Resource::Tasks, guests).with(Resource::Vcpus, vcpus);
        (budget, files + vcpus + guests * GUEST_DESCRIPTORS)
    }

    /// The same for a session's private copies, of which there is one at a time.
    pub fn for_copy(&self, session: Budget) -> (Budget, u64) {
        let (files, vcpus) = (self.clones * 2 / 7, self.vcpus_of_a_task.min(self.clones / 8));
        let most = session.get(Resource::Tasks).unwrap_or(u64::MAX);
        let guests = ((self.clones - files - vcpus) / GUEST_DESCRIPTORS).min(most);
        let budget = session.with(Resource::SharedFiles, 0).with(Resource::Descriptors, files);
        (budget.with(Resource::Tasks, guests).with(Resource::Vcpus, vcpus), self.clones)
    }
}

/// The budget of each of the plan's tasks, with its descendants. A task gets what it asks for, as
/// far as the run has it, and those that do not ask share the rest equally.
pub(crate) fn budgets(
    plan: &Plan,
    descriptors: &Descriptors,
    shared_file_room: u64,
) -> Vec<Budget> {
    let share = |of: fn(&Limits) -> Option<u64>| {
        divide(of(&plan.limits), &plan.tasks.iter().map(|it| of(&it.limits)).collect::<Vec<_>>())
    };
    let (memory, cpu) = (share(|it| it.memory), share(|it| it.cpu_time.map(nanoseconds)));
    let (roots, asked) = (plan.tasks.len() as u64, plan.tasks.iter().map(|it| it.limits.max_tasks));
    let most_tasks = plan.limits.max_tasks.unwrap_or(u64::MAX).min(descriptors.guests);
    let tasks = divide(Some(most_tasks), &asked.collect::<Vec<_>>());
    let budget = |index: usize| {
        Budget::default()
            .with(Resource::Memory, memory[index])
            .with(Resource::Tmp, memory[index])
            .with(Resource::Queued, (memory[index] / 2).min(MAX_QUEUED))
            .with(Resource::Tasks, tasks[index])
            .with(Resource::Cpu, cpu[index])
            .with(Resource::Handles, (memory[index] / HANDLE_BYTES).min(MAX_HANDLES))
            .with(Resource::Descriptors, descriptors.files / roots)
            .with(Resource::SharedFiles, shared_file_room / roots)
            .with(Resource::Vcpus, descriptors.vcpus / roots)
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
