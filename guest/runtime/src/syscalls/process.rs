//! Making processes and threads, running programs, ending, and waiting for children.

use alloc::format;
use alloc::vec::Vec;

use linux_raw_sys::general::*;
use seif_abi::layout::PAGE;
use zerocopy::FromZeros;

use super::clock::Rusage;
use crate::files::{path, pidfd};
use crate::kernel::file::Fd;
use crate::kernel::process::clone::CloneArgs;
use crate::kernel::process::{self, exec, identity, wait};
use crate::kernel::signal::{LAST_SIGNAL, SigInfo};
use crate::kernel::{Context, Strings, argument_room, argument_size};
use crate::platform::host::Pid;
use crate::platform::host::task::Exit;
use crate::platform::{Errno, Narrow, Result, UserPtr, bits_if, check_flags};

/// The longest argument of `execve`, as on Linux.
const MAX_STRING: usize = (128 << 10) - 1;
/// The options of a wait that choose among kinds of children, of which there is only one.
const CHILD_KINDS: u32 = __WALL | __WCLONE | __WNOTHREAD;

pub fn fork(cx: &mut Context) -> Result<Pid> {
    clone(cx, 0, 0, UserPtr::NULL, UserPtr::NULL, 0)
}

pub fn vfork(cx: &mut Context) -> Result<Pid> {
    clone(cx, CLONE_VM | CLONE_VFORK, 0, UserPtr::NULL, UserPtr::NULL, 0)
}

pub fn clone(
    cx: &mut Context,
    flags: u32,
    stack: u64,
    parent_tid: UserPtr<Pid>,
    child_tid: UserPtr<Pid>,
    tls: u64,
) -> Result<Pid> {
    let flags = flags & !CSIGNAL;
    // The two would share one argument.
    if flags & CLONE_PIDFD != 0 && flags & CLONE_PARENT_SETTID != 0 {
        return Err(Errno::EINVAL);
    }
    let args = CloneArgs { flags, clears_handlers: false, stack, parent_tid, child_tid, tls };
    make_child(cx, &args, parent_tid.cast())
}

pub fn clone3(cx: &mut Context, arguments: UserPtr<u64>, size: u64) -> Result<Pid> {
    if size > PAGE {
        return Err(Errno::E2BIG);
    }
    let words = arguments.read_vec(size.usize() / size_of::<u64>())?;
    let [flags, pidfd, child_tid, parent_tid, signal, stack, stack_size, tls, ref rest @ ..] =
        words[..]
    else {
        return Err(Errno::EINVAL);
    };
    // What follows is a list of ids for the child and its length, a cgroup, and fields yet to come.
    if rest.iter().skip(3).any(|&word| word != 0) {
        return Err(Errno::E2BIG);
    }
    let known = u64::from(!(CSIGNAL & !CLONE_NEWTIME | CLONE_DETACHED)) | CLONE_CLEAR_SIGHAND;
    if flags & !known != 0 || signal > LAST_SIGNAL.into() || (stack == 0) != (stack_size == 0) {
        return Err(Errno::EINVAL);
    }
    if rest.iter().take(2).any(|&chosen_ids| chosen_ids != 0) {
        return Err(Errno::EPERM);
    }
    let args = CloneArgs {
        flags: flags.u32(),
        clears_handlers: flags & CLONE_CLEAR_SIGHAND != 0,
        stack: stack.wrapping_add(stack_size),
        parent_tid: UserPtr::new(parent_tid),
        child_tid: UserPtr::new(child_tid),
        tls,
    };
    make_child(cx, &args, UserPtr::new(pidfd))
}

fn make_child(cx: &mut Context, args: &CloneArgs, pidfd: UserPtr<Fd>) -> Result<Pid> {
    args.check_allowed(cx)?;
    match (args.has(CLONE_PIDFD), args.has(CLONE_THREAD)) {
        (true, true) => Err(Errno::EINVAL),
        (true, false) => {
            pidfd::for_child(cx, |cx, fd| pidfd.write(fd).and_then(|()| args.make_child(cx)))
        }
        (false, _) => args.make_child(cx),
    }
}

pub fn execve(
    cx: &mut Context,
    path: UserPtr,
    args: UserPtr<UserPtr>,
    env: UserPtr<UserPtr>,
) -> Result {
    execveat(cx, Fd::CWD, path, args, env, 0)
}

