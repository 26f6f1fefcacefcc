//! Wiring that the labels will never let work, or that is likely a mistake.

use std::collections::HashMap;

use seif::Label;

use super::effort::{Effort, Result};
use super::flows::Flows;
use super::place::{Kind, Place, Wired};
use crate::manifest::{Manifest, PipeEntry};
use crate::options::Rise;
use crate::text::brief;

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

pub fn findings<'a>(
    manifest: &Manifest,
    tasks: &'a [Wired<'a>],
    flows: &Flows<'a>,
    effort: &Effort,
) -> Result<Vec<Finding>> {
    let mut findings = loose_ends(manifest);
    let mut can_leave = HashMap::new();
    for task in tasks {
        // The library tells of this, and all else would follow from it.
        effort.compare(task.label.size(), task.clearance.size())?;
        if !task.label.flows_to(&task.clearance) {
            continue;
        }
        let stdout = task.places.iter().find(|place| place.is_stdout);
        let own_size = task.label.size() + task.privilege_size();
        let compared = own_size + task.clearance.size() + stdout.map_or(0, |it| it.label.size());
        for place in &task.places {
            match place.kind {
                Kind::Stdio => effort.compare(own_size, place.label.size()),
                _ => effort.compare(own_size + place.label.size(), compared + place.label.size()),
            }?;
            let mut finding = unusable(task, place)?;
            if let (None, Some(stdout)) = (&finding, stdout) {
                finding = cut_off(task, place, stdout, manifest.run.rise)?;
                if let Some(finding) = finding.as_mut().filter(|_| place.kind == Kind::Pipe) {
                    let known = can_leave.get(&place.label).copied();
                    let leaves = known.map_or_else(|| flows.can_leave(&place.label), Ok)?;
                    can_leave.insert(&place.label, leaves);
                    finding.severity = if leaves { Severity::Warning } else { Severity::Error };
                }
            }
            findings.extend(finding);
        }
    }
    Ok(findings)
}

fn loose_ends(manifest: &Manifest) -> Vec<Finding> {
    // For each pipe, whether a task reads it and whether one writes to it.
    let mut uses = vec![[false; 2]; manifest.pipes.len()];
    for (stream, pipe) in manifest.tasks.iter().flat_map(|task| task.pipes.iter().enumerate()) {
        pipe.iter().for_each(|&pipe| uses[pipe][stream.min(1)] = true);
    }
    let loose_end = |(pipe, uses): (&PipeEntry, [bool; 2])| {
        let name = brief(&pipe.name);
        let (severity, text) = match uses {
            [true, true] => return None,
            [false, false] => (Severity::Warning, format!("no task uses pipe {name}")),
            [false, true] => {
                (Severity::Error, format!("no task reads pipe {name}; give one stdin = {name:?}"))
            }
            [true, false] => (
                Severity::Error,
                format!("no task writes to pipe {name}; give one stdout = {name:?}"),
            ),
        };
        Some(Finding { line: pipe.line, severity, text })
    };
    manifest.pipes.iter().zip(uses).filter_map(loose_end).collect()
}

fn after_reading(task: &Wired, place: &Place) -> Result<Label> {
    Ok(task.label.join(&place.label.downgrade(&task.privilege)?)?)
}

/// Labels only rise, so what a task may not do at its start it may never do.
fn unusable(task: &Wired, place: &Place) -> Result<Option<Finding>> {
    let words = || (brief(task.name), brief(&place.name), brief(&place.label));
    let (severity, text) = match (place.kind, task.label.obstacle(&place.label, &task.privilege)) {
        (Kind::Stdio, Some(_)) if place.is_stdout => {
            let ((name, _, label), own) = (words(), brief(&task.label));
            let why = format!("its label {own} does not flow to the stdio label {label}");
            (Severity::Warning, format!("all that {name} prints is withheld: {why}"))
        }
        (Kind::Stdio, _) => return Ok(None),
        // To read a pipe is to take from it, which its writer can see.
        (kind, Some(obstacle)) if place.is_written || kind == Kind::Pipe => {
            let ((name, what, label), own) = (words(), brief(&task.label));
            let verb = if kind == Kind::Mount || !place.is_read { "write to" } else { "use" };
            let why = format!("its label {own} does not flow to {label}; {}", brief(obstacle));
            (Severity::Error, format!("{name} can never {verb} {what}: {why}"))
        }
        _ if place.is_read && !after_reading(task, place)?.flows_to(&task.clearance) => {
            let (name, what, label) = words();
            let why = format!("{label} does not flow to its clearance {}", brief(&task.clearance));
            (Severity::Error, format!("{name} can never read {what}: {why}"))
        }
        _ => return Ok(None),
    };
    Ok(Some(Finding { line: place.line, severity, text }))
}

/// Warns if reading `source` costs the task its stdout.
fn cut_off(
    task: &Wired,
    source: &Place,
    stdout: &Place,
    rise: Option<Rise>,
) -> Result<Option<Finding>> {
    let may_write = |from: &Label| from.flows_to_with(&stdout.label, &task.privilege);
    if !source.is_read || source.kind == Kind::Stdio || !may_write(&task.label) {
        return Ok(None);
    }
    let raised = after_reading(task, source)?;
    if may_write(&raised) {
        return Ok(None);
    }
    let (or_child, all) = match rise {
        Some(Rise::Together) => (" or any of its processes", "all are"),
        Some(Rise::Alone) | None => ("", "it is"),
    };
    let text = format!(
        "once {}{or_child} reads {} {all} at {}, and can no longer write to {} ({}); raise that \
         label, or give the task a privilege",
        brief(task.name),
        brief(&source.name),
        brief(raised),
        brief(&stdout.name),
        brief(&stdout.label)
    );
    Ok(Some(Finding { line: source.line, severity: Severity::Warning, text }))
}
