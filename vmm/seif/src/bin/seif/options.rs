//! The options of `seif run`, which are also the keys of a manifest.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, ValueEnum, ValueHint};
use seif::{Endpoint, Image, Label, Mount, Privilege, Sandbox, Task};

use crate::units;

/// Calls the builder's method of the same name for each option that was given.
macro_rules! forward {
    ($from:expr => $builder:expr; $($name:ident),+) => {
        $(if let Some(value) = $from.$name.clone() {
            $builder.$name(value.into());
        })+
    };
}

/// What belongs to one task.
#[derive(Args, Default)]
#[command(next_help_heading = "The task")]
pub struct TaskOptions {
    /// The task's first label [default: public]
    #[arg(long, value_name = "L")]
    pub label: Option<Label>,
    /// The highest label it may rise to [default: top]
    #[arg(long, value_name = "L")]
    pub clearance: Option<Label>,
    /// A privilege, also used for the program's ordinary I/O
    #[arg(long = "priv", value_name = "P")]
    pub privilege: Option<Privilege>,
    /// Show a host folder or file; at its own path, read-only and public unless stated
    #[arg(long, short = 'v', alias = "volume", value_name = "SRC[:DST][:ro|rw[:LABEL]]")]
    pub mount: Vec<Mount>,
    /// Allow TCP connections to an endpoint; public unless stated
    #[arg(long, value_name = "HOST:PORT[=LABEL]")]
    pub net: Vec<Endpoint>,
    /// Add a variable to the minimal environment; a name alone passes the host's value on
    #[arg(long, short, value_name = "K[=V]", value_parser = OsStringValueParser::new().try_map(variable))]
    pub env: Vec<Variable>,
    /// The working directory inside the task [default: /, or the image's]
    #[arg(long, short = 'w', alias = "workdir", value_name = "DIR")]
    pub cwd: Option<PathBuf>,
    /// The root file system: oci:DIR[:TAG], oci-archive:FILE, docker-archive:FILE, or a name in a registry
    #[arg(long, value_name = "REF")]
    pub image: Option<Image>,
    /// Run this in place of the image's Entrypoint and Cmd; an empty one only drops those
    #[arg(long, value_name = "PROGRAM", requires = "image")]
    pub entrypoint: Option<OsString>,
    /// Hide the host's program and library folders
    #[arg(long)]
    pub no_system: bool,
}

/// What may be set for the whole run, or in a manifest for one task.
#[derive(Args, Default)]
#[command(next_help_heading = "Stdio and limits")]
pub struct Bounds {
    /// The label of stdin, stdout, stderr and the exit status [default: the first label]
    #[arg(long, value_name = "L")]
    pub stdio_label: Option<Label>,
    /// Overrides it for stdin
    #[arg(long, value_name = "L")]
    pub stdin_label: Option<Label>,
    /// Limit wall time, as 500ms, 2s or plain seconds
    #[arg(long, value_name = "T", value_parser = units::time)]
    pub timeout: Option<Duration>,
    /// Limit CPU time
    #[arg(long, value_name = "T", value_parser = units::time)]
    pub cpu_time: Option<Duration>,
    /// Limit memory, as 64M or 2GiB [default: half of the host's]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    pub memory: Option<u64>,
    /// Limit the number of tasks alive at once [default: 4096]
    #[arg(long, value_name = "N", value_parser = units::count)]
    pub max_tasks: Option<u64>,
}

