//! Works out what a task runs: its program, arguments and variables, and the host files that those
//! need.
//!
//! Nothing here runs a program of the host's, and no file that a task can have written leads to a
//! host file that the operator did not choose.

mod environment;
mod files;
mod host;
mod image;
mod managers;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use seif_world::Shown;

use crate::{Mount, Task};
pub(crate) use host::on_host;
pub(crate) use image::in_image;

const SYSTEM_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// How a task starts.
#[derive(Default)]
pub(crate) struct Launch {
    /// Where the task sees its program.
    pub program: PathBuf,
    /// The program's own name first.
    pub args: Vec<OsString>,
    /// The operator's variables go on top of these.
    pub env: BTreeMap<OsString, OsString>,
    pub cwd: PathBuf,
    pub shown: Vec<Shown>,
    pub empty_folders: Vec<PathBuf>,
    pub files: Vec<(PathBuf, Cow<'static, [u8]>)>,
    /// Folders whose programs the user's shell would find before the system's, and the task lacks.
    pub bypassed: Vec<PathBuf>,
    /// Where this differs from what the user's shell would run. They may be shown at the stdio label.
    pub notices: Vec<String>,
}

impl Launch {
    fn new(cwd: PathBuf) -> Self {
        let defaults = [
            ("HOME", "/tmp"),
            ("LANG", "C.UTF-8"),
            ("NODE_PATH", "/seif/node"),
            ("PATH", SYSTEM_PATH),
            ("PYTHONPATH", "/seif/python"),
        ];
        Self {
            env: defaults.map(|(key, value)| (key.into(), value.into())).into(),
            cwd,
            ..Self::default()
        }
    }
}

/// The innermost of a task's mounts that holds a path of the task's, and the way from there.
fn mount_at<'a>(task: &'a Task, path: &'a Path) -> Option<(&'a Mount, &'a Path)> {
    let around =
        task.mounts.iter().filter_map(|it| Some((it, path.strip_prefix(&it.target).ok()?)));
    around.min_by_key(|(_, rest)| rest.iter().count())
}

/// The option that shows a host path at the same place, as it is typed in a shell.
pub(crate) fn mount_flag(path: &Path) -> String {
    format!("--mount {}", shell_word(&path.to_string_lossy()))
}

pub(crate) fn shell_word(text: &str) -> String {
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "_-.:/@+".contains(c));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
