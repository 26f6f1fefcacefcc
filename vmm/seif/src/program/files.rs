//! Small looks at host files, any of which may be hostile.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{Access, Mode, OFlags};
use rustix::io::Errno;

/// The most entries of a folder that are looked at.
const MAX_ENTRIES: usize = 10_000;

/// The start of a regular file. It does not follow a last symlink, nor wait for a FIFO.
pub(super) fn start_of(real: &Path, most: usize) -> Option<Vec<u8>> {
    fs::symlink_metadata(real).ok().filter(fs::Metadata::is_file)?;
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(real, flags, Mode::empty()).ok()?);
    let mut start = Vec::with_capacity(most.min(4096));
    file.take(most as u64).read_to_end(&mut start).ok().map(|_| start)
}

pub(super) fn text_of(real: &Path) -> Option<String> {
    start_of(real, 64 << 10).map(|bytes| String::from_utf8_lossy(&bytes).into())
}

/// The names in a folder that start with one of `stems`, in order.
pub(super) fn names_in(folder: &Path, stems: &[&str]) -> Vec<OsString> {
    let entries = fs::read_dir(folder).into_iter().flatten().take(MAX_ENTRIES).flatten();
    let has_stem =
        |name: &OsString| stems.iter().any(|it| name.as_bytes().starts_with(it.as_bytes()));
    let mut names: Vec<_> = entries.map(|entry| entry.file_name()).filter(has_stem).collect();
    names.sort();
    names
}

/// What lies at `way` in a folder. It follows no symlink there, which could probe any host path.
pub(super) fn plainly_in(folder: &Path, way: impl AsRef<Path>) -> Option<PathBuf> {
    let mut path = folder.to_owned();
    for (depth, name) in way.as_ref().iter().enumerate() {
        if depth > 0 && !path.symlink_metadata().ok()?.is_dir() {
            return None;
        }
        path.push(name);
    }
    path.symlink_metadata().is_ok().then_some(path)
}

/// Fails unless the user may run this file.
pub(super) fn check_runnable(path: &Path) -> io::Result<()> {
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() {
        return Err(if metadata.is_dir() { Errno::ISDIR } else { Errno::ACCESS }.into());
    }
    Ok(rustix::fs::access(path, Access::EXEC_OK | Access::READ_OK)?)
}

/// Whether it is an executable binary or script.
pub(super) fn is_program(real: &Path) -> bool {
    let has_magic = |start: Vec<u8>| start.starts_with(b"\x7fELF") || start.starts_with(b"#!");
    check_runnable(real).is_ok() && start_of(real, 4).is_some_and(has_magic)
}

/// What a script's `#!` line asks for.
pub(super) enum Interpreter {
    At(PathBuf),
    /// A path that is given to `env`.
    ThroughEnv(PathBuf),
    /// Through `env`, which searches `PATH`.
    Named(OsString),
}

pub(super) fn interpreter(real: &Path) -> Option<Interpreter> {
    let start = start_of(real, 256)?;
    let line = start.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    let mut words = line.split(|byte| b" \t\0".contains(byte)).filter(|word| !word.is_empty());
    let mut word = words.next()?;
    let mut kind: fn(PathBuf) -> Interpreter = Interpreter::At;
    if matches!(word, b"/usr/bin/env" | b"/bin/env") {
        kind = Interpreter::ThroughEnv;
        word = words.find(|word| !word.starts_with(b"-") && !word.contains(&b'='))?;
        if !word.contains(&b'/') {
            return Some(Interpreter::Named(OsStr::from_bytes(word).into()));
        }
    }
    word.starts_with(b"/").then(|| kind(OsStr::from_bytes(word).into()))
}

pub(super) fn has_dot_dot(path: &Path) -> bool {
    path.components().any(|part| part == Component::ParentDir)
}
