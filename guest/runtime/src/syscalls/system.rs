//! What a program may ask about its machine, and a process's limits and small settings. Nothing
//! here tells of the host's machine.

use alloc::vec::Vec;

use linux_raw_sys::general::{GRND_INSECURE, GRND_NONBLOCK, GRND_RANDOM};
use linux_raw_sys::prctl::*;

use crate::kernel::process::identity;
use crate::kernel::process::limits::{self, Limit};
use crate::kernel::process::title::rename_thread;
use crate::kernel::thread::NAME_SIZE;
use crate::kernel::{Context, HOST_NAME, RELEASE, VERSION};
use crate::platform::host::process::orphan_signal;
use crate::platform::host::task::TaskUsage;
use crate::platform::host::{self, Pid};
use crate::platform::{Errno, Result, SECOND, Sink, UserPtr, check_flags, clock};

const DEFAULT_TIMER_SLACK: u64 = 50_000;
/// The highest capability that Linux has.
const LAST_CAPABILITY: u64 = 40;
/// The one personality flag that is accepted, since addresses are never random.
const ADDR_NO_RANDOMIZE: u32 = 0x4_0000;

pub fn uname(_: &mut Context, out: UserPtr<[[u8; 65]; 6]>) -> Result {
    out.write(["Linux", HOST_NAME, RELEASE, VERSION, "x86_64", "(none)"].map(|text| {
        let mut field = [0; 65];
        field[..text.len()].copy_from_slice(text.as_bytes());
        field
    }))
}

/// Linux's `struct sysinfo` is fourteen words, if the small fields take one each.
pub fn sysinfo(cx: &mut Context, out: UserPtr<[u64; 14]>) -> Result {
    let TaskUsage { memory, memory_limit: total, .. } = host::task::usage()?;
    let (uptime, threads) = (clock::now().div_ceil(SECOND), cx.tids().count() as u64);
    out.write([uptime, 0, 0, 0, total, total.saturating_sub(memory), 0, 0, 0, 0, threads, 0, 0, 1])
}

pub fn getrandom(cx: &mut Context, buffer: UserPtr, len: usize, flags: u32) -> Result<usize> {
    /// Small, since most calls ask for a few bytes.
    const CHUNK: usize = 1024;
    const EXCLUSIVE: u32 = GRND_RANDOM | GRND_INSECURE;
    if check_flags(flags, GRND_NONBLOCK | EXCLUSIVE)? & EXCLUSIVE == EXCLUSIVE {
        return Err(Errno::EINVAL);
    }
    Sink::Program(buffer, len.min(i32::MAX as usize))
        .generate::<CHUNK>(|chunk| cx.random.fill(chunk))
}

pub fn prlimit64(
    cx: &mut Context,
    pid: Pid,
    resource: u32,
    new: UserPtr<Limit>,
    old: UserPtr<Limit>,
) -> Result {
    let new = new.read_optional()?;
    if cx.find_thread(pid).is_none() {
        return identity::of(cx, pid).and(Err(Errno::EPERM));
    }
    let previous = cx.process().limits.get(resource)?;
    if let Some(new) = new {
        limits::set(cx, resource, new)?;
    }
    old.write_optional(previous)
}

pub fn getrlimit(cx: &mut Context, resource: u32, out: UserPtr<Limit>) -> Result {
    out.write(cx.process().limits.get(resource)?)
}

pub fn setrlimit(cx: &mut Context, resource: u32, new: UserPtr<Limit>) -> Result {
    limits::set(cx, resource, new.read()?)
}

pub fn prctl(cx: &mut Context, option: u32, argument: u64) -> Result<u64> {
    let settings = &mut cx.process_mut().settings;
    match (option, argument) {
        (PR_GET_DUMPABLE, _) => return Ok((settings.undumpable == 0).into()),
        (PR_GET_NO_NEW_PRIVS, _) => return Ok(settings.no_new_privileges.into()),
        (PR_GET_TIMERSLACK, _) if settings.timer_slack == 0 => return Ok(DEFAULT_TIMER_SLACK),
        (PR_GET_TIMERSLACK, _) => return Ok(settings.timer_slack),
        (PR_SET_DUMPABLE, 0 | 1) => settings.undumpable = (argument == 0).into(),
        (PR_SET_NO_NEW_PRIVS, 1) => settings.no_new_privileges = 1,
        (PR_SET_TIMERSLACK, _) => settings.timer_slack = argument,
        (PR_GET_NAME, _) => UserPtr::new(argument).write(cx.thread().name)?,
        (PR_SET_NAME, _) => rename_thread(cx, Pid::CALLER, &read_name(UserPtr::new(argument))?),
        (PR_GET_TID_ADDRESS, _) => UserPtr::new(argument).write(cx.thread().clear_tid)?,
        (PR_GET_PDEATHSIG, _) => {
            UserPtr::new(argument).write(orphan_signal(cx.process().pid(), None)?)?
        }
        (PR_SET_PDEATHSIG, ..=64) => _ = orphan_signal(cx.process().pid(), Some(argument))?,
        (PR_GET_CHILD_SUBREAPER, _) => UserPtr::new(argument).write(0_u32)?,
        (PR_SET_CHILD_SUBREAPER, 0)
        | (PR_GET_KEEPCAPS | PR_GET_SECCOMP | PR_GET_SECUREBITS, _)
        | (PR_CAPBSET_READ, ..=LAST_CAPABILITY) => {}
        _ => return Err(Errno::EINVAL),
    }
    Ok(0)
}

/// Reads as much of a thread's name as fits. It need not end in a NUL.
fn read_name(name: UserPtr) -> Result<Vec<u8>> {
    (0..NAME_SIZE - 1).map(|index| name.add(index).read()).take_while(|it| *it != Ok(0)).collect()
}

pub fn personality(cx: &mut Context, new: u32) -> Result<u32> {
    let personality = &mut cx.process_mut().settings.personality;
    match new {
        u32::MAX => Ok(*personality),
        0 | ADDR_NO_RANDOMIZE => Ok(core::mem::replace(personality, new)),
        _ => Err(Errno::EINVAL),
    }
}
