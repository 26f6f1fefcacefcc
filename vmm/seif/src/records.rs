//! The operator's files, the report and the trace, which hold data of every label in a run.

use std::any::Any;
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufWriter, LineWriter, Stderr, Stdout, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{OFlags, fcntl_setfl, fstat};
use seif_world::{Sources, Use, WorldError};

use crate::prepare::join_all;
use crate::stdio::Target;
use crate::{Error, Label, Sandbox, trace};

/// A file for a report or a trace, made by [`Sandbox::record_file`].
///
/// It may be a pipe or a terminal, and yet a write never blocks: what does not fit waits in memory
/// until the file is flushed.
#[derive(Debug)]
pub struct RecordFile {
    file: Arc<File>,
    waiting: VecDeque<u8>,
    /// It is the host's stderr, whose flags are not ours to change. All waits for the flush.
    may_block: bool,
}

impl RecordFile {
    pub(crate) fn create(path: &Path, sources: &Sources) -> Result<Self, Error> {
        let failed = |error| WorldError::Create { path: path.into(), error };
        let is_stderr = path == Path::new("-");
        let file = if is_stderr {
            io::stderr().as_fd().try_clone_to_owned().map_err(failed)?.into()
        } else {
            let file = sources.create(path)?;
            fcntl_setfl(&file, OFlags::NONBLOCK).map_err(|error| failed(error.into()))?;
            file
        };
        Ok(Self { file: Arc::new(file), waiting: VecDeque::new(), may_block: is_stderr })
    }

    pub(crate) fn shared(&self) -> Arc<File> {
        self.file.clone()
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

impl Write for RecordFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.waiting.extend(bytes);
        if !self.may_block {
            self.drain()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        while !self.drain()? {
            poll(&mut [PollFd::new(&self.file, PollFlags::OUT)], None)?;
        }
        Ok(())
    }
}

/// A file that a run must keep from its tasks.
pub(crate) struct Record {
    pub file: Arc<File>,
    /// How the operator named it, if that is known.
    pub path: Option<PathBuf>,
    /// Whether it is written to while they run.
    pub is_trace: bool,
}

impl Record {
    /// The file behind a trace's sink, if its type tells.
    pub fn of_trace(sink: &dyn Any) -> Option<Self> {
        fn inside<T: AsFd + Write + 'static>(sink: &dyn Any) -> Option<BorrowedFd<'_>> {
            let buffered = || sink.downcast_ref::<BufWriter<T>>().map(BufWriter::get_ref);
            let by_lines = || sink.downcast_ref::<LineWriter<T>>().map(LineWriter::get_ref);
            sink.downcast_ref::<T>().or_else(buffered).or_else(by_lines).map(T::as_fd)
        }
        let own = sink.downcast_ref::<RecordFile>().map(|record| record.file.as_fd());
        let others = [inside::<File>, inside::<Arc<File>>, inside::<Stdout>, inside::<Stderr>];
        let fd = own.or_else(|| others.iter().find_map(|find| find(sink)))?;
        Some(Self {
            file: Arc::new(fd.try_clone_to_owned().ok()?.into()),
            path: None,
            is_trace: true,
        })
    }
}

/// Has the records checked against the mounts. `inputs` are the labels of the run's stdins.
pub(crate) fn add_to<'a>(
    sources: &mut Sources,
    sandbox: &'a Sandbox,
    inputs: impl Iterator<Item = &'a Label>,
) {
    if sandbox.records.is_empty() {
        return;
    }
    let label = highest_label(sandbox, inputs);
    for record in &sandbox.records {
        record.path.iter().for_each(|path| sources.pin_way(path));
        let how = Use::Record(label.clone());
        sources.add_descriptor(record.file.as_fd(), "the report or trace", how);
    }
}

/// The join of all that can come into a run, and so into its records.
fn highest_label<'a>(sandbox: &'a Sandbox, inputs: impl Iterator<Item = &'a Label>) -> Label {
    let tasks = &sandbox.tasks;
    // The embedding program may send at any label.
    if !sandbox.hosts.is_empty() || tasks.iter().any(|task| task.is_template) {
        return Label::top();
    }
    let has_privilege = tasks.iter().any(|task| !task.privilege.is_none());
    let labels = tasks.iter().flat_map(|task| {
        let mounts = task.mounts.iter().map(|mount| &mount.label);
        let offered = mounts.chain(task.endpoints.iter().map(|endpoint| &endpoint.label));
        let readable = offered.filter(|label| has_privilege || label.flows_to(&task.clearance));
        readable.chain([&task.label]).collect::<Vec<_>>()
    });
    join_all(labels.chain(inputs)).unwrap_or_else(|_| Label::top())
}

/// If the trace goes to one of the tasks' own streams, they could read it, or notice it fill a
/// pipe. It then stays in memory until they have ended.
pub(crate) fn held_back_if_seen(
    sink: Box<dyn Write + Send>,
    sandbox: &Sandbox,
    defaults: &[Target; 3],
) -> Box<dyn Write + Send> {
    let identity = |fd: BorrowedFd<'_>| fstat(fd).ok().map(|stat| (stat.st_dev, stat.st_ino));
    let trace = sandbox.records.iter().find(|record| record.is_trace);
    let Some(own) = trace.and_then(|record| identity(record.file.as_fd())) else { return sink };
    let streams = sandbox.tasks.iter().flat_map(|task| task.stdio.iter().enumerate());
    let mut descriptors = streams.filter_map(|(index, stdio)| {
        stdio.as_ref().map_or(&defaults[index], |stdio| &stdio.0).descriptor(index)
    });
    match descriptors.any(|fd| identity(fd) == Some(own)) {
        true => Box::new(BufWriter::with_capacity(trace::MAX_BYTES, sink)),
        false => sink,
    }
}
