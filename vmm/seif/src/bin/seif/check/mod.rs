//! `seif check`: what a manifest allows, worked out from its labels alone.

mod consent;
mod effort;
mod flows;
mod implied;
mod place;
mod wiring;

use std::path::PathBuf;

use clap::{Args, ValueHint};
use seif::Sandbox;

use crate::error::Error;
use crate::manifest::Manifest;
use crate::text;
use effort::Effort;
use flows::Flows;
use place::Wired;
use wiring::{Finding, Severity};

/// The most findings that `seif check` prints, and the most that `seif up` does.
const MAX_LISTED: usize = 1000;
const MAX_WARNINGS: usize = 20;

pub const EXIT_STATUS: &str = "\
Exit status:
  0    no errors, though there may be warnings
  1    some of it can never work
  125  the file cannot be read, is not a manifest, or passes a limit";

#[derive(Args)]
pub struct Check {
    /// The manifest
    #[arg(value_hint = ValueHint::FilePath)]
    file: PathBuf,
}

impl Check {
    pub fn execute(self) -> Result<u8, Error> {
        let manifest = Manifest::read(&self.file)?;
        let (tasks, effort) = (Wired::all(&manifest), Effort::default());
        let analysis = Flows::new(&manifest, &tasks, &effort).and_then(|flows| {
            Ok((wiring::findings(&manifest, &tasks, &flows, &effort)?, flows.describe()?))
        });
        let (mut findings, mut lines) = analysis.map_err(|it| Error::content(&self.file, 1, it))?;
        findings.extend(failures_to_start(&manifest));
        findings.sort_by_key(|finding| finding.line);

        for path in manifest.run.report.iter().chain(&manifest.run.trace) {
            let path = path.display();
            lines.push(format!("{path} is for the operator, and can hold data of any label"));
        }
        lines.extend(findings.iter().take(MAX_LISTED).map(|finding| finding.located(&manifest)));
        lines
            .extend((findings.len() > MAX_LISTED).then(|| "further findings are not shown".into()));
        let errors = findings.iter().filter(|finding| finding.severity == Severity::Error).count();
        lines.push(format!(
            "{}: {}, {}",
            self.file.display(),
            text::counted(errors, "error"),
            text::counted(findings.len() - errors, "warning")
        ));
        text::print_lines(&lines).map(|()| (errors > 0).into())
    }
}

/// Tells of wiring that can never work, since the tasks that meet it are often hidden by then.
pub fn warn(manifest: &Manifest) {
    let (tasks, effort, path) = (Wired::all(manifest), Effort::default(), manifest.path.display());
    let findings = Flows::new(manifest, &tasks, &effort)
        .and_then(|flows| wiring::findings(manifest, &tasks, &flows, &effort));
    let findings = match findings {
        Ok(findings) => findings,
        Err(error) => return text::say(&format!("{path}: the wiring is not checked: {error}")),
    };
    let mut errors = findings.iter().filter(|finding| finding.severity == Severity::Error);
    for Finding { line, text, .. } in errors.by_ref().take(MAX_WARNINGS) {
        text::say(&format!("{path}:{line}: {text}"));
    }
    if errors.next().is_some() {
        text::say("further errors are not shown; `seif check` lists them");
    }
}

/// What would keep `seif up` from starting: for each task alone, or else for all together.
fn failures_to_start(manifest: &Manifest) -> Vec<Finding> {
    let failure = |line, sandbox: Sandbox| {
        let text = text::clipped(sandbox.check().err()?, text::MAX_LINE);
        Some(Finding { line, severity: Severity::Error, text })
    };
    let Some(together) = failure(1, manifest.sandbox()) else { return Vec::new() };
    let alone = manifest.tasks.iter().filter_map(|it| failure(it.line, manifest.sandbox_of(it)));
    let alone: Vec<_> = alone.take(MAX_LISTED).collect();
    if alone.is_empty() { vec![together] } else { alone }
}
