//! The IFC calls that need the kernel: those that wait, clone the guest, or boot a program.

use alloc::vec::Vec;

use seif_abi::boot::{Boot, MAX_BOOT};
use seif_abi::{Error, Reply, ifc};

use super::file::{Executable, Fd};
use super::loader::LoadPlan;
use super::process::clone::{KeptThreads, clone_guest};
use super::{Context, Strings};
use crate::platform::host::{self, CloneRequest, Request};
use crate::platform::{Errno, Result, Source};
use crate::sched::{self, CloneKind};

/// What a fresh guest gets where its parent says nothing else.
const MINIMAL_ENVIRONMENT: [&[u8]; 5] = [
    b"HOME=/tmp",
    b"LANG=C.UTF-8",
    b"NODE_PATH=/seif/node",
    b"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    b"PYTHONPATH=/seif/python",
];

/// Makes a call, waiting if there is a deadline. A signal ends the wait with `INTERRUPTED`.
pub fn call(cx: &mut Context, mut request: Request<'_>, deadline: Option<u64>) -> Reply {
    match deadline {
        Some(deadline) => sched::call_waiting(cx, request, deadline),
        None => request.send(),
    }
}

/// Makes a `SANDBOX` or a `FREEZE`. It returns in the clones too.
pub fn clone(cx: &mut Context, request: &CloneRequest, kept: KeptThreads) -> Reply {
    let is_sandbox = request.op() == ifc::SANDBOX && kept == KeptThreads::Caller;
    let kind = if is_sandbox { CloneKind::Sandbox } else { CloneKind::Replica };
    clone_guest(cx, request, kind, kept)
}

/// Makes a `SANDBOX_BOOT`. `options` is the address and length of its [`ifc::Sandbox`], and `args`
/// and `env` are strings that each end in a zero byte.
#[cold]
pub fn boot_sandbox(
    cx: &mut Context,
    options: [u64; 2],
    args: Source<'_>,
    env: Source<'_>,
) -> Reply {
    match boot_record(cx, args, env) {
        Ok(boot) => {
            cx.memory.write_back();
            host::process::boot_sandbox(options, &boot)
        }
        Err(error) => error.into(),
    }
}

/// Finds and checks the program here, so that the caller learns why it cannot run.
fn boot_record(
    cx: &mut Context,
    args: Source<'_>,
    env: Source<'_>,
) -> core::result::Result<Boot, Error> {
    let (args, mut env) = (split_strings(args)?, split_strings(env)?);
    for default in MINIMAL_ENVIRONMENT {
        let name = default.split_inclusive(|&byte| byte == b'=').next().unwrap_or(default);
        if !env.iter().any(|given| given.starts_with(name)) {
            env.push(default.to_vec());
        }
    }
    let (file, program) = find_program(cx, args.first().ok_or(Error::INVALID)?, &env)?;
    LoadPlan::new(cx, file, program.clone(), args.clone(), env.clone()).map_err(Errno::from)?;
    let cwd = cx.files().cwd.clone().file.path(cx).unwrap_or_else(|_| b"/".into());
    Ok(Boot { program, args, env, cwd, options: cx.boot_options, ..Boot::default() })
}

fn split_strings(strings: Source<'_>) -> core::result::Result<Strings, Error> {
    if strings.len() > MAX_BOOT {
        return Err(Error::TOO_LARGE);
    }
    match &*strings.bytes().or(Err(Error::FAULT))? {
        [] => Ok(Vec::new()),
        [all @ .., 0] => Ok(all.split(|&byte| byte == 0).map(<[u8]>::to_vec).collect()),
        _ => Err(Error::INVALID),
    }
}

/// Searches as `execvp` does, on the `PATH` that the child will have.
fn find_program(cx: &mut Context, name: &[u8], env: &Strings) -> Result<(Executable, Vec<u8>)> {
    let mut open = |path: Vec<u8>| {
        cx.file_kinds.open_executable(cx, Fd::CWD, &path, 0).map(|file| (file, path))
    };
    if name.contains(&b'/') || name.is_empty() {
        return open(name.to_vec());
    }
    let folders = env.iter().find_map(|it| it.strip_prefix(b"PATH=")).unwrap_or_default();
    let mut failure = Errno::ENOENT;
    for folder in folders.split(|&byte| byte == b':') {
        match open([if folder.is_empty() { b"." } else { folder }, b"/", name].concat()) {
            Err(Errno::ENOENT | Errno::ENOTDIR) => {}
            Err(errno) => failure = errno,
            found => return found,
        }
    }
    Err(failure)
}
