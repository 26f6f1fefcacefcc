//! What a thread may ask about its processor and its scheduling. There is one CPU, and priorities
//! are remembered but change nothing.

use linux_raw_sys::general::*;

use crate::errno::{Errno, Result};
use crate::user::Ptr;
use crate::{cpu, process, time};

const ARCH_SET_GS: u32 = 0x1001;
const ARCH_GET_FS: u32 = 0x1003;
const ARCH_GET_GS: u32 = 0x1004;

/// The `membarrier` commands from `GLOBAL` to `REGISTER_PRIVATE_EXPEDITED_SYNC_CORE`.
const BARRIERS: u32 = 0x7f;

pub fn arch_prctl(code: u32, address: u64) -> Result {
    let [fs, gs] = cpu::bases();
    match code {
        ARCH_SET_FS | ARCH_SET_GS if !cpu::is_canonical(address) => return Err(Errno::EPERM),
        ARCH_SET_FS => cpu::set_bases([address, gs]),
        ARCH_SET_GS => cpu::set_bases([fs, address]),
        ARCH_GET_FS => Ptr::new(address).write(fs)?,
        ARCH_GET_GS => Ptr::new(address).write(gs)?,
        _ => return Err(Errno::EINVAL),
    }
    Ok(())
}

/// Checks that `id` is a thread of this process, or a process that the task sees.
fn exists(id: i32) -> Result {
    match id {
        ..0 => Err(Errno::EINVAL),
        _ if id == process::INIT || super::find(id).is_some() => Ok(()),
        _ => process::identity::getsid(id).map(drop),
    }
}

/// Checks that `id` is a thread of this process, whose settings are the only ones within reach.
fn is_own(id: i32) -> Result {
    exists(id)?;
    super::find(id).map(drop).ok_or(Errno::EPERM)
}

pub fn sched_getaffinity(id: i32, len: u32, mask: Ptr<u64>) -> Result<usize> {
    if len == 0 || !len.is_multiple_of(8) {
        return Err(Errno::EINVAL);
    }
    exists(id).map_err(|_| Errno::ESRCH)?;
    mask.write(1).map(|()| size_of::<u64>())
}

pub fn sched_setaffinity(id: i32, len: u32, mask: Ptr) -> Result {
    let first = if len == 0 { 0 } else { mask.read()? };
    exists(id).map_err(|_| Errno::ESRCH)?;
    if first & 1 == 0 { Err(Errno::EINVAL) } else { Ok(()) }
}

pub fn getcpu(cpu: Ptr<u32>, node: Ptr<u32>) -> Result {
    cpu.write_optional(0)?;
    node.write_optional(0)
}

pub fn sched_getscheduler(id: i32) -> Result<u32> {
    exists(id)?;
    Ok(if is_own(id).is_ok() { process::current().settings.get().policy } else { SCHED_NORMAL })
}

pub fn sched_setscheduler(id: i32, policy: u32, priority: Ptr<i32>) -> Result {
    let priority = priority.read_optional()?.ok_or(Errno::EINVAL)?;
    is_own(id)?;
    match (policy & !SCHED_RESET_ON_FORK, priority) {
        (SCHED_NORMAL | SCHED_BATCH | SCHED_IDLE, 0) => {
            process::current().adjust(|settings| settings.policy = policy);
            Ok(())
        }
        (SCHED_FIFO | SCHED_RR, 1..=99) => Err(Errno::EPERM),
        _ => Err(Errno::EINVAL),
    }
}

pub fn sched_getparam(id: i32, priority: Ptr<i32>) -> Result {
    if priority.is_null() { Err(Errno::EINVAL) } else { exists(id).and(priority.write(0)) }
}

pub fn sched_setparam(id: i32, priority: Ptr<i32>) -> Result {
    sched_setscheduler(id, sched_getscheduler(id)?, priority)
}

pub fn sched_get_priority_max(policy: u32) -> Result<u32> {
    sched_get_priority_min(policy).map(|least| least * 99)
}

pub fn sched_get_priority_min(policy: u32) -> Result<u32> {
    match policy {
        SCHED_FIFO | SCHED_RR => Ok(1),
        SCHED_NORMAL | SCHED_BATCH | SCHED_IDLE | SCHED_DEADLINE => Ok(0),
        _ => Err(Errno::EINVAL),
    }
}

pub fn sched_rr_get_interval(id: i32, interval: Ptr<timespec>) -> Result {
    exists(id)?;
    interval.write(time::to_timespec(super::schedule::SLICE))
}

fn check_priority_target(which: u32, who: i32) -> Result {
    match which {
        PRIO_PROCESS if who < 0 => Err(Errno::ESRCH),
        PRIO_PROCESS => is_own(who),
        PRIO_PGRP | PRIO_USER if who == 0 => Ok(()),
        PRIO_PGRP if process::identity::getpgrp() == Ok(who) => Ok(()),
        PRIO_USER if who.cast_unsigned() == seif_abi::file::UID => Ok(()),
        PRIO_PGRP | PRIO_USER => Err(Errno::ESRCH),
        _ => Err(Errno::EINVAL),
    }
}

pub fn getpriority(which: u32, who: i32) -> Result<i32> {
    check_priority_target(which, who)?;
    Ok(20 - process::current().settings.get().nice)
}

pub fn setpriority(which: u32, who: i32, nice: i32) -> Result {
    check_priority_target(which, who)?;
    let (process, nice) = (process::current(), nice.clamp(-20, 19));
    if nice < process.settings.get().nice {
        return Err(Errno::EACCES);
    }
    process.adjust(|settings| settings.nice = nice);
    Ok(())
}

/// With one vCPU, every other thread has passed a barrier since it last ran.
pub fn membarrier(command: u32, flags: u32) -> Result<u32> {
    match command {
        _ if flags != 0 => Err(Errno::EINVAL),
        0 => Ok(BARRIERS),
        _ if command.is_power_of_two() && command & BARRIERS != 0 => Ok(0),
        _ => Err(Errno::EINVAL),
    }
}
