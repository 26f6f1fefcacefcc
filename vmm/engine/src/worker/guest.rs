//! Running the guest, and keeping its timer and its CPU limit meanwhile.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use seif_abi::page::event;
use seif_abi::{NEVER, Reply};
use seif_monitor::{Outcome, Scheduler};

use super::{Stay, Step, Stop, TaskState, Thread, Transition};
use crate::dispatch::charge_for_guest;
use crate::poller::CallRate;
use crate::slot::Guest;
use crate::vcpu::NextCall;
use crate::{Exit, Platform, Space, Start, Vcpu};

/// How soon an interrupt is tried again that found the runtime running, in nanoseconds.
const RETRY: u64 = 500_000;
/// The longest that a task with a CPU limit runs without paying.
const CPU_SLICE: u64 = 20_000_000;
/// A CPU budget of more than a year is not enforced.
const UNLIMITED: u64 = 1 << 55;

impl<P: Platform> Thread<P> {
    pub(super) fn launch(&mut self, stay: &mut Stay, start: Start) -> Transition {
        let (run, slot, own) = (&self.run, &self.slot, &self.own);
        self.check_cpu(stay, run.platform.now())?;
        Self::unless_frozen(slot, |space, task| {
            task.vcpus[own.index].next_call = NextCall::Anyone;
            charge_for_guest(run, slot, space, task);
        })?;
        own.page.info.now.store(run.now(stay.id), Relaxed);
        if start == Start::Boot && run.scheduler == Scheduler::RoundRobin {
            // A parent that was pushed off this core is about to sleep, which frees one to poll.
            if !run.has_cores_for(1) && own.parker.was_unparked_here() {
                std::thread::yield_now();
            }
            let now = run.platform.now();
            stay.rate = CallRate::booting(now);
            run.poller.consider(run, (slot, own), &stay.rate, now);
        }
        Ok((TaskState::Running { will_look: true }, Step::Continue))
    }

    pub(super) fn run_guest(&mut self, stay: &mut Stay, will_look: bool) -> Transition {
        match self.enter(stay, will_look)? {
            Exit::Doorbell => return self.take_call(stay),
            Exit::Trap => Self::unless_frozen(&self.slot, |space, task| {
                task.counts.faults += 1;
                self.vcpu.resolve(space);
                charge_for_guest(&self.run, &self.slot, space, task);
            })?,
            Exit::Kicked => self.check_alarm(stay)?,
        }
        Ok((TaskState::Running { will_look: false }, Step::Continue))
    }

    /// Gives the guest the answer to its call with this number, if any. It rang at `rung`.
    pub(super) fn resume(
        &self,
        stay: &mut Stay,
        answer: Option<(u64, Reply)>,
        rung: u64,
        may_have_waited: bool,
    ) -> (TaskState, Step) {
        let (run, slot, own) = (&self.run, &self.slot, &self.own);
        Self::with_task(slot, |_, task| {
            let state = &mut task.vcpus[own.index];
            if let Some((sequence, reply)) = answer {
                state.sequence = sequence;
                own.respond(sequence, reply);
                task.counts.hypercalls += 1;
            }
            (state.next_call, state.is_idle) = (NextCall::Anyone, false);
        });
        let now = run.now(stay.id);
        if run.scheduler == Scheduler::RoundRobin {
            stay.rate.count(rung, now);
            run.poller.consider(run, (slot, own), &stay.rate, now);
        }
        own.page.info.now.store(now, Relaxed);
        (TaskState::Running { will_look: may_have_waited }, Step::Continue)
    }

    /// Raises the timer event if it is due.
    pub(super) fn check_timer(&self, stay: &mut Stay, now: u64) {
        if stay.timer <= now {
            stay.timer = NEVER;
            self.own.raise(event::TIMER);
        }
    }

    fn enter(&mut self, stay: &mut Stay, will_look: bool) -> Result<Exit, Stop> {
        let is_logical = self.run.scheduler == Scheduler::Lockstep;
        let mut guest = self.slot.guest.lock();
        let Guest { space, task } = &mut *guest;
        let task = task.as_mut().filter(|task| !task.is_frozen).ok_or(Stop::Told)?;
        task.counts.exits += 1;
        if task.vcpus.len() > 1 && space.needs_flush() {
            self.slot.stop_vcpus(space);
            if self.vcpu.flush(space)? {
                return Ok(Exit::Kicked);
            }
        }
        self.own.is_in_guest.store(true, SeqCst);
        let mut wake_at = if is_logical { stay.pay_at } else { stay.pay_at.min(stay.timer) };
        if !is_logical && !will_look && self.own.has_events() && !self.vcpu.interrupt()? {
            wake_at = wake_at.min(self.run.platform.now() + RETRY);
        }
        // An alarm is never put off: one that comes early costs less than setting it again.
        if wake_at < stay.alarm_at {
            self.vcpu
                .set_alarm(Duration::from_nanos(wake_at.saturating_sub(self.run.platform.now())))?;
            stay.alarm_at = wake_at;
        }
        if !self.slot.is_live() {
            return Err(Stop::Told);
        }
        self.vcpu.prepare(space)?;
        drop(guest);
        let exit = self.vcpu.run()?;
        self.slot.leave_guest(&self.own);
        Ok(exit)
    }

    fn check_alarm(&self, stay: &mut Stay) -> Result<(), Stop> {
        let now = self.run.platform.now();
        if stay.alarm_at <= now {
            stay.alarm_at = NEVER;
        }
        if self.run.scheduler != Scheduler::Lockstep {
            self.check_timer(stay, now);
        }
        self.check_cpu(stay, now)
    }

    fn check_cpu(&self, stay: &mut Stay, now: u64) -> Result<(), Stop> {
        if stay.pay_at <= now {
            stay.pay_at = match stay.meter.pay(&self.run.platform, &stay.account, u64::MAX) {
                0 => return Err(Stop::Over(Outcome::CpuLimit)),
                UNLIMITED.. => NEVER,
                left => now + left.clamp(RETRY, CPU_SLICE),
            };
        }
        Ok(())
    }
}
