//! A run in progress.

use std::collections::BTreeMap;
use std::io::{self, PipeReader, PipeWriter, Read};
use std::sync::Arc;
use std::{fmt, panic, thread};

use seif_engine::{Engine, Observer as _};

use crate::kvm::Kvm;
use crate::observer::{Observer, Sinks};
use crate::plan::Plan;
use crate::stdio::HostPipes;
use crate::{Error, Host, Report, Status, TaskId, Template};

/// The most bytes that are collected from one stream.
const MAX_OUTPUT: u64 = 1 << 30;

/// What all handles on one run share.
#[derive(Clone)]
pub(crate) struct Shared {
    pub engine: Engine<Kvm>,
    pub observer: Arc<Observer>,
}

/// Tasks that have been started. Dropping it kills them and waits until they are gone.
pub struct Run {
    /// The tasks' stdin, if it is [piped](crate::Stdio::piped).
    pub stdin: Option<PipeWriter>,
    /// Their stdout, if it is piped.
    pub stdout: Option<PipeReader>,
    /// Their stderr, if it is piped.
    pub stderr: Option<PipeReader>,
    pub(crate) shared: Shared,
    ids: BTreeMap<String, TaskId>,
    hosts: BTreeMap<String, Host>,
    templates: BTreeMap<String, Template>,
}

/// What a finished run wrote, and how it ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Output {
    /// How it ended, as far as the stdio label allows one to know.
    pub status: Status,
    /// What it wrote to stdout.
    pub stdout: Vec<u8>,
    /// What it wrote to stderr.
    pub stderr: Vec<u8>,
    /// How it really ended, which is for the operator alone.
    pub report: Report,
}

/// Ends a run, from any thread and at any time.
///
/// ```
/// let run = seif::Task::new("sleep").arg("1000").spawn()?;
/// let handle = run.kill_handle();
/// std::thread::spawn(move || handle.kill());
/// assert_eq!(run.wait()?.tasks[0].outcome, seif::Outcome::Killed);
/// # Ok::<(), seif::Error>(())
/// ```
#[derive(Clone)]
pub struct KillHandle(Shared);

impl KillHandle {
    /// Kills every task, without waiting. After the run has ended it does nothing.
    pub fn kill(&self) {
        self.0.observer.expect_kill();
        self.0.engine.kill();
    }
}

impl Run {
    pub(crate) fn start(plan: Plan, sinks: Sinks, pipes: HostPipes) -> Result<Self, Error> {
        let observer = Arc::new(Observer::new(&plan, sinks));
        let host_names = plan.hosts.clone();
        let tasks = plan.tasks.iter().map(|task| {
            let range = task.is_template.then(|| (task.label.clone(), task.clearance.clone()));
            (task.name.clone(), range)
        });
        let tasks: Vec<_> = tasks.collect();
        let (engine, ids) = crate::start::start(plan, Arc::clone(&observer))?;

        let (stdin, stdout, stderr) = pipes.into_ends();
        let shared = Shared { engine, observer };
        let (mut names, mut hosts, mut templates) =
            <(BTreeMap<_, _>, BTreeMap<_, _>, BTreeMap<_, _>)>::default();
        for (name, id) in host_names.into_iter().zip(ids.hosts) {
            names.insert(name.clone(), TaskId(id));
            hosts.insert(name, Host::new(shared.clone(), id));
        }
        for ((name, range), id) in tasks.into_iter().zip(ids.tasks) {
            let Some(name) = name else { continue };
            names.insert(name.clone(), TaskId(id));
            templates.extend(range.map(|range| (name, Template::new(shared.clone(), id, range))));
        }
        Ok(Self { stdin, stdout, stderr, shared, ids: names, hosts, templates })
    }

    /// A handle that ends this run.
    pub fn kill_handle(&self) -> KillHandle {
        KillHandle(self.shared.clone())
    }

    /// The id of the task with this name, whether or not it still runs.
    pub fn task_id(&self, name: &str) -> Option<TaskId> {
        self.ids.get(name).copied()
    }

