//! Timers that send signals.

use linux_raw_sys::general::{
    ITIMER_REAL, SIGEV_NONE, SIGEV_SIGNAL, SIGEV_THREAD, SIGEV_THREAD_ID, TIMER_ABSTIME,
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::kernel::Context;
use crate::kernel::signal::LAST_SIGNAL;
use crate::kernel::time::Clock;
use crate::kernel::time::timer::{self, Notification, TimerId, TimerSetting};
use crate::platform::host::Pid;
use crate::platform::{Errno, Result, SECOND, Timespec, Timeval, UserPtr};

/// Linux's `struct itimerspec`: an interval, and the time to the next expiry.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(transparent)]
pub struct Itimerspec([Timespec; 2]);

/// Linux's `struct itimerval`: the same in microseconds.
type Itimerval = [Timeval; 2];

/// The start of Linux's `struct sigevent`.
#[derive(FromBytes)]
#[repr(C)]
pub struct SigEvent {
    pub value: u64,
    pub signal: u32,
    pub notify: u32,
    thread: Pid,
}

impl Itimerspec {
    pub fn to_setting(&self) -> Result<TimerSetting> {
        let [interval, value] = self.0;
        Ok(TimerSetting { interval: interval.to_nanos()?, value: value.to_nanos()? })
    }
}

impl From<TimerSetting> for Itimerspec {
    fn from(TimerSetting { interval, value }: TimerSetting) -> Self {
        Self([interval, value].map(Timespec::from_nanos))
    }
}

fn to_itimerval(TimerSetting { interval, value }: TimerSetting) -> Itimerval {
    [interval, value].map(Timeval::from_nanos)
}

impl SigEvent {
    fn to_notification(&self, cx: &Context) -> Result<Notification> {
        let (signal, thread) = match self.notify {
            SIGEV_NONE => (0, None),
            _ if !(1..=LAST_SIGNAL).contains(&self.signal) => return Err(Errno::EINVAL),
            SIGEV_SIGNAL | SIGEV_THREAD => (self.signal, None),
            SIGEV_THREAD_ID if self.thread.0 > 0 => {
                (self.signal, Some(cx.find_thread(self.thread).ok_or(Errno::EINVAL)?))
            }
            _ => return Err(Errno::EINVAL),
        };
        Ok(Notification { signal, thread, value: self.value })
    }
}

pub fn getitimer(cx: &mut Context, which: u32, out: UserPtr<Itimerval>) -> Result {
    out.write(to_itimerval(timer::get(cx, TimerId::Interval(which))?))
}

pub fn setitimer(
    cx: &mut Context,
    which: u32,
    new: UserPtr<Itimerval>,
    old: UserPtr<Itimerval>,
) -> Result {
    let new = match new.read_optional()? {
        Some(new) => Itimerspec(new.map(Timespec::from)).to_setting()?,
        None => TimerSetting::default(),
    };
    old.write_optional(to_itimerval(timer::set(cx, TimerId::Interval(which), new, false)?))
}

pub fn alarm(cx: &mut Context, seconds: u32) -> Result<u64> {
    let new = TimerSetting { interval: 0, value: u64::from(seconds) * SECOND };
    let left = timer::set(cx, TimerId::Interval(ITIMER_REAL), new, false)?.value;
    Ok(if left == 0 { 0 } else { (left.saturating_add(SECOND / 2) / SECOND).max(1) })
}

pub fn timer_create(
    cx: &mut Context,
    clock: i32,
    event: UserPtr<SigEvent>,
    out: UserPtr<i32>,
) -> Result {
    let clock = Clock::from_id(cx, clock)?;
    let notification = event.read_optional()?.map(|it| it.to_notification(cx)).transpose()?;
    let id = timer::create(cx, clock, notification)?;
    out.write(id).or_else(|errno| timer::delete(cx, id).and(Err(errno)))
}

pub fn timer_settime(
    cx: &mut Context,
    id: i32,
    flags: u32,
    new: UserPtr<Itimerspec>,
    old: UserPtr<Itimerspec>,
) -> Result {
    let new = new.read_optional()?.ok_or(Errno::EINVAL)?.to_setting()?;
    old.write_optional(timer::set(cx, TimerId::Posix(id), new, flags & TIMER_ABSTIME != 0)?.into())
}

pub fn timer_gettime(cx: &mut Context, id: i32, out: UserPtr<Itimerspec>) -> Result {
    out.write(timer::get(cx, TimerId::Posix(id))?.into())
}

pub fn timer_getoverrun(cx: &mut Context, id: i32) -> Result<i32> {
    timer::overruns(cx, id)
}

pub fn timer_delete(cx: &mut Context, id: i32) -> Result {
    timer::delete(cx, id)
}
