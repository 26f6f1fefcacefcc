//! Turns what the user built into a [`Plan`].

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::io::Errno;
use seif_image::Mode;
use seif_label::TooLarge;
use seif_world::{Config, Sources, Stream, World, WorldError};

use crate::error::TaskError;
use crate::hints::Hints;
use crate::images::{self, Images};
use crate::plan::{Limits, Plan, TaskPlan};
use crate::program::{self, Launch};
use crate::stdio::{HostPipes, Target};
use crate::streams::Streams;
use crate::{Error, Image, Label, Sandbox, Scheduler, SharedMemory, Task, records, session};

const DEFAULT_MAX_TASKS: u64 = 4096;

/// The most lines about programs that are not what the user's shell would run.
const MAX_NOTICES: usize = 20;

/// What is left for the arguments and the environment in a guest's boot record.
const MAX_ARGUMENTS: usize = seif_abi::boot::MAX_BOOT / 2;

/// A run that is ready to start.
pub(crate) struct Prepared {
    pub plan: Plan,
    pub pipes: HostPipes,
    /// What the user should know first. All of it may be shown at the stdio label.
    pub notices: Vec<String>,
}

pub(crate) fn check(sandbox: &Sandbox) -> Result<(), Error> {
    let streams = Streams::new(sandbox, &[Target::Null, Target::Null, Target::Null])?;
    let mut planner = Planner::new(streams, Mode::Look)?;
    let tasks = sandbox.tasks.iter().map(|task| Ok(planner.task_without_streams(task)?.world));
    World::together(tasks.collect::<Result<Vec<_>, Error>>()?)?;
    let mut servers = HashMap::new();
    for endpoint in sandbox.tasks.iter().flat_map(|task| &task.endpoints) {
        servers.entry(endpoint.place()).or_insert(endpoint).check_against(endpoint)?;
    }
    Ok(())
}

/// `defaults` are the streams of tasks that chose none.
pub(crate) fn plan(sandbox: &Sandbox, defaults: &[Target; 3]) -> Result<Prepared, Error> {
    let mut planner = Planner::new(Streams::new(sandbox, defaults)?, Mode::Load)?;
    let tasks = sandbox.tasks.iter().enumerate().map(|(index, task)| planner.task(index, task));
    let tasks: Vec<_> = tasks.collect::<Result<_, _>>()?;
    let stdio_label = join_all(tasks.iter().map(|task| &task.stdio_label))?;

    let mut policy = sandbox.policy;
    if policy.scheduler == Scheduler::Lockstep {
        policy.seed.get_or_insert(0);
        if *policy.shared_memory.get_or_insert(SharedMemory::Error) == SharedMemory::Share {
            return Err(Error::SharedMemoryUnderLockstep);
        }
    }
    let limits = Limits {
        memory: Some(sandbox.limits.memory.unwrap_or_else(|| host_memory() / 2)),
        max_tasks: Some(sandbox.limits.max_tasks.unwrap_or(DEFAULT_MAX_TASKS)),
        ..sandbox.limits
    };
    let (pipes, hosts) = (sandbox.pipes.clone(), sandbox.hosts.clone());
    let plan = Plan { tasks, pipes, hosts, limits, stdio_label, policy };
    Ok(Prepared { plan, pipes: planner.host_pipes, notices: planner.notices })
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

fn check_strings<'a>(
    env: &'a BTreeMap<OsString, OsString>,
    others: impl Iterator<Item = &'a OsStr>,
) -> Result<(), TaskError> {
    let is_bad_key = |key: &&OsString| key.is_empty() || key.as_encoded_bytes().contains(&b'=');
    if let Some(key) = env.keys().find(is_bad_key) {
        return Err(TaskError::BadVariable(key.clone()));
    }
    let mut total = 0;
    for string in env.iter().flat_map(|(key, value)| [&**key, &**value]).chain(others) {
        if string.as_encoded_bytes().contains(&0) {
            return Err(TaskError::Nul(string.into()));
        }
        total += string.len() + size_of::<u64>();
    }
    if total > MAX_ARGUMENTS { Err(TaskError::ArgumentsTooLong(MAX_ARGUMENTS)) } else { Ok(()) }
}

fn host_memory() -> u64 {
    let info = rustix::system::sysinfo();
    info.totalram.saturating_mul(info.mem_unit.into())
}

struct Planner<'a> {
    streams: Streams<'a>,
    sources: Arc<Sources>,
    images: Images<'a>,
    pipes: HashMap<&'a str, usize>,
    host_pipes: HostPipes,
    notices: Vec<String>,
}

impl<'a> Planner<'a> {
    fn new(streams: Streams<'a>, mode: Mode) -> Result<Self, Error> {
        let sandbox = streams.sandbox;
        check_names(sandbox)?;
        let mut sources = Sources::new(sandbox.mounts()).verify()?;
        let images = images::load(sandbox, &sources, mode, &mut |_| {})?;
        images::protect_cache(sandbox, &mut sources, mode);
        for path in &sandbox.protected {
            sources.protect(path, "a protected file")?;
        }
        for task in &sandbox.tasks {
            let program = task.command.first().filter(|_| task.image.is_none()).map(Path::new);
            let paths = program.into_iter().chain(task.image.iter().filter_map(Image::path));
            paths
                .filter(|path| path.iter().any(|it| it == ".."))
                .for_each(|it| sources.pin_way(it));
        }
        streams.add_to(&mut sources);
        records::add_to(&mut sources, sandbox, streams.input_labels());
        Ok(Self {
            pipes: sandbox.pipes.iter().map(|pipe| &*pipe.name).zip(0..).collect(),
            sources: sources.into(),
            host_pipes: HostPipes::default(),
            notices: Vec::new(),
            streams,
            images,
        })
    }

