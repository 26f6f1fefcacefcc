//! What a thread may ask about its processor and its scheduling. Priorities are remembered
//! but change nothing.

use linux_raw_sys::general::{
    PRIO_PGRP, PRIO_PROCESS, PRIO_USER, SCHED_BATCH, SCHED_DEADLINE, SCHED_FIFO, SCHED_IDLE,
    SCHED_NORMAL, SCHED_RESET_ON_FORK, SCHED_RR,
};
use seif_abi::file::UID;

use crate::kernel::Context;
use crate::kernel::process::identity;
use crate::platform::cpu::vcpu;
use crate::platform::host::{self, Pid};
use crate::platform::{Errno, Result, Timespec, UserPtr};
use crate::sched::{TIME_SLICE, yield_now};

/// The `membarrier` commands from `GLOBAL` to `REGISTER_PRIVATE_EXPEDITED_SYNC_CORE`.
const BARRIERS: u32 = 0x7f;

/// Checks that `id` is a thread of this process, or a process that the task sees.
fn check_exists(cx: &Context, id: Pid) -> Result {
    match id {
        Pid(..0) => Err(Errno::EINVAL),
        _ if id == Pid::INIT || cx.find_thread(id).is_some() => Ok(()),
        _ => identity::of(cx, id).map(drop),
    }
}

/// Checks that `id` is a thread of this process, whose settings are the only ones within reach.
fn check_own(cx: &Context, id: Pid) -> Result {
    check_exists(cx, id)?;
    cx.find_thread(id).map(drop).ok_or(Errno::EPERM)
}

pub fn sched_yield(cx: &mut Context) -> Result {
    yield_now(cx);
    Ok(())
}

pub fn sched_getaffinity(cx: &mut Context, id: Pid, len: u32, mask: UserPtr<u64>) -> Result<usize> {
    if len == 0 || !len.is_multiple_of(8) {
        return Err(Errno::EINVAL);
    }
    check_exists(cx, id).or(Err(Errno::ESRCH))?;
    let own = cx.find_thread(id).map(|thread| cx.scheduler.affinity(thread));
    mask.write(own.unwrap_or(vcpu::first(vcpu::max_count()))).map(|()| size_of::<u64>())
}

pub fn sched_setaffinity(cx: &mut Context, id: Pid, len: u32, mask: UserPtr) -> Result {
    let mut bytes = [0; size_of::<u64>()];
    mask.read_slice(&mut bytes[..(len as usize).min(size_of::<u64>())])?;
    check_exists(cx, id).or(Err(Errno::ESRCH))?;
    let all = vcpu::first(vcpu::max_count());
    match (u64::from_le_bytes(bytes) & all, cx.find_thread(id)) {
        (0, _) => Err(Errno::EINVAL),
        (affinity, Some(thread)) => {
            cx.scheduler.set_affinity(thread, affinity);
            Ok(())
        }
        // Another process is out of reach, and is said to have all CPUs.
        (affinity, None) if affinity == all => Ok(()),
        (_, None) => Err(Errno::EPERM),
    }
}

pub fn getcpu(_: &mut Context, cpu: UserPtr<u32>, node: UserPtr<u32>) -> Result {
    cpu.write_optional(vcpu::shown_cpu())?;
    node.write_optional(0)
}

pub fn sched_getscheduler(cx: &mut Context, id: Pid) -> Result<u32> {
    check_exists(cx, id)?;
    Ok(if cx.find_thread(id).is_some() { cx.process().settings.policy } else { SCHED_NORMAL })
}

