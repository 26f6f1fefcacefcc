//! Finds a task's program.

use std::ffi::OsStr;
use std::path::{self, Component, Path, PathBuf};
use std::{env, fs, io};

use rustix::fs::Access;
use rustix::io::Errno;

use crate::{Mount, TaskError};

pub(crate) struct Program {
    /// Where the task sees it.
    pub path: PathBuf,
    /// Whether that is also its path on the host, and not one inside a mount.
    pub is_on_host: bool,
}

pub(crate) fn find(program: &OsStr, mounts: &[Mount]) -> Result<Program, TaskError> {
    let typed = Path::new(program);
    if mounts.iter().any(|mount| typed.starts_with(&mount.target)) {
        return Ok(Program { path: typed.into(), is_on_host: false });
    }
    let found =
        if program.as_encoded_bytes().contains(&b'/') { runnable(typed) } else { search(typed) };
    found.map(|path| Program { path, is_on_host: true }).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => TaskError::NotFound(typed.into()),
        _ => TaskError::NotExecutable { program: typed.into(), error },
    })
}

/// Like a shell, takes the first match that can run, and reports one that cannot only for want of it.
fn search(name: &Path) -> io::Result<PathBuf> {
    let folders = env::var_os("PATH").unwrap_or("/usr/local/bin:/usr/bin:/bin".into());
    let mut failure = io::ErrorKind::NotFound.into();
    // The shims of pyenv, rbenv and their like need the home folder, which a task does not have.
    let mut folders: Vec<_> = env::split_paths(&folders).collect();
    folders.sort_by_key(|folder| folder.ends_with("shims"));
    for candidate in folders.iter().map(|folder| folder.join(name)) {
        match runnable(&candidate) {
            Ok(path) => return Ok(path),
            Err(error) if error.kind() != io::ErrorKind::NotFound && candidate.is_file() => {
                failure = error;
            }
            Err(_) => {}
        }
    }
    Err(failure)
}

/// The absolute path of an executable file. The folders that `..` leaves may not exist inside the
/// task, so it is resolved here.
fn runnable(path: &Path) -> io::Result<PathBuf> {
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() {
        return Err(if metadata.is_dir() { Errno::ISDIR } else { Errno::ACCESS }.into());
    }
    rustix::fs::access(path, Access::EXEC_OK | Access::READ_OK)?;
    match path.parent().zip(path.file_name()) {
        Some((folder, name)) if folder.components().any(|part| part == Component::ParentDir) => {
            Ok(folder.canonicalize()?.join(name))
        }
        _ => path::absolute(path),
    }
}
