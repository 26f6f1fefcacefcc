//! The words that the user is told, and the limit on how many.

use std::sync::Arc;

use seif_label::Label;

use super::courier::Courier;
use crate::Outcome;
use crate::program::shell_word;
use crate::trace::escape;

/// The most notices of each kind in one run.
const MAX_NOTICES: u32 = 20;
/// The most characters in one.
const MAX_LENGTH: usize = 2000;

pub(crate) type Sink = Arc<dyn Fn(&str) + Send + Sync>;

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Rise,
    Denial,
    Ending,
    Hint,
    Cut,
}

/// Only what may be shown comes here, so the counts tell nothing of hidden tasks.
pub(super) struct Notices {
    courier: Option<Arc<Courier>>,
    /// The lines that wait to be taken, if they are kept and not sent.
    kept: Option<Vec<String>>,
    counts: [u32; 5],
    last: Vec<String>,
}

impl Notices {
    pub fn new(sink: Option<Sink>, kept: Option<Vec<String>>) -> Self {
        let kept = kept.map(|lines| lines.iter().map(|line| escape(line)).collect());
        Self { courier: sink.map(Courier::new), kept, counts: [0; 5], last: Vec::new() }
    }

    pub fn is_heard(&self) -> bool {
        self.courier.is_some() || self.kept.is_some()
    }

    /// Says something that comes at most once for each task of the plan.
    pub fn say(&mut self, line: &str) {
        let line = match line.char_indices().nth(MAX_LENGTH) {
            Some((end, _)) => format!("{}…", escape(&line[..end])),
            None => escape(line),
        };
        match (&mut self.kept, &self.courier) {
            (Some(kept), _) => kept.push(line),
            (None, Some(courier)) => courier.send(line),
            (None, None) => {}
        }
    }

    /// Takes the kept lines. The limits then hold afresh.
    pub fn take(&mut self) -> Vec<String> {
        (self.counts, self.last) = Default::default();
        self.kept.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Gives what has been said a last moment to arrive.
    pub fn finish(&self) {
        self.courier.iter().for_each(|courier| courier.finish());
    }

    /// Says something that tasks can cause without end, unless it was just said.
    pub fn say_limited(&mut self, kind: Kind, lines: impl FnOnce() -> Vec<String>) {
        if !self.is_heard() || self.counts[kind as usize] > MAX_NOTICES {
            return;
        }
        let lines = lines();
        if lines == self.last {
            return;
        }
        self.counts[kind as usize] += 1;
        if self.counts[kind as usize] <= MAX_NOTICES {
            lines.iter().for_each(|line| self.say(line));
        } else {
            let what = ["rises", "denials", "crashes and limits", "hints", "closed streams"]
                [kind as usize];
            let advice = if matches!(kind, Kind::Hint) { "" } else { "; --trace records them all" };
            self.say(&format!("further {what} are not shown{advice}"));
        }
        self.last = lines;
    }
}

/// How to see what a task at `label` prints.
pub(super) fn withheld(label: &Label) -> String {
    let label = shell_word(&label.to_string());
    format!("its output and exit status are withheld; to see them pass --stdio-label {label}")
}

/// Why a process has a clearance that the user never set, and how it can come to read at `label`.
pub(super) fn no_rise(label: &Label) -> String {
    let label = shell_word(&label.to_string());
    format!(
        "a child process cannot rise above its parent; to start that high pass --label {label}, \
         or to raise the whole process tree pass --rise together"
    )
}

/// Why a parent has lost touch with its children.
pub(super) const LEFT_BEHIND: &str =
    "its child processes stay behind; to raise the whole process tree pass --rise together";

/// An outcome as the rest of a sentence about its task. `detail` may be empty.
pub(super) fn describe(outcome: Outcome, detail: &str) -> String {
    let what = match outcome {
        Outcome::Exited { code } => format!("exited with status {code}"),
        Outcome::Signaled { signal } => format!("was ended by {}", signal_name(signal)),
        Outcome::Crashed { signal, address, instruction_pointer } => format!(
            "crashed with {} at address {address:#x}, instruction pointer {instruction_pointer:#x}",
            signal_name(signal)
        ),
        Outcome::NotStarted { .. } => "could not be started".into(),
        Outcome::OutOfMemory => "ran out of memory".into(),
        Outcome::CpuLimit => "reached the CPU time limit".into(),
        Outcome::TimeLimit => "reached the time limit".into(),
        Outcome::Violation => "was killed for a violation".into(),
        Outcome::Killed | Outcome::Unknown => "was killed".into(),
        Outcome::Stuck => "was blocked with nobody left to wake it".into(),
    };
    if detail.is_empty() { what } else { format!("{what}: {detail}") }
}

/// What to try after an outcome.
pub(super) fn advice(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::OutOfMemory => "; --memory sets the limit",
        Outcome::CpuLimit => " set by --cpu-time",
        Outcome::TimeLimit => " set by --timeout",
        Outcome::Violation => ", as --on-violation kill asks",
        _ => "",
    }
}

fn signal_name(signal: u8) -> String {
    const NAMES: &str = "HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM \
                         STKFLT CHLD CONT STOP TSTP TTIN TTOU URG XCPU XFSZ VTALRM PROF WINCH IO PWR SYS";
    match signal.checked_sub(1).and_then(|index| NAMES.split(' ').nth(index.into())) {
        Some(name) => format!("SIG{name}"),
        None => format!("signal {signal}"),
    }
}
