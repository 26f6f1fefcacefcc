//! `seif check`: what a manifest allows, worked out from its labels alone.

mod flows;
mod place;
mod wiring;

use std::path::PathBuf;

use clap::{Args, ValueHint};

use crate::error::Error;
use crate::manifest::Manifest;
use crate::text;
use wiring::{Finding, Severity};

pub const EXIT_STATUS: &str = "\
Exit status:
  0    no errors, though there may be warnings
  1    some of it can never work
  125  the file cannot be read, or is not a manifest";

#[derive(Args)]
pub struct Check {
    /// The manifest
    #[arg(value_hint = ValueHint::FilePath)]
    file: PathBuf,
}

impl Check {
    pub fn execute(self) -> Result<u8, Error> {
        let manifest = Manifest::read(&self.file)?;
        let mut findings = wiring::findings(&manifest)?;
        findings.extend(failures_to_start(&manifest));
        findings.sort_by_key(|finding| finding.line);

        let mut lines = flows::describe(&manifest)?;
        lines.extend(findings.iter().map(|finding| finding.located(&manifest)));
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
pub fn warn(manifest: &Manifest) -> Result<(), Error> {
    let findings = wiring::findings(manifest)?;
    let errors = findings.iter().filter(|finding| finding.severity == Severity::Error);
    errors
        .for_each(|it| text::say(&format!("{}:{}: {}", manifest.path.display(), it.line, it.text)));
    Ok(())
}

/// What would keep `seif up` from starting: for each task alone, or else for all together.
fn failures_to_start(manifest: &Manifest) -> Vec<Finding> {
    let failure = |line, tasks| {
        let text = manifest.sandbox_of(tasks).check().err()?.to_string();
        Some(Finding { line, severity: Severity::Error, text })
    };
    let alone = manifest.tasks.chunks(1).filter_map(|task| failure(task[0].line, task));
    let alone: Vec<_> = alone.collect();
    if alone.is_empty() { failure(1, &manifest.tasks).into_iter().collect() } else { alone }
}
