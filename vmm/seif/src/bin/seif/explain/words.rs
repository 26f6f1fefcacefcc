//! A story in sentences, for the terminal and for the page alike.

use std::cell::Cell;
use std::fmt::Display;

use seif::label::Formula;
use seif::{Label, Privilege};

use super::story::{Flow, Kind, Moment, Step, Story, Task, Verdict, What};
use crate::text::{brief, counted};

/// The most steps shown of one chain, besides the one that brought the clause.
const SHOWN_STEPS: usize = 8;

/// The steps of a chain are told again for each denial, so a short trace could make a long text.
/// This many bytes of labels and causes are gone through, and this many printed.
const MAX_SEARCHED: usize = 64 << 20;
const MAX_RETOLD: usize = 1 << 20;

/// What is left of those two.
pub struct Allowance {
    searched: Cell<usize>,
    retold: Cell<usize>,
}

impl Default for Allowance {
    fn default() -> Self {
        Self { searched: MAX_SEARCHED.into(), retold: MAX_RETOLD.into() }
    }
}

/// Takes `amount`, or all that is left, and says whether anything is left then.
fn spend(left: &Cell<usize>, amount: usize) -> bool {
    left.set(left.get().saturating_sub(amount));
    left.get() > 0
}

/// One moment of a task.
pub struct Told {
    pub headline: String,
    pub details: Vec<String>,
    /// How the task came by its label, from the start.
    pub chain: Vec<String>,
}

pub fn lines(story: &Story) -> Vec<String> {
    let (mut lines, allowance) = (vec![summary(story)], Allowance::default());
    lines.extend(gaps(story));
    for task in story.tasks.iter().filter(|task| is_eventful(task)) {
        lines.extend([String::new(), format!("{}: {}", task.title(), start(story, task))]);
        for moment in &task.moments {
            let Told { headline, details, chain } = tell(story, task, moment, &allowance);
            lines.push(format!("{:>11}  {headline}", time(moment.time_us)));
            lines.extend(details.iter().map(|line| format!("{:15}{line}", "")));
            lines.extend(chain.iter().map(|line| format!("{:17}{line}", "")));
        }
        lines.extend(task.end.iter().map(|it| format!("{:>11}  {}", time(it.time_us), end(task))));
    }
    lines
}

pub fn is_eventful(task: &Task) -> bool {
    !task.moments.is_empty()
        || task.end.as_ref().is_some_and(|end| end.withheld && task.parent.is_none())
}

pub fn summary(story: &Story) -> String {
    let count = |kind| {
        let moments = story.tasks.iter().flat_map(|task| &task.moments);
        moments.filter(|moment| moment.kind() == kind).map(|moment| moment.count).sum()
    };
    format!(
        "{} in {} under {}: {}, {}, {} of privilege, {}",
        counted(story.tasks.len(), "task"),
        time(story.duration_us),
        story.scheduler,
        counted(count(Kind::Rise), "rise"),
        counted(count(Kind::Denial), "denial"),
        counted(count(Kind::Privilege), "use"),
        counted(story.messages.len(), "message"),
    )
}

pub fn gaps(story: &Story) -> Option<String> {
    match story.dropped {
        Some(0) => None,
        Some(count) => Some(format!("The trace met its size limit, and lacks {count} records.")),
        None => Some("The trace has no end: the run is still going, or was cut short.".into()),
    }
}

pub fn start(story: &Story, task: &Task) -> String {
    if task.is_host {
        return "the trusted host".into();
    }
    let mut text = format!("started at {}", task.label);
    if let Some(parent) = task.parent {
        text += &format!(" by {}", story.tasks[parent].title());
    }
    if task.clearance != Label::top() {
        text += &format!(", with clearance {}", task.clearance);
    }
    if !task.privilege.is_none() {
        text += &format!(", with the privilege {}", task.privilege);
    }
    text
}

pub fn end(task: &Task) -> String {
    match &task.end {
        Some(end) if end.withheld && !task.is_host => {
            format!("{}; withheld from the stdio label {}", end.cause, task.stdio_label)
        }
        Some(end) => end.cause.clone(),
        None => "has no end in the trace".into(),
    }
}

pub fn time(microseconds: u64) -> String {
    match microseconds {
        ..1_000_000 => format!("{}.{} ms", microseconds / 1000, microseconds % 1000 / 100),
        _ => format!("{}.{:03} s", microseconds / 1_000_000, microseconds % 1_000_000 / 1000),
    }
}

