//! Waiting for children.

use linux_raw_sys::general::{
    CLD_CONTINUED, CLD_EXITED, CLD_KILLED, CLD_STOPPED, SIGCHLD, SIGCONT, WCONTINUED, WEXITED,
    WNOHANG, WNOWAIT, WSTOPPED,
};
use seif_abi::process::{CONTINUED, NOT_EXITED, PEEK, STOPPED};
use seif_abi::{Error, NEVER};

use crate::kernel::Context;
use crate::kernel::signal::SigInfo;
use crate::kernel::time::usage::Usage;
use crate::platform::host::{self, Pid};
use crate::platform::{Narrow, Result, bits_if};
use crate::sched;

/// The status of a child that has continued.
const CONTINUED_STATUS: u32 = 0xffff;

/// A child that has ended, stopped or continued.
pub struct ChildEvent {
    pub pid: Pid,
    /// As `wait4` gives it.
    pub status: u32,
    pub usage: Usage,
}

impl ChildEvent {
    /// As `waitid` gives it.
    pub fn to_siginfo(&self) -> SigInfo {
        let (code, status) = match self.status & 0x7f {
            _ if self.status == CONTINUED_STATUS => (CLD_CONTINUED, SIGCONT),
            0 => (CLD_EXITED, self.status >> 8),
            0x7f => (CLD_STOPPED, self.status >> 8),
            signal => (CLD_KILLED, signal),
        };
        SigInfo::from_process(SIGCHLD, code.cast_signed(), self.pid, status.into())
    }
}

/// The next event of the children that `which` names, as for `wait4`, under the `W*` options of
/// `waitid`. It is `None` only under `WNOHANG`.
pub fn for_child(cx: &mut Context, which: Pid, options: u32) -> Result<Option<ChildEvent>> {
    let has = |option| options & option != 0;
    let flags = bits_if(has(WSTOPPED), STOPPED)
        | bits_if(has(WCONTINUED), CONTINUED)
        | bits_if(has(WNOWAIT), PEEK)
        | bits_if(!has(WEXITED), NOT_EXITED);
    let mut request = host::process::wait(which, flags);
    let reply = if has(WNOHANG) { request.send() } else { sched::call_waiting(cx, request, NEVER) };
    if reply.result() == Err(Error::WOULD_BLOCK) {
        return Ok(None);
    }
    let [pid, status, cpu, peak_memory, _] = reply.result()?;
    let usage = Usage { cpu, peak_memory };
    if !has(WNOWAIT) {
        cx.process_mut().children_usage.add(usage);
    }
    Ok(Some(ChildEvent { pid: Pid(pid.i32()), status: status.u32(), usage }))
}