pub fn execveat(
    cx: &mut Context,
    folder: Fd,
    path: UserPtr,
    args: UserPtr<UserPtr>,
    env: UserPtr<UserPtr>,
    flags: u32,
) -> Result {
    check_flags(flags, AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW)?;
    let path = path.read_path()?;
    let file = path::open_executable(cx, folder, &path, flags)?;
    let name = match &path[..] {
        _ if folder == Fd::CWD => path,
        [b'/', ..] => path,
        [] => format!("/dev/fd/{folder}").into(),
        _ => [format!("/dev/fd/{folder}/").as_bytes(), &path].concat(),
    };
    let mut room = argument_room(cx);
    exec::execve(cx, file, name, read_strings(args, &mut room)?, read_strings(env, &mut room)?)
}

/// Reads a list of strings that ends in a null, and takes their size out of `room`.
fn read_strings(list: UserPtr<UserPtr>, room: &mut usize) -> Result<Strings> {
    let mut strings = Vec::new();
    while !list.is_null()
        && let string = list.add(strings.len()).read()?
        && !string.is_null()
    {
        let string = string.read_string(MAX_STRING);
        let string = string.map_err(|errno| errno.replace(Errno::ENAMETOOLONG, Errno::E2BIG))?;
        *room = room.checked_sub(argument_size(&string)).ok_or(Errno::E2BIG)?;
        strings.push(string);
    }
    Ok(strings)
}

pub fn exit_group(cx: &mut Context, status: u32) -> Result {
    process::exit(cx, Exit::status(status));
    Ok(())
}

pub fn wait4(
    cx: &mut Context,
    which: Pid,
    status: UserPtr<u32>,
    options: u32,
    usage: UserPtr<Rusage>,
) -> Result<Pid> {
    check_flags(options, WNOHANG | WUNTRACED | WCONTINUED | CHILD_KINDS)?;
    if which.0 == i32::MIN {
        return Err(Errno::ESRCH);
    }
    let Some(event) = wait::for_child(cx, which, options | WEXITED)? else { return Ok(Pid(0)) };
    usage.write_optional(event.usage.into())?;
    status.write_optional(event.status).map(|()| event.pid)
}

pub fn waitid(
    cx: &mut Context,
    kind: u32,
    id: i32,
    out: UserPtr<SigInfo>,
    options: u32,
    usage: UserPtr<Rusage>,
) -> Result {
    const EVENTS: u32 = WEXITED | WSTOPPED | WCONTINUED;
    if check_flags(options, EVENTS | WNOHANG | WNOWAIT | CHILD_KINDS)? & EVENTS == 0 {
        return Err(Errno::EINVAL);
    }
    let which = match (kind, id) {
        (P_ALL, _) => Pid(-1),
        (P_PID, 1..) => Pid(id),
        (P_PIDFD, 0..) => pidfd::pid_of(cx, Fd(id))?,
        // Negated, this group would mean all children.
        (P_PGID, 1) => return Err(Errno::ECHILD),
        (P_PGID, 0..) => Pid(id).whole_group(),
        _ => return Err(Errno::EINVAL),
    };
    let is_nonblocking = kind == P_PIDFD
        && options & WNOHANG == 0
        && cx.files().get(Fd(id))?.has_flag(cx, O_NONBLOCK);
    match wait::for_child(cx, which, options | bits_if(is_nonblocking, WNOHANG))? {
        Some(event) => {
            usage.write_optional(event.usage.into())?;
            out.write_optional(event.to_siginfo())
        }
        None if is_nonblocking => Err(Errno::EAGAIN),
        None => out.write_optional(SigInfo::new_zeroed()),
    }
}

pub fn getpid(cx: &mut Context) -> Result<Pid> {
    Ok(cx.process().pid())
}

pub fn getppid(cx: &mut Context) -> Result<Pid> {
    identity::parent(cx)
}

pub fn getpgid(cx: &mut Context, pid: Pid) -> Result<Pid> {
    Ok(identity::of(cx, pid)?.group)
}

pub fn getpgrp(cx: &mut Context) -> Result<Pid> {
    getpgid(cx, Pid::CALLER)
}

pub fn getsid(cx: &mut Context, pid: Pid) -> Result<Pid> {
    Ok(identity::of(cx, pid)?.session)
}

pub fn setpgid(cx: &mut Context, pid: Pid, group: Pid) -> Result {
    if pid.0 < 0 || group.0 < 0 { Err(Errno::EINVAL) } else { identity::set_group(cx, pid, group) }
}

pub fn setsid(cx: &mut Context) -> Result<Pid> {
    identity::new_session(cx)
}
