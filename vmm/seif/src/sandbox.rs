//! The description of a whole run.

use std::fmt;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use seif_image::Mode;
use seif_world::Sources;

use crate::capture::Tracking;
use crate::observer::{NoticeSink, Sinks};
use crate::plan::{Limits, PipePlan, Policy};
use crate::prepare::{self, Prepared};
use crate::records::{self, Record};
use crate::stdio::Target;
use crate::{
    Error, ImageProgress, Label, Mount, Output, RecordFile, Run, Status, Task, images, trace,
};

/// How tasks take turns, which decides what they can learn from each other's timing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheduler {
    /// Preemptive and fair, on all cores. No task can stall another, but timing can bias races.
    #[default]
    RoundRobin,
    /// One task at a time. A secret task that never ends stalls the public ones.
    Sequential,
    /// In parallel, with hypercalls in an order that only logical time decides.
    Lockstep,
}

/// What happens to a task when the labels refuse it something.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnViolation {
    /// The call fails, and the task goes on.
    #[default]
    Error,
    /// The task ends.
    Kill,
}

/// What a rise does to a process tree: a task that the host or `sandbox` started, with all that it
/// makes by `fork` and `spawn`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rise {
    /// A child process cannot rise, and a parent that rises leaves its children behind.
    #[default]
    Alone,
    /// The tree has one label and one clearance. A read by any member raises all, and what they
    /// share among themselves stays open.
    Together,
}

/// What becomes of memory that a program maps shared. A `sandbox` clone always gets a copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SharedMemory {
    /// A forked child that touches it faults, so that a program that depends on sharing gives no
    /// wrong results. This is the default under [`Scheduler::Lockstep`].
    Error,
    /// A forked child gets a private copy.
    Copy,
    /// Processes share it, as far as their labels allow. [`Scheduler::Lockstep`] refuses this, since a
    /// race through memory cannot be repeated.
    #[default]
    Share,
}

/// Tasks that run together, the pipes between them, and the limits on them all.
///
/// ```
/// use seif::{Sandbox, Stdio, Task};
///
/// let output = Sandbox::new()
///     .pipe("words", "alice".parse()?)
///     .task(
///         Task::new("echo")
///             .arg("three secret words")
///             .label("alice".parse()?)
///             .stdout(Stdio::labeled_pipe("words")),
///     )
///     .task(
///         Task::new("wc")
///             .arg("-w")
///             .privilege("alice".parse()?)
///             .stdin(Stdio::labeled_pipe("words")),
///     )
///     .output()?;
/// assert_eq!(output.stdout, b"3\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Default)]
pub struct Sandbox {
    pub(crate) tasks: Vec<Task>,
    pub(crate) pipes: Vec<PipePlan>,
    pub(crate) hosts: Vec<String>,
    pub(crate) stdio_label: Option<Label>,
    pub(crate) stdin_label: Option<Label>,
    pub(crate) limits: Limits,
    pub(crate) disk: Option<u64>,
    pub(crate) policy: Policy,
    pub(crate) protected: Vec<PathBuf>,
    /// The next run's report and trace, where they are files.
    pub(crate) records: Vec<Record>,
    pub(crate) tracking: Option<Tracking>,
    /// The lock only makes the sandbox `Sync`.
    trace: Option<Mutex<Box<dyn Write + Send>>>,
    notices: Option<NoticeSink>,
}

impl Sandbox {
    /// A sandbox with no tasks yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a task.
    pub fn task(&mut self, task: &Task) -> &mut Self {
        self.tasks.push(task.clone());
        self
    }

    /// Adds a task that warms up and then calls `freeze`, to be cloned through [`Run::template`].
    /// Its limits hold for the warm-up, and afresh for each clone.
    pub fn template(&mut self, name: impl Into<String>, task: &Task) -> &mut Self {
        self.tasks.push(Task { name: Some(name.into()), is_template: true, ..task.clone() });
        self
    }

    /// Adds the host itself as a trusted task of this name, to be played through [`Run::host`].
    pub fn host(&mut self, name: impl Into<String>) -> &mut Self {
        self.hosts.push(name.into());
        self
    }

    /// Declares a pipe between tasks, for [`Stdio::labeled_pipe`](crate::Stdio::labeled_pipe).
    pub fn pipe(&mut self, name: impl Into<String>, label: Label) -> &mut Self {
        self.pipes.push(PipePlan { name: name.into(), label });
        self
    }

