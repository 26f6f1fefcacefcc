//! Where each task is, and the time limits on them. No task is told any of this.

use std::collections::{BTreeSet, HashMap, hash_map};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use seif_label::Privilege;
use seif_monitor::{Budget, Origin, TaskId};

use crate::Platform;
use crate::slot::Slot;

pub(crate) struct TaskTable<P: Platform> {
    tasks: HashMap<TaskId, Entry<P>>,
    families: HashMap<TaskId, Family>,
    /// How many of the tasks are not the host's.
    guests: usize,
    /// Tasks whose threads have yet to close their files and tell what they used, each with
    /// whether the host made it, and its tree if that rises together.
    in_slots: HashMap<TaskId, (bool, Option<TaskId>)>,
    trees: HashMap<TaskId, Tree<P>>,
    /// When families run out of time, by the platform's clock.
    deadlines: BTreeSet<(u64, TaskId)>,
    pub templates: HashMap<TaskId, Template>,
    /// The descriptors that are left for more clones of templates.
    pub clone_descriptors: u64,
}

pub(crate) struct Entry<P: Platform> {
    family: TaskId,
    pub is_host: bool,
    pub home: Home<P>,
    /// Events that came before it had a slot.
    pub events: u32,
}

/// Where a task is, which says who reaps it.
pub(crate) enum Home<P: Platform> {
    /// It has no guest and is not about to get one, so whoever ends it reaps it.
    Nowhere,
    /// Its maker is giving it a guest, and reaps it if it ends meanwhile.
    Maker,
    /// This slot's thread does.
    Slot(Arc<Slot<P>>),
}

/// A task that the host made, and its descendants.
#[derive(Default)]
struct Family {
    members: BTreeSet<TaskId>,
    deadline: Option<u64>,
    /// What it has taken of [`TaskTable::clone_descriptors`].
    descriptors: u64,
}

/// The members of a tree that are in slots.
struct Tree<P: Platform> {
    slots: HashMap<TaskId, Arc<Slot<P>>>,
    roster: Roster,
}

/// A member holds it shared while it leaves its slot, and a rise holds it alone.
pub(crate) type Roster = Arc<RwLock<()>>;

/// What each clone of a template starts with.
#[derive(Clone)]
pub(crate) struct Template {
    pub privilege: Privilege,
    pub budget: Budget,
    pub descriptors: u64,
    pub timeout: Option<Duration>,
    /// Whether its messages reach only its own tasks and its host.
    pub is_sealed: bool,
    pub is_frozen: bool,
}

impl<P: Platform> TaskTable<P> {
    pub fn new(clone_descriptors: u64) -> Self {
        let (tasks, families, in_slots, trees, deadlines, templates) = Default::default();
        Self {
            tasks,
            families,
            guests: 0,
            in_slots,
            trees,
            deadlines,
            templates,
            clone_descriptors,
        }
    }

    pub fn add(&mut self, task: TaskId, maker: Option<TaskId>, origin: Origin) {
        let maker = maker.and_then(|maker| self.tasks.get(&maker)).filter(|it| !it.is_host);
        let (family, is_host) = (maker.map_or(task, |maker| maker.family), origin == Origin::Host);
        let home = if is_host || origin == Origin::Spawn { Home::Nowhere } else { Home::Maker };
        self.tasks.insert(task, Entry { family, is_host, home, events: 0 });
        self.families.entry(family).or_default().members.insert(task);
        self.guests += usize::from(!is_host);
    }

    pub fn remove(&mut self, task: TaskId) -> Option<Entry<P>> {
        let entry = self.tasks.remove(&task)?;
        self.guests -= usize::from(!entry.is_host);
        self.templates.remove(&task);
        self.leave_family(task, entry.family);
        Some(entry)
    }

    pub fn get(&mut self, task: TaskId) -> Option<&mut Entry<P>> {
        self.tasks.get_mut(&task)
    }

    pub fn slot(&self, task: TaskId) -> Option<&Arc<Slot<P>>> {
        let Home::Slot(slot) = &self.tasks.get(&task)?.home else { return None };
        Some(slot)
    }

    pub fn family(&self, root: TaskId) -> Vec<TaskId> {
        self.families.get(&root).map_or(Vec::new(), |it| it.members.iter().copied().collect())
    }

