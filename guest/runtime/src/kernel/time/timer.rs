//! Timers that send signals: `setitimer`, `timer_create` and the limit on processor time.

use alloc::vec::Vec;

use linux_raw_sys::general::{
    RLIMIT_CPU, RLIMIT_SIGPENDING, SI_KERNEL, SIGALRM, SIGKILL, SIGPROF, SIGVTALRM, SIGXCPU,
};
use seif_abi::NEVER;
use seif_abi::boot::Reader;

use super::Clock;
use crate::kernel::Kernel;
use crate::kernel::file::Export;
use crate::kernel::process::limits::Limits;
use crate::kernel::signal::{self, SigInfo};
use crate::platform::cpu::vcpu;
use crate::platform::{Errno, Result, SECOND};
use crate::sched::{Lifecycle, ThreadKey, Transition};

/// The least time before a timer is looked at again. Expiries in between count as overruns, and
/// the program gets to run between its handlers.
const PAUSE: u64 = 250_000;
/// The same for a timer on processor time, which is polled.
const CPU_PAUSE: u64 = 2_000_000;
/// The least time that a timer which has not fired yet says is left, since zero means disarmed.
const LEAST_LEFT: u64 = 1000;

/// The clocks and signals of `ITIMER_REAL`, `ITIMER_VIRTUAL` and `ITIMER_PROF`.
const INTERVAL_TIMERS: [(Clock, u32); 3] =
    [(Clock::MONOTONIC, SIGALRM), (Clock::Process, SIGVTALRM), (Clock::Process, SIGPROF)];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TimerId {
    /// One of `setitimer`, by its `ITIMER_*` number.
    Interval(u32),
    /// One of `timer_create`.
    Posix(i32),
    CpuLimit,
}

/// When a timer fires, in nanoseconds.
#[derive(Clone, Copy, Default)]
pub struct TimerSetting {
    /// Zero for a timer that fires once.
    pub interval: u64,
    /// The time to its next expiry; zero for one that is disarmed.
    pub value: u64,
}

/// What a timer does when it fires.
#[derive(Clone, Copy)]
pub struct Notification {
    /// Zero for none.
    pub signal: u32,
    /// The thread that gets it, if not the process.
    pub thread: Option<ThreadKey>,
    pub value: u64,
}

struct Timer {
    id: TimerId,
    clock: Clock,
    notification: Notification,
    /// On its clock; `NEVER` while it is not armed.
    expiry: u64,
    interval: u64,
    /// Those of the last signal that it delivered.
    overruns: i32,
}

impl Timer {
    fn new(id: TimerId, clock: Clock, signal: u32) -> Self {
        let notification = Notification { signal, thread: None, value: 0 };
        Self { id, clock, notification, expiry: NEVER, interval: 0, overruns: 0 }
    }

    fn setting(&self, kernel: &Kernel) -> TimerSetting {
        let value = match self.expiry {
            NEVER => 0,
            expiry => expiry.saturating_sub(self.clock.read(kernel)).max(LEAST_LEFT),
        };
        TimerSetting { interval: self.interval, value }
    }

    /// Moves on past `time`, and returns the signal that is due, if any.
    fn fire(&mut self, time: u64) -> Option<SigInfo> {
        let late = time.checked_sub(self.expiry)?;
        let missed = late.checked_div(self.interval);
        let next = missed.map(|missed| (missed + 1).saturating_mul(self.interval));
        self.expiry = self.expiry.saturating_add(next.unwrap_or(NEVER));
        let Notification { signal, value, .. } = self.notification;
        (signal != 0).then(|| match self.id {
            TimerId::Posix(id) => SigInfo::from_timer(signal, id, missed.unwrap_or(0), value),
            _ => SigInfo::new(signal, SI_KERNEL.cast_signed(), 0, 0),
        })
    }
}

/// A process's timers. Those of a `vfork` child run only once it has a guest of its own.
pub(in crate::kernel) struct Timers {
    timers: Vec<Timer>,
    /// When to look at them, on the monotonic clock.
    next_deadline: u64,
}

impl Default for Timers {
    fn default() -> Self {
        Self { timers: Vec::new(), next_deadline: NEVER }
    }
}

impl Timers {
    pub fn next_deadline(&self) -> u64 {
        self.next_deadline
    }

    /// Records the overruns of the signal that a timer of `timer_create` has just delivered.
    pub fn record_overruns(&mut self, id: i32, overruns: i32) {
        if let Ok(index) = self.position(TimerId::Posix(id)) {
            self.timers[index].overruns = overruns;
        }
    }

    /// Arms the signals of `RLIMIT_CPU`, which repeat every second.
    pub fn follow_cpu_limit(&mut self, limits: &Limits) {
        self.timers.retain(|timer| timer.id != TimerId::CpuLimit);
        let (soft, hard) = (limits.soft(RLIMIT_CPU), limits.hard(RLIMIT_CPU));
        for (seconds, signal) in [(soft, SIGXCPU), (hard, SIGKILL)] {
            if let Some(expiry) = seconds.max(1).checked_mul(SECOND) {
                let timer = Timer::new(TimerId::CpuLimit, Clock::Process, signal);
                self.timers.push(Timer { expiry, interval: SECOND, ..timer });
                self.look_soon();
            }
        }
    }

    fn position(&self, id: TimerId) -> Result<usize> {
        self.timers.iter().position(|timer| timer.id == id).ok_or(Errno::EINVAL)
    }