    /// Takes the task declared by [`Sandbox::host`](crate::Sandbox::host).
    pub fn host(&mut self, name: &str) -> Result<Host, Error> {
        self.hosts.remove(name).ok_or_else(|| Error::UnknownName(name.into()))
    }

    /// Takes the task declared by [`Sandbox::template`](crate::Sandbox::template), once it has
    /// called `freeze`.
    pub fn template(&mut self, name: &str) -> Result<Template, Error> {
        self.templates.remove(name).ok_or_else(|| Error::UnknownName(name.into()))?.frozen()
    }

    /// The same, but it fails only if the task has ended with no secrecy. Otherwise whether it froze
    /// is a secret, which only the labeled answers of [`Template::call`] tell.
    pub fn labeled_template(&mut self, name: &str) -> Result<Template, Error> {
        self.templates
            .remove(name)
            .ok_or_else(|| Error::UnknownName(name.into()))?
            .frozen_or_secret()
    }

    /// Whether all tasks have ended.
    pub fn is_finished(&self) -> bool {
        self.shared.engine.is_finished()
    }

    /// Waits until every task has ended, or all that remain are blocked with nobody left to wake
    /// them. A [`Template`] counts as a task until it is dropped, and a [`Host`] as somebody.
    ///
    /// Whatever has not been taken is given up first: stdin is closed, host tasks and templates
    /// end, and piped output is discarded.
    pub fn wait(self) -> Result<Report, Error> {
        let discard =
            |mut pipe: PipeReader| io::copy(&mut pipe, &mut io::sink()).map(|_| Vec::new());
        Ok(self.finish(|pipe| discard(pipe).map_err(Error::Stdio))?.report)
    }

    /// Waits likewise, and collects piped output. More than 1 GiB on one stream kills the run.
    pub fn wait_with_output(self) -> Result<Output, Error> {
        let handle = self.kill_handle();
        self.finish(|pipe| collect(pipe).inspect_err(|_| handle.kill()))
    }

    fn finish(
        mut self,
        read: impl Fn(PipeReader) -> Result<Vec<u8>, Error> + Sync,
    ) -> Result<Output, Error> {
        self.stdin = None;
        self.hosts.clear();
        self.templates.clear();
        let (stdout, stderr, read) = (self.stdout.take(), self.stderr.take(), &read);
        let (stdout, stderr) = thread::scope(|scope| {
            let stderr =
                stderr.map(|pipe| thread::Builder::new().spawn_scoped(scope, || read(pipe)));
            let stderr = stderr.transpose().map_err(Error::Stdio)?;
            let stdout = stdout.map(read).transpose()?;
            let stderr =
                stderr.map(|reader| reader.join().unwrap_or_else(|p| panic::resume_unwind(p)));
            Ok::<_, Error>((stdout.unwrap_or_default(), stderr.transpose()?.unwrap_or_default()))
        })?;
        let engine = &self.shared.engine;
        let report = self.shared.observer.finish(engine.wait()?, engine.counts())?;
        Ok(Output { status: report.status, stdout, stderr, report })
    }
}

fn collect(pipe: PipeReader) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    let count = pipe.take(MAX_OUTPUT + 1).read_to_end(&mut bytes).map_err(Error::Stdio)?;
    if count as u64 > MAX_OUTPUT { Err(Error::OutputTooLarge(MAX_OUTPUT)) } else { Ok(bytes) }
}

impl Drop for Run {
    fn drop(&mut self) {
        if !self.shared.observer.is_finished() {
            self.kill_handle().kill();
            // This completes the trace. Nobody is left to hear of a failure.
            let engine = &self.shared.engine;
            let _ = engine.wait().map(|usage| self.shared.observer.finish(usage, engine.counts()));
        }
    }
}

impl fmt::Debug for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Run").field("ids", &self.ids).finish_non_exhaustive()
    }
}

impl fmt::Debug for KillHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KillHandle").finish_non_exhaustive()
    }
}
