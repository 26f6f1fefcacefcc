//! Reading clocks, sleeping, and processor time.

use linux_raw_sys::general::TIMER_ABSTIME;
use seif_abi::NEVER;
use zerocopy::{Immutable, IntoBytes};

use crate::kernel::Context;
use crate::kernel::time::usage::{self, TICK, Usage};
use crate::kernel::time::{self, Clock};
use crate::platform::clock::{self, WallClock};
use crate::platform::{Errno, Result, SECOND, Timespec, Timeval, UserPtr};

const RUSAGE_SELF: i32 = 0;
const RUSAGE_CHILDREN: i32 = -1;
const RUSAGE_THREAD: i32 = 1;

/// Linux's `struct rusage`. All processor time is the user's, since no kernel runs.
#[derive(Immutable, IntoBytes)]
#[repr(C)]
pub struct Rusage {
    user: Timeval,
    system: Timeval,
    peak_kibibytes: u64,
    counts: [u64; 13],
}

impl From<Usage> for Rusage {
    fn from(Usage { cpu, peak_memory }: Usage) -> Self {
        let [user, system] = [cpu, 0].map(Timeval::from_nanos);
        Self { user, system, peak_kibibytes: peak_memory >> 10, counts: [0; 13] }
    }
}

/// The deadline for a relative timeout; a null one never comes.
pub fn deadline(timeout: UserPtr<Timespec>) -> Result<u64> {
    timeout.read_optional()?.map_or(Ok(NEVER), |timeout| timeout.to_nanos().map(clock::after))
}

pub fn clock_gettime(cx: &mut Context, id: i32, out: UserPtr<Timespec>) -> Result {
    out.write(Timespec::from_nanos(Clock::from_id(cx, id)?.read(cx)))
}

pub fn clock_getres(cx: &mut Context, id: i32, out: UserPtr<Timespec>) -> Result {
    Clock::from_id(cx, id)?;
    out.write_optional(Timespec::from_nanos(1))
}

pub fn clock_settime(cx: &mut Context, id: i32, time: UserPtr<Timespec>) -> Result {
    time.read()?.to_nanos()?;
    Err(if Clock::from_id(cx, id)? == Clock::MONOTONIC { Errno::EINVAL } else { Errno::EPERM })
}

pub fn gettimeofday(_: &mut Context, out: UserPtr<Timeval>, zone: UserPtr<u64>) -> Result {
    out.write_optional(Timeval::from_nanos(WallClock::Real.read()))?;
    zone.write_optional(0)
}

pub fn time(_: &mut Context, out: UserPtr<u64>) -> Result<u64> {
    let seconds = WallClock::Real.read() / SECOND;
    out.write_optional(seconds).map(|()| seconds)
}

pub fn nanosleep(cx: &mut Context, duration: UserPtr<Timespec>, left: UserPtr<Timespec>) -> Result {
    sleep_for(cx, Clock::MONOTONIC, duration, left)
}

pub fn clock_nanosleep(
    cx: &mut Context,
    id: i32,
    flags: u32,
    time: UserPtr<Timespec>,
    left: UserPtr<Timespec>,
) -> Result {
    match Clock::from_id(cx, id)? {
        Clock::Thread(_) => Err(Errno::EINVAL),
        clock if flags & TIMER_ABSTIME != 0 => time::sleep(cx, clock, time.read()?.to_nanos()?),
        clock => sleep_for(cx, clock, time, left),
    }
}

fn sleep_for(
    cx: &mut Context,
    clock: Clock,
    duration: UserPtr<Timespec>,
    left: UserPtr<Timespec>,
) -> Result {
    let end = duration.read()?.to_nanos()?.saturating_add(clock.read(cx));
    time::sleep(cx, clock, end).or_else(|errno| {
        left.write_optional(Timespec::from_nanos(end.saturating_sub(clock.read(cx))))
            .and(Err(errno))
    })
}

pub fn getrusage(cx: &mut Context, who: i32, out: UserPtr<Rusage>) -> Result {
    out.write(Rusage::from(match who {
        RUSAGE_SELF => usage::of_process(cx),
        RUSAGE_CHILDREN => cx.process().children_usage,
        RUSAGE_THREAD => usage::of_thread(cx, cx.scheduler.current()),
        _ => return Err(Errno::EINVAL),
    }))
}

pub fn times(cx: &mut Context, out: UserPtr<[u64; 4]>) -> Result<u64> {
    let (own, children) = (usage::of_process(cx), cx.process().children_usage);
    out.write_optional([own.cpu / TICK, 0, children.cpu / TICK, 0])?;
    Ok(clock::now() / TICK)
}