    /// Treats a descendant as one that the host made.
    pub fn start_family(&mut self, task: TaskId) {
        let Some(entry) = self.tasks.get_mut(&task) else { return };
        let old = std::mem::replace(&mut entry.family, task);
        self.leave_family(task, old);
        self.families.entry(task).or_default().members.insert(task);
        self.in_slots.entry(task).and_modify(|(is_first, _)| *is_first = true);
    }

    fn leave_family(&mut self, task: TaskId, root: TaskId) {
        let Some(family) = self.families.get_mut(&root) else { return };
        family.members.remove(&task);
        if family.members.is_empty() {
            self.limit(root, None);
            self.clone_descriptors += self.families.remove(&root).map_or(0, |it| it.descriptors);
        }
    }

    /// A clone of a template has been given these descriptors, until its last descendant ends.
    pub fn lend_descriptors(&mut self, clone: TaskId, descriptors: u64) {
        self.families.entry(clone).or_default().descriptors = descriptors;
        self.clone_descriptors -= descriptors;
    }

    /// Replaces a family's time limit.
    pub fn limit(&mut self, root: TaskId, deadline: Option<u64>) {
        let Some(family) = self.families.get_mut(&root) else { return };
        if let Some(old) = std::mem::replace(&mut family.deadline, deadline) {
            self.deadlines.remove(&(old, root));
        }
        self.deadlines.extend(deadline.map(|deadline| (deadline, root)));
    }

    /// The family whose time runs out first, and when.
    pub fn next_deadline(&self) -> Option<(u64, TaskId)> {
        self.deadlines.first().copied()
    }

    /// Whether the host may yet change what becomes of blocked tasks, before `end`: by cloning a
    /// template, or by a time limit that ends some of them and so closes what the others wait for.
    /// Until then a stall must end nobody, since it would come sooner if no hidden task were busy.
    pub fn may_unblock(&self, end: u64) -> bool {
        let spares_some = |(at, root)| at < end && self.families[&root].members.len() < self.guests;
        self.templates.values().any(|it| it.is_frozen)
            || self.next_deadline().is_some_and(spares_some)
    }

    /// Gives a task a slot and gives its early events, or `None` if it has ended.
    pub fn enter_slot(
        &mut self,
        task: TaskId,
        tree: Option<TaskId>,
        slot: &Arc<Slot<P>>,
    ) -> Option<u32> {
        if let Some(tree) = tree {
            let new = || Tree { slots: HashMap::new(), roster: Roster::default() };
            self.trees.entry(tree).or_insert_with(new).slots.insert(task, slot.clone());
        }
        let entry = self.tasks.get_mut(&task);
        self.in_slots.insert(task, (entry.as_ref().is_none_or(|it| it.family == task), tree));
        let entry = entry?;
        entry.home = Home::Slot(slot.clone());
        Some(entry.events)
    }

    /// Says whether the host may be waiting for that.
    pub fn leave_slot(&mut self, task: TaskId) -> bool {
        let (is_first, tree) = self.in_slots.remove(&task).unwrap_or_default();
        if let Some(hash_map::Entry::Occupied(mut tree)) = tree.map(|it| self.trees.entry(it)) {
            tree.get_mut().slots.remove(&task);
            if tree.get().slots.is_empty() {
                tree.remove();
            }
        }
        is_first
    }

    /// That of the task's tree, if it rises together.
    pub fn roster(&self, task: TaskId) -> Option<Roster> {
        Some(self.tree(task)?.roster.clone())
    }

    /// The slots of these members of the task's tree, even of those that have ended.
    pub fn slots_in_tree(&self, task: TaskId, members: &[TaskId]) -> Vec<Arc<Slot<P>>> {
        let tree = self.tree(task);
        members.iter().filter_map(|member| tree?.slots.get(member).cloned()).collect()
    }

    fn tree(&self, task: TaskId) -> Option<&Tree<P>> {
        self.trees.get(&self.in_slots.get(&task)?.1?)
    }

    pub fn has_ended(&self, task: TaskId) -> bool {
        !self.tasks.contains_key(&task)
    }

    pub fn is_gone(&self, task: TaskId) -> bool {
        self.has_ended(task) && !self.in_slots.contains_key(&task)
    }

    pub fn has_guests(&self) -> bool {
        self.guests > 0 || !self.in_slots.is_empty()
    }
}