pub fn headline(story: &Story, moment: &Moment) -> String {
    let once = match &moment.what {
        What::Rise { .. } => step(&story.steps[moment.step], |whole| whole.to_string()),
        What::Flow(Flow { cause, from, to, verdict: Verdict::Allowed(privilege) }) => {
            let is_secret = !to.secrecy().implies(from.secrecy());
            let verb = if is_secret { "declassified" } else { "endorsed" };
            format!("{verb} {from} to {to} by {cause}, with the privilege {privilege}")
        }
        What::Flow(Flow { cause, .. }) => format!("denied: {cause}"),
    };
    if moment.count > 1 { format!("{once} ({} times)", moment.count) } else { once }
}

pub fn tell(story: &Story, task: &Task, moment: &Moment, allowance: &Allowance) -> Told {
    let (mut details, mut chain) = (Vec::new(), Vec::new());
    match &moment.what {
        What::Rise { hides, closed } => {
            details.extend(closed.iter().map(|closed| format!("that closed {closed}")));
            details
                .extend(hides.then(|| "from here its output and exit status are withheld".into()));
        }
        What::Flow(Flow {
            from,
            to,
            verdict: Verdict::Denied { clause, integrity, clearance },
            ..
        }) => {
            let half = if *integrity { "integrity" } else { "secrecy" };
            let target = if *clearance { "its clearance " } else { "" };
            details.push(format!(
                "{from} does not flow to {target}{to}: the {half} clause ({clause}) is in the way"
            ));
            if allowance.searched.get() > 0 && allowance.retold.get() > 0 {
                details.push("how it came by its label:".into());
                chain = self::chain(story, task, moment.step, (clause, *integrity), allowance);
                if !spend(&allowance.retold, chain.iter().map(|line| line.len() + 20).sum())
                    || allowance.searched.get() == 0
                {
                    chain.push("(later denials come without this; see their tasks' rises)".into());
                }
            }
        }
        _ => {}
    }
    Told { headline: headline(story, moment), details, chain }
}

/// `show` spells a label or a cause.
fn step(step: &Step, show: fn(&dyn Display) -> String) -> String {
    let to = show(&step.label);
    let Some((from, cause)) = &step.rise else { return format!("started at {to}") };
    let (from, cause) = (show(from), show(cause));
    match step.is_rise {
        true => format!("rose from {from} to {to} by {cause}"),
        false => format!("went from {from} to {to}, with a privilege, by {cause}"),
    }
}

/// Marks the step that brought a clause of secrecy, or lost one of integrity.
fn chain(
    story: &Story,
    task: &Task,
    last: usize,
    (clause, integrity): (&Privilege, bool),
    allowance: &Allowance,
) -> Vec<String> {
    let clause: &Formula = clause.formula();
    let is_blocked = |step: &&&Step| match integrity {
        true => !step.label.integrity().implies(clause),
        false => step.label.secrecy().implies(clause),
    };
    let steps: Vec<_> = story.chain(last).collect();
    let terms = clause.clauses().map(<[_]>::len).sum::<usize>();
    let is_paid =
        |step: &&&Step| spend(&allowance.searched, (16 + step.label.size()) * terms.max(1));
    let blocked = steps.iter().take_while(is_paid).take_while(is_blocked).count();
    let culprit = blocked.checked_sub(1).filter(|_| spend(&allowance.searched, steps.len()));
    let clause = brief(clause);
    let mut lines = Vec::new();
    for (index, at) in steps.iter().enumerate().rev() {
        if index >= SHOWN_STEPS && Some(index) != culprit {
            lines.extend(lines.last().is_none_or(|line| line != "…").then(|| "…".to_owned()));
            continue;
        }
        let owner = &story.tasks[at.task];
        let who = if owner.id == task.id { String::new() } else { owner.title() + " " };
        let mark = match (Some(index) == culprit, integrity) {
            (false, _) => String::new(),
            (true, false) => format!("  ← ({clause}) came in here"),
            (true, true) => format!("  ← ({clause}) does not vouch for it from here"),
        };
        let earlier = at.rise.as_ref().map_or(0, |(from, cause)| from.size() + cause.len());
        spend(&allowance.searched, at.label.size() + earlier);
        lines.push(format!("{who}{}{mark}", step(at, |long| brief(long))));
    }
    lines
}
