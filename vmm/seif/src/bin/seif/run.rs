//! `seif run` and `seif up`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueHint};
use seif::{Report, Sandbox, Status};

use crate::error::Error;
use crate::manifest::Manifest;
use crate::options::{Bounds, RunOptions, TaskOptions};
use crate::pull::Bar;
use crate::records::{Records, refuse_same_file};
use crate::signals::Signals;
use crate::{check, text};

pub const EXIT_STATUS: &str = "\
Exit status:
  the program's own, or 128 + signal, if its final label flows to the stdio label
  123  it does not, whether the program succeeded, crashed or met a limit
  124  a time limit ended it
  125  an error of Seif's own, a bad flag included
  126  the program cannot be executed
  127  the program was not found";

pub const UP_EXIT_STATUS: &str = "\
Exit status:
  0 if every task whose status may be shown exited 0; otherwise the first such task's status,
  as `seif run` would give it";

#[derive(Args)]
#[command(
    next_line_help = true,
    override_usage = "seif run [OPTIONS] [--] <PROGRAM> [ARGS]...\n       seif run [OPTIONS] --image <REF> [--] [PROGRAM] [ARGS]..."
)]
pub struct Run {
    /// A host path or a name on PATH, and then its arguments; with --image, optional and inside that
    #[arg(required_unless_present = "image", trailing_var_arg = true, value_name = "PROGRAM")]
    #[arg(value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
    #[command(flatten)]
    pub task: TaskOptions,
    #[command(flatten)]
    pub bounds: Bounds,
    #[command(flatten)]
    pub run: RunOptions,
}

#[derive(Args)]
#[command(next_line_help = true)]
pub struct Up {
    /// The manifest; options given here override its top-level keys
    #[arg(value_hint = ValueHint::FilePath)]
    file: PathBuf,
    #[command(flatten)]
    bounds: Bounds,
    #[command(flatten)]
    run: RunOptions,
}

impl Run {
    pub fn sandbox(&self) -> Sandbox {
        let mut sandbox = Sandbox::new();
        sandbox.confine(true).task(&self.task.task(&self.command));
        self.bounds.apply_to_run(&mut sandbox);
        self.run.apply(&mut sandbox);
        sandbox
    }

    pub fn records(&self, sandbox: &mut Sandbox) -> Result<Records, Error> {
        Records::open(self.run.report.clone(), self.run.trace.clone(), sandbox)
    }

    pub fn execute(self) -> Result<u8, Error> {
        let mut sandbox = self.sandbox();
        let records = self.records(&mut sandbox)?;
        drive(sandbox, records, Status::Withheld).map(Status::code)
    }
}

impl Up {
    pub fn execute(self) -> Result<u8, Error> {
        let mut manifest = Manifest::read(&self.file)?;
        // The wiring is judged with the labels that will hold.
        let Bounds { stdio_label, stdin_label, .. } = &mut manifest.bounds;
        *stdio_label = self.bounds.stdio_label.clone().or(stdio_label.take());
        *stdin_label = self.bounds.stdin_label.clone().or(stdin_label.take());
        check::warn(&manifest);

        let mut sandbox = manifest.sandbox();
        self.bounds.apply_to_run(&mut sandbox);
        self.run.apply(&mut sandbox);
        let report = self.run.report.or(manifest.run.report.clone());
        let trace = self.run.trace.or(manifest.run.trace.clone());
        report.iter().chain(&trace).try_for_each(|path| refuse_same_file(path, &self.file))?;
        let records = Records::open(report, trace, &mut sandbox)?;
        drive(sandbox, records, Status::Exited(0))
            .map(Status::code)
            .map_err(|error| manifest.locate(error))
    }
}

/// `unseen` is the status to give if no task's may be shown.
fn drive(mut sandbox: Sandbox, mut records: Records, unseen: Status) -> Result<Status, Error> {
    // This can take minutes, and is safe to end by a signal at any moment.
    let mut bar = Bar::default();
    let loaded = sandbox.load_images(|progress| bar.show(progress));
    drop(bar);
    let signals = Signals::block();
    let mut result = match loaded.and_then(|()| sandbox.notices(text::say).spawn()) {
        Ok(run) => {
            signals.watch(run.kill_handle()).map_err(Error::Signals)?;
            run.wait()
        }
        Err(error) => Err(error),
    };
    if let Ok(Report { status: status @ Status::Withheld, .. }) = &mut result {
        *status = unseen;
    }
    records.write_report(result.as_ref())?;
    signals.pass_on();
    Ok(result.map_err(|error| records.locate(error))?.status)
}
