//! Wiring that the labels will never let work, or that is likely a mistake.

use seif::label::TooLarge;
use seif::{Label, Privilege};

use super::flows::Flows;
use super::place::{Kind, Place};
use crate::manifest::{Manifest, PipeEntry, TaskEntry};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Severity {
    Error,
    Warning,
}

pub struct Finding {
    pub line: usize,
    pub severity: Severity,
    pub text: String,
}

impl Finding {
    pub fn located(&self, manifest: &Manifest) -> String {
        let severity = if self.severity == Severity::Error { "error" } else { "warning" };
        format!("{}:{}: {severity}: {}", manifest.path.display(), self.line, self.text)
    }
}

pub fn findings(manifest: &Manifest) -> Result<Vec<Finding>, TooLarge> {
    let flows = Flows::new(manifest);
    let mut findings = Vec::new();
    findings.extend(manifest.pipes.iter().filter_map(|pipe| loose_end(pipe, &manifest.tasks)));
    for (task, places) in flows.tasks() {
        let wired = Wired::new(task);
        // The library tells of this, and all else would follow from it.
        if !wired.label.flows_to(&wired.clearance) {
            continue;
        }
        let stdout = places.iter().find(|place| place.is_stdout);
        for place in places {
            let mut finding = wired.unusable(place)?;
            if let (None, Some(stdout)) = (&finding, stdout) {
                finding = wired.cut_off(place, stdout, &flows)?;
            }
            findings.extend(finding);
        }
    }
    Ok(findings)
}

fn loose_end(pipe: &PipeEntry, tasks: &[TaskEntry]) -> Option<Finding> {
    let name = &pipe.name;
    let is_used = |streams: &[usize]| {
        tasks.iter().any(|task| streams.iter().any(|&at| task.pipes[at].as_ref() == Some(name)))
    };
    let (severity, text) = match (is_used(&[0]), is_used(&[1, 2])) {
        (true, true) => return None,
        (false, false) => (Severity::Warning, format!("no task uses pipe {name}")),
        (false, true) => {
            (Severity::Error, format!("no task reads pipe {name}; give one stdin = {name:?}"))
        }
        (true, false) => {
            (Severity::Error, format!("no task writes to pipe {name}; give one stdout = {name:?}"))
        }
    };
    Some(Finding { line: pipe.line, severity, text })
}

/// A task with its defaults filled in.
struct Wired<'a> {
    name: &'a str,
    label: Label,
    clearance: Label,
    privilege: Privilege,
}

impl<'a> Wired<'a> {
    fn new(task: &'a TaskEntry) -> Self {
        let privilege = task.options.privilege.clone().unwrap_or_default();
        Self { name: &task.name, label: task.label(), clearance: task.clearance(), privilege }
    }

    fn after_reading(&self, place: &Place) -> Result<Label, TooLarge> {
        self.label.join(&place.label.downgrade(&self.privilege)?)
    }

    /// Labels only rise, so what a task may not do at its start it may never do.
    fn unusable(&self, place: &Place) -> Result<Option<Finding>, TooLarge> {
        let (Self { name, label: own, clearance, .. }, Place { name: what, label, .. }) =
            (self, place);
        let obstacle = own.obstacle(label, &self.privilege);
        let (severity, text) = match (place.kind, obstacle) {
            (Kind::Stdio, Some(_)) if place.is_stdout => (
                Severity::Warning,
                format!(
                    "all that {name} prints is withheld: its label {own} does not flow to the stdio \
                     label {label}"
                ),
            ),
            (Kind::Stdio, _) => return Ok(None),
            // To read a pipe is to take from it, which its writer can see.
            (kind, Some(obstacle)) if place.is_written || kind == Kind::Pipe => (
                Severity::Error,
                format!(
                    "{name} can never {} {what}: its label {own} does not flow to {label}; {obstacle}",
                    if kind == Kind::Mount || !place.is_read { "write to" } else { "use" }
                ),
            ),
            _ if place.is_read && !self.after_reading(place)?.flows_to(clearance) => (
                Severity::Error,
                format!(
                    "{name} can never read {what}: {label} does not flow to its clearance {clearance}"
                ),
            ),
            _ => return Ok(None),
        };
        Ok(Some(Finding { line: place.line, severity, text }))
    }

    /// Whether reading `source` costs the task its stdout.
    fn cut_off(
        &self,
        source: &Place,
        stdout: &Place,
        flows: &Flows,
    ) -> Result<Option<Finding>, TooLarge> {
        let may_write = |from: &Label| from.flows_to_with(&stdout.label, &self.privilege);
        if !source.is_read || source.kind == Kind::Stdio || !may_write(&self.label) {
            return Ok(None);
        }
        let raised = self.after_reading(source)?;
        if may_write(&raised) {
            return Ok(None);
        }
        let is_dead_end = source.kind == Kind::Pipe && !flows.can_leave(&source.label)?;
        let text = format!(
            "once {} reads {} it is at {raised}, and can no longer write to {} ({}); raise that \
             label, or give the task a privilege",
            self.name, source.name, stdout.name, stdout.label
        );
        let severity = if is_dead_end { Severity::Error } else { Severity::Warning };
        Ok(Some(Finding { line: source.line, severity, text }))
    }
}
