//! Turns what the user built into a [`Plan`].

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::io::Errno;
use seif_label::TooLarge;
use seif_world::{Config, Shown, Sources, Stream, Use, World, WorldError};

use crate::error::TaskError;
use crate::plan::{Limits, Plan, TaskPlan};
use crate::program::{self, Program};
use crate::stdio::{HostPipes, Input, Target};
use crate::{Error, Label, Sandbox, Scheduler, Task, records};

const DEFAULT_MAX_TASKS: u64 = 4096;

const ENVIRONMENT: [(&str, &str); 4] = [
    ("HOME", "/tmp"),
    ("NODE_PATH", "/seif/node"),
    ("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"),
    ("PYTHONPATH", "/seif/python"),
];

/// What is left for the arguments and the environment in a guest's boot record.
const MAX_ARGUMENTS: usize = seif_abi::boot::MAX_BOOT / 2;

pub(crate) fn check(sandbox: &Sandbox) -> Result<(), Error> {
    check_names(sandbox)?;
    let (sources, pipes) = (Arc::new(sources(sandbox)?), pipe_indices(sandbox));
    let view = |task| {
        let (program, _) = check_task(task, &sources, &pipes)?;
        Ok::<_, Error>(file_view(sandbox, task, program.shown, &sources))
    };
    World::together(sandbox.tasks.iter().map(view).collect::<Result<Vec<_>, _>>()?)?;
    let mut servers = HashMap::new();
    for endpoint in sandbox.tasks.iter().flat_map(|task| &task.endpoints) {
        servers.entry(endpoint.place()).or_insert(endpoint).check_against(endpoint)?;
    }
    Ok(())
}

/// The sources of all tasks' mounts, and the files that no task may change.
fn sources(sandbox: &Sandbox) -> Result<Sources, WorldError> {
    let mut sources = Sources::new(sandbox.mounts()).verify()?;
    for path in &sandbox.protected {
        sources.protect(path, "a protected file")?;
    }
    Ok(sources)
}

/// A task's world, without its endpoints and streams.
fn file_view(sandbox: &Sandbox, task: &Task, shown: Vec<Shown>, sources: &Arc<Sources>) -> Config {
    Config {
        mounts: task.mounts.clone(),
        sources: Some(sources.clone()),
        label: task.label.clone(),
        disk: sandbox.disk,
        no_system: !task.system,
        files: binding_files(),
        shown,
        ..Config::default()
    }
}

/// `defaults` are the streams of tasks that chose none.
pub(crate) fn plan(sandbox: &Sandbox, defaults: &[Target; 3]) -> Result<(Plan, HostPipes), Error> {
    check_names(sandbox)?;
    let streams = Streams::new(sandbox, defaults)?;
    let mut sources = sources(sandbox)?;
    streams.add_to(&mut sources);
    records::add_to(&mut sources, sandbox, streams.inputs.values().map(|(label, _)| label));
    let mut planner = Planner {
        sources: Arc::new(sources),
        pipes: pipe_indices(sandbox),
        host_pipes: HostPipes::default(),
        streams,
    };
    let tasks = sandbox.tasks.iter().enumerate().map(|(index, task)| planner.task(index, task));
    let tasks: Vec<_> = tasks.collect::<Result<_, _>>()?;
    let stdio_label = join_all(tasks.iter().map(|task| &task.stdio_label))?;

    let mut policy = sandbox.policy;
    if policy.scheduler == Scheduler::Lockstep {
        policy.seed.get_or_insert(0);
    }
    let limits = Limits {
        memory: Some(sandbox.limits.memory.unwrap_or_else(|| host_memory() / 2)),
        max_tasks: Some(sandbox.limits.max_tasks.unwrap_or(DEFAULT_MAX_TASKS)),
        ..sandbox.limits
    };
    let (pipes, hosts) = (sandbox.pipes.clone(), sandbox.hosts.clone());
    Ok((Plan { tasks, pipes, hosts, limits, stdio_label, policy }, planner.host_pipes))
}

/// Joins labels in pairs, and then those joins, since a join costs more than the size of its result.
pub(crate) fn join_all<'a>(labels: impl Iterator<Item = &'a Label>) -> Result<Label, TooLarge> {
    let mut labels: Vec<Label> = labels.collect::<BTreeSet<_>>().into_iter().cloned().collect();
    while labels.len() > 1 {
        let joins = labels.chunks(2).map(|pair| pair[0].join(&pair[pair.len() - 1]));
        labels = joins.collect::<Result<_, _>>()?;
    }
    Ok(labels.pop().unwrap_or_else(Label::bottom))
}

