//! Runs whose output comes back as a labeled value.

use std::fs::File;
use std::io::{self, PipeReader, Read, Seek, Write};
use std::{fmt, panic, thread};

use rustix::fs::{MemfdFlags, memfd_create};
use seif_engine::Observer as _;

use crate::prepare::join_all;
use crate::run::Shared;
use crate::stdio::Target;
use crate::{Error, History, KillHandle, Labeled, Report, Run, Sandbox, Status};

/// What a command wrote, and how it ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Completed {
    /// How it ended.
    pub status: Status,
    /// What it wrote to stdout.
    pub stdout: Vec<u8>,
    /// What it wrote to stderr.
    pub stderr: Vec<u8>,
    /// Whether either stream passed its limit, and the rest was dropped.
    pub truncated: bool,
    /// What Seif has to say of its denials, crashes and limits.
    pub notices: Vec<String>,
}

/// A run that was started by [`Sandbox::spawn_labeled`]. Dropping it kills its tasks.
pub struct LabeledRun {
    run: Run,
    /// The result's label, if the operator fixed one.
    fixed: Option<History>,
    max_output: usize,
}

impl Completed {
    /// The most bytes that are kept of each stream, unless another limit is set.
    pub const MAX_OUTPUT: usize = 256 << 20;
}

impl Sandbox {
    /// Starts the tasks, and collects their output as a labeled value.
    ///
    /// The first task reads `input` on stdin, and starts at the join of its own label and the
    /// input's. The result's label is the join of all that any task of the run has had, less what
    /// that task's privilege releases. If a stdio label is set, the result has that instead, and
    /// what does not flow there is withheld. Notices are part of the result.
    ///
    /// ```
    /// use seif::{Labeled, Sandbox, Task};
    ///
    /// let input = Labeled::new(b"b\na\n".to_vec(), "bob".parse()?);
    /// let (result, _report) = Sandbox::new().task(&Task::new("sort")).spawn_labeled(input)?.wait()?;
    /// assert!(result.reveal(&"alice".parse()?).is_err());
    /// assert_eq!(result.reveal(&"bob".parse()?)?.stdout, b"a\nb\n");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn spawn_labeled(&mut self, input: Labeled<Vec<u8>>) -> Result<LabeledRun, Error> {
        let (bytes, history) = input.into_parts();
        let mut once = self.for_one_run();
        let chosen = once.tasks.iter().filter_map(|task| task.stdio_label.as_ref());
        let chosen: Vec<_> = chosen.chain(&once.stdio_label).collect();
        let fixed = (!chosen.is_empty()).then(|| join_all(chosen.into_iter())).transpose()?;
        if let Some(label) = &fixed {
            once.tasks
                .iter_mut()
                .for_each(|task| _ = task.stdio_label.get_or_insert(label.clone()));
        }

        let first = once.tasks.first_mut().ok_or(Error::NoTasks)?;
        history.check(&first.clearance)?;
        let left = history.released(&first.privilege);
        // The notice of a task that starts above its stdio label would name the input's final label.
        fixed.iter().try_for_each(|label| left.check(label))?;
        first.label = first.label.join(history.label())?;
        if first.stdio[0].is_none() {
            let chosen = first.stdin_label.as_ref().or(once.stdin_label.as_ref());
            first.stdin_label = Some(chosen.unwrap_or(&first.label).join(history.label())?);
            first.stdin(in_memory(&bytes).map_err(Error::Stdio)?);
        }
        once.tracking = Some(Tracking { history: left, floats: fixed.is_none() });
        let run = once.start([Target::Null, Target::Piped, Target::Piped])?;
        Ok(LabeledRun { run, fixed: fixed.map(History::from), max_output: Completed::MAX_OUTPUT })
    }
}

/// Has the observer keep the history of a run's labels, and its notices.
#[derive(Clone, Debug)]
pub(crate) struct Tracking {
    /// What comes before the run.
    pub history: History,
    /// Whether tasks at any label may write to the piped streams, and be told of in notices.
    pub floats: bool,
}

impl LabeledRun {
    /// Sets how many bytes are kept of each stream. Beyond that the run is killed, or if a task
    /// below the output's label could notice that, the rest is dropped.
    pub fn max_output(mut self, bytes: usize) -> Self {
        self.max_output = bytes;
        self
    }

    /// A handle that ends this run.
    pub fn kill_handle(&self) -> KillHandle {
        self.run.kill_handle()
    }

    /// Waits as [`Run::wait`] does. The report is for the operator alone.
    pub fn wait(mut self) -> Result<(Labeled<Completed>, Report), Error> {
        let (shared, limit) = (self.run.shared.clone(), self.max_output);
        let (stdout, stderr) = (self.run.stdout.take(), self.run.stderr.take());
        let (stdout, stderr, report) = thread::scope(|scope| {
            let read = |pipe| {
                let shared = &shared;
                let reader = thread::Builder::new().name("seif-output".into());
                reader.spawn_scoped(scope, move || collect(pipe, limit, shared))
            };
            let readers = [read(stdout), read(stderr)];
            if readers.iter().any(Result::is_err) {
                self.run.kill_handle().kill();
            }
            let report = self.run.wait();
            let [stdout, stderr] =
                readers.map(|reader| reader?.join().unwrap_or_else(|p| panic::resume_unwind(p)));
            (stdout, stderr, report)
        });
        let (stdout, stderr) = (stdout.map_err(Error::Stdio)?, stderr.map_err(Error::Stdio)?);
        let report = report?;
        let completed = Completed {
            status: report.status,
            truncated: stdout.1 || stderr.1,
            stdout: stdout.0,
            stderr: stderr.0,
            notices: shared.observer.take_notices(),
        };
        let history = self.fixed.unwrap_or_else(|| shared.observer.history());
        Ok((Labeled::from_parts(completed, history), report))
    }
}

impl fmt::Debug for LabeledRun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.run.fmt(f)
    }
}

fn in_memory(bytes: &[u8]) -> io::Result<File> {
    let mut file = File::from(memfd_create("seif-input", MemfdFlags::CLOEXEC)?);
    file.write_all(bytes)?;
    file.rewind().and(Ok(file))
}

/// The first `limit` bytes, and whether there were more.
fn collect(pipe: Option<PipeReader>, limit: usize, run: &Shared) -> io::Result<(Vec<u8>, bool)> {
    let (mut bytes, mut truncated) = (Vec::new(), false);
    let Some(pipe) = pipe else { return Ok((bytes, truncated)) };
    (&pipe).take(limit as u64).read_to_end(&mut bytes)?;
    while io::copy(&mut (&pipe).take(if truncated { 1 << 20 } else { 1 }), &mut io::sink())? > 0 {
        truncated = true;
        // A kill is a write to every task, by whichever of them made the output so long.
        if run.observer.is_every_task_at_the_history() {
            run.observer.expect_kill();
            run.engine.kill();
        }
    }
    Ok((bytes, truncated))
}
