//! The operator's files: the report and the trace.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{self, Path, PathBuf};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{Mode, OFlags, ResolveFlags, fcntl_setfl, openat2};
use rustix::io::Errno;
use seif::{Mount, Report, Sandbox};

use crate::error::Error;

/// The files that were asked for.
pub struct Records {
    report: Option<(PathBuf, File)>,
    trace: Option<PathBuf>,
}

impl Records {
    /// Opens both files now: a bad path then costs no run, and a confined process opens no more.
    pub fn open(
        report: Option<PathBuf>,
        trace: Option<PathBuf>,
        mounts: &[&Mount],
        sandbox: &mut Sandbox,
    ) -> Result<Self, Error> {
        let report =
            report.map(|path| create(&path, mounts).map(|file| (path, file))).transpose()?;
        if let Some(path) = &trace {
            report.iter().try_for_each(|(report, _)| refuse_same_file(path, report))?;
            let file = create(path, mounts)?;
            if mounts.iter().any(|mount| is_inside(path, mount)) {
                // A trace holds secrets of every label, so none is written while a task can look.
                sandbox.trace(BufWriter::with_capacity(seif::trace::MAX_BYTES, file));
            } else {
                sandbox.trace(Spool::new(file).map_err(|error| Error::Write(path.clone(), error))?);
            }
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

    pub fn write_report(&self, result: &Result<Report, seif::Error>) -> Result<(), Error> {
        let Some((path, file)) = &self.report else { return Ok(()) };
        let json = result.as_ref().map_or_else(|e| Report::from(e).to_json(), Report::to_json);
        replace_content(file, &json).map_err(|error| Error::Write(path.clone(), error))
    }
}

/// A file that may be a pipe or a terminal. Until it is flushed, what does not fit waits in memory.
struct Spool {
    file: File,
    waiting: VecDeque<u8>,
}

impl Spool {
    fn new(file: File) -> io::Result<Self> {
        fcntl_setfl(&file, OFlags::NONBLOCK)?;
        Ok(Self { file, waiting: VecDeque::new() })
    }

    /// Writes what fits, and says whether that was all.
    fn drain(&mut self) -> io::Result<bool> {
        while !self.waiting.is_empty() {
            match self.file.write(self.waiting.as_slices().0) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(count) => drop(self.waiting.drain(..count)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.waiting.extend(bytes);
        self.drain().map(|_| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        while !self.drain()? {
            poll(&mut [PollFd::new(&self.file, PollFlags::OUT)], None)?;
        }
        Ok(())
    }
}

/// A task of an earlier run may have left a link in a writable mount, so none is followed there.
fn create(path: &Path, mounts: &[&Mount]) -> Result<File, Error> {
    let open = || {
        let path = path::absolute(path)?;
        let is_writable =
            |folder: &&Path| mounts.iter().any(|it| it.writable && is_inside(folder, it));
        let Some(folder) = path.ancestors().skip(1).filter(is_writable).last() else {
            return File::create(&path);
        };
        let rest = path.strip_prefix(folder).map_err(io::Error::other)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC | OFlags::CLOEXEC;
        match openat2(
            File::open(folder)?,
            rest,
            flags,
            Mode::from(0o666),
            ResolveFlags::NO_SYMLINKS,
        ) {
            Err(Errno::LOOP) => Err(io::Error::other(
                "it is behind a symbolic link in a writable mount, which a task may have made",
            )),
            other => Ok(other?.into()),
        }
    };
    open().map_err(|error| Error::Write(path.into(), error))
}

/// A task with a writable mount may have put something in the file meanwhile.
fn replace_content(mut file: &File, json: &str) -> io::Result<()> {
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

fn is_inside(path: &Path, mount: &Mount) -> bool {
    matches!((path.canonicalize(), mount.source.canonicalize()), (Ok(a), Ok(b)) if a.starts_with(&b))
}
