//! A guest's thread: it runs one task after another, and keeps their timers and CPU limits.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::time::Duration;

use seif_abi::NEVER;
use seif_abi::page::event;
use seif_machine::{Alarm, Error, Exit, Kicker, Space, Start, Vcpu};
use seif_monitor::{Monitor, Outcome, Resource, Scheduler, TaskId, Usage};

use super::poller::Pace;
use super::run::Run;
use super::seat::{Room, Seat, Tenant};
use super::{answer, clock, lock, watch};

/// How soon an interrupt is tried again that found the runtime running, in nanoseconds.
const RETRY: u64 = 500_000;
/// The longest that a task with a CPU limit runs without paying.
const CPU_SLICE: u64 = 20_000_000;
/// A CPU budget of more than a year is not enforced.
const UNLIMITED: u64 = 1 << 55;

/// Why a task's guest stops running.
pub(super) enum Stop {
    /// The monitor has ended it.
    Ended,
    /// The monitor has yet to be told.
    Over(Outcome),
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// One task's stay on the thread.
pub(super) struct Worker<'a> {
    pub run: &'a Arc<Run>,
    pub seat: &'a Arc<Seat>,
    pub id: TaskId,
    vcpu: &'a mut Vcpu,
    alarm: &'a mut Option<Alarm>,
    /// When the alarm goes off, when the guest's timer does, and when CPU time is next paid for.
    alarm_at: u64,
    pub timer: u64,
    pay_at: u64,
    /// The thread's CPU time when the task came, and when it last paid.
    cpu_at_start: u64,
    cpu_paid: u64,
    pace: Pace,
    /// Whether its last wait was short enough to spin through.
    pub waits_briefly: bool,
    /// How many brief waits in a row were ended by a thread on its own core.
    pub crowded: u32,
    /// Whether it has just been woken only to say again what it waits for.
    pub has_asked_again: bool,
}

/// The whole life of a guest's thread.
pub(super) fn work(run: &Arc<Run>, seat: Arc<Seat>, mut vcpu: Vcpu) {
    seat.kicker.get_or_init(Kicker::for_this_thread);
    let mut alarm = None;
    while let Some((id, start)) = next_task(&seat) {
        run.awake.fetch_add(1, Relaxed);
        let cpu = clock::thread_cpu();
        let mut worker = Worker {
            run,
            seat: &seat,
            id,
            vcpu: &mut vcpu,
            alarm: &mut alarm,
            alarm_at: NEVER,
            timer: NEVER,
            pay_at: 0,
            cpu_at_start: cpu,
            cpu_paid: cpu,
            pace: Pace::default(),
            waits_briefly: false,
            crowded: 0,
            has_asked_again: false,
        };
        let is_sound = run.survive(|| worker.serve(start)) == Some(true);
        // Wiping is brief, and no reason to stop polling.
        run.awake.fetch_sub(1, Relaxed);
        worker.move_out();
        let is_wiped = is_sound && run.pool.has_room() && {
            let space = &mut lock(&seat.room).space;
            space.is_reusable() && vcpu.wipe(space).is_ok()
        };
        if !is_wiped {
            break;
        }
        run.pool.put(&seat);
    }
    run.poller.forget(&seat);
}

fn next_task(seat: &Seat) -> Option<(TaskId, Start)> {
    loop {
        if let Some(tenant) = &lock(&seat.room).tenant {
            return Some((tenant.id, tenant.start));
        } else if seat.is_dismissed.load(Acquire) {
            return None;
        }
        seat.bell.sleep(None);
    }
}

