//! Waiting for children.

use linux_raw_sys::general::*;
use seif_abi::process::{CONTINUED, NOT_EXITED, PEEK, STOPPED, WAIT};
use seif_abi::{Call, Error};

use crate::errno::{Errno, Result};
use crate::global::GlobalCell;
use crate::num::{Narrow, word};
use crate::signal::Info;
use crate::time::cpu::{Rusage, Usage};
use crate::user::{Plain, Ptr};
use crate::{fs, host, thread};

/// Options that choose among kinds of children, of which there is only one.
const KINDS: u32 = __WALL | __WCLONE | __WNOTHREAD;
const CONTINUED_STATUS: u32 = 0xffff;

/// What the children that have been waited for used.
static CHILDREN: GlobalCell<Usage> = GlobalCell::new(Usage::NONE);

pub fn children_usage() -> Usage {
    CHILDREN.get()
}

pub(super) fn forget_children() {
    CHILDREN.set(Usage::NONE);
}

/// Reaps a child that the program was never told of.
pub(super) fn discard(pid: i32) {
    let _ = host::call(WAIT, [word(pid)]);
}

/// The pid and status of a child with news, or `None` under `WNOHANG`.
fn wait(which: i32, options: u32, usage: Ptr<Rusage>) -> Result<Option<(i32, u32)>> {
    let flag = |option, flag| if options & option == 0 { 0 } else { flag };
    let flags = flag(WSTOPPED, STOPPED) | flag(WCONTINUED, CONTINUED) | flag(WNOWAIT, PEEK);
    let call =
        Call::new(WAIT, [word(which)]).with(flags | (NOT_EXITED ^ flag(WEXITED, NOT_EXITED)));
    let reply =
        if options & WNOHANG == 0 { thread::call_waiting(&call) } else { host::request(&call) };
    if reply.result() == Err(Error::WOULD_BLOCK) {
        return Ok(None);
    }
    let [pid, status, cpu, peak, _] = reply.result()?;
    if options & WNOWAIT == 0 {
        let before = CHILDREN.get();
        CHILDREN.set(Usage { cpu: before.cpu.saturating_add(cpu), peak: before.peak.max(peak) });
    }
    usage.write_optional(Usage { cpu, peak }.into())?;
    Ok(Some((pid.i32(), status.u32())))
}

pub fn wait4(which: i32, status: Ptr<u32>, options: u32, usage: Ptr<Rusage>) -> Result<i32> {
    if options & !(WNOHANG | WUNTRACED | WCONTINUED | KINDS) != 0 {
        return Err(Errno::EINVAL);
    }
    if which == i32::MIN {
        return Err(Errno::ESRCH);
    }
    let Some((pid, news)) = wait(which, options | WEXITED, usage)? else { return Ok(0) };
    status.write_optional(news).map(|()| pid)
}

pub fn waitid(kind: u32, id: i32, out: Ptr<Info>, options: u32, usage: Ptr<Rusage>) -> Result {
    const NEWS: u32 = WEXITED | WSTOPPED | WCONTINUED;
    let which = match (kind, id) {
        _ if options & !(NEWS | WNOHANG | WNOWAIT | KINDS) != 0 || options & NEWS == 0 => {
            return Err(Errno::EINVAL);
        }
        (P_ALL, _) => -1,
        (P_PID, 1..) => id,
        (P_PIDFD, 0..) => super::pidfd::pid_of(id)?,
        (P_PGID, 1) => return Err(Errno::ECHILD),
        (P_PGID, 0..) => -id,
        _ => return Err(Errno::EINVAL),
    };
    let is_impatient = kind == P_PIDFD && options & WNOHANG == 0 && fs::get(id)?.has(O_NONBLOCK);
    let news = wait(which, if is_impatient { options | WNOHANG } else { options }, usage)?;
    if is_impatient && news.is_none() {
        return Err(Errno::EAGAIN);
    }
    out.write_optional(news.map_or(Info::zeroed(), |(pid, status)| {
        let (code, status) = match status & 0x7f {
            _ if status == CONTINUED_STATUS => (CLD_CONTINUED, SIGCONT),
            0 => (CLD_EXITED, status >> 8),
            0x7f => (CLD_STOPPED, status >> 8),
            signal => (CLD_KILLED, signal),
        };
        Info::from_process(SIGCHLD, code.cast_signed(), pid, status.into())
    }))
}