pub fn sched_setscheduler(
    cx: &mut Context,
    id: Pid,
    policy: u32,
    priority: UserPtr<i32>,
) -> Result {
    let priority = priority.read_optional()?.ok_or(Errno::EINVAL)?;
    // Another process is said to have these already.
    if (policy, priority) == (SCHED_NORMAL, 0) && id != Pid::INIT && cx.find_thread(id).is_none() {
        return check_exists(cx, id);
    }
    check_own(cx, id)?;
    match (policy & !SCHED_RESET_ON_FORK, priority) {
        (SCHED_NORMAL | SCHED_BATCH | SCHED_IDLE, 0) => cx.process_mut().settings.policy = policy,
        (SCHED_FIFO | SCHED_RR, 1..=99) => return Err(Errno::EPERM),
        _ => return Err(Errno::EINVAL),
    }
    Ok(())
}

pub fn sched_getparam(cx: &mut Context, id: Pid, priority: UserPtr<i32>) -> Result {
    if priority.is_null() {
        Err(Errno::EINVAL)
    } else {
        check_exists(cx, id).and(priority.write(0))
    }
}

pub fn sched_setparam(cx: &mut Context, id: Pid, priority: UserPtr<i32>) -> Result {
    let policy = sched_getscheduler(cx, id)?;
    sched_setscheduler(cx, id, policy, priority)
}

pub fn sched_get_priority_max(cx: &mut Context, policy: u32) -> Result<u32> {
    sched_get_priority_min(cx, policy).map(|least| least * 99)
}

pub fn sched_get_priority_min(_: &mut Context, policy: u32) -> Result<u32> {
    match policy {
        SCHED_FIFO | SCHED_RR => Ok(1),
        SCHED_NORMAL | SCHED_BATCH | SCHED_IDLE | SCHED_DEADLINE => Ok(0),
        _ => Err(Errno::EINVAL),
    }
}

pub fn sched_rr_get_interval(cx: &mut Context, id: Pid, interval: UserPtr<Timespec>) -> Result {
    check_exists(cx, id)?;
    interval.write(Timespec::from_nanos(TIME_SLICE))
}

fn check_priority_target(cx: &Context, which: u32, who: i32) -> Result {
    match which {
        PRIO_PROCESS if who < 0 => Err(Errno::ESRCH),
        PRIO_PROCESS => check_own(cx, Pid(who)),
        PRIO_PGRP | PRIO_USER if who == 0 => Ok(()),
        PRIO_PGRP if identity::of(cx, Pid::CALLER).is_ok_and(|it| it.group == Pid(who)) => Ok(()),
        PRIO_USER if who.cast_unsigned() == UID => Ok(()),
        PRIO_PGRP | PRIO_USER => Err(Errno::ESRCH),
        _ => Err(Errno::EINVAL),
    }
}

pub fn getpriority(cx: &mut Context, which: u32, who: i32) -> Result<i32> {
    check_priority_target(cx, which, who)?;
    Ok(20 - cx.process().settings.nice)
}

pub fn setpriority(cx: &mut Context, which: u32, who: i32, nice: i32) -> Result {
    check_priority_target(cx, which, who)?;
    let (settings, nice) = (&mut cx.process_mut().settings, nice.clamp(-20, 19));
    if nice < settings.nice {
        return Err(Errno::EACCES);
    }
    settings.nice = nice;
    Ok(())
}

/// A thread that is on no vCPU has passed a barrier since it last ran.
pub fn membarrier(cx: &mut Context, command: u32, flags: u32) -> Result<u32> {
    match command {
        _ if flags != 0 => Err(Errno::EINVAL),
        0 => Ok(BARRIERS),
        _ if command.is_power_of_two() && command & BARRIERS != 0 => {
            if cx.scheduler.has_several_vcpus() {
                host::task::fence();
            }
            Ok(0)
        }
        _ => Err(Errno::EINVAL),
    }
}

/// No process can set one, so each has the class "none".
pub fn ioprio_get(cx: &mut Context, which: u32, id: Pid) -> Result<u32> {
    const IOPRIO_WHO_PROCESS: u32 = 1;
    match which {
        IOPRIO_WHO_PROCESS => check_exists(cx, id).or(Err(Errno::ESRCH)).and(Ok(0)),
        _ => Err(Errno::EINVAL),
    }
}
