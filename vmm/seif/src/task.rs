//! The description of one task.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::plan::Limits;
use crate::{Endpoint, Error, Image, Label, Mount, Output, Privilege, Run, Sandbox, Status, Stdio};

/// A program and all that it may reach, built up like a [`std::process::Command`].
///
/// Unless told otherwise a task starts at `public`, may rise to `top`, and sees only the host's
/// program and library folders, a private `/tmp` and a minimal environment.
///
/// ```
/// let output = seif::Task::new("echo").arg("hello").output()?;
/// assert_eq!(output.stdout, b"hello\n");
/// # Ok::<(), seif::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Task {
    pub(crate) name: Option<String>,
    /// The program and its arguments. With an image it may be empty.
    pub(crate) command: Vec<OsString>,
    pub(crate) image: Option<Image>,
    pub(crate) entrypoint: Option<OsString>,
    pub(crate) env: BTreeMap<OsString, OsString>,
    pub(crate) cwd: Option<PathBuf>,
    pub(crate) label: Label,
    pub(crate) clearance: Label,
    pub(crate) privilege: Privilege,
    pub(crate) mounts: Vec<Mount>,
    pub(crate) endpoints: Vec<Endpoint>,
    pub(crate) system: bool,
    pub(crate) stdio: [Option<Stdio>; 3],
    pub(crate) stdio_label: Option<Label>,
    pub(crate) stdin_label: Option<Label>,
    pub(crate) limits: Limits,
    pub(crate) is_template: bool,
    pub(crate) is_session: bool,
}

