//! Hypercalls behind Linux's processes and signals; see [`seif_abi::process`].

use alloc::vec::Vec;
use core::fmt;

use seif_abi::boot::Boot;
use seif_abi::{Call, Error, Reply, Values, process};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::task::Exit;
use super::{CloneRequest, Handle, Request};
use crate::platform::{Errno, Narrow, Result};

/// Linux's `pid_t`: the id of a process, a thread, a group or a session. Where a syscall says so,
/// zero is the caller and a negative one is a group.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, FromBytes, Immutable, IntoBytes)]
#[repr(transparent)]
pub struct Pid(pub i32);

impl Pid {
    /// As an argument, the caller.
    pub const CALLER: Self = Self(0);
    /// The parent of a process that has no other. No task has this pid.
    pub const INIT: Self = Self(1);

    /// What names the group with this id, for `kill` and `wait4`.
    pub fn whole_group(self) -> Self {
        Self(-self.0)
    }
}

impl From<Pid> for u64 {
    fn from(pid: Pid) -> Self {
        i64::from(pid.0).cast_unsigned()
    }
}

impl fmt::Display for Pid {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// Linux's errno for the failure of a call about processes.
pub fn errno(error: Error) -> Errno {
    match error {
        Error::DENIED => Errno::EPERM,
        Error::BUDGET => Errno::EAGAIN,
        _ => error.into(),
    }
}

fn call(mut request: Request<'_>) -> Result<Values> {
    request.send().result().map_err(errno)
}

/// In the parent, the first value is the child's pid. In the child, the second is one.
pub fn fork() -> CloneRequest {
    CloneRequest(Call::new(process::FORK, []))
}

/// Makes a child that has no guest yet, for `vfork`.
pub fn reserve() -> Result<Pid> {
    Ok(Pid(call(Request::new(process::RESERVE))?[0].i32()))
}

/// Boots a guest for a reserved child, which takes `handles` under the same numbers.
pub fn spawn(child: Pid, boot: &Boot, handles: &[Handle]) -> Result {
    let (mut files, mut pipes) = (Vec::new(), Vec::new());
    for handle in handles {
        match handle {
            Handle::File(file) => files.push(file.0),
            Handle::Pipe(pipe) => pipes.push(pipe.0),
        }
    }
    let record = boot.encode();
    Request::new(process::SPAWN).word(child).input(&record).input(&files).input(&pipes).run()
}

/// Ends a reserved child that never booted.
pub fn abandon(child: Pid, exit: &Exit<'_>) -> Result {
    call(Request::new(process::ABANDON).word(child).word(exit.how).word(exit.code)).map(drop)
}

/// Boots a sandbox. `options` is the address and length of an `ifc::Sandbox`, which is only read.
pub fn boot_sandbox([options, len]: [u64; 2], boot: &Boot) -> Reply {
    Request::new(process::SANDBOX_BOOT).word(options).word(len).input(&boot.encode()).send()
}

/// Would block until a child has news. The values are its pid, its status, its processor time and
/// its peak memory.
pub fn wait(which: Pid, flags: u32) -> Request<'static> {
    Request::new(process::WAIT).word(which).flags(flags)
}

/// Tells the parent that the task has stopped for a signal, or with `None` that it goes on.
pub fn report_stop(signal: Option<u32>) {
    Request::new(process::REPORT_STOP).word(signal.unwrap_or(0)).send();
}

/// Says whether children that end from now on vanish without being waited for.
pub fn set_auto_reap(enabled: bool) {
    Request::new(process::AUTO_REAP).word(enabled).send();
}

/// As `kill`.
pub fn signal(which: Pid, signal: u32) -> Result {
    call(Request::new(process::SIGNAL).word(which).word(signal)).map(drop)
}

/// As `sigqueue`, with an `si_code` that is below zero.
pub fn queue_signal(pid: Pid, signal: u32, code: i32, value: u64) -> Result {
    let request = Request::new(process::SIGNAL).word(pid).word(signal);
    call(request.word(i64::from(code).cast_unsigned()).word(value)).map(drop)
}

/// A signal that another task sent.
pub struct CollectedSignal {
    pub signal: u32,
    pub sender: Pid,
    pub code: i32,
    /// Its `si_status`, or its value.
    pub status: u64,
    /// Whether no other waits at the host.
    pub is_last: bool,
}

/// Takes the lowest signal that waits at the host.
pub fn collect_signal() -> Option<CollectedSignal> {
    let Ok([signal @ 1..=64, sender, code, status, more]) = Request::new(process::COLLECT).call()
    else {
        return None;
    };
    let (signal, sender, code) = (signal.u32(), Pid(sender.i32()), code.i32());
    Some(CollectedSignal { signal, sender, code, status, is_last: more == 0 })
}

/// Where a process stands among others.
pub struct Identity {
    pub parent: Pid,
    pub group: Pid,
    pub session: Pid,
}

pub fn identity(pid: Pid) -> Result<Identity> {
    let values = call(Request::new(process::IDENTITY).word(pid))?;
    let [_, parent, group, session, _] = values.map(|id| Pid(id.i32()));
    Ok(Identity { parent, group, session })
}

/// As `setpgid`.
pub fn set_group(pid: Pid, group: Pid) -> Result {
    call(Request::new(process::SET_GROUP).word(pid).word(group)).map(drop)
}

/// Gives the signal that a process gets when its parent is gone, after replacing it by a new one.
pub fn orphan_signal(pid: Pid, new: Option<u64>) -> Result<u32> {
    Ok(call(Request::new(process::ORPHAN_SIGNAL).word(pid).word(new.unwrap_or(u64::MAX)))?[0].u32())
}

/// As `setsid`, for the caller or a child that it has reserved.
pub fn new_session(pid: Pid) -> Result<Pid> {
    Ok(Pid(call(Request::new(process::NEW_SESSION).word(pid))?[0].i32()))
}

/// Sets the title of the caller, or of a child that it has reserved. What does not fit is cut off.
pub fn set_title(pid: Pid, title: &[u8]) {
    let title = &title[..title.len().min(process::MAX_TITLE)];
    Request::new(process::SET_TITLE).word(pid).input(title).send();
}

/// The title of a process of the task's tree, and whether it is blocked.
pub fn title(pid: Pid) -> Result<(Vec<u8>, bool)> {
    let mut title = alloc::vec![0; process::MAX_TITLE];
    let [len, is_blocked, ..] = call(Request::new(process::TITLE).word(pid).output(&mut title))?;
    title.truncate(len.usize());
    Ok((title, is_blocked != 0))
}

/// The processes that the task sees in its tree.
pub fn relatives() -> Vec<Pid> {
    let mut bytes = alloc::vec![0_u8; 256];
    loop {
        let reply = Request::new(process::RELATIVES).output(&mut bytes).send();
        bytes.resize(reply.values[0].usize(), 0);
        if reply.result() != Err(Error::TOO_SMALL) {
            return bytes.as_chunks().0.iter().map(|&it| Pid(i32::from_ne_bytes(it))).collect();
        }
    }
}
