//! Descriptors for events: counters, signals, timers, processes and changes to files.

use linux_raw_sys::general::{
    AT_SYMLINK_NOFOLLOW, CLOCK_BOOTTIME, CLOCK_MONOTONIC, CLOCK_REALTIME, EFD_SEMAPHORE,
    IN_DONT_FOLLOW, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, TFD_SETTIME_FLAGS, TFD_TIMER_ABSTIME,
};

use super::descriptor::NEW_DESCRIPTOR_FLAGS;
use super::path::lookup;
use super::signal::{kill, read_set, rt_sigqueueinfo};
use super::timer::Itimerspec;
use crate::files::eventfd::EventFd;
use crate::files::notify::Inotify;
use crate::files::pidfd;
use crate::files::signalfd::SignalFd;
use crate::files::timerfd::TimerFd;
use crate::kernel::Context;
use crate::kernel::file::{Description, Fd};
use crate::kernel::signal::{SigInfo, SignalSet};
use crate::platform::clock::WallClock;
use crate::platform::host::Pid;
use crate::platform::{Errno, Result, UserPtr, bits_if, check_flags};

pub fn eventfd(cx: &mut Context, value: u32) -> Result<Fd> {
    eventfd2(cx, value, 0)
}

pub fn eventfd2(cx: &mut Context, value: u32, flags: u32) -> Result<Fd> {
    check_flags(flags, NEW_DESCRIPTOR_FLAGS | EFD_SEMAPHORE)?;
    let counter = EventFd::new(value.into(), flags & EFD_SEMAPHORE != 0);
    cx.install(Description::anonymous(counter, flags), flags)
}

pub fn signalfd(cx: &mut Context, fd: Fd, signals: UserPtr<SignalSet>, size: usize) -> Result<Fd> {
    signalfd4(cx, fd, signals, size, 0)
}

pub fn signalfd4(
    cx: &mut Context,
    fd: Fd,
    signals: UserPtr<SignalSet>,
    size: usize,
    flags: u32,
) -> Result<Fd> {
    let signals = read_set(signals, size)? - SignalSet::UNBLOCKABLE;
    check_flags(flags, NEW_DESCRIPTOR_FLAGS)?;
    if fd == Fd(-1) {
        return cx.install(Description::anonymous(SignalFd::new(signals), flags), flags);
    }
    cx.files().get(fd)?.downcast::<SignalFd>().ok_or(Errno::EINVAL)?.set_signals(cx, signals);
    Ok(fd)
}

pub fn timerfd_create(cx: &mut Context, clock: u32, flags: u32) -> Result<Fd> {
    let clock = match clock {
        CLOCK_REALTIME => WallClock::Real,
        CLOCK_MONOTONIC | CLOCK_BOOTTIME => WallClock::Monotonic,
        _ => return Err(Errno::EINVAL),
    };
    check_flags(flags, NEW_DESCRIPTOR_FLAGS)?;
    cx.install(Description::anonymous(TimerFd::new(clock), flags), flags)
}

pub fn timerfd_settime(
    cx: &mut Context,
    fd: Fd,
    flags: u32,
    new: UserPtr<Itimerspec>,
    old: UserPtr<Itimerspec>,
) -> Result {
    let new = new.read()?.to_setting()?;
    let is_absolute = check_flags(flags, TFD_SETTIME_FLAGS)? & TFD_TIMER_ABSTIME != 0;
    let description = cx.files().get(fd)?;
    let timer: &TimerFd = description.downcast().ok_or(Errno::EINVAL)?;
    old.write_optional(timer.set(cx, new, is_absolute)?.into())
}

pub fn timerfd_gettime(cx: &mut Context, fd: Fd, out: UserPtr<Itimerspec>) -> Result {
    out.write(cx.files().get(fd)?.downcast::<TimerFd>().ok_or(Errno::EINVAL)?.get(cx).into())
}

pub fn pidfd_open(cx: &mut Context, pid: Pid, flags: u32) -> Result<Fd> {
    check_flags(flags, O_NONBLOCK)?;
    if pid.0 > 0 { pidfd::open(cx, pid, flags) } else { Err(Errno::EINVAL) }
}

pub fn pidfd_send_signal(
    cx: &mut Context,
    fd: Fd,
    signal: u32,
    info: UserPtr<SigInfo>,
    flags: u32,
) -> Result {
    check_flags(flags, 0)?;
    let pid = pidfd::pid_of(cx, fd)?;
    if info.is_null() { kill(cx, pid, signal) } else { rt_sigqueueinfo(cx, pid, signal, info) }
}

pub fn inotify_init(cx: &mut Context) -> Result<Fd> {
    inotify_init1(cx, 0)
}

pub fn inotify_init1(cx: &mut Context, flags: u32) -> Result<Fd> {
    check_flags(flags, NEW_DESCRIPTOR_FLAGS)?;
    cx.install(Description::new(Inotify::default(), O_RDONLY | flags & O_NONBLOCK), flags)
}

pub fn inotify_add_watch(cx: &mut Context, fd: Fd, path: UserPtr, mask: u32) -> Result<u64> {
    let (description, follows) = (cx.files().get(fd)?, mask & IN_DONT_FOLLOW == 0);
    let inotify: &Inotify = description.downcast().ok_or(Errno::EINVAL)?;
    let path = lookup(cx, Fd::CWD, path, bits_if(!follows, AT_SYMLINK_NOFOLLOW))?;
    Ok(inotify.add(cx, path, mask, bits_if(!follows, O_NOFOLLOW))?.unsigned_abs().into())
}

pub fn inotify_rm_watch(cx: &mut Context, fd: Fd, watch: i32) -> Result {
    cx.files().get(fd)?.downcast::<Inotify>().ok_or(Errno::EINVAL)?.remove(cx, watch)
}