fn pipe_indices(sandbox: &Sandbox) -> HashMap<&str, usize> {
    sandbox.pipes.iter().enumerate().map(|(index, pipe)| (&*pipe.name, index)).collect()
}

fn check_names(sandbox: &Sandbox) -> Result<(), Error> {
    if sandbox.tasks.is_empty() {
        return Err(Error::NoTasks);
    }
    check_unique(sandbox.tasks.iter().filter_map(|task| task.name.as_ref()).chain(&sandbox.hosts))?;
    check_unique(sandbox.pipes.iter().map(|pipe| &pipe.name))
}

fn check_unique<'a>(names: impl Iterator<Item = &'a String>) -> Result<(), Error> {
    let mut seen = BTreeSet::new();
    for name in names {
        if !(1..=seif_abi::ifc::MAX_NAME).contains(&name.len()) {
            return Err(Error::BadName(name.clone()));
        }
        if !seen.insert(name) {
            return Err(Error::DuplicateName(name.clone()));
        }
    }
    Ok(())
}

/// The task's program, and the indices of the pipes that stand for its streams.
fn check_task(
    task: &Task,
    sources: &Sources,
    pipe_indices: &HashMap<&str, usize>,
) -> Result<(Program, [Option<usize>; 3]), Error> {
    let checked = || {
        if !task.label.flows_to(&task.clearance) {
            let (label, clearance) = (task.label.clone(), task.clearance.clone());
            return Err(TaskError::AboveClearance { label, clearance });
        }
        check_strings(task)?;
        let mut pipes = [None; 3];
        for (index, stdio) in pipes.iter_mut().zip(&task.stdio) {
            if let Some(Target::Pipe(name)) = stdio.as_ref().map(|stdio| &stdio.0) {
                let found = pipe_indices.get(name.as_str()).copied();
                *index = Some(found.ok_or_else(|| TaskError::UnknownPipe(name.clone()))?);
            }
        }
        Ok((program::find(task, sources)?, pipes))
    };
    checked().map_err(|cause| Error::Task { name: task.name.clone(), cause })
}

fn check_strings(task: &Task) -> Result<(), TaskError> {
    let is_bad_key = |key: &&OsString| key.is_empty() || key.as_encoded_bytes().contains(&b'=');
    if let Some(key) = task.env.keys().find(is_bad_key) {
        return Err(TaskError::BadVariable(key.clone()));
    }
    let variables = task.env.iter().flat_map(<[&OsString; 2]>::from);
    let strings = task.args.iter().chain(variables).map(OsString::as_os_str);
    let mut total = 0;
    for string in strings.chain([&*task.program, task.cwd.as_os_str()]) {
        if string.as_encoded_bytes().contains(&0) {
            return Err(TaskError::Nul(string.into()));
        }
        total += string.len() + size_of::<u64>();
    }
    if total > MAX_ARGUMENTS { Err(TaskError::ArgumentsTooLong(MAX_ARGUMENTS)) } else { Ok(()) }
}

fn default_stdio_label(sandbox: &Sandbox) -> Label {
    let first = sandbox.tasks.first().map(|task| &task.label);
    let common = first.filter(|&first| sandbox.tasks.iter().all(|task| task.label == *first));
    sandbox.stdio_label.as_ref().or(common).cloned().unwrap_or_default()
}

fn host_memory() -> u64 {
    let info = rustix::system::sysinfo();
    info.totalram.saturating_mul(info.mem_unit.into())
}

/// Where each task's standard streams lead, and their labels.
struct Streams<'a> {
    sandbox: &'a Sandbox,
    defaults: &'a [Target; 3],
    default_label: Label,
    /// For each stdin, its label and the first task that has it. One stream of bytes can have only
    /// one label, so tasks that share it get the join of theirs.
    inputs: HashMap<Input, (Label, usize)>,
}

impl<'a> Streams<'a> {
    fn new(sandbox: &'a Sandbox, defaults: &'a [Target; 3]) -> Result<Self, TooLarge> {
        let default_label = default_stdio_label(sandbox);
        let mut streams = Self { sandbox, defaults, default_label, inputs: HashMap::new() };
        let mut readers = HashMap::<_, Vec<_>>::new();
        for (index, task) in sandbox.tasks.iter().enumerate() {
            if let Some(input) = streams.target(task, 0).input() {
                readers.entry(input).or_default().push(index);
            }
        }
        for (input, tasks) in readers {
            let labels = tasks.iter().map(|&index| streams.own_stdin_label(&sandbox.tasks[index]));
            let label = join_all(labels)?;
            streams.inputs.insert(input, (label, tasks[0]));
        }
        Ok(streams)
    }

