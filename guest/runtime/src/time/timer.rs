//! Timers that send signals: `setitimer`, `timer_create` and the limit on processor time.

use alloc::vec::Vec;

use linux_raw_sys::general::*;
use seif_abi::NEVER;
use seif_abi::boot::{Reader, Writer};

use super::{Clock, SECOND, from_timespec, from_timeval, to_timespec, to_timeval};
use crate::errno::{Errno, Result};
use crate::global::GlobalCell;
use crate::num::Narrow;
use crate::signal::{self, Info};
use crate::user::Ptr;
use crate::{process, thread};

/// The least time before a timer is looked at again. Expiries in between count as overruns, and
/// the program gets to run between its handlers.
const PAUSE: u64 = 250_000;
/// The same for a timer on processor time, which is polled.
const CPU_PAUSE: u64 = 2_000_000;

/// The ids of the three interval timers and the two limits. Those of `timer_create` start at zero.
const INTERVAL_IDS: [i32; 3] = [-1, -2, -3];
const SOFT_LIMIT: i32 = -4;
const HARD_LIMIT: i32 = -5;

/// When to look at the main process's timers. A `vfork` child's start with its own guest.
static NEXT: GlobalCell<u64> = GlobalCell::new(NEVER);

#[derive(Default)]
pub struct Timers(Vec<Timer>);

struct Timer {
    id: i32,
    clock: Clock,
    /// On its clock; `NEVER` while it is not armed.
    expiry: u64,
    interval: u64,
    /// Zero for none.
    signal: u32,
    thread: Option<i32>,
    value: u64,
    /// Those of its last signal.
    overruns: i32,
}

impl Timer {
    fn new(id: i32, clock: Clock, signal: u32) -> Self {
        Self { id, clock, expiry: NEVER, interval: 0, signal, thread: None, value: 0, overruns: 0 }
    }

    /// Its interval, and the time left or zero.
    fn setting(&self) -> [u64; 2] {
        match self.expiry {
            NEVER => [self.interval, 0],
            expiry => [self.interval, expiry.saturating_sub(self.clock.read()).max(1000)],
        }
    }

    fn arm(&mut self, [interval, time]: [u64; 2], absolute: bool) {
        (self.interval, self.expiry) = match time {
            0 => (0, NEVER),
            _ if absolute => (interval, time.min(NEVER - 1)),
            _ => (interval, self.clock.read().saturating_add(time).min(NEVER - 1)),
        };
        NEXT.set(0);
        thread::attention();
    }

    /// Moves on past `time`, and returns the signal that is due, if any.
    fn fire(&mut self, time: u64) -> Option<Info> {
        let late = time.checked_sub(self.expiry)?;
        let missed = late.checked_div(self.interval);
        let next = missed.map(|missed| (missed + 1).saturating_mul(self.interval));
        self.expiry = self.expiry.saturating_add(next.unwrap_or(NEVER));
        let overruns = missed.unwrap_or(0).min(i32::MAX as u64) << 32;
        match u64::try_from(self.id) {
            _ if self.signal == 0 => None,
            Ok(id) => Some(Info::new(self.signal, SI_TIMER, id | overruns, self.value)),
            Err(_) => Some(Info::new(self.signal, SI_KERNEL.cast_signed(), 0, 0)),
        }
    }
}

impl Timers {
    fn find(&mut self, id: i32) -> Result<&mut Timer> {
        self.0.iter_mut().find(|timer| timer.id == id && id >= 0).ok_or(Errno::EINVAL)
    }

    fn built_in(&mut self, id: i32) -> &mut Timer {
        let index = self.0.iter().position(|timer| timer.id == id).unwrap_or(self.0.len());
        if index == self.0.len() {
            self.0.push(match id {
                -1 => Timer::new(id, Clock::Monotonic, SIGALRM),
                -2 => Timer::new(id, Clock::Process, SIGVTALRM),
                -3 => Timer::new(id, Clock::Process, SIGPROF),
                SOFT_LIMIT => Timer::new(id, Clock::Process, SIGXCPU),
                _ => Timer::new(id, Clock::Process, SIGKILL),
            });
        }
        &mut self.0[index]
    }

    /// Only the timers of `timer_create` end with the program.
    pub fn after_exec(&mut self) {
        self.0.retain(|timer| timer.id < 0);
    }

    /// Describes the interval timers, for a fresh guest.
    pub fn export(&self, out: &mut Writer) {
        for id in INTERVAL_IDS {
            let timer = self.0.iter().find(|timer| timer.id == id);
            timer.map_or([0; 2], Timer::setting).into_iter().for_each(|time| out.word(time));
        }
    }

    pub fn import(&mut self, input: &mut Reader) -> Option<()> {
        for id in INTERVAL_IDS {
            if let setting @ [_, 1..=u64::MAX] = [input.word()?, input.word()?] {
                self.built_in(id).arm(setting, false);
            }
        }
        Some(())
    }
}

fn with_timers<T>(action: impl FnOnce(&mut Timers) -> T) -> T {
    action(&mut thread::current().process.timers.borrow_mut())
}

/// When [`expire`] next has work, on the monotonic clock.
pub fn next_deadline() -> u64 {
    NEXT.get()
}

