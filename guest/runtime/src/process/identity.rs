//! Process ids, groups and sessions, and the one unprivileged user that every task runs as.

use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general::{
    _LINUX_CAPABILITY_VERSION_1, _LINUX_CAPABILITY_VERSION_2, _LINUX_CAPABILITY_VERSION_3,
};
use seif_abi::file::{GID, UID};
use seif_abi::process::{IDENTITY, NEW_SESSION, SET_GROUP};

use super::call;
use crate::errno::{Errno, Result};
use crate::global::GlobalCell;
use crate::num::{Narrow, word};
use crate::user::Ptr;
use crate::{host, thread};

/// How often the parent's pid is given from memory, so that a loop that only watches it ends.
const REUSES: u32 = 1 << 22;

/// The parent's pid, the count of the host's calls when it was learnt, and the uses left.
static PARENT: GlobalCell<(i32, u64, u32)> = GlobalCell::new((0, 0, 0));

pub(super) fn forget_parent() {
    PARENT.set((0, 0, 0));
}

/// The pid that the host knows `id` by. Zero is the caller, who may be a `vfork` child.
fn resolve(id: i32) -> Result<u64> {
    match id {
        ..0 => Err(Errno::ESRCH),
        _ if thread::find(id).is_some() => Ok(word(super::pid())),
        _ => Ok(word(id)),
    }
}

pub fn getpid() -> Result<i32> {
    Ok(super::pid())
}

/// The answer changes when the parent ends. It is kept until the task next talks to the host.
pub fn getppid() -> Result<i32> {
    let calls = || host::page().request.sequence.load(Relaxed);
    match PARENT.get() {
        _ if super::in_vfork_child() => Ok(super::main().pid()),
        (parent, learnt, uses @ 1..) if learnt == calls() => {
            PARENT.set((parent, learnt, uses - 1));
            Ok(parent)
        }
        _ => {
            let parent = call(IDENTITY, [0])?[1].i32();
            PARENT.set((parent, calls(), REUSES));
            Ok(parent)
        }
    }
}

pub fn getpgid(pid: i32) -> Result<i32> {
    Ok(call(IDENTITY, [resolve(pid)?])?[2].i32())
}

pub fn getpgrp() -> Result<i32> {
    getpgid(0)
}

pub fn getsid(pid: i32) -> Result<i32> {
    Ok(call(IDENTITY, [resolve(pid)?])?[3].i32())
}

pub fn setpgid(pid: i32, group: i32) -> Result {
    if pid < 0 || group < 0 {
        return Err(Errno::EINVAL);
    }
    call(SET_GROUP, [resolve(pid)?, word(group)]).map(drop)
}

pub fn setsid() -> Result<i32> {
    Ok(call(NEW_SESSION, [resolve(0)?])?[0].i32())
}

pub fn getuid() -> Result<u32> {
    Ok(UID)
}

pub fn getgid() -> Result<u32> {
    Ok(GID)
}

/// Succeeds only if nothing would change.
fn keep<const N: usize>(own: u32, wanted: [u32; N]) -> Result {
    if wanted.iter().all(|&id| id == own || id == u32::MAX) { Ok(()) } else { Err(Errno::EPERM) }
}

pub fn setuid(id: u32) -> Result {
    if id == u32::MAX { Err(Errno::EINVAL) } else { keep(UID, [id]) }
}

pub fn setgid(id: u32) -> Result {
    if id == u32::MAX { Err(Errno::EINVAL) } else { keep(GID, [id]) }
}

pub fn setreuid(real: u32, effective: u32) -> Result {
    keep(UID, [real, effective])
}

pub fn setregid(real: u32, effective: u32) -> Result {
    keep(GID, [real, effective])
}

pub fn setresuid(real: u32, effective: u32, saved: u32) -> Result {
    keep(UID, [real, effective, saved])
}

pub fn setresgid(real: u32, effective: u32, saved: u32) -> Result {
    keep(GID, [real, effective, saved])
}

pub fn getresuid(real: Ptr<u32>, effective: Ptr<u32>, saved: Ptr<u32>) -> Result {
    [real, effective, saved].into_iter().try_for_each(|id| id.write(UID))
}

pub fn getresgid(real: Ptr<u32>, effective: Ptr<u32>, saved: Ptr<u32>) -> Result {
    [real, effective, saved].into_iter().try_for_each(|id| id.write(GID))
}

pub fn getgroups(room: i32, groups: Ptr<u32>) -> Result<u32> {
    match room {
        ..0 => Err(Errno::EINVAL),
        0 => Ok(1),
        _ => groups.write(GID).map(|()| 1),
    }
}

/// Answers a syscall that only a privileged user may make.
pub fn forbidden() -> Result {
    Err(Errno::EPERM)
}

/// How many words of capabilities go with a header, or `EINVAL` with the version corrected.
fn capability_words(header: Ptr<u32>) -> Result<usize> {
    match header.read()? {
        _LINUX_CAPABILITY_VERSION_1 => Ok(3),
        _LINUX_CAPABILITY_VERSION_2 | _LINUX_CAPABILITY_VERSION_3 => Ok(6),
        _ => header.write(_LINUX_CAPABILITY_VERSION_3).and(Err(Errno::EINVAL)),
    }
}

pub fn capget(header: Ptr<u32>, sets: Ptr<u32>) -> Result {
    match capability_words(header) {
        Ok(_) | Err(Errno::EINVAL) if sets.is_null() => Ok(()),
        words => sets.write_slice(&[0; 6][..words?]),
    }
}

pub fn capset(header: Ptr<u32>, sets: Ptr<u32>) -> Result {
    let sets = sets.read_vec(capability_words(header)?)?;
    if sets.iter().all(|&set| set == 0) { Ok(()) } else { Err(Errno::EPERM) }
}
