//! A guest's thread. It runs one task after another, each through the states of [`TaskState`].
//!
//! No step waits: one that cannot go on says so, and the caller parks the thread. So a test can
//! take the steps of many workers in any order that it likes.

mod call;
mod guest;
mod park;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use seif_abi::{NEVER, Reply};
use seif_monitor::{Account, Monitor, Outcome, TaskId, Turn, Usage};

use crate::context::{Context, CpuMeter};
use crate::poller::CallRate;
use crate::pool::Counted;
use crate::run::Run;
use crate::slot::{Guest, NextCall, Slot, Status, Task};
use crate::{Exit, Fault, Platform, Start, Vcpu, dispatch};
use call::PendingCall;

/// Where a task is. Each state leads to the next, or as noted. Any of them leads to `Ending` when
/// the task exits or is stopped.
enum TaskState {
    /// It has a guest, and waits to be launched.
    Starting(Start),
    /// Its guest runs, and last stopped for this reason. It stays here until that is a call.
    Running(Exit),
    /// The call waits for its turn, or is blocked. Under `rr` only a blocked call comes here.
    Waiting(PendingCall),
    /// The call has its turn. If it would block, it goes back to `Waiting`.
    Answering(PendingCall),
    /// The call has been answered. Once the scheduler lets it, the task goes back to `Running`.
    Returning(PendingCall, Reply),
    /// The monitor has been told, and ends the task when its turn comes. Then it is reaped.
    Ending,
}

/// What a worker's thread is to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Take another step.
    Continue,
    /// Sleep until it [is unparked](Worker::is_unparked), or until this time by the platform's clock.
    Park(u64),
    /// Drop the worker.
    Exit,
}

/// Why a task's guest stops running.
enum Stop {
    /// The monitor has been told.
    Told,
    Over(Outcome),
    Failed(Fault),
}

/// The next state, and what the thread does before it.
type Transition = Result<(TaskState, Step), Stop>;

/// Runs a guest.
pub struct Worker<P: Platform> {
    /// The task, if there is one.
    stay: Option<(Stay, TaskState)>,
    thread: Thread<P>,
    /// Dropped last, when the guest is gone.
    _counted: Counted<P>,
}

/// What lasts from one task to the next.
struct Thread<P: Platform> {
    vcpu: P::Vcpu,
    slot: Arc<Slot<P>>,
    run: Arc<Run<P>>,
    sleeps: park::Sleeps,
}

/// What the thread keeps about its task. Times are by the platform's clock, but for the timer.
struct Stay {
    id: TaskId,
    account: Account,
    /// When the alarm goes off, when the guest's timer does, and when CPU time is next paid for.
    alarm_at: u64,
    timer: u64,
    pay_at: u64,
    /// The thread's CPU time when the task came.
    cpu_at_start: u64,
    meter: CpuMeter,
    rate: CallRate,
    /// Whether it has just been woken only to say again what it waits for.
    has_asked_again: bool,
    /// Whether the guest can serve another task.
    is_sound: bool,
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault)
    }
}

impl<P: Platform> Worker<P> {
    pub(crate) fn new(
        run: Arc<Run<P>>,
        slot: Arc<Slot<P>>,
        vcpu: P::Vcpu,
        counted: Counted<P>,
    ) -> Self {
        let thread = Thread { vcpu, slot, run, sleeps: park::Sleeps::default() };
        Self { stay: None, thread, _counted: counted }
    }

    /// The task that it has been given, if any.
    pub fn task(&self) -> Option<TaskId> {
        let stay = self.stay.as_ref().map(|(stay, _)| stay.id);
        stay.or_else(|| Some(self.thread.slot.guest.lock().task.as_ref()?.id))
    }

    /// Whether a thread that was told to park would wake.
    pub fn is_unparked(&self) -> bool {
        self.thread.slot.parker.is_unparked()
    }

    pub(crate) fn run(mut self) {
        loop {
            match self.step() {
                Step::Continue => {}
                Step::Park(_) if self.stay.is_none() => _ = self.thread.slot.parker.park(None),
                Step::Park(deadline) => self.thread.park(deadline),
                Step::Exit => return,
            }
        }
    }

    /// Takes the task from one state to the next, or its guest to its next exit.
    pub fn step(&mut self) -> Step {
        let thread = &mut self.thread;
        thread.slot.parker.take();
        let Some((mut stay, state)) = self.stay.take() else {
            self.stay = thread.next_task();
            return match thread.slot.status() {
                _ if self.stay.is_some() => Step::Continue,
                Status::Dismissed => Step::Exit,
                _ => Step::Park(NEVER),
            };
        };
        if thread.slot.status() == Status::Ended {
            return thread.move_out(stay);
        }
        let run = thread.run.clone();
        let (state, step) = match run.survive(|| thread.advance(&mut stay, state)) {
            Some(Ok(next)) => next,
            stopped => {
                thread.stop(&mut stay, stopped.and_then(Result::err));
                (TaskState::Ending, Step::Continue)
            }
        };
        self.stay = Some((stay, state));
        step
    }
}

impl<P: Platform> Drop for Worker<P> {
    fn drop(&mut self) {
        self.thread.run.poller.forget(&self.thread.slot);
    }
}

