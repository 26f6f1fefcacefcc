//! A trace, sorted by task, with each label linked to the ones it came from.

use std::collections::HashMap;
use std::iter;

use seif::trace::{Event, Record};
use seif::{Label, Privilege, TaskId};

use crate::text::clipped;

/// The most steps that are searched for the one that brought a clause.
const MAX_CHAIN: usize = 1000;
/// The most bytes kept of a task's name, which is printed wherever the task is mentioned.
const MAX_NAME: usize = 256;

#[derive(Default)]
pub struct Story {
    pub scheduler: String,
    pub tasks: Vec<Task>,
    pub steps: Vec<Step>,
    pub messages: Vec<Message>,
    /// The time of the last record.
    pub duration_us: u64,
    /// How many records the trace left out; `None` if it has no end.
    pub dropped: Option<u64>,
    by_id: HashMap<TaskId, usize>,
    /// Where in its task's list a flow is, so that repeats are only counted.
    seen: HashMap<(usize, usize, Flow), usize>,
}

pub struct Task {
    pub id: TaskId,
    pub name: String,
    pub parent: Option<usize>,
    pub is_host: bool,
    pub label: Label,
    pub clearance: Label,
    pub privilege: Privilege,
    pub stdio_label: Label,
    pub start_us: u64,
    pub moments: Vec<Moment>,
    pub end: Option<End>,
    /// The step that gave it its current label, which may be an ancestor's.
    step: usize,
}

pub struct End {
    pub time_us: u64,
    pub cause: String,
    pub withheld: bool,
}

/// How a task came by a label.
pub struct Step {
    pub task: usize,
    /// The label before and the cause, or `None` if the task started here.
    pub rise: Option<(Label, String)>,
    pub label: Label,
    /// Whether the label before flows to this one.
    pub is_rise: bool,
    previous: Option<usize>,
}

/// Something that befell a task, and how often with no rise between.
pub struct Moment {
    pub time_us: u64,
    pub count: usize,
    /// The step that the task was at, or for a rise came to.
    pub step: usize,
    pub what: What,
}

pub enum What {
    Rise { hides: bool, closed: Vec<String> },
    Flow(Flow),
}

/// A flow that the labels alone do not allow.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Flow {
    pub cause: String,
    pub from: Label,
    pub to: Label,
    pub verdict: Verdict,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Verdict {
    Denied { clause: Privilege, integrity: bool, clearance: bool },
    Allowed(Privilege),
}

pub struct Message {
    pub time_us: u64,
    pub from: usize,
    pub to: TaskId,
    pub label: Label,
    pub bytes: u64,
    pub queued: bool,
}

