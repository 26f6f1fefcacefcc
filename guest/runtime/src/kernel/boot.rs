//! A fresh guest's first steps.

use alloc::format;
use alloc::string::String;

use linux_raw_sys::general::{O_DIRECTORY, O_PATH, O_RDONLY, O_WRONLY};
use seif_abi::boot::Boot;

use super::Context;
use super::file::Fd;
use super::loader::{LoadError, LoadPlan};
use super::process::spawn;
use crate::platform::host::Handle;
use crate::platform::host::task::{self, Exit};
use crate::platform::{Errno, Narrow, Result};
use crate::sched;

/// A shell's statuses for a program that it cannot run, and for one that it cannot find.
const CANNOT_RUN: u32 = 126;
const NOT_FOUND: u32 = 127;

/// Loads the program that the boot record names, or ends the task with the reason why not.
pub fn start(cx: &mut Context) {
    let boot = task::boot_record();
    cx.boot_options = boot.options;
    cx.memory.sharing = super::memory::Sharing::of(boot.options);
    let program = boot.program.clone();
    if let Err(error) = prepare(cx, boot).and_then(|plan| Ok(plan.load(cx)?)) {
        let is_missing = matches!(error.errno, Errno::ENOENT | Errno::ENOTDIR);
        let status = if is_missing { NOT_FOUND } else { CANNOT_RUN };
        task::exit(Exit::not_started(status, &error.describe(&program)));
    }
    sched::before_return(cx, false);
}

fn prepare(cx: &mut Context, boot: Boot) -> core::result::Result<LoadPlan, LoadError> {
    if !boot.inherited.is_empty() {
        return Ok(spawn::inherit(cx, boot).ok_or(Errno::EINVAL)?);
    }
    if open_first_files(cx, &boot).is_err() {
        let folder = String::from_utf8_lossy(&boot.cwd);
        let why = format!("the working directory {folder} is not a folder in the task");
        task::exit(Exit::not_started(CANNOT_RUN, &why));
    }
    let file = cx.file_kinds.open_executable(cx, Fd::CWD, &boot.program, 0)?;
    LoadPlan::new(cx, file, boot.program, boot.args, boot.env)
        .inspect(|it| it.title().publish(cx.process().pid()))
}

/// Opens the standard streams and the working directory of a task that has no parent process.
fn open_first_files(cx: &mut Context, boot: &Boot) -> Result {
    let kinds = cx.file_kinds;
    for (index, given) in boot.stdio.into_iter().enumerate() {
        let flags = if index == 0 { O_RDONLY } else { O_WRONLY };
        let same_as = boot.stdio[..index].iter().position(|earlier| *earlier == given);
        let description = match (given, same_as) {
            (None, _) => kinds.open(cx, b"/dev/null", flags)?,
            (_, Some(earlier)) => cx.files().get(Fd(earlier.i32()))?,
            (Some(handle), None) => kinds.adopt(cx, Handle::from_parts(handle), flags),
        };
        cx.files_mut().put(Fd(index.i32()), description, false);
    }
    if !matches!(&boot.cwd[..], b"" | b"/") {
        cx.files_mut().cwd = kinds.open(cx, &boot.cwd, O_PATH | O_DIRECTORY)?;
    }
    Ok(())
}