/// Sends the signals that are due.
pub fn expire(now: u64) {
    if now < NEXT.get() {
        return;
    }
    let (process, mut next, mut due) = (process::main(), NEVER, Vec::new());
    for timer in process.timers.borrow_mut().0.iter_mut().filter(|timer| timer.expiry != NEVER) {
        let time = timer.clock.read();
        let pause = match timer.clock {
            Clock::Process | Clock::Thread(_) => CPU_PAUSE,
            _ if time >= timer.expiry => PAUSE,
            _ => 0,
        };
        due.extend(timer.fire(time).map(|info| (info, timer.thread)));
        if timer.expiry != NEVER {
            next = next.min(now.saturating_add((timer.expiry - time).max(pause)));
        }
    }
    NEXT.set(next);
    for (info, tid) in due {
        let target = thread::of(&process).into_iter().find(|it| Some(it.tid.get()) == tid);
        if target.is_some() == tid.is_some() {
            let _ = signal::post(&process, target.as_ref(), info);
        }
    }
}

/// Records the overruns of the signal that a timer has just delivered.
pub fn delivered(id: i32, overruns: i32) {
    let _ = with_timers(|timers| timers.find(id).map(|timer| timer.overruns = overruns));
}

/// Arms the signals of `RLIMIT_CPU`.
pub fn follow_cpu_limit() {
    let limits = thread::current().process.limits.borrow().clone();
    let (soft, hard) = (limits.soft(RLIMIT_CPU), limits.hard(RLIMIT_CPU));
    with_timers(|timers| {
        timers.0.retain(|timer| !matches!(timer.id, SOFT_LIMIT | HARD_LIMIT));
        for (id, seconds) in [(SOFT_LIMIT, soft), (HARD_LIMIT, hard)] {
            if let Some(time) = seconds.max(1).checked_mul(SECOND) {
                timers.built_in(id).arm([SECOND, time], true);
            }
        }
    });
}

/// A clone has its parent's limits, and none of its timers.
pub fn after_clone() {
    with_timers(|timers| timers.0.clear());
    NEXT.set(NEVER);
    follow_cpu_limit();
}

/// Returns an interval timer's setting, and gives it the new one if there is one.
fn exchange(which: u32, new: Option<[u64; 2]>) -> Result<[u64; 2]> {
    let id = *INTERVAL_IDS.get(which as usize).ok_or(Errno::EINVAL)?;
    with_timers(|timers| {
        let timer = timers.built_in(id);
        let old = timer.setting();
        new.into_iter().for_each(|new| timer.arm(new, false));
        Ok(old)
    })
}

pub fn getitimer(which: u32, out: Ptr<[timeval; 2]>) -> Result {
    out.write(exchange(which, None)?.map(to_timeval))
}

pub fn setitimer(which: u32, new: Ptr<[timeval; 2]>, old: Ptr<[timeval; 2]>) -> Result {
    let [interval, time] = new.read_optional()?.map_or([Ok(0); 2], |new| new.map(from_timeval));
    old.write_optional(exchange(which, Some([interval?, time?]))?.map(to_timeval))
}

pub fn alarm(seconds: u32) -> Result<u64> {
    let [_, left] = exchange(ITIMER_REAL, Some([0, u64::from(seconds) * SECOND]))?;
    Ok(if left == 0 { 0 } else { (left.saturating_add(SECOND / 2) / SECOND).max(1) })
}

/// `event` is the start of a `sigevent`: its value, its signal and manner, and a thread.
pub fn timer_create(clock: i32, event: Ptr<[u64; 3]>, out: Ptr<i32>) -> Result {
    let (clock, event) = (Clock::from_id(clock)?, event.read_optional()?);
    let limit = process::limit(RLIMIT_SIGPENDING);
    with_timers(|timers| {
        if timers.0.len() as u64 >= limit {
            return Err(Errno::EAGAIN);
        }
        let last = timers.0.iter().map(|timer| timer.id).max().unwrap_or(-1).max(-1);
        let mut timer = Timer::new(last.checked_add(1).ok_or(Errno::EAGAIN)?, clock, SIGALRM);
        timer.value = timer.id.cast_unsigned().into();
        if let Some([value, how, tid]) = event {
            (timer.value, timer.signal) = (value, how.u32());
            match (how >> 32).u32() {
                SIGEV_NONE => timer.signal = 0,
                _ if !(1..=signal::LAST).contains(&timer.signal) => return Err(Errno::EINVAL),
                SIGEV_SIGNAL | SIGEV_THREAD => {}
                SIGEV_THREAD_ID if tid.i32() > 0 => {
                    timer.thread = Some(thread::find(tid.i32()).ok_or(Errno::EINVAL)?.tid.get());
                }
                _ => return Err(Errno::EINVAL),
            }
        }
        out.write(timer.id).map(|()| timers.0.push(timer))
    })
}

pub fn timer_settime(
    id: i32,
    flags: u32,
    new: Ptr<[timespec; 2]>,
    old: Ptr<[timespec; 2]>,
) -> Result {
    let [interval, time] = new.read_optional()?.ok_or(Errno::EINVAL)?.map(from_timespec);
    with_timers(|timers| {
        let timer = timers.find(id)?;
        let previous = timer.setting();
        timer.arm([interval?, time?], flags & TIMER_ABSTIME != 0);
        timer.overruns = 0;
        old.write_optional(previous.map(to_timespec))
    })
}

pub fn timer_gettime(id: i32, out: Ptr<[timespec; 2]>) -> Result {
    with_timers(|timers| out.write(timers.find(id)?.setting().map(to_timespec)))
}

pub fn timer_getoverrun(id: i32) -> Result<i32> {
    with_timers(|timers| Ok(timers.find(id)?.overruns))
}

pub fn timer_delete(id: i32) -> Result {
    with_timers(|timers| {
        timers.find(id)?;
        timers.0.retain(|timer| timer.id != id);
        Ok(())
    })
}
