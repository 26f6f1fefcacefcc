//! Finds a task's program.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Component, Path, PathBuf};
use std::{env, fs, io};

use rustix::fs::{Access, Mode, OFlags};
use rustix::io::Errno;
use seif_world::{Shown, Sources, is_in_system};

use crate::{Task, TaskError};

/// How many scripts may lead to a binary, as on Linux.
const MAX_INTERPRETERS: usize = 4;

pub(crate) struct Program {
    /// Where the task sees it.
    pub path: PathBuf,
    /// The host files that it needs.
    pub shown: Vec<Shown>,
}

pub(crate) fn find(task: &Task, sources: &Sources) -> Result<Program, TaskError> {
    let typed = Path::new(&task.program);
    if task.mounts.iter().any(|mount| typed.starts_with(&mount.target)) {
        return Ok(Program { path: typed.into(), shown: Vec::new() });
    }
    let has_slash = task.program.as_encoded_bytes().contains(&b'/');
    let found = if has_slash { runnable(typed) } else { search(typed) };
    let path = found.map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => TaskError::NotFound(typed.into()),
        _ => TaskError::NotExecutable { program: typed.into(), error },
    })?;
    let mut route = sources.route(&path);
    if !is_in_system(&route.real) && !sources.is_in(&route.real, &task.mounts) {
        sources.refuse_planted(&path, &route).map_err(|error| TaskError::World(error.into()))?;
    }
    let path = if route.planted().is_none() { without_dot_dot(path) } else { path };
    let mut shown = vec![Shown { path: path.clone(), is_trusted: true }];
    let mut is_trusted = true;
    for _ in 0..MAX_INTERPRETERS {
        is_trusted &= route.planted().is_none() && sources.writer(&route.real).is_none();
        let Some(path) = interpreter(&route.real) else { break };
        route = sources.route(&path);
        if !is_program(&route.real) {
            break;
        }
        shown.push(Shown { path, is_trusted });
    }
    Ok(Program { path, shown })
}

fn first_bytes(real: &Path) -> Option<Vec<u8>> {
    fs::metadata(real).ok().filter(fs::Metadata::is_file)?;
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = fs::File::from(rustix::fs::open(real, flags, Mode::empty()).ok()?);
    let mut start = Vec::with_capacity(256);
    file.take(256).read_to_end(&mut start).ok().map(|_| start)
}

/// A `#!` line is not the operator's, so what it names is shown only if that is a program.
fn is_program(real: &Path) -> bool {
    let has_magic = |start: Vec<u8>| start.starts_with(b"\x7fELF") || start.starts_with(b"#!");
    runnable(real).is_ok() && first_bytes(real).is_some_and(has_magic)
}

/// The absolute path after a script's `#!`.
fn interpreter(real: &Path) -> Option<PathBuf> {
    let start = first_bytes(real)?;
    let line = start.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    let word = line.split(|byte| b" \t\0".contains(byte)).find(|word| !word.is_empty())?;
    word.starts_with(b"/").then(|| OsStr::from_bytes(word).into())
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

/// The absolute path of an executable file.
fn runnable(path: &Path) -> io::Result<PathBuf> {
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() {
        return Err(if metadata.is_dir() { Errno::ISDIR } else { Errno::ACCESS }.into());
    }
    rustix::fs::access(path, Access::EXEC_OK | Access::READ_OK)?;
    path::absolute(path)
}

/// The folders that `..` leaves are none of the task's business.
fn without_dot_dot(path: PathBuf) -> PathBuf {
    let folder =
        path.parent().filter(|it| it.components().any(|part| part == Component::ParentDir));
    let direct = || Some(folder?.canonicalize().ok()?.join(path.file_name()?));
    direct().unwrap_or_else(|| path.clone())
}