impl Story {
    /// Records about a task that the trace left out are skipped.
    pub fn add(&mut self, Record { time_us, event, .. }: Record) {
        self.duration_us = self.duration_us.max(time_us);
        match event {
            Event::Run { scheduler, .. } => self.scheduler = scheduler,
            Event::End { dropped, .. } => self.dropped = Some(dropped),
            Event::Task {
                task,
                parent,
                name,
                origin,
                label,
                clearance,
                privilege,
                stdio_label,
                ..
            } => {
                let parent = parent.and_then(|id| self.find(id));
                let step = self.first_step(parent, &label);
                self.by_id.insert(task, self.tasks.len());
                self.tasks.push(Task {
                    id: task,
                    name: clipped(name, MAX_NAME),
                    parent,
                    is_host: origin == "host",
                    label,
                    clearance,
                    privilege,
                    stdio_label,
                    start_us: time_us,
                    moments: Vec::new(),
                    end: None,
                    step,
                });
            }
            Event::Program { task, name, .. } => {
                if let Some(task) = self.find(task) {
                    self.tasks[task].name = clipped(name, MAX_NAME);
                }
            }
            Event::Cut { task, closed: more, .. } => {
                let last = self.find(task).and_then(|task| self.tasks[task].moments.last_mut());
                if let Some(Moment { what: What::Rise { closed, .. }, .. }) = last {
                    closed.push(more);
                }
            }
            Event::Rise { task, from, to, by, cause, hides, .. } => {
                let Some(task) = self.find(task) else { return };
                let cause = match by.and_then(|by| self.find(by)) {
                    Some(by) => format!("{} {cause}", self.tasks[by].title()),
                    None => cause,
                };
                let what = What::Rise { hides, closed: Vec::new() };
                let (own, step) = (&mut self.tasks[task], self.steps.len());
                let previous = Some(std::mem::replace(&mut own.step, step));
                own.moments.push(Moment { time_us, count: 1, step, what });
                let (is_rise, rise) = (from.flows_to(&to), Some((from, cause)));
                self.steps.push(Step { task, rise, label: to, is_rise, previous });
            }
            Event::Denial { task, from, to, cause, clause, integrity, clearance, .. } => {
                let verdict = Verdict::Denied { clause, integrity, clearance };
                self.flow(time_us, task, Flow { cause, from, to, verdict });
            }
            Event::Privilege { task, privilege, from, to, cause, .. } => {
                self.flow(
                    time_us,
                    task,
                    Flow { cause, from, to, verdict: Verdict::Allowed(privilege) },
                );
            }
            Event::Message { task, to, label, bytes, queued, .. } => {
                let message = |from| Message { time_us, from, to, label, bytes, queued };
                self.messages.extend(self.find(task).map(message));
            }
            Event::Exit { task, cause, withheld, .. } => {
                if let Some(task) = self.find(task) {
                    self.tasks[task].end = Some(End { time_us, cause, withheld });
                }
            }
            _ => {}
        }
    }

    pub fn find(&self, id: TaskId) -> Option<usize> {
        self.by_id.get(&id).copied()
    }

    /// The steps that led to this one, the latest first.
    pub fn chain(&self, step: usize) -> impl Iterator<Item = &Step> {
        let before = |step: &&Step| step.previous.map(|index| &self.steps[index]);
        iter::successors(Some(&self.steps[step]), before).take(MAX_CHAIN)
    }

    /// A cause that ends in the id of a task, with that task's name in its place.
    fn with_name(&self, cause: String) -> String {
        let named =
            cause.rsplit_once(' ').filter(|(_, id)| id.len() == 16).and_then(|(start, id)| {
                Some(format!("{start} {}", self.tasks[self.find(id.parse().ok()?)?].title()))
            });
        named.unwrap_or(cause)
    }

    /// A child at its parent's label has it for its parent's reasons.
    fn first_step(&mut self, parent: Option<usize>, label: &Label) -> usize {
        let previous = parent.map(|parent| self.tasks[parent].step);
        previous.filter(|&step| self.steps[step].label == *label).unwrap_or_else(|| {
            let (task, label) = (self.tasks.len(), label.clone());
            self.steps.push(Step { task, rise: None, label, is_rise: false, previous });
            self.steps.len() - 1
        })
    }

    fn flow(&mut self, time_us: u64, task: TaskId, flow: Flow) {
        let Some(task) = self.find(task) else { return };
        let flow = Flow { cause: self.with_name(flow.cause), ..flow };
        let Task { moments, step, .. } = &mut self.tasks[task];
        let index = *self.seen.entry((task, *step, flow.clone())).or_insert(moments.len());
        match moments.get_mut(index) {
            Some(moment) => moment.count += 1,
            None => moments.push(Moment { time_us, count: 1, step: *step, what: What::Flow(flow) }),
        }
    }
}

impl Task {
    /// Its name, and enough of its id to tell namesakes apart.
    pub fn title(&self) -> String {
        format!("{} [{:.6}]", self.name, self.id.to_string())
    }
}

impl Moment {
    pub fn kind(&self) -> Kind {
        match &self.what {
            What::Rise { .. } => Kind::Rise,
            What::Flow(Flow { verdict: Verdict::Denied { .. }, .. }) => Kind::Denial,
            What::Flow(_) => Kind::Privilege,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Rise,
    Denial,
    Privilege,
}