    /// The same, but an interval timer is made when it is first used.
    fn position_or_insert(&mut self, id: TimerId) -> Result<usize> {
        if let (TimerId::Interval(which), Err(_)) = (id, self.position(id)) {
            let &(clock, signal) = INTERVAL_TIMERS.get(which as usize).ok_or(Errno::EINVAL)?;
            self.timers.push(Timer::new(id, clock, signal));
        }
        self.position(id)
    }

    /// Has the next deadline worked out before the program runs again.
    fn look_soon(&mut self) {
        self.next_deadline = 0;
        vcpu::request_attention();
    }
}

impl Lifecycle for Timers {
    fn after(&mut self, transition: Transition) {
        let Self { timers, next_deadline } = self;
        match transition {
            Transition::Clone(_) => (*timers, *next_deadline) = (Vec::new(), NEVER),
            Transition::Exec => timers.retain(|timer| !matches!(timer.id, TimerId::Posix(_))),
        }
    }
}

/// Makes a timer that is disarmed, and returns its id. By default it sends `SIGALRM` with that id.
pub fn create(
    kernel: &mut Kernel,
    clock: Clock,
    notification: Option<Notification>,
) -> Result<i32> {
    let process = kernel.process_mut();
    let timers = &mut process.timers.timers;
    if timers.len() as u64 >= process.limits.soft(RLIMIT_SIGPENDING) {
        return Err(Errno::EAGAIN);
    }
    let ids =
        timers.iter().filter_map(|it| if let TimerId::Posix(id) = it.id { Some(id) } else { None });
    let id = ids.max().map_or(Some(0), |last| last.checked_add(1)).ok_or(Errno::EAGAIN)?;
    let default = Notification { signal: SIGALRM, thread: None, value: id.cast_unsigned().into() };
    let notification = notification.unwrap_or(default);
    timers.push(Timer { notification, ..Timer::new(TimerId::Posix(id), clock, SIGALRM) });
    Ok(id)
}

pub fn delete(kernel: &mut Kernel, id: i32) -> Result {
    let timers = &mut kernel.process_mut().timers;
    timers.timers.remove(timers.position(TimerId::Posix(id))?);
    Ok(())
}

pub fn overruns(kernel: &Kernel, id: i32) -> Result<i32> {
    let timers = &kernel.process().timers;
    Ok(timers.timers[timers.position(TimerId::Posix(id))?].overruns)
}

pub fn get(kernel: &mut Kernel, id: TimerId) -> Result<TimerSetting> {
    let index = kernel.process_mut().timers.position_or_insert(id)?;
    Ok(kernel.process().timers.timers[index].setting(kernel))
}

/// Arms or disarms a timer, and returns its old setting. If `is_absolute`, the new value is a time
/// on its clock.
pub fn set(
    kernel: &mut Kernel,
    id: TimerId,
    new: TimerSetting,
    is_absolute: bool,
) -> Result<TimerSetting> {
    let index = kernel.process_mut().timers.position_or_insert(id)?;
    let timer = &kernel.process().timers.timers[index];
    let old = timer.setting(kernel);
    let (interval, expiry) = match new.value {
        0 => (0, NEVER),
        time if is_absolute => (new.interval, time.min(NEVER - 1)),
        time => (new.interval, timer.clock.read(kernel).saturating_add(time).min(NEVER - 1)),
    };
    let timers = &mut kernel.process_mut().timers;
    let timer = &mut timers.timers[index];
    (timer.interval, timer.expiry, timer.overruns) = (interval, expiry, 0);
    timers.look_soon();
    Ok(old)
}

/// Sends the signals of the task's timers that are due.
pub(in crate::kernel) fn expire(kernel: &mut Kernel, now: u64) {
    let process = kernel.main_process;
    if now < kernel.processes[process].timers.next_deadline {
        return;
    }
    let mut next_deadline = NEVER;
    for index in 0..kernel.processes[process].timers.timers.len() {
        let Timer { clock, expiry, notification, .. } =
            kernel.processes[process].timers.timers[index];
        if expiry == NEVER {
            continue;
        }
        let time = clock.read(kernel);
        let pause = match clock {
            Clock::Process | Clock::Thread(_) => CPU_PAUSE,
            Clock::Wall(_) if time >= expiry => PAUSE,
            Clock::Wall(_) => 0,
        };
        let timer = &mut kernel.processes[process].timers.timers[index];
        let due = timer.fire(time);
        if timer.expiry != NEVER {
            next_deadline = next_deadline.min(now.saturating_add((timer.expiry - time).max(pause)));
        }
        let is_wanted = notification.thread.is_none_or(|thread| kernel.scheduler.contains(thread));
        if let Some(info) = due.filter(|_| is_wanted) {
            // A timer's signal is never refused.
            let _ = signal::post(kernel, process, notification.thread, info);
        }
    }
    kernel.processes[process].timers.next_deadline = next_deadline;
}

/// Describes the interval timers, which outlast `execve`, for a fresh guest.
pub(in crate::kernel) fn export(kernel: &Kernel, out: &mut Export) {
    let timers = &kernel.process().timers;
    for (which, _) in (0..).zip(INTERVAL_TIMERS) {
        let timer = timers.position(TimerId::Interval(which)).map(|index| &timers.timers[index]);
        let setting = timer.map(|timer| timer.setting(kernel)).unwrap_or_default();
        out.word(setting.interval);
        out.word(setting.value);
    }
}

pub(in crate::kernel) fn import(kernel: &mut Kernel, input: &mut Reader<'_>) -> Option<()> {
    for (which, _) in (0..).zip(INTERVAL_TIMERS) {
        let setting = TimerSetting { interval: input.word()?, value: input.word()? };
        if setting.value != 0 {
            set(kernel, TimerId::Interval(which), setting, false).ok()?;
        }
    }
    Some(())
}