    /// Sets the label of stdin, stdout, stderr and the exit status. The default is the label that
    /// all tasks start at, or `public` if they differ.
    pub fn stdio_label(&mut self, label: Label) -> &mut Self {
        self.stdio_label = Some(label);
        self
    }

    /// Sets the label of stdin alone.
    pub fn stdin_label(&mut self, label: Label) -> &mut Self {
        self.stdin_label = Some(label);
        self
    }

    /// Limits the run's wall time.
    pub fn timeout(&mut self, limit: Duration) -> &mut Self {
        self.limits.timeout = Some(limit);
        self
    }

    /// Limits its CPU time.
    pub fn cpu_time(&mut self, limit: Duration) -> &mut Self {
        self.limits.cpu_time = Some(limit);
        self
    }

    /// Limits its memory, in bytes. The default is half of the host's.
    pub fn memory(&mut self, bytes: u64) -> &mut Self {
        self.limits.memory = Some(bytes);
        self
    }

    /// Limits how many tasks are alive at once. The default is 4,096.
    pub fn max_tasks(&mut self, count: u64) -> &mut Self {
        self.limits.max_tasks = Some(count);
        self
    }

    /// Limits how many bytes the writable mounts at each label grow by, on each file system. Labels
    /// that share a file system never get more than equal parts of its free space.
    pub fn disk(&mut self, bytes: u64) -> &mut Self {
        self.disk = Some(bytes);
        self
    }

    /// Chooses the scheduler.
    pub fn scheduler(&mut self, scheduler: Scheduler) -> &mut Self {
        self.policy.scheduler = scheduler;
        self
    }

    /// Fixes the seed of task ids and, under [`Scheduler::Lockstep`], of the guests' clocks and
    /// random numbers. Without one, lockstep uses zero and the other schedulers a random seed.
    pub fn seed(&mut self, seed: u64) -> &mut Self {
        self.policy.seed = Some(seed);
        self
    }

    /// Chooses what a refused operation does to its task.
    pub fn on_violation(&mut self, choice: OnViolation) -> &mut Self {
        self.policy.on_violation = choice;
        self
    }

    /// Chooses whether a process tree shares one label.
    pub fn rise(&mut self, choice: Rise) -> &mut Self {
        self.policy.rise = choice;
        self
    }

    /// Chooses what becomes of memory that is mapped shared.
    pub fn shared_memory(&mut self, choice: SharedMemory) -> &mut Self {
        self.policy.shared_memory = Some(choice);
        self
    }

    /// Sets whether the host polls for hypercalls while a core is free, as it does by default.
    pub fn polling(&mut self, enabled: bool) -> &mut Self {
        self.policy.polling = enabled;
        self
    }

    /// Sets whether a task's `syscall` instructions that run often become jumps, as they do by
    /// default. Only a program that reads its libraries' code can tell.
    pub fn rewrite_syscalls(&mut self, enabled: bool) -> &mut Self {
        self.policy.rewrite_syscalls = enabled;
        self
    }

    /// Sets the most vCPUs that one task may use, which is kept between 1 and 64. By default it is
    /// the number of cores that this process may use. Under `seq` and `lockstep` a task has one.
    pub fn cpus(&mut self, count: u64) -> &mut Self {
        self.policy.cpus = Some(count);
        self
    }

    /// Confines the calling process with seccomp and Landlock when the run starts, to the mounts
    /// and endpoints of this run. It cannot be undone, and is off by default.
    pub fn confine(&mut self, enabled: bool) -> &mut Self {
        self.policy.confine = enabled;
        self
    }

    /// Keeps tasks from changing or moving a host file or folder that lies in a writable mount.
    /// Use it for whatever decides what the next run may reach, such as a file of settings. The
    /// run is refused if `path` leads through a symbolic link in a writable mount.
    pub fn protect(&mut self, path: impl Into<PathBuf>) -> &mut Self {
        self.protected.push(path.into());
        self
    }

    /// Creates or empties a file for the next run's report or trace. `-` is the host's stderr.
    ///
    /// Add the tasks first: no link that they may have left in a writable mount is followed. If
    /// the file lies in a mount, tasks see an empty one that they cannot replace, and the run is
    /// refused if it has secrets that the mount's label does not keep.
    pub fn record_file(&mut self, path: impl AsRef<Path>) -> Result<RecordFile, Error> {
        let file = RecordFile::create(path.as_ref(), &Sources::new(self.mounts()))?;
        self.records.push(Record {
            file: file.shared(),
            path: Some(path.as_ref().into()),
            is_trace: false,
        });
        Ok(file)
    }

