//! What the observer knows of each task, and what it does with each effect.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use seif_abi::task::note;
use seif_label::{Label, Obstacle, Privilege};
use seif_monitor::{Cut, Denial, Effect, Origin, TaskId, Usage};

use super::notices::{self, Kind, Notices};
use super::tracer::Tracer;
use super::{Detail, Role, Sinks};
use crate::hints::Hints;
use crate::labeled::released;
use crate::plan::{Plan, TaskPlan};
use crate::trace::{self, Event};
use crate::{Error, History, Outcome, Report, Rise, Scheduler, Status, TaskId as Id, TaskReport};

/// The most characters kept of a name that a guest chose.
const MAX_NAME: usize = 64;
/// The most names of unimplemented syscalls that are kept.
const MAX_UNIMPLEMENTED: usize = 512;

/// What the plan says of one of its tasks.
struct Planned {
    id: Option<TaskId>,
    name: String,
    is_named: bool,
    stdio_label: Label,
    writes_to_pipe: bool,
    is_template: bool,
    is_session: bool,
    hints: Arc<Hints>,
}

/// A task that lives, or whose report may be asked for.
struct Entry {
    role: Option<Role>,
    origin: Origin,
    /// Whether to keep this entry after the task ends.
    is_wanted: bool,
    name: String,
    /// Whether the operator chose the name, which then stays.
    is_named: bool,
    label: Label,
    privilege: Privilege,
    stdio_label: Label,
    /// Whether its labels go into the history.
    is_tracked: bool,
    has_children: bool,
    last_rise: Option<LastRise>,
    started: Instant,
    detail: Detail,
    usage: Usage,
    ended: Option<(Outcome, Duration)>,
}

/// A rise that a task made itself. What that closes is reported after it.
struct LastRise {
    /// As "rose from public to alice by opening /data/a.csv", if the user may be told.
    words: Option<String>,
    /// Whether the user has been.
    is_told: bool,
    cuts: BTreeSet<Cut>,
}

pub(super) struct State {
    start: Instant,
    rise: Rise,
    planned: Vec<Planned>,
    host_names: Vec<String>,
    introduced: HashMap<TaskId, Role>,
    tasks: HashMap<TaskId, Entry>,
    tracer: Option<Tracer>,
    pub notices: Notices,
    /// The labels that tasks have had, each less what its privilege releases, if that is tracked.
    pub history: Option<History>,
    tasks_started: u64,
    denials: u64,
    unimplemented: BTreeSet<String>,
    pub is_killed: bool,
    pub is_finished: bool,
}

impl Planned {
    fn new(task: &TaskPlan) -> Self {
        Self {
            id: None,
            name: task.name.clone().unwrap_or_else(|| program_name(&task.program)),
            is_named: task.name.is_some(),
            stdio_label: task.stdio_label.clone(),
            writes_to_pipe: task.pipes[1].is_some(),
            is_template: task.is_template,
            is_session: task.is_session,
            hints: task.hints.clone(),
        }
    }
}

impl Entry {
    /// The one rule, for the user: whether what this task does now may be told.
    fn is_visible(&self) -> bool {
        self.label.flows_to_with(&self.stdio_label, &self.privilege)
    }

    /// The label of what it gives out.
    fn released(&self) -> Label {
        released(&self.label, &self.privilege)
    }

    fn how_to_see(&self) -> String {
        let lowest = self.label.downgrade(&self.privilege).unwrap_or_else(|_| self.label.clone());
        notices::withheld(&self.stdio_label.join(&lowest).unwrap_or(lowest))
    }
}

impl State {
    pub fn new(plan: &Plan, sinks: Sinks) -> Self {
        let start = Instant::now();
        let (history, kept) = sinks.tracking.unzip();
        let mut state = Self {
            start,
            rise: plan.policy.rise,
            planned: plan.tasks.iter().map(Planned::new).collect(),
            host_names: plan.hosts.clone(),
            introduced: HashMap::new(),
            tasks: HashMap::new(),
            tracer: sinks.trace.map(|sink| Tracer::new(sink, start)),
            notices: Notices::new(sinks.notices, kept),
            history,
            tasks_started: 0,
            denials: 0,
            unimplemented: BTreeSet::new(),
            is_killed: false,
            is_finished: false,
        };
        let scheduler = match plan.policy.scheduler {
            Scheduler::RoundRobin => "rr",
            Scheduler::Sequential => "seq",
            Scheduler::Lockstep => "lockstep",
        };
        state.trace(|| Event::Run { version: trace::VERSION, scheduler: scheduler.into() });
        state
    }

