//! The syscalls that read clocks and sleep.

use linux_raw_sys::general::{TIMER_ABSTIME, timespec, timeval};

use super::{Clock, SECOND, after, from_timespec, realtime, to_timespec, to_timeval};
use crate::errno::{Errno, Result};
use crate::thread;
use crate::user::Ptr;

pub fn clock_gettime(id: i32, out: Ptr<timespec>) -> Result {
    out.write(to_timespec(Clock::from_id(id)?.read()))
}

pub fn clock_getres(id: i32, out: Ptr<timespec>) -> Result {
    Clock::from_id(id)?;
    out.write_optional(to_timespec(1))
}

pub fn clock_settime(id: i32, time: Ptr<timespec>) -> Result {
    from_timespec(time.read()?)?;
    Err(if Clock::from_id(id)? == Clock::Monotonic { Errno::EINVAL } else { Errno::EPERM })
}

pub fn gettimeofday(out: Ptr<timeval>, zone: Ptr<u64>) -> Result {
    out.write_optional(to_timeval(realtime()))?;
    zone.write_optional(0)
}

pub fn time(out: Ptr<u64>) -> Result<u64> {
    let seconds = realtime() / SECOND;
    out.write_optional(seconds).map(|()| seconds)
}

pub fn nanosleep(duration: Ptr<timespec>, left: Ptr<timespec>) -> Result {
    sleep(Clock::Monotonic, 0, duration, left)
}

pub fn clock_nanosleep(id: i32, flags: u32, time: Ptr<timespec>, left: Ptr<timespec>) -> Result {
    match Clock::from_id(id)? {
        Clock::Thread(_) => Err(Errno::EINVAL),
        clock => sleep(clock, flags, time, left),
    }
}

fn sleep(clock: Clock, flags: u32, time: Ptr<timespec>, left: Ptr<timespec>) -> Result {
    let (time, absolute) = (from_timespec(time.read()?)?, flags & TIMER_ABSTIME != 0);
    let end = if absolute { time } else { clock.read().saturating_add(time) };
    loop {
        let rest = end.saturating_sub(clock.read());
        if rest == 0 {
            // Programs sleep for no time in order to let others run.
            return thread::sched_yield();
        }
        if thread::sleep_until(after(rest), || false) == Err(Errno::RESTART) {
            if !absolute {
                left.write_optional(to_timespec(end.saturating_sub(clock.read())))?;
            }
            return Err(Errno::EINTR);
        }
        if clock.read() >= end {
            return Ok(());
        }
    }
}