    fn target(&self, task: &'a Task, index: usize) -> &'a Target {
        task.stdio[index].as_ref().map_or(&self.defaults[index], |stdio| &stdio.0)
    }

    fn stdio_label(&self, task: &'a Task) -> &Label {
        task.stdio_label.as_ref().unwrap_or(&self.default_label)
    }

    fn own_stdin_label(&self, task: &'a Task) -> &Label {
        let chosen = task.stdin_label.as_ref().or(self.sandbox.stdin_label.as_ref());
        chosen.unwrap_or(self.stdio_label(task))
    }

    fn input(&self, task: &'a Task) -> Option<&(Label, usize)> {
        self.inputs.get(&self.target(task, 0).input()?)
    }

    fn label(&self, task: &'a Task, index: usize) -> &Label {
        let shared = self.input(task).filter(|_| index == 0);
        shared.map_or(self.stdio_label(task), |(label, _)| label)
    }

    /// Has the streams checked against the mounts.
    fn add_to(&self, sources: &mut Sources) {
        let mut added = BTreeSet::new();
        for task in &self.sandbox.tasks {
            for (index, what) in ["stdin", "stdout", "stderr"].into_iter().enumerate() {
                let target = match self.target(task, index) {
                    // Notices about the task still go to the host's own stderr.
                    Target::Pipe(_) if index == 2 && self.sandbox.has_notices() => {
                        &self.defaults[2]
                    }
                    target => target,
                };
                let label = self.label(task, index);
                if let Some(fd) = target.descriptor(index)
                    && added.insert((fd.as_raw_fd(), index, label))
                {
                    let how = if index == 0 { Use::Input } else { Use::Output };
                    sources.add_descriptor(fd, what, how(label.clone()));
                }
            }
        }
    }
}

struct Planner<'a> {
    sources: Arc<Sources>,
    pipes: HashMap<&'a str, usize>,
    streams: Streams<'a>,
    host_pipes: HostPipes,
}

impl<'a> Planner<'a> {
    fn task(&mut self, number: usize, task: &'a Task) -> Result<TaskPlan, Error> {
        let (program, pipes) = check_task(task, &self.sources, &self.pipes)?;
        let streams = &self.streams;
        let stdin_of = streams.input(task).map(|&(_, first)| first).filter(|&first| first < number);
        let mut stdio = [None, None, None];
        for (index, stream) in stdio.iter_mut().enumerate().skip(stdin_of.is_some().into()) {
            let fd = self.host_pipes.open(index, streams.target(task, index)).map_err(no_stream)?;
            *stream = fd.map(|fd| Stream { fd, label: streams.label(task, index).clone() });
        }
        let has_terminal = stdio[1].as_ref().is_some_and(|stdout| stdout.fd.is_terminal());
        let view = file_view(streams.sandbox, task, program.shown, &self.sources);
        Ok(TaskPlan {
            name: task.name.clone(),
            program: program.path,
            args: [&task.program].into_iter().chain(&task.args).cloned().collect(),
            env: environment(task, has_terminal),
            cwd: task.cwd.clone(),
            label: task.label.clone(),
            clearance: task.clearance.clone(),
            privilege: task.privilege.clone(),
            stdio_label: streams.stdio_label(task).clone(),
            world: Config { endpoints: task.endpoints.clone(), stdio, stdin_of, ..view },
            pipes,
            limits: task.limits,
            is_template: task.is_template,
        })
    }
}

fn no_stream(error: io::Error) -> Error {
    match Errno::from_io_error(&error) {
        Some(Errno::MFILE) => WorldError::descriptors().into(),
        _ => Error::Stdio(error),
    }
}

fn environment(task: &Task, has_terminal: bool) -> Vec<OsString> {
    let defaults = ENVIRONMENT.into_iter().chain(has_terminal.then_some(("TERM", "xterm")));
    let mut variables: BTreeMap<&OsStr, &OsStr> =
        defaults.map(|(key, value)| (key.as_ref(), value.as_ref())).collect();
    variables.extend(task.env.iter().map(|(key, value)| (&**key, &**value)));
    variables.into_iter().map(|(key, value)| [key, value].join(OsStr::new("="))).collect()
}

/// The bindings under `/seif`. Node's `import` ignores `NODE_PATH`, but searches `/node_modules`.
fn binding_files() -> Vec<(PathBuf, Cow<'static, [u8]>)> {
    let files = seif_bindings::FILES.iter().flat_map(|&(name, text)| {
        let for_import =
            name.strip_prefix("node/").map(|n| Path::new("/node_modules/seif").join(n));
        let paths = [Path::new("/seif").join(name)].into_iter().chain(for_import);
        paths.map(move |path| (path, text.as_bytes().into()))
    });
    files.collect()
}