    pub fn introduce(&mut self, task: TaskId, role: Role) {
        self.introduced.insert(task, role);
        if let Role::Task(index) = role {
            self.planned[index].id = Some(task);
        }
    }

    pub fn effect(&mut self, effect: &Effect) {
        match effect {
            Effect::Made { task, parent, origin, label, clearance, privilege, .. } => {
                self.made(*task, *parent, *origin, [label, clearance], privilege);
            }
            Effect::Rose { task, from, to, by, cause, .. } => {
                self.rose(*task, [from, to], *by, cause)
            }
            Effect::Cut { task, what } => self.cut(*task, what),
            Effect::Denied { task, denial, visible } => self.denied(*task, denial, *visible),
            Effect::Ended { task, outcome, label, .. } => self.ended(*task, *outcome, label),
            Effect::UsedPrivilege { task, privilege, from, to, cause } => {
                self.trace(|| Event::Privilege {
                    task: Id(*task),
                    privilege: privilege.clone(),
                    from: from.clone(),
                    to: to.clone(),
                    cause: cause.clone(),
                });
            }
            Effect::Sent { from, to, label, bytes, queued } => self.trace(|| Event::Message {
                task: Id(*from),
                to: Id(*to),
                label: label.clone(),
                bytes: *bytes as u64,
                queued: *queued,
            }),
            Effect::Received { from, to, label, bytes } => self.trace(|| Event::Receive {
                task: Id(*to),
                from: Id(*from),
                label: label.clone(),
                bytes: *bytes as u64,
            }),
            _ => {}
        }
    }

    fn made(
        &mut self,
        task: TaskId,
        maker: Option<TaskId>,
        origin: Origin,
        [label, clearance]: [&Label; 2],
        privilege: &Privilege,
    ) {
        let role = self.introduced.remove(&task);
        let parent = if let Some(Role::Instance(template)) = role { Some(template) } else { maker };
        let (name, is_named, stdio_label) = match (role, parent.and_then(|id| self.tasks.get(&id)))
        {
            (Some(Role::Task(index)), _) => {
                let planned = &self.planned[index];
                (planned.name.clone(), planned.is_named, planned.stdio_label.clone())
            }
            (Some(Role::Host(index)), _) => (self.host_names[index].clone(), true, Label::top()),
            (_, Some(parent)) => (parent.name.clone(), false, parent.stdio_label.clone()),
            (_, None) if origin == Origin::Host => ("host".into(), true, Label::top()),
            (_, None) => ("task".into(), false, Label::bottom()),
        };
        // A session is one tree. Its results tell nothing of other tasks, and no notice does.
        let is_session = self.planned.first().is_some_and(|first| first.is_session);
        let is_tracked = match origin {
            Origin::Host => false,
            _ if !is_session => true,
            Origin::Fork | Origin::Spawn => {
                parent.and_then(|id| self.tasks.get(&id)).is_some_and(|parent| parent.is_tracked)
            }
            _ => matches!(role, Some(Role::Task(0))),
        };
        let is_apart = is_session && !is_tracked && origin != Origin::Host;
        let stdio_label = if is_apart { Label::bottom() } else { stdio_label };
        let entry = Entry {
            role,
            origin,
            is_wanted: matches!(role, Some(Role::Task(_) | Role::Instance(_))),
            name,
            is_named,
            label: label.clone(),
            privilege: privilege.clone(),
            stdio_label,
            is_tracked,
            has_children: false,
            last_rise: None,
            started: Instant::now(),
            detail: Detail::default(),
            usage: Usage::default(),
            ended: None,
        };
        self.trace(|| Event::Task {
            task: Id(task),
            parent: parent.map(Id),
            name: entry.name.clone(),
            origin: origin_name(origin).into(),
            label: label.clone(),
            clearance: clearance.clone(),
            privilege: privilege.clone(),
            stdio_label: entry.stdio_label.clone(),
        });
        if matches!(role, Some(Role::Task(index)) if !self.planned[index].writes_to_pipe)
            && !entry.is_visible()
        {
            let Entry { name, stdio_label, .. } = &entry;
            self.notices
                .say(&format!("{name} starts at {label}, which does not flow to {stdio_label}"));
            self.notices.say(&entry.how_to_see());
        }
        if let Some(parent) = parent.and_then(|id| self.tasks.get_mut(&id)) {
            parent.has_children |= matches!(origin, Origin::Fork | Origin::Spawn);
        }
        if let Some(history) = self.history.as_mut().filter(|_| is_tracked) {
            history.add(&entry.released(), || format!("{} started there", entry.name));
        }
        self.tasks_started += u64::from(origin != Origin::Host);
        self.tasks.insert(task, entry);
    }

