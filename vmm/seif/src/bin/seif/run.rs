//! `seif run` and `seif up`.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};
use seif::{Mount, Report, Sandbox, Status};

use crate::error::Error;
use crate::manifest::Manifest;
use crate::options::{Bounds, RunOptions, TaskOptions};
use crate::signals::Signals;
use crate::text;

pub const EXIT_STATUS: &str = "\
Exit status:
  the program's own, or 128 + signal, if its final label flows to the stdio label
  123  it does not, whether the program succeeded, crashed or met a limit
  124  a time limit ended it
  125  an error of Seif's own, a bad flag included
  126  the program cannot be executed
  127  the program was not found";

#[derive(Args)]
pub struct Run {
    /// A host path or a name on PATH, and then its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    #[arg(value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
    #[command(flatten)]
    task: TaskOptions,
    #[command(flatten)]
    bounds: Bounds,
    #[command(flatten)]
    run: RunOptions,
}

#[derive(Args)]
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
    pub fn execute(self) -> Result<u8, Error> {
        let mut sandbox = Sandbox::new();
        sandbox.confine(true).task(&self.task.task(&self.command));
        self.bounds.apply_to_run(&mut sandbox);
        self.run.apply(&mut sandbox);
        let records = Records { report: self.run.report, trace: self.run.trace };
        drive(sandbox, &records, self.task.mount.iter(), Status::Withheld)
    }
}

impl Up {
    pub fn execute(self) -> Result<u8, Error> {
        let manifest = Manifest::read(&self.file)?;
        let mut sandbox = manifest.sandbox();
        self.bounds.apply_to_run(&mut sandbox);
        self.run.apply(&mut sandbox);
        let records = Records {
            report: self.run.report.or(manifest.run.report.clone()),
            trace: self.run.trace.or(manifest.run.trace.clone()),
        };
        for path in records.report.iter().chain(&records.trace) {
            refuse_same_file(path, &self.file)?;
        }
        let mounts = manifest.tasks.iter().flat_map(|task| &task.options.mount);
        drive(sandbox, &records, mounts, Status::Exited(0)).map_err(|error| manifest.locate(error))
    }
}

/// Where the operator's records go.
struct Records {
    report: Option<PathBuf>,
    trace: Option<PathBuf>,
}

/// `unseen` is the status to give if no task's may be shown.
fn drive<'a>(
    mut sandbox: Sandbox,
    records: &Records,
    mounts: impl Iterator<Item = &'a Mount>,
    unseen: Status,
) -> Result<u8, Error> {
    // Both files are opened now: a bad path costs no run, and a confined process opens no more.
    let report_file = records.report.as_deref().map(create).transpose()?;
    if let Some(path) = &records.trace {
        records.report.iter().try_for_each(|report| refuse_same_file(path, report))?;
        let file = create(path)?;
        if is_mounted(path, mounts) {
            // A trace holds secrets of every label, so none of it is written while a task can look.
            sandbox.trace(BufWriter::with_capacity(seif::trace::MAX_BYTES, file));
        } else {
            sandbox.trace(file);
        }
    }

    let signals = Signals::block();
    let mut result = match sandbox.notices(text::say).spawn() {
        Ok(run) => {
            signals.watch(run.kill_handle()).map_err(Error::Signals)?;
            run.wait()
        }
        Err(error) => Err(error),
    };
    if let Ok(Report { status: status @ Status::Withheld, .. }) = &mut result {
        *status = unseen;
    }
    if let Some((path, file)) = records.report.as_ref().zip(report_file) {
        let json = result.as_ref().map_or_else(|e| Report::from(e).to_json(), Report::to_json);
        write_report(file, &json).map_err(|error| Error::Write(path.clone(), error))?;
    }
    signals.pass_on();
    Ok(result?.status.code())
}

fn create(path: &Path) -> Result<File, Error> {
    File::create(path).map_err(|error| Error::Write(path.into(), error))
}

/// A task with a writable mount may have put something in the file meanwhile.
fn write_report(mut file: File, json: &str) -> std::io::Result<()> {
    file.write_all(json.as_bytes())?;
    if file.metadata()?.len() > json.len() as u64 {
        file.set_len(json.len() as u64)?;
    }
    Ok(())
}

pub fn refuse_same_file(written: &Path, other: &Path) -> Result<(), Error> {
    let identity =
        |path| fs::metadata(path).ok().filter(|m| m.is_file()).map(|m| (m.dev(), m.ino()));
    if identity(written).is_some_and(|own| Some(own) == identity(other)) {
        return Err(Error::SameFile(written.into()));
    }
    Ok(())
}

fn is_mounted<'a>(path: &Path, mounts: impl Iterator<Item = &'a Mount>) -> bool {
    let mut sources = mounts.filter_map(|mount| mount.source.canonicalize().ok());
    path.canonicalize().is_ok_and(|path| sources.any(|source| path.starts_with(source)))
}