/// What belongs to the whole run.
#[derive(Args, Default)]
#[command(next_help_heading = "The run")]
pub struct RunOptions {
    /// How tasks take turns [default: rr]
    #[arg(long, value_name = "rr|seq|lockstep", hide_possible_values = true)]
    pub scheduler: Option<Scheduler>,
    /// Derive task ids, and under lockstep clocks and random numbers, from this
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// Limit how much the writable mounts at each label grow [default: a share of the free space]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    pub disk: Option<u64>,
    /// What a refused operation does to its task [default: error]
    #[arg(long, value_name = "error|kill", hide_possible_values = true)]
    pub on_violation: Option<OnViolation>,
    /// Whether a process tree shares one label, so that a read by any process raises all [default: alone]
    #[arg(long, value_name = "alone|together", hide_possible_values = true)]
    pub rise: Option<Rise>,
    /// What a forked child finds in memory that was mapped shared [default: share; error under lockstep]
    #[arg(long, value_name = "share|error|copy", hide_possible_values = true)]
    pub shared_memory: Option<SharedMemory>,
    /// Whether the host polls for hypercalls while a core is free [default: on]
    #[arg(long, value_name = "on|off", hide_possible_values = true)]
    pub polling: Option<Switch>,
    /// Whether syscall instructions that run often become jumps [default: on]
    #[arg(long, value_name = "on|off", hide_possible_values = true)]
    pub rewrite_syscalls: Option<Switch>,
    /// The most vCPUs that one task may use, up to 64 [default: the cores; 1 under seq and lockstep]
    #[arg(long, value_name = "N", value_parser = units::count)]
    pub cpus: Option<u64>,
    /// Whether seccomp and Landlock confine seif itself [default: on]
    #[arg(long, value_name = "on|off", hide_possible_values = true)]
    pub confine: Option<Switch>,
    /// Write JSON for the operator: the true outcome, final label, time and memory; - is stderr
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub report: Option<PathBuf>,
    /// Write JSON Lines for the operator: every task, rise, message, denial and use of privilege; - is stderr
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub trace: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Scheduler {
    Rr,
    Seq,
    Lockstep,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum OnViolation {
    Error,
    Kill,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Rise {
    Alone,
    Together,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum SharedMemory {
    Share,
    Error,
    Copy,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Switch {
    On,
    Off,
}

impl From<Scheduler> for seif::Scheduler {
    fn from(choice: Scheduler) -> Self {
        match choice {
            Scheduler::Rr => Self::RoundRobin,
            Scheduler::Seq => Self::Sequential,
            Scheduler::Lockstep => Self::Lockstep,
        }
    }
}

impl From<OnViolation> for seif::OnViolation {
    fn from(choice: OnViolation) -> Self {
        match choice {
            OnViolation::Error => Self::Error,
            OnViolation::Kill => Self::Kill,
        }
    }
}

impl From<Rise> for seif::Rise {
    fn from(choice: Rise) -> Self {
        match choice {
            Rise::Alone => Self::Alone,
            Rise::Together => Self::Together,
        }
    }
}

impl From<SharedMemory> for seif::SharedMemory {
    fn from(choice: SharedMemory) -> Self {
        match choice {
            SharedMemory::Share => Self::Share,
            SharedMemory::Error => Self::Error,
            SharedMemory::Copy => Self::Copy,
        }
    }
}

impl From<Switch> for bool {
    fn from(choice: Switch) -> Self {
        matches!(choice, Switch::On)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("expected NAME=VALUE, or a NAME to pass on")]
pub struct BadVariable;

/// A name, and its value unless that is the host's.
pub type Variable = (OsString, Option<OsString>);

pub fn variable(text: OsString) -> Result<Variable, BadVariable> {
    let mut parts = text.as_bytes().splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
    let name = parts.next().filter(|name| !name.is_empty()).ok_or(BadVariable)?;
    Ok((name.into(), parts.next().map(OsString::from)))
}

impl TaskOptions {
    /// The task that runs `command`, a program and its arguments.
    pub fn task(&self, command: &[OsString]) -> Task {
        let (mut task, args) = match (&self.image, command) {
            (Some(image), _) => (Task::from_image(image.clone()), command),
            (None, [program, args @ ..]) => (Task::new(program), args),
            (None, []) => (Task::new(""), command),
        };
        task.args(args).system(!self.no_system);
        for (name, value) in &self.env {
            match value {
                Some(value) => task.env(name, value),
                None => task.inherit_env(name),
            };
        }
        if let Some(program) = &self.entrypoint {
            task.entrypoint(program);
        }
        forward!(self => task; label, clearance, privilege);
        if let Some(cwd) = &self.cwd {
            task.current_dir(cwd);
        }
        for mount in &self.mount {
            task.mount(mount.clone());
        }
        for endpoint in &self.net {
            task.net(endpoint.clone());
        }
        task
    }
}

impl Bounds {
    pub fn apply_to_run(&self, sandbox: &mut Sandbox) {
        forward!(self => sandbox; stdio_label, stdin_label, timeout, cpu_time, memory, max_tasks);
    }

    pub fn apply_to_task(&self, task: &mut Task) {
        forward!(self => task; stdio_label, stdin_label, timeout, cpu_time, memory, max_tasks);
    }
}

impl RunOptions {
    /// Applies all but the report and the trace.
    pub fn apply(&self, sandbox: &mut Sandbox) {
        forward!(self => sandbox; scheduler, seed, disk, on_violation, rise, shared_memory, polling, confine);
        forward!(self => sandbox; cpus, rewrite_syscalls);
    }
}