    /// The rise that hides a task is decided while it is still visible, so it may be explained.
    fn rose(&mut self, task: TaskId, [from, to]: [&Label; 2], by: TaskId, cause: &str) {
        let Some(entry) = self.tasks.get_mut(&task) else { return };
        let was_visible = entry.is_visible();
        entry.label = to.clone();
        if let Some(history) = self.history.as_mut().filter(|_| entry.is_tracked) {
            history.add(&entry.released(), || format!("{} rose there by {cause}", entry.name));
        }
        let hides = was_visible && !entry.is_visible();
        let has_kin = entry.has_children || matches!(entry.origin, Origin::Fork | Origin::Spawn);
        let kin =
            if has_kin && self.rise == Rise::Together { ", with its process tree," } else { "" };
        let words = (was_visible && by == task)
            .then(|| format!("{}{kin} rose from {from} to {to} by {cause}", entry.name));
        if let Some(words) = words.as_ref().filter(|_| hides) {
            self.notices.say_limited(Kind::Rise, || vec![words.clone(), entry.how_to_see()]);
        }
        entry.last_rise = Some(LastRise { words, is_told: hides, cuts: BTreeSet::new() });
        let (by, task, from, to) =
            ((by != task).then_some(Id(by)), Id(task), from.clone(), to.clone());
        self.trace(|| Event::Rise { task, from, to, by, cause: cause.into(), hides });
    }

    /// What a rise closes is known before it, so whoever may know of the rise may know that.
    fn cut(&mut self, task: TaskId, what: &Cut) {
        let Some(Entry { last_rise: Some(rise), has_children, .. }) = self.tasks.get_mut(&task)
        else {
            return;
        };
        if !rise.cuts.insert(what.clone()) {
            return;
        }
        let closed = match what {
            Cut::Streams => "its pipes and sockets to other tasks".to_owned(),
            Cut::Connections(server) => format!("its connections to {server}"),
        };
        if let Some(words) = &rise.words {
            let line = match std::mem::replace(&mut rise.is_told, true) {
                true => format!("that rise closed {closed}"),
                false => format!("{words}, which closed {closed}"),
            };
            let could_keep = *has_children && self.rise == Rise::Alone && *what == Cut::Streams;
            let advice = could_keep.then(|| notices::LEFT_BEHIND.to_owned());
            self.notices.say_limited(Kind::Cut, || [line].into_iter().chain(advice).collect());
        }
        self.trace(|| Event::Cut { task: Id(task), closed });
    }

    /// A denial that is not `told` depends on a label that even its own task may not know.
    fn denied(&mut self, task: TaskId, denial: &Denial, told: bool) {
        self.denials += 1;
        if let Some(entry) = self.tasks.get(&task).filter(|entry| told && entry.is_visible()) {
            self.notices.say_limited(Kind::Denial, || {
                let is_process = matches!(entry.origin, Origin::Fork | Origin::Spawn);
                let is_pinned = is_process && self.rise == Rise::Alone;
                let advice = (is_pinned && denial.clearance).then(|| {
                    notices::no_rise(
                        &denial.from.join(&entry.label).unwrap_or_else(|_| denial.from.clone()),
                    )
                });
                [format!("{}: {denial}", entry.name)].into_iter().chain(advice).collect()
            });
        }
        self.trace(|| Event::Denial {
            task: Id(task),
            from: denial.from.clone(),
            to: denial.to.clone(),
            cause: denial.cause.clone(),
            clause: denial.obstacle.clause().clone().into(),
            integrity: matches!(denial.obstacle, Obstacle::Integrity(_)),
            clearance: denial.clearance,
        });
    }

