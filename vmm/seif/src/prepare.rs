//! Turns what the user built into a [`Plan`].

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use seif_world::{Config, Stream, World};

use crate::error::TaskError;
use crate::plan::{Limits, Plan, TaskPlan};
use crate::program::{self, Program};
use crate::stdio::{HostPipes, Target};
use crate::{Error, Label, Sandbox, Scheduler, Task};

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
    for task in &sandbox.tasks {
        let (program, _) = check_task(sandbox, task)?;
        World::new(file_view(sandbox, task, &program))
            .map_err(|error| Error::World(error.into()))?;
    }
    let endpoints: Vec<_> = sandbox.tasks.iter().flat_map(|task| &task.endpoints).collect();
    for (index, later) in endpoints.iter().enumerate() {
        let checked = endpoints[..index].iter().try_for_each(|it| it.check_against(later));
        checked.map_err(|error| Error::World(error.into()))?;
    }
    Ok(())
}

/// A task's world, without its endpoints and streams.
fn file_view(sandbox: &Sandbox, task: &Task, program: &Program) -> Config {
    let others = sandbox.tasks.iter().filter(|&other| !std::ptr::eq(other, task));
    Config {
        mounts: task.mounts.clone(),
        neighbours: others.flat_map(|other| other.mounts.clone()).collect(),
        disk: sandbox.disk,
        no_system: !task.system,
        files: binding_files(),
        programs: program.is_on_host.then(|| program.path.clone()).into_iter().collect(),
        ..Config::default()
    }
}

/// `defaults` are the streams of tasks that chose none.
pub(crate) fn plan(sandbox: &Sandbox, defaults: &[Target; 3]) -> Result<(Plan, HostPipes), Error> {
    check_names(sandbox)?;
    let planner = Planner { sandbox, defaults, stdio_label: default_stdio_label(sandbox) };
    let mut host_pipes = HostPipes::default();
    let tasks = sandbox.tasks.iter().map(|task| planner.task(task, &mut host_pipes));
    let tasks: Vec<_> = tasks.collect::<Result<_, _>>()?;
    let stdio_label = tasks.iter().try_fold(Label::bottom(), |all, t| all.join(&t.stdio_label))?;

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
    Ok((Plan { tasks, pipes, hosts, limits, stdio_label, policy }, host_pipes))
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
fn check_task(sandbox: &Sandbox, task: &Task) -> Result<(Program, [Option<usize>; 3]), Error> {
    let checked = || {
        if !task.label.flows_to(&task.clearance) {
            let (label, clearance) = (task.label.clone(), task.clearance.clone());
            return Err(TaskError::AboveClearance { label, clearance });
        }
        check_strings(task)?;
        let mut pipes = [None; 3];
        for (index, stdio) in pipes.iter_mut().zip(&task.stdio) {
            if let Some(Target::Pipe(name)) = stdio.as_ref().map(|stdio| &stdio.0) {
                let found = sandbox.pipes.iter().position(|pipe| pipe.name == *name);
                *index = Some(found.ok_or_else(|| TaskError::UnknownPipe(name.clone()))?);
            }
        }
        Ok((program::find(&task.program, &task.mounts)?, pipes))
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

struct Planner<'a> {
    sandbox: &'a Sandbox,
    defaults: &'a [Target; 3],
    stdio_label: Label,
}

impl<'a> Planner<'a> {
    fn task(&self, task: &'a Task, host_pipes: &mut HostPipes) -> Result<TaskPlan, Error> {
        let (program, pipes) = check_task(self.sandbox, task)?;
        let stdio_label = self.stdio_label(task).clone();
        let labels = [self.stdin_label(task)?, stdio_label.clone(), stdio_label.clone()];
        let mut stdio = [None, None, None];
        for (index, label) in labels.into_iter().enumerate() {
            let fd = host_pipes.open(index, self.target(task, index)).map_err(Error::Stdio)?;
            stdio[index] = fd.map(|fd| Stream { fd, label });
        }
        let has_terminal = stdio[1].as_ref().is_some_and(|stdout| stdout.fd.is_terminal());
        let endpoints = task.endpoints.clone();
        let mut earlier = self.sandbox.tasks.iter().take_while(|&other| !std::ptr::eq(other, task));
        let stdin_of = earlier.position(|other| self.have_one_stdin(other, task));
        let world =
            Config { endpoints, stdio, stdin_of, ..file_view(self.sandbox, task, &program) };
        Ok(TaskPlan {
            name: task.name.clone(),
            program: program.path,
            args: [&task.program].into_iter().chain(&task.args).cloned().collect(),
            env: environment(task, has_terminal),
            cwd: task.cwd.clone(),
            label: task.label.clone(),
            clearance: task.clearance.clone(),
            privilege: task.privilege.clone(),
            stdio_label,
            world,
            pipes,
            limits: task.limits,
            is_template: task.is_template,
        })
    }

    fn target(&self, task: &'a Task, index: usize) -> &'a Target {
        task.stdio[index].as_ref().map_or(&self.defaults[index], |stdio| &stdio.0)
    }

    fn stdio_label(&self, task: &'a Task) -> &Label {
        task.stdio_label.as_ref().unwrap_or(&self.stdio_label)
    }

    fn have_one_stdin(&self, a: &'a Task, b: &'a Task) -> bool {
        self.target(a, 0).is_same_input(self.target(b, 0))
    }

    /// One stream of bytes can have only one label, so tasks that share it get the join of theirs.
    fn stdin_label(&self, task: &'a Task) -> Result<Label, Error> {
        let own = |task: &'a Task| {
            let chosen = task.stdin_label.as_ref().or(self.sandbox.stdin_label.as_ref());
            chosen.unwrap_or(self.stdio_label(task))
        };
        let mut sharers =
            self.sandbox.tasks.iter().filter(|other| self.have_one_stdin(other, task));
        Ok(sharers.try_fold(own(task).clone(), |label, other| label.join(own(other)))?)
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
