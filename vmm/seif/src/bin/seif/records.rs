//! `--report` and `--trace`.

use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use seif::{RecordFile, Report, Sandbox};

use crate::error::Error;

/// The files that were asked for.
pub struct Records {
    report: Option<(PathBuf, RecordFile)>,
    trace: Option<PathBuf>,
}

impl Records {
    /// Opens both files now: a bad path then costs no run, and a confined process opens no more.
    pub fn open(
        report: Option<PathBuf>,
        trace: Option<PathBuf>,
        sandbox: &mut Sandbox,
    ) -> Result<Self, Error> {
        let report = report.map(|path| sandbox.record_file(&path).map(|file| (path, file)));
        let report = report.transpose()?;
        if let Some(path) = &trace {
            report.iter().try_for_each(|(report, _)| refuse_same_file(path, report))?;
            let file = sandbox.record_file(path)?;
            sandbox.trace(file);
        }
        Ok(Self { report, trace })
    }

    /// Names the trace's file in an error about it.
    pub fn locate(&self, error: seif::Error) -> Error {
        match (error, &self.trace) {
            (seif::Error::Trace(error), Some(path)) => Error::Write(path.clone(), error),
            (error, _) => error.into(),
        }
    }

    pub fn write_report(&mut self, result: Result<&Report, &seif::Error>) -> Result<(), Error> {
        let Some((path, file)) = &mut self.report else { return Ok(()) };
        let json = result.map_or_else(|e| Report::from(e).to_json(), Report::to_json);
        let written = file.write_all(json.as_bytes()).and_then(|()| file.flush());
        written.map_err(|error| Error::Write(path.clone(), error))
    }
}

/// Whether a path stands for one of the command's own streams.
pub fn is_dash(path: &Path) -> bool {
    path == Path::new("-")
}

pub fn refuse_same_file(written: &Path, other: &Path) -> Result<(), Error> {
    let identity = |path| {
        let file = fs::metadata(path).ok().filter(|it| it.is_file() && !is_dash(path));
        file.map(|it| (it.dev(), it.ino()))
    };
    if identity(written).is_some_and(|own| Some(own) == identity(other)) {
        return Err(Error::SameFile(written.into()));
    }
    Ok(())
}