impl Worker<'_> {
    /// Lends the task's memory and the rest of its state.
    pub fn in_room<T>(&self, f: impl FnOnce(&mut Space, &mut Tenant) -> T) -> T {
        enter(self.seat, f)
    }

    pub fn usage(&self) -> Usage {
        let peak_memory = self.in_room(|_, tenant| tenant.account.peak);
        Usage { cpu: clock::thread_cpu() - self.cpu_at_start, peak_memory }
    }

    /// Raises the timer event if it is due.
    pub fn check_timer(&mut self, now: u64) {
        if self.timer <= now {
            self.timer = NEVER;
            self.seat.raise(event::TIMER);
        }
    }

    /// Runs the task to its end, and says whether the guest can serve another.
    fn serve(&mut self, start: Start) -> bool {
        let Err(stop) = self.drive(start);
        self.in_room(|_, tenant| tenant.is_open = false);
        let (outcome, is_sound) = match stop {
            Stop::Ended => return true,
            Stop::Over(outcome) => (outcome, true),
            Stop::Failed(error @ Error::Unsupported(_)) => {
                self.run.fail(error.into());
                return false;
            }
            Stop::Failed(error) => {
                let rip = self.vcpu.instruction_pointer();
                (answer::explain(self.run, self.id, &error, rip), false)
            }
        };
        // Its locks are gone, and its CPU time is paid for, before anyone sees that it has ended.
        if self.run.scheduler != Scheduler::Lockstep || matches!(outcome, Outcome::Exited(_)) {
            self.close_files();
        }
        let (id, usage) = (self.id, self.usage());
        self.pay_for_cpu();
        self.run.monitor(|monitor| {
            monitor.set_usage(id, usage);
            monitor.end(id, outcome);
        });
        while !self.seat.has_ended.load(Acquire) {
            self.sleep(None);
        }
        is_sound
    }

    fn drive(&mut self, start: Start) -> Result<std::convert::Infallible, Stop> {
        let (run, seat) = (self.run, self.seat);
        enter(seat, |space, _| self.vcpu.start(space, start))?;
        seat.page.info.tsc_khz.store(self.vcpu.tsc_khz()?.into(), Relaxed);
        self.await_turn(None, Monitor::may_run)?;
        self.check_cpu(run.clock.now())?;
        enter(seat, |space, tenant| {
            tenant.is_open = true;
            tenant.settle(run, space).then_some(()).ok_or(Stop::Over(Outcome::OutOfMemory))
        })?;
        seat.page.info.now.store(run.now(self.id), Relaxed);
        if start == Start::Boot && run.scheduler == Scheduler::RoundRobin {
            // A parent that was pushed off this core is about to sleep, which frees one to poll.
            if !run.has_cores_for(1) && seat.bell.was_rung_here() {
                std::thread::yield_now();
            }
            let now = run.clock.now();
            self.pace = Pace::booting(now);
            run.poller.consider(run, seat, &self.pace, now);
        }
        let mut exit = Exit::Doorbell;
        loop {
            exit = self.enter_guest(exit)?;
            match exit {
                Exit::Doorbell => self.doorbell()?,
                Exit::Trap(trap) => enter(seat, |space, tenant| {
                    self.vcpu.resolve(space, trap);
                    tenant.settle(run, space).then_some(()).ok_or(Stop::Over(Outcome::OutOfMemory))
                })?,
                Exit::Kicked => self.check_alarm()?,
            }
        }
    }

    fn enter_guest(&mut self, last: Exit) -> Result<Exit, Stop> {
        let (seat, is_logical) = (self.seat, self.run.scheduler == Scheduler::Lockstep);
        seat.is_in_guest.store(true, SeqCst);
        let mut wake_at = if is_logical { self.pay_at } else { self.pay_at.min(self.timer) };
        // After a doorbell, the runtime looks for events itself.
        if !is_logical && !matches!(last, Exit::Doorbell) && seat.has_events() {
            self.vcpu.interrupt()?;
            wake_at = wake_at.min(self.run.clock.now() + RETRY);
        }
        self.set_alarm(wake_at)?;
        let exit = if seat.has_ended.load(SeqCst) {
            Err(Stop::Ended)
        } else {
            enter(seat, |space, _| self.vcpu.prepare(space))?;
            Ok(self.vcpu.run()?)
        };
        seat.is_in_guest.store(false, Relaxed);
        exit
    }

    fn doorbell(&mut self) -> Result<(), Stop> {
        let (run, seat) = (self.run, self.seat);
        let (request, withheld) = enter(seat, |_, tenant| {
            tenant.is_open = false;
            match tenant.withheld.take() {
                Some(reply) => (None, Some((tenant.sequence, reply))),
                None => (seat.request(tenant.sequence), None),
            }
        });
        let (mut answered, rung) = (withheld, run.clock.now());
        if let Some((sequence, call)) = request {
            let has_given_up = seat.page.response.polling.load(Relaxed) != 0;
            // Where the run's own guests have taken the poller's core, it will leave by itself.
            if has_given_up && seat.is_polled.load(Relaxed) && run.has_cores_for(1) {
                run.poller.back_off(rung);
            }
            answered = Some((sequence, self.call(&call)?));
        }
        enter(seat, |_, tenant| {
            if let Some((sequence, reply)) = answered {
                tenant.sequence = sequence;
                seat.respond(sequence, reply);
            }
            tenant.is_open = true;
        });
        let mut now = run.now(self.id);
        if run.scheduler == Scheduler::RoundRobin {
            self.pace.count(rung, now);
            run.poller.consider(run, seat, &self.pace, now);
            if request.is_some_and(|(_, call)| watch::is_message(&call))
                && self.offer_turn(self.pace.streak)
            {
                now = run.now(self.id);
                self.pace.resume(now);
            }
        }
        seat.page.info.now.store(now, Relaxed);
        Ok(())
    }

    fn check_alarm(&mut self) -> Result<(), Stop> {
        let now = self.run.clock.now();
        if self.alarm_at <= now {
            self.alarm_at = NEVER;
        }
        if self.run.scheduler != Scheduler::Lockstep {
            self.check_timer(now);
        }
        self.check_cpu(now)
    }

    /// An alarm is never put off: one that comes early costs less than setting it again.
    fn set_alarm(&mut self, at: u64) -> Result<(), Error> {
        if at < self.alarm_at {
            let alarm = match self.alarm.take() {
                Some(alarm) => alarm,
                None => Alarm::new(*self.seat.kicker.get_or_init(Kicker::for_this_thread))?,
            };
            let delay = Duration::from_nanos(at.saturating_sub(self.run.clock.now()));
            self.alarm.insert(alarm).set(delay);
            self.alarm_at = at;
        }
        Ok(())
    }

    fn check_cpu(&mut self, now: u64) -> Result<(), Stop> {
        if self.pay_at <= now {
            self.pay_at = match self.pay_for_cpu() {
                0 if self.seat.has_ended.load(Acquire) => return Err(Stop::Ended),
                0 => return Err(Stop::Over(Outcome::CpuLimit)),
                UNLIMITED.. => NEVER,
                // A task that is killed cannot pay for its last slice, so that is a small part.
                left => {
                    let part = (self.cpu_paid - self.cpu_at_start) / 16;
                    now + left.min(part).clamp(RETRY, CPU_SLICE)
                }
            };
        }
        Ok(())
    }

    /// Says how much CPU time is left.
    fn pay_for_cpu(&mut self) -> u64 {
        let now = clock::thread_cpu();
        let used = now - std::mem::replace(&mut self.cpu_paid, now);
        self.run.monitor(|monitor| {
            let left = monitor.available(self.id, Resource::Cpu);
            monitor
                .spend(self.id, Resource::Cpu, used.min(left))
                .map_or(0, |()| left - used.min(left))
        })
    }

    fn close_files(&self) {
        self.in_room(|_, tenant| tenant.files.release(&mut tenant.guard(self.run, self.seat)));
    }

    fn move_out(self) {
        let (run, usage) = (self.run, self.usage());
        self.seat.is_in_guest.store(false, Relaxed);
        run.survive(|| self.close_files());
        self.in_room(|_, tenant| tenant.account.record(&run.totals, 0));
        let tenant = lock(&self.seat.room).tenant.take();
        drop(tenant);
        run.totals.cpu.fetch_add(usage.cpu, Relaxed);
        run.observer.usage(self.id, usage);
        run.with(|core| core.has_news |= core.roster.unseat(self.id));
    }
}

fn enter<T>(seat: &Seat, f: impl FnOnce(&mut Space, &mut Tenant) -> T) -> T {
    let Room { space, tenant } = &mut *lock(&seat.room);
    f(space, tenant.as_mut().expect("only its own thread takes a task out of its seat"))
}