impl<P: Platform> Thread<P> {
    fn advance(&mut self, stay: &mut Stay, state: TaskState) -> Transition {
        match state {
            TaskState::Ending => Ok((state, Step::Park(NEVER))),
            _ if !self.slot.is_live() => Err(Stop::Told),
            TaskState::Starting(start) if self.has_turn(stay, Monitor::may_run)? => {
                self.launch(stay, start)
            }
            TaskState::Starting(_) => Ok((state, Step::Park(NEVER))),
            TaskState::Running(last) => self.run_guest(stay, last),
            TaskState::Waiting(call) => self.await_turn(stay, call),
            TaskState::Answering(call) => self.answer(stay, call),
            TaskState::Returning(call, reply) if self.has_turn(stay, Monitor::may_run)? => {
                Ok(self.resume(stay, Some((call.sequence, reply)), call.rung))
            }
            TaskState::Returning(..) => Ok((state, Step::Park(NEVER))),
        }
    }

    fn next_task(&mut self) -> Option<(Stay, TaskState)> {
        self.slot.kicker.get_or_init(|| self.vcpu.kicker());
        let Guest { space, task } = &mut *self.slot.guest.lock();
        let Task { id, start, account, .. } = task.as_ref()?;
        self.run.awake.fetch_add(1, Relaxed);
        self.sleeps = park::Sleeps::default();
        let cpu = self.run.platform.thread_cpu();
        let mut stay = Stay {
            id: *id,
            account: account.clone(),
            alarm_at: NEVER,
            timer: NEVER,
            pay_at: 0,
            cpu_at_start: cpu,
            meter: CpuMeter { paid: cpu, is_shared: false },
            rate: CallRate::default(),
            has_asked_again: false,
            is_sound: true,
        };
        let Err(fault) = self.vcpu.start(space, *start) else {
            return Some((stay, TaskState::Starting(*start)));
        };
        fail(&self.run, &mut stay, fault, 0);
        Some((stay, TaskState::Ending))
    }

    /// Whether the scheduler lets the task go on. If not, the thread is unparked when it may.
    fn has_turn(
        &self,
        stay: &Stay,
        ask: impl FnOnce(&mut Monitor, TaskId) -> Turn,
    ) -> Result<bool, Stop> {
        match self.run.monitor(|monitor| ask(monitor, stay.id)) {
            Turn::Go => Ok(true),
            Turn::Wait => Ok(false),
            Turn::Ended => Err(Stop::Told),
        }
    }

    /// Lends the task's memory and the rest of its state.
    fn with_task<T>(slot: &Slot<P>, f: impl FnOnce(&mut P::Space, &mut Task) -> T) -> T {
        let Guest { space, task } = &mut *slot.guest.lock();
        f(space, task.as_mut().expect("only its own thread takes a task out of its slot"))
    }

    fn usage(&self, stay: &Stay) -> Usage {
        let peak_memory = Self::with_task(&self.slot, |_, task| task.charges.peak);
        Usage { cpu: self.run.platform.thread_cpu() - stay.cpu_at_start, peak_memory }
    }

    /// Has the monitor end the task. With no reason, a step has panicked and the run has failed.
    fn stop(&mut self, stay: &mut Stay, why: Option<Stop>) {
        self.slot.is_in_guest.store(false, Relaxed);
        Self::with_task(&self.slot, |_, task| task.next_call = NextCall::Own);
        match why {
            None => stay.is_sound = false,
            Some(Stop::Told) => {}
            Some(Stop::Over(outcome)) => self.run.monitor(|monitor| monitor.end(stay.id, outcome)),
            Some(Stop::Failed(fault)) => {
                fail(&self.run, stay, fault, self.vcpu.instruction_pointer())
            }
        }
    }

    /// Reaps a task that the monitor has ended. Its files are closed and its CPU time is paid for
    /// before any other task hears of that.
    fn move_out(&mut self, mut stay: Stay) -> Step {
        let (run, slot, id) = (&self.run, &self.slot, stay.id);
        // This is brief, and no reason to stop polling.
        run.awake.fetch_sub(1, Relaxed);
        let usage = self.usage(&stay);
        let roster = run.with(|state| state.tasks.roster(id));
        let leaving = roster.as_ref().map(|roster| roster.read());
        let task = slot.guest.lock().task.take();
        let reaped = run.survive(|| {
            let Task { files, mut charges, .. } = task?;
            files.release(&mut Context::new(run, id, None));
            charges.record(&run.totals, 0);
            stay.meter.pay(&run.platform, &stay.account, u64::MAX);
            run.monitor(|monitor| monitor.set_usage(id, usage));
            drop(charges);
            run.reap(id);
            Some(())
        });
        run.totals.cpu.fetch_add(usage.cpu, Relaxed);
        run.tell_observer();
        run.observer.usage(id, usage);
        run.with(|state| state.has_news |= state.tasks.leave_slot(id));
        drop(leaving);
        let is_wanted =
            stay.is_sound && reaped.is_some() && !run.is_halted() && run.pool.has_room();
        if !(is_wanted && self.vcpu.wipe(&mut slot.guest.lock().space)) {
            return Step::Exit;
        }
        run.pool.put(slot);
        Step::Continue
    }
}

/// Ends a task whose guest has failed, or the whole run if no guest can work.
fn fail<P: Platform>(run: &Run<P>, stay: &mut Stay, fault: Fault, rip: u64) {
    stay.is_sound = false;
    if let Fault::Unsupported(_) = fault {
        return run.fail(fault);
    }
    let outcome = dispatch::explain(run, stay.id, &fault, rip);
    run.monitor(|monitor| monitor.end(stay.id, outcome));
}
