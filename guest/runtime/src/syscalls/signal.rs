//! Handling, blocking, sending and waiting for signals.

use linux_raw_sys::general::{SIG_BLOCK, SIG_SETMASK, SIG_UNBLOCK};
use seif_abi::NEVER;
use zerocopy::IntoBytes;

use super::clock::deadline;
use crate::kernel::Context;
use crate::kernel::signal::{self, AltStack, LAST_SIGNAL, SigAction, SigInfo, SignalSet};
use crate::platform::host::Pid;
use crate::platform::{Errno, Result, Timespec, UserPtr};
use crate::sched;

/// Checks the size that the program says a signal set has.
fn check_set_size(size: usize) -> Result {
    if size == size_of::<SignalSet>() { Ok(()) } else { Err(Errno::EINVAL) }
}

pub fn read_set(set: UserPtr<SignalSet>, size: usize) -> Result<SignalSet> {
    check_set_size(size).and_then(|()| set.read())
}

/// The mask that a call such as `ppoll` waits under, if it was given one.
pub fn optional_mask(mask: UserPtr<SignalSet>, size: usize) -> Result<Option<SignalSet>> {
    (!mask.is_null()).then(|| read_set(mask, size)).transpose()
}

pub fn rt_sigaction(
    cx: &mut Context,
    signal: u32,
    new: UserPtr<SigAction>,
    old: UserPtr<SigAction>,
    size: usize,
) -> Result {
    check_set_size(size)?;
    let new = new.read_optional()?;
    if !(1..=LAST_SIGNAL).contains(&signal)
        || new.is_some() && SignalSet::UNBLOCKABLE.contains(signal)
    {
        return Err(Errno::EINVAL);
    }
    let previous = cx.process().signals.action(signal);
    if let Some(new) = new {
        signal::set_action(cx, signal, new);
    }
    old.write_optional(previous)
}

pub fn rt_sigreturn(cx: &mut Context) -> Result<u64> {
    signal::return_from_handler(cx);
    Ok(cx.registers().rax)
}

pub fn sigaltstack(cx: &mut Context, new: UserPtr<AltStack>, old: UserPtr<AltStack>) -> Result {
    let previous = signal::alt_stack(cx);
    if let Some(new) = new.read_optional()? {
        signal::set_alt_stack(cx, new)?;
    }
    old.write_optional(previous)
}

pub fn rt_sigprocmask(
    cx: &mut Context,
    how: u32,
    set: UserPtr<SignalSet>,
    old: UserPtr<SignalSet>,
    size: usize,
) -> Result {
    check_set_size(size)?;
    let previous = cx.thread().signals.mask();
    if let Some(set) = set.read_optional()? {
        let mask = match how {
            SIG_BLOCK => previous | set,
            SIG_UNBLOCK => previous - set,
            SIG_SETMASK => set,
            _ => return Err(Errno::EINVAL),
        };
        signal::set_mask(cx, mask);
    }
    old.write_optional(previous)
}

pub fn rt_sigpending(cx: &mut Context, out: UserPtr, size: usize) -> Result {
    let blocked = signal::pending(cx) & cx.thread().signals.mask();
    out.write_slice(blocked.as_bytes().get(..size).ok_or(Errno::EINVAL)?)
}

pub fn pause(cx: &mut Context) -> Result {
    sched::sleep_until(cx, NEVER, |_| false).map_err(Errno::never_restart)
}

pub fn rt_sigsuspend(cx: &mut Context, mask: UserPtr<SignalSet>, size: usize) -> Result {
    let mask = optional_mask(mask, size)?.ok_or(Errno::EFAULT)?;
    signal::with_mask(cx, Some(mask), pause)
}

pub fn rt_sigtimedwait(
    cx: &mut Context,
    set: UserPtr<SignalSet>,
    out: UserPtr<SigInfo>,
    timeout: UserPtr<Timespec>,
    size: usize,
) -> Result<u32> {
    let set = read_set(set, size)? - SignalSet::UNBLOCKABLE;
    let info =
        sched::block_until(cx, deadline(timeout)?, |cx| signal::take(cx, set).ok_or(Errno::EAGAIN))
            .map_err(|errno| errno.replace(Errno::ETIMEDOUT, Errno::EAGAIN).never_restart())?;
    out.write_optional(info).map(|()| info.signal)
}

pub fn kill(cx: &mut Context, which: Pid, signal: u32) -> Result {
    signal::kill(cx, which, signal)
}

pub fn tkill(cx: &mut Context, tid: Pid, signal: u32) -> Result {
    let pid = if cx.find_thread(tid).is_some() { cx.process().pid() } else { tid };
    tgkill(cx, pid, tid, signal)
}

pub fn tgkill(cx: &mut Context, pid: Pid, tid: Pid, signal: u32) -> Result {
    if pid.0 <= 0 || tid.0 <= 0 {
        return Err(Errno::EINVAL);
    }
    signal::send_to_thread(cx, pid, tid, signal)
}

pub fn rt_sigqueueinfo(cx: &mut Context, pid: Pid, signal: u32, info: UserPtr<SigInfo>) -> Result {
    signal::queue(cx, pid, None, read_info(info, signal)?)
}

pub fn rt_tgsigqueueinfo(
    cx: &mut Context,
    pid: Pid,
    tid: Pid,
    signal: u32,
    info: UserPtr<SigInfo>,
) -> Result {
    if pid.0 <= 0 || tid.0 <= 0 {
        return Err(Errno::EINVAL);
    }
    signal::queue(cx, pid, Some(tid), read_info(info, signal)?)
}

fn read_info(info: UserPtr<SigInfo>, signal: u32) -> Result<SigInfo> {
    let mut info = info.read()?;
    info.signal = signal;
    Ok(info)
}
