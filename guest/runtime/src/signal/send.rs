//! Making signals pending.

use alloc::rc::Rc;

use linux_raw_sys::general::*;
use seif_abi::process::{COLLECT, SIGNAL};

use super::action::{Effect, STOPPING};
use super::{Info, LAST, bit, deliver};
use crate::errno::{Errno, Result};
use crate::host;
use crate::num::{Narrow, word};
use crate::process::{self, Process};
use crate::thread::{self, Thread};
use crate::user::Ptr;

/// Makes a signal pending for one thread of `process`, or else for any. It acts no sooner than the
/// end of the running syscall.
pub fn post(process: &Process, target: Option<&Rc<Thread>>, info: Info) -> Result {
    if info.signal == SIGCONT {
        discard(process, STOPPING);
        deliver::resume();
    } else if bit(info.signal) & STOPPING != 0 {
        discard(process, bit(SIGCONT));
    }
    if matches!(process.signals.effect(info.signal), Effect::Nothing) {
        // A blocked signal is kept, since its action may change or the program may wait for it.
        let blocks = |thread: &Rc<Thread>| thread.signals.mask.get() & bit(info.signal) != 0;
        if !target.map_or_else(|| thread::of(process).first().is_some_and(blocks), blocks) {
            return Ok(());
        }
    }
    match target {
        Some(thread) => {
            thread.signals.pending.add(info)?;
            thread.unpark();
        }
        None => {
            process.signals.pending.add(info)?;
            deliver::assign(process);
        }
    }
    thread::wake();
    Ok(())
}

pub(super) fn discard(process: &Process, set: u64) {
    process.signals.pending.discard(set);
    thread::of(process).iter().for_each(|thread| thread.signals.pending.discard(set));
}

/// Takes over the signals that other tasks have sent.
pub fn collect() {
    let process = process::main();
    while let Ok([signal @ 1..=64, sender, code, status, more]) = host::call(COLLECT, []) {
        let info = Info::from_process(signal.u32(), code.i32(), sender.i32(), status);
        let unwanted = info.signal == SIGCHLD
            && matches!(code.u32(), CLD_STOPPED | CLD_CONTINUED)
            && process.signals.action(SIGCHLD).has(SA_NOCLDSTOP);
        if !unwanted {
            let _ = post(&process, None, info);
        }
        if more == 0 {
            break;
        }
    }
}

fn send(pid: i32, tid: Option<i32>, info: Info) -> Result {
    if info.signal > LAST {
        return Err(Errno::EINVAL);
    }
    if pid == process::INIT {
        return Err(Errno::EPERM);
    }
    let process = process::current();
    if pid != process.pid() {
        // Of another process's threads, only the first has an id that others know.
        if tid.is_some_and(|tid| tid != pid) {
            return Err(Errno::ESRCH);
        }
        let which = if pid == 0 && process::in_vfork_child() {
            -process::identity::getpgrp()?
        } else {
            pid
        };
        return process::call(SIGNAL, [word(which), info.signal.into()]).map(drop);
    }
    let target = tid.map(|tid| thread::find(tid).ok_or(Errno::ESRCH)).transpose()?;
    if info.signal == 0 { Ok(()) } else { post(&process, target.as_ref(), info) }
}

fn from_caller(signal: u32, code: i32) -> Info {
    Info::from_process(signal, code, process::pid(), 0)
}

pub fn kill(pid: i32, signal: u32) -> Result {
    // A sandbox's first thread keeps its id, which as a process id still means the parent.
    let is_own_thread = pid >= thread::FIRST_ID && thread::find(pid).is_some();
    let pid = if is_own_thread { process::pid() } else { pid };
    send(pid, None, from_caller(signal, SI_USER.cast_signed()))
}

pub fn tkill(tid: i32, signal: u32) -> Result {
    tgkill(if thread::find(tid).is_some() { process::pid() } else { tid }, tid, signal)
}

pub fn tgkill(pid: i32, tid: i32, signal: u32) -> Result {
    if pid <= 0 || tid <= 0 {
        return Err(Errno::EINVAL);
    }
    send(pid, Some(tid), from_caller(signal, SI_TKILL))
}

fn queue(pid: i32, tid: Option<i32>, signal: u32, info: Ptr<Info>) -> Result {
    let info = Info { signal, ..info.read()? };
    if pid != process::pid() && (info.code >= 0 || info.code == SI_TKILL) {
        return Err(Errno::EPERM);
    }
    if pid <= 0 { Err(Errno::ESRCH) } else { send(pid, tid, info) }
}

pub fn rt_sigqueueinfo(pid: i32, signal: u32, info: Ptr<Info>) -> Result {
    queue(pid, None, signal, info)
}

pub fn rt_tgsigqueueinfo(pid: i32, tid: i32, signal: u32, info: Ptr<Info>) -> Result {
    if pid <= 0 || tid <= 0 { Err(Errno::EINVAL) } else { queue(pid, Some(tid), signal, info) }
}