    fn task(&mut self, number: usize, task: &'a Task) -> Result<TaskPlan, Error> {
        let mut plan = self.task_without_streams(task)?;
        let (streams, world) = (&self.streams, &mut plan.world);
        world.endpoints = task.endpoints.clone();
        world.stdin_of = streams.first_reader(task).filter(|&first| first < number);
        for (index, stream) in
            world.stdio.iter_mut().enumerate().skip(world.stdin_of.is_some().into())
        {
            let fd = self.host_pipes.open(index, streams.target(task, index)).map_err(no_stream)?;
            *stream = fd.map(|fd| Stream { fd, label: streams.label(task, index).clone() });
        }
        let has_terminal = world.stdio[1].as_ref().is_some_and(|stdout| stdout.fd.is_terminal());
        if has_terminal && !plan.env.iter().any(|it| it.as_encoded_bytes().starts_with(b"TERM=")) {
            plan.env.push("TERM=xterm".into());
        }
        Ok(plan)
    }

    /// It lacks its endpoints too, so no name is looked up for it.
    fn task_without_streams(&mut self, task: &'a Task) -> Result<TaskPlan, Error> {
        let failed = |cause| Error::Task { name: task.name.clone(), cause };
        let pipes = self.pipe_indices(task).map_err(failed)?;
        let launch = self.launch(task).map_err(failed)?;
        for notice in launch.notices {
            if self.notices.len() < MAX_NOTICES && !self.notices.contains(&notice) {
                self.notices.push(notice);
            }
        }
        let image = task.image.as_ref().and_then(|image| self.images.get(image));
        let stdio_label = self.streams.stdio_label(task).clone();
        let hints = Hints::new(task, &stdio_label, &self.sources, &launch.cwd, launch.bypassed);
        let is_heard = self.streams.sandbox.has_notices();
        let world = Config {
            hidden: is_heard.then(|| hints.hidden.clone()),
            searched: is_heard.then(|| hints.searched.clone()),
            mounts: task.mounts.clone(),
            sources: Some(self.sources.clone()),
            label: task.label.clone(),
            disk: self.streams.sandbox.disk,
            no_system: !task.system || task.image.is_some(),
            image: image.map(|(unpacked, label)| (unpacked.root.clone(), label.clone())),
            files: [binding_files(), launch.files].concat(),
            shown: launch.shown,
            empty_folders: launch.empty_folders,
            ..Config::default()
        };
        Ok(TaskPlan {
            name: task.name.clone(),
            program: launch.program,
            args: launch.args,
            env: launch
                .env
                .into_iter()
                .map(|it| <[_; 2]>::from(it).join(OsStr::new("=")))
                .collect(),
            cwd: launch.cwd,
            label: task.label.clone(),
            clearance: task.clearance.clone(),
            privilege: task.privilege.clone(),
            stdio_label: self.streams.status_label(task).clone(),
            hints: hints.into(),
            world,
            pipes,
            limits: task.limits,
            is_template: task.is_template,
            is_session: task.is_session,
        })
    }

    /// Those of the pipes that stand for its streams.
    fn pipe_indices(&self, task: &Task) -> Result<[Option<usize>; 3], TaskError> {
        let mut pipes = [None; 3];
        for (index, stdio) in pipes.iter_mut().zip(&task.stdio) {
            if let Some(Target::Pipe(name)) = stdio.as_ref().map(|stdio| &stdio.0) {
                let found = self.pipes.get(name.as_str()).copied();
                *index = Some(found.ok_or_else(|| TaskError::UnknownPipe(name.clone()))?);
            }
        }
        Ok(pipes)
    }

    fn launch(&self, task: &'a Task) -> Result<Launch, TaskError> {
        if !task.label.flows_to(&task.clearance) {
            let (label, clearance) = (task.label.clone(), task.clearance.clone());
            return Err(TaskError::AboveClearance { label, clearance });
        }
        check_strings(&task.env, task.command.iter().map(OsString::as_os_str))?;
        let mut launch = match task.image.as_ref().map(|image| self.images.get(image)) {
            None => program::on_host(task, &self.sources, self.streams.stdio_label(task))?,
            Some(Some((image, _))) => {
                program::in_image(task, image, self.streams.stdio_label(task))?
            }
            // A check does not unpack an image to look inside.
            Some(None) => Launch::default(),
        };
        if task.is_session {
            (launch.program, launch.args) = (session::INIT.into(), vec![session::INIT.into()]);
            launch.files.push((session::INIT.into(), seif_init::PROGRAM.into()));
            launch
                .files
                .push((session::INTERPRETER.into(), seif_init::INTERPRETER.as_bytes().into()));
        }
        let paths = [&launch.program, &launch.cwd].map(|path| path.as_os_str());
        check_strings(&launch.env, launch.args.iter().map(OsString::as_os_str).chain(paths))?;
        Ok(launch)
    }
}

fn no_stream(error: io::Error) -> Error {
    match Errno::from_io_error(&error) {
        Some(Errno::MFILE) => WorldError::descriptors().into(),
        _ => Error::Stdio(error),
    }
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
