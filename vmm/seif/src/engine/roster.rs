//! What the engine keeps about each task, beside what the monitor does.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use seif_monitor::{Budget, Origin, TaskId};

use super::seat::Seat;
use crate::Privilege;

#[derive(Default)]
pub(super) struct Roster {
    tasks: HashMap<TaskId, Member>,
    families: HashMap<TaskId, Family>,
    /// How many of the tasks are not the host's.
    guests: usize,
    /// Tasks whose threads have yet to close their files and tell what they used, each with
    /// whether the host made it.
    seated: HashMap<TaskId, bool>,
    /// The time limits of families, and with `None` that of the run.
    pub deadlines: BTreeSet<(Instant, Option<TaskId>)>,
    pub templates: HashMap<TaskId, Template>,
}

pub(super) struct Member {
    family: TaskId,
    pub is_host: bool,
    pub seat: Option<Arc<Seat>>,
    /// Events that came before it had a seat.
    pub events: u32,
}

/// A task that the host made, and its descendants.
#[derive(Default)]
struct Family {
    members: BTreeSet<TaskId>,
    deadline: Option<Instant>,
}

/// What each clone of a template starts with.
#[derive(Clone)]
pub(super) struct Template {
    pub privilege: Privilege,
    pub budget: Budget,
    pub timeout: Option<Duration>,
    /// A host task that stands for whoever may still clone it, so that the run does not stall.
    pub keeper: Option<TaskId>,
    pub is_frozen: bool,
}

impl Roster {
    pub fn add(&mut self, task: TaskId, maker: Option<TaskId>, origin: Origin) {
        let maker = maker.and_then(|maker| self.tasks.get(&maker)).filter(|it| !it.is_host);
        let (family, is_host) = (maker.map_or(task, |maker| maker.family), origin == Origin::Host);
        self.tasks.insert(task, Member { family, is_host, seat: None, events: 0 });
        self.families.entry(family).or_default().members.insert(task);
        self.guests += usize::from(!is_host);
    }

    pub fn remove(&mut self, task: TaskId) -> Option<Member> {
        let member = self.tasks.remove(&task)?;
        self.guests -= usize::from(!member.is_host);
        let family = self.families.get_mut(&member.family)?;
        family.members.remove(&task);
        if family.members.is_empty() {
            self.limit(member.family, None);
            self.families.remove(&member.family);
        }
        Some(member)
    }

    pub fn get(&mut self, task: TaskId) -> Option<&mut Member> {
        self.tasks.get_mut(&task)
    }

    pub fn family(&self, root: TaskId) -> Vec<TaskId> {
        self.families.get(&root).map_or(Vec::new(), |it| it.members.iter().copied().collect())
    }

    /// Replaces a family's time limit.
    pub fn limit(&mut self, root: TaskId, deadline: Option<Instant>) {
        let Some(family) = self.families.get_mut(&root) else { return };
        if let Some(old) = std::mem::replace(&mut family.deadline, deadline) {
            self.deadlines.remove(&(old, Some(root)));
        }
        self.deadlines.extend(deadline.map(|deadline| (deadline, Some(root))));
    }

    /// Gives a task a seat and gives its early events, or `None` if it has ended.
    pub fn seat(&mut self, task: TaskId, seat: &Arc<Seat>) -> Option<u32> {
        let member = self.tasks.get_mut(&task);
        self.seated.insert(task, member.as_ref().is_none_or(|member| member.family == task));
        let member = member?;
        member.seat = Some(seat.clone());
        Some(member.events)
    }

    /// Says whether the host may be waiting for that.
    pub fn unseat(&mut self, task: TaskId) -> bool {
        self.seated.remove(&task).unwrap_or(false)
    }

    pub fn has_ended(&self, task: TaskId) -> bool {
        !self.tasks.contains_key(&task)
    }

    pub fn is_gone(&self, task: TaskId) -> bool {
        self.has_ended(task) && !self.seated.contains_key(&task)
    }

    pub fn has_guests(&self) -> bool {
        self.guests > 0 || !self.seated.is_empty()
    }
}