    fn ended(&mut self, task: TaskId, outcome: seif_monitor::Outcome, label: &Label) {
        let Some(mut entry) = self.tasks.remove(&task) else { return };
        let outcome = public_outcome(outcome, &mut entry.detail);
        entry.label = label.clone();
        entry.ended = Some((outcome, entry.started.elapsed()));
        if entry.is_visible() {
            self.announce(&entry, outcome);
        }
        self.trace(|| Event::Exit {
            task: Id(task),
            outcome,
            cause: notices::describe(outcome, &entry.detail.text),
            label: label.clone(),
            withheld: !entry.is_visible(),
        });
        if entry.is_wanted {
            self.tasks.insert(task, entry);
        }
    }

    /// A parent can speak for its children, so of theirs only the ends it cannot explain are told.
    fn announce(&mut self, entry: &Entry, outcome: Outcome) {
        let line = || {
            // The runtime's own sentence names the program already.
            if matches!(outcome, Outcome::NotStarted { .. })
                && entry.detail.text.starts_with("cannot run ")
            {
                return entry.detail.text.clone();
            }
            let what = notices::describe(outcome, &entry.detail.text);
            format!("{} {what}{}", entry.name, notices::advice(outcome))
        };
        let planned = match entry.role {
            Some(Role::Task(index)) => Some(&self.planned[index]),
            _ => None,
        };
        match (outcome, planned) {
            (Outcome::Exited { .. }, _) => {}
            (Outcome::Signaled { signal }, _) if i32::from(signal) == libc::SIGPIPE => {}
            (Outcome::Killed, Some(planned)) if self.is_killed || planned.is_template => {}
            (_, Some(_)) => self.notices.say(&line()),
            (
                Outcome::Signaled { .. } | Outcome::Killed | Outcome::TimeLimit | Outcome::Stuck,
                _,
            ) => {}
            (_, None) => self.notices.say_limited(Kind::Ending, || vec![line()]),
        }
    }

    pub fn note(&mut self, task: TaskId, what: u64, text: &str) {
        match (what, self.tasks.get_mut(&task)) {
            (note::PROGRAM, Some(entry)) if !entry.is_named && entry.ended.is_none() => {
                let name = program_name(Path::new(text));
                if !name.is_empty() && name != entry.name {
                    entry.name.clone_from(&name);
                    self.trace(|| Event::Program { task: Id(task), name });
                }
            }
            (note::UNIMPLEMENTED, _) if self.unimplemented.len() < MAX_UNIMPLEMENTED => {
                self.unimplemented.insert(text.chars().take(MAX_NAME).collect());
            }
            _ => {}
        }
    }

    pub fn detail(&mut self, task: TaskId, detail: Detail) {
        if let Some(entry) = self.tasks.get_mut(&task).filter(|entry| entry.ended.is_none()) {
            entry.detail = detail;
        }
    }

    pub fn usage(&mut self, task: TaskId, usage: Usage) {
        if let Some(entry) = self.tasks.get_mut(&task) {
            entry.usage = usage;
        }
    }

    pub fn is_every_task_at_the_history(&self) -> bool {
        let mut living = self.tasks.values().filter(|entry| entry.ended.is_none());
        let history = self.history.as_ref();
        history.is_some_and(|history| living.all(|it| history.label().flows_to(&it.released())))
    }

    pub fn forget(&mut self, task: TaskId) {
        match self.tasks.get_mut(&task) {
            Some(entry) if entry.ended.is_none() => entry.is_wanted = false,
            _ => drop(self.tasks.remove(&task)),
        }
    }