    /// Writes the [trace](crate::trace) of the next run here. Tasks wait while it is written to, so
    /// it must not block. It is flushed once, at the end.
    ///
    /// It holds events at every label. Seif keeps tasks from a [`RecordFile`], and likewise from a
    /// `File`, alone or in an `Arc`, a `BufWriter` or a `LineWriter`, and from `Stdout` and
    /// `Stderr`. It cannot tell where any other writer leads.
    pub fn trace(&mut self, sink: impl Write + Send + 'static) -> &mut Self {
        self.records.retain(|record| !record.is_trace);
        self.records.extend(Record::of_trace(&sink));
        self.trace = Some(Mutex::new(Box::new(sink)));
        self
    }

    /// Receives the lines that the command prints after `seif:`, about rises, denials, crashes and
    /// limits. They tell only what the stdio label allows. Without this they are dropped.
    ///
    /// It is called one line at a time, mostly on a thread of Seif's, and must not call back into the run.
    /// Tasks wait up to half a second for it, and the end of the run one second.
    pub fn notices(&mut self, sink: impl Fn(&str) + Send + Sync + 'static) -> &mut Self {
        self.notices = Some(Arc::new(sink));
        self
    }

    /// Finds the mistakes that [`spawn`](Self::spawn) would find in names, labels, programs and
    /// mounts. It starts nothing, looks up no endpoint and unpacks no image.
    pub fn check(&self) -> Result<(), Error> {
        prepare::check(self)
    }

    /// Unpacks or pulls those of the tasks' images that are not in the cache yet. Without this,
    /// [`spawn`](Self::spawn) does so, and tells nobody how far it has got.
    pub fn load_images(&self, mut progress: impl FnMut(ImageProgress<'_>)) -> Result<(), Error> {
        if self.tasks.iter().any(|task| task.image.is_some()) {
            images::load(self, &Sources::new(self.mounts()), Mode::Load, &mut progress)?;
        }
        Ok(())
    }

    /// Starts the tasks.
    pub fn spawn(&mut self) -> Result<Run, Error> {
        self.start([Target::Inherit, Target::Inherit, Target::Inherit])
    }

    /// Runs the tasks to their end.
    pub fn status(&mut self) -> Result<Status, Error> {
        Ok(self.spawn()?.wait()?.status)
    }

    /// Runs the tasks to their end, and collects what they write. See
    /// [`Run::wait_with_output`] for the limit on that.
    pub fn output(&mut self) -> Result<Output, Error> {
        self.start([Target::Null, Target::Piped, Target::Piped])?.wait_with_output()
    }

    pub(crate) fn mounts(&self) -> impl Iterator<Item = &Mount> {
        self.tasks.iter().flat_map(|task| &task.mounts)
    }

    pub(crate) fn has_notices(&self) -> bool {
        self.notices.is_some()
    }

    /// A copy to adjust for one run, which takes the records along. It has no sink for notices.
    pub(crate) fn for_one_run(&mut self) -> Self {
        Self {
            tasks: self.tasks.clone(),
            pipes: self.pipes.clone(),
            hosts: self.hosts.clone(),
            stdio_label: self.stdio_label.clone(),
            stdin_label: self.stdin_label.clone(),
            protected: self.protected.clone(),
            records: std::mem::take(&mut self.records),
            trace: self.trace.take(),
            tracking: None,
            notices: None,
            ..*self
        }
    }

    pub(crate) fn start(&mut self, defaults: [Target; 3]) -> Result<Run, Error> {
        let Prepared { plan, pipes, notices } = prepare::plan(self, &defaults)?;
        if let Some(sink) = &self.notices {
            notices.iter().for_each(|line| sink(&trace::escape(line)));
        }
        let trace = self.trace.take().and_then(|sink| sink.into_inner().ok());
        let trace = trace.map(|sink| records::held_back_if_seen(sink, self, &defaults));
        self.records.clear();
        let tracking = self.tracking.take().map(|tracking| (tracking.history, notices));
        let sinks = Sinks { trace, notices: self.notices.clone(), tracking };
        Run::start(plan, sinks, pipes)
    }
}

impl fmt::Debug for Sandbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sandbox").field("tasks", &self.tasks).finish_non_exhaustive()
    }
}