impl Task {
    /// A task that runs `program`: a host path, a name on the host's `PATH`, or a path inside one
    /// of the task's mounts. A host program is visible inside at the same path, and so is the
    /// environment that it belongs to, such as a Python `venv` or a toolchain of rustup's.
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        Self {
            name: None,
            command: vec![program.as_ref().into()],
            image: None,
            entrypoint: None,
            env: BTreeMap::new(),
            cwd: None,
            label: Label::public(),
            clearance: Label::top(),
            privilege: Privilege::none(),
            mounts: Vec::new(),
            endpoints: Vec::new(),
            system: true,
            stdio: [None, None, None],
            stdio_label: None,
            stdin_label: None,
            limits: Limits::default(),
            is_template: false,
            is_session: false,
        }
    }

    /// A task that runs the command of a container image. Any arguments take the place of the
    /// image's `Cmd`.
    pub fn from_image(image: Image) -> Self {
        Self { command: Vec::new(), image: Some(image), ..Self::new("") }
    }

    /// Makes a container image its root file system, in place of the host's system folders. The
    /// program and its arguments take the place of the image's `Cmd`, after its `Entrypoint`.
    pub fn image(&mut self, image: Image) -> &mut Self {
        self.image = Some(image);
        self
    }

    /// Runs this in place of the image's `Entrypoint` and `Cmd`. An empty one only drops those.
    pub fn entrypoint(&mut self, program: impl AsRef<OsStr>) -> &mut Self {
        self.entrypoint = Some(program.as_ref().into());
        self
    }

    /// Sets the name by which other tasks and the host find this one.
    pub fn name(&mut self, name: impl Into<String>) -> &mut Self {
        self.name = Some(name.into());
        self
    }

    /// Adds an argument.
    pub fn arg(&mut self, arg: impl AsRef<OsStr>) -> &mut Self {
        self.args([arg])
    }

    /// Adds arguments.
    pub fn args(&mut self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> &mut Self {
        self.command.extend(args.into_iter().map(|arg| arg.as_ref().into()));
        self
    }

    /// Sets an environment variable.
    pub fn env(&mut self, key: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> &mut Self {
        self.envs([(key, value)])
    }

    /// Sets environment variables.
    pub fn envs<K: AsRef<OsStr>, V: AsRef<OsStr>>(
        &mut self,
        variables: impl IntoIterator<Item = (K, V)>,
    ) -> &mut Self {
        let variables = variables.into_iter();
        self.env.extend(variables.map(|(key, value)| (key.as_ref().into(), value.as_ref().into())));
        self
    }

    /// Passes on the host's value of an environment variable, if it has one.
    pub fn inherit_env(&mut self, key: impl AsRef<OsStr>) -> &mut Self {
        self.envs(std::env::var_os(&key).map(|value| (key, value)))
    }

    /// Sets the working directory, a path inside the task. The default is `/`, or the image's.
    pub fn current_dir(&mut self, dir: impl AsRef<Path>) -> &mut Self {
        self.cwd = Some(Path::new("/").join(dir));
        self
    }

    /// Sets the task's first label.
    pub fn label(&mut self, label: Label) -> &mut Self {
        self.label = label;
        self
    }

    /// Sets the highest label it may rise to.
    pub fn clearance(&mut self, clearance: Label) -> &mut Self {
        self.clearance = clearance;
        self
    }

    /// Gives it a privilege, which is also used for its ordinary I/O.
    pub fn privilege(&mut self, privilege: Privilege) -> &mut Self {
        self.privilege = privilege;
        self
    }

    /// Shows it a host folder or file.
    pub fn mount(&mut self, mount: Mount) -> &mut Self {
        self.mounts.push(mount);
        self
    }

    /// Lets it connect to a TCP endpoint while its label flows to the endpoint's.
    pub fn net(&mut self, endpoint: Endpoint) -> &mut Self {
        self.endpoints.push(endpoint);
        self
    }

    /// Sets whether it sees the host's program and library folders, as it does by default.
    pub fn system(&mut self, visible: bool) -> &mut Self {
        self.system = visible;
        self
    }

    /// Sets its stdin. The default is the host's own, or for `output` nothing.
    pub fn stdin(&mut self, stdio: impl Into<Stdio>) -> &mut Self {
        self.stdio[0] = Some(stdio.into());
        self
    }

    /// Sets its stdout. The default is the host's own, or for `output` a pipe.
    pub fn stdout(&mut self, stdio: impl Into<Stdio>) -> &mut Self {
        self.stdio[1] = Some(stdio.into());
        self
    }

    /// Sets its stderr. The default is the host's own, or for `output` a pipe.
    pub fn stderr(&mut self, stdio: impl Into<Stdio>) -> &mut Self {
        self.stdio[2] = Some(stdio.into());
        self
    }

    /// Sets the label of its stdio and its exit status, in place of [`Sandbox::stdio_label`].
    pub fn stdio_label(&mut self, label: Label) -> &mut Self {
        self.stdio_label = Some(label);
        self
    }

    /// Sets the label of its stdin alone.
    pub fn stdin_label(&mut self, label: Label) -> &mut Self {
        self.stdin_label = Some(label);
        self
    }

    /// Limits the wall time of this task and its descendants.
    pub fn timeout(&mut self, limit: Duration) -> &mut Self {
        self.limits.timeout = Some(limit);
        self
    }

    /// Limits their CPU time.
    pub fn cpu_time(&mut self, limit: Duration) -> &mut Self {
        self.limits.cpu_time = Some(limit);
        self
    }

    /// Limits their memory, in bytes.
    pub fn memory(&mut self, bytes: u64) -> &mut Self {
        self.limits.memory = Some(bytes);
        self
    }

    /// Limits how many of them are alive at once.
    pub fn max_tasks(&mut self, count: u64) -> &mut Self {
        self.limits.max_tasks = Some(count);
        self
    }

    /// Starts it, alone in a [`Sandbox`].
    pub fn spawn(&self) -> Result<Run, Error> {
        Sandbox::new().task(self).spawn()
    }

    /// Runs it to its end.
    pub fn status(&self) -> Result<Status, Error> {
        Sandbox::new().task(self).status()
    }

    /// Runs it to its end, and collects what it writes.
    pub fn output(&self) -> Result<Output, Error> {
        Sandbox::new().task(self).output()
    }
}