    pub fn task_report(&self, task: TaskId) -> Option<TaskReport> {
        let entry = self.tasks.get(&task)?;
        let (outcome, wall_time) = entry.ended?;
        Some(TaskReport {
            id: Id(task),
            name: entry.name.clone(),
            status: if entry.is_visible() { outcome.status() } else { Status::Withheld },
            outcome,
            cause: notices::describe(outcome, &entry.detail.text),
            label: entry.label.clone(),
            cpu_time: Duration::from_nanos(entry.usage.cpu),
            wall_time,
            peak_memory: entry.usage.peak_memory,
        })
    }

    pub fn finish(&mut self, total: Usage, counts: seif_engine::Counts) -> Result<Report, Error> {
        self.is_finished = true;
        self.give_hints();
        self.notices.finish();
        self.tracer.take().map_or(Ok(()), Tracer::finish).map_err(Error::Trace)?;
        let tasks = self.planned.iter().map(|planned| self.task_report(planned.id?));
        let tasks: Vec<_> = tasks.collect::<Option<_>>().ok_or(Error::Ended)?;

        // To be killed is how a template is meant to end.
        let statuses = tasks.iter().zip(&self.planned).map(|(task, planned)| match task.status {
            Status::Withheld => None,
            _ if planned.is_template && task.outcome == Outcome::Killed => Some(Status::Exited(0)),
            status => Some(status),
        });
        let status = statuses.flatten().reduce(|a, b| if a.success() { b } else { a });
        Ok(Report {
            status: status.unwrap_or(Status::Withheld),
            tasks,
            tasks_started: self.tasks_started,
            denials: self.denials,
            unimplemented_syscalls: self.unimplemented.iter().cloned().collect(),
            cpu_time: Duration::from_nanos(total.cpu),
            wall_time: self.start.elapsed(),
            peak_memory: total.peak_memory,
            exits: counts.exits,
            hypercalls: counts.hypercalls,
            faults: counts.faults,
            error: None,
        })
    }

    /// Whether a task failed may be told only if its status may.
    fn give_hints(&mut self) {
        if !self.notices.is_heard() || self.is_killed {
            return;
        }
        let mut said = BTreeSet::new();
        for planned in &self.planned {
            let status = planned.id.and_then(|id| self.task_report(id)).map(|it| it.status);
            let has_failed = matches!(status, Some(Status::Exited(1..) | Status::Signaled(_)));
            let lines = planned.hints.lines(has_failed && !planned.is_template);
            for line in lines.into_iter().filter(|line| said.insert(line.clone())) {
                self.notices.say_limited(Kind::Hint, || vec![line]);
            }
        }
    }

    fn trace(&mut self, event: impl FnOnce() -> Event) {
        if let Some(tracer) = &mut self.tracer {
            tracer.record(event());
        }
    }
}

fn program_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().chars().take(MAX_NAME).collect()
}

fn origin_name(origin: Origin) -> &'static str {
    match origin {
        Origin::Root => "root",
        Origin::Host => "host",
        Origin::Clone => "clone",
        Origin::Boot => "boot",
        Origin::Fork => "fork",
        Origin::Spawn => "spawn",
        Origin::Template => "template",
    }
}

/// The monitor has the last word on how a task ended. Details of some other end are dropped.
fn public_outcome(outcome: seif_monitor::Outcome, detail: &mut Detail) -> Outcome {
    use seif_monitor::Outcome as Own;
    if !matches!(outcome, Own::Faulted(_) | Own::NotStarted(_) | Own::OutOfMemory) {
        *detail = Detail::default();
    }
    let Detail { address, instruction_pointer, .. } = *detail;
    match outcome {
        Own::Exited(code) => Outcome::Exited { code },
        Own::Signaled(signal) => Outcome::Signaled { signal },
        Own::Faulted(signal) => Outcome::Crashed { signal, address, instruction_pointer },
        Own::NotStarted(code) => Outcome::NotStarted { code },
        Own::OutOfMemory => Outcome::OutOfMemory,
        Own::CpuLimit => Outcome::CpuLimit,
        Own::TimeLimit => Outcome::TimeLimit,
        Own::Violation => Outcome::Violation,
        Own::Killed => Outcome::Killed,
        Own::Stuck => Outcome::Stuck,
    }
}
