//! A vCPU's thread. It takes a task through the states of [`TaskState`]. That of a guest's first vCPU
//! runs one task after another.
//!
//! No step waits: one that cannot go on says so, and the caller parks the thread. So a test can
//! take the steps of many workers in any order that it likes.

mod added;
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
use crate::slot::{Guest, Slot, Status, Task};
use crate::vcpu::{NextCall, VcpuSlot};
use crate::{Fault, Job, Platform, Space, Start, Vcpu, dispatch};
use call::PendingCall;

/// Where a task is on one vCPU. Each state leads to the next, or as noted. Any of them leads to `Ending` when
/// the task exits or is stopped.
enum TaskState {
    /// It has a guest, and waits to be launched.
    Starting(Start),
    /// Its guest runs, until it makes a call. The runtime is sure to look for events itself only at
    /// its start and after a wait. Any other call may be its last before the program goes on.
    Running { will_look: bool },
    /// The call waits for its turn, or is blocked. Under `rr` only a blocked call comes here.
    Waiting(PendingCall),
    /// In place of `Waiting`: the call is blocked while another of the task's vCPUs can go on.
    Dozing(PendingCall),
    /// The call has its turn. If it would block, it goes back to `Waiting` or `Dozing`.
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
    /// The monitor has been told, or the task has frozen.
    Told,
    Over(Outcome),
    Failed(Fault),
}

/// The next state, and what the thread does before it.
type Transition = Result<(TaskState, Step), Stop>;

/// Runs a vCPU.
pub struct Worker<P: Platform> {
    /// The task, if there is one.
    stay: Option<(Stay, TaskState)>,
    thread: Thread<P>,
    /// Dropped last, when the vCPU is gone.
    _role: Role<P>,
}

#[expect(dead_code, reason = "both are kept for what their drop does")]
enum Role<P: Platform> {
    First(Counted<P>),
    Added(added::Added<P>),
}

/// What lasts from one task to the next.
struct Thread<P: Platform> {
    vcpu: P::Vcpu,
    own: Arc<VcpuSlot<P>>,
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
    meter: CpuMeter,
    rate: CallRate,
    /// Whether the guest can serve another task.
    is_sound: bool,
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault)
    }
}

impl<P: Platform> Worker<P> {
    /// That of a new guest's first vCPU.
    pub(crate) fn first(
        run: &Arc<Run<P>>,
        slot: &Arc<Slot<P>>,
        vcpu: P::Vcpu,
        counted: Counted<P>,
    ) -> Self {
        Self::new(run, (slot, slot.first.clone()), vcpu, Role::First(counted))
    }

    fn new(
        run: &Arc<Run<P>>,
        (slot, own): (&Arc<Slot<P>>, Arc<VcpuSlot<P>>),
        vcpu: P::Vcpu,
        role: Role<P>,
    ) -> Self {
        let (slot, run, sleeps) = (slot.clone(), run.clone(), park::Sleeps::default());
        Self { stay: None, thread: Thread { vcpu, own, slot, run, sleeps }, _role: role }
    }

    pub(crate) fn spawn(self) -> Result<(), Fault> {
        let run = self.thread.run.clone();
        let started = run.platform.spawn(Job::Worker(Box::new(self)));
        started.map_err(|error| Fault::Host(format!("cannot start a thread: {error}").into()))
    }

    /// The task that it has been given, if any.
    pub fn task(&self) -> Option<TaskId> {
        let stay = self.stay.as_ref().map(|(stay, _)| stay.id);
        stay.or_else(|| Some(self.thread.slot.guest.lock().task.as_ref()?.id))
    }

    /// Whether a thread that was told to park would wake.
    pub fn is_unparked(&self) -> bool {
        self.thread.own.parker.is_unparked()
    }

    pub(crate) fn run(mut self) {
        loop {
            match self.step() {
                Step::Continue => {}
                Step::Park(_) if self.stay.is_none() => _ = self.thread.own.parker.park(None),
                Step::Park(deadline) => self.thread.park(deadline),
                Step::Exit => return,
            }
        }
    }

    /// Takes the task from one state to the next, or its guest to its next exit.
    pub fn step(&mut self) -> Step {
        let thread = &mut self.thread;
        thread.own.parker.take();
        let Some((mut stay, state)) = self.stay.take() else {
            self.stay = thread.next_task();
            return match thread.slot.status() {
                _ if self.stay.is_some() => Step::Continue,
                Status::Dismissed => Step::Exit,
                _ => Step::Park(NEVER),
            };
        };
        if thread.slot.status() == Status::Ended {
            if thread.own.index != 0 {
                return thread.retire(stay);
            } else if !thread.slot.has_several_vcpus() {
                return thread.move_out(stay);
            }
            self.stay = Some((stay, TaskState::Ending));
            return Step::Park(NEVER);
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
            TaskState::Running { will_look } => self.run_guest(stay, will_look),
            TaskState::Waiting(call) => self.await_turn(stay, call),
            TaskState::Dozing(call) => Ok(self.doze(stay, call)),
            TaskState::Answering(call) => self.answer(stay, call),
            TaskState::Returning(call, reply) if self.has_turn(stay, Monitor::may_run)? => {
                Ok(self.resume(stay, Some((call.sequence, reply)), call.rung, call.may_wait()))
            }
            TaskState::Returning(..) => Ok((state, Step::Park(NEVER))),
        }
    }

    fn next_task(&mut self) -> Option<(Stay, TaskState)> {
        self.own.thread.get_or_init(|| self.vcpu.thread());
        let Guest { space, task } = &mut *self.slot.guest.lock();
        let Task { id, start, account, cpu_before, .. } = task.as_mut()?;
        self.run.awake.fetch_add(1, Relaxed);
        self.sleeps = park::Sleeps::default();
        let start = if self.own.index == 0 { *start } else { Start::Added };
        let cpu = if start == Start::Added { 0 } else { self.run.platform.thread_cpu() };
        *cpu_before += cpu;
        let mut stay = Stay {
            id: *id,
            account: account.clone(),
            alarm_at: NEVER,
            timer: NEVER,
            pay_at: 0,
            meter: CpuMeter { paid: cpu, is_shared: false },
            rate: CallRate::default(),
            is_sound: true,
        };
        let Err(fault) = self.vcpu.start(space, start) else {
            return Some((stay, TaskState::Starting(start)));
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
        f(space, task.as_mut().expect("a task leaves its slot with its last vCPU"))
    }

    /// The same for whatever may change the task's memory.
    fn unless_frozen<T>(
        slot: &Slot<P>,
        f: impl FnOnce(&mut P::Space, &mut Task) -> T,
    ) -> Result<T, Stop> {
        Self::with_task(slot, |space, task| (!task.is_frozen).then(|| f(space, task)))
            .ok_or(Stop::Told)
    }

    fn usage(&self) -> Usage {
        let mut cpu = self.run.platform.thread_cpu();
        self.slot.for_each_vcpu(|vcpu| {
            let other = vcpu.thread.get().filter(|_| vcpu.index != self.own.index);
            cpu += other.map_or(0, |thread| thread.cpu());
        });
        Self::with_task(&self.slot, |_, task| Usage {
            cpu: (cpu + task.added_cpu).saturating_sub(task.cpu_before),
            peak_memory: task.charges.peak,
        })
    }

    /// Has the monitor end the task. With no reason, a step has panicked and the run has failed.
    fn stop(&mut self, stay: &mut Stay, why: Option<Stop>) {
        self.slot.leave_guest(&self.own);
        Self::with_task(&self.slot, |_, task| {
            task.vcpus[self.own.index].next_call = NextCall::Own;
            match why {
                None => stay.is_sound = false,
                Some(Stop::Told) => {}
                // Another vCPU has made it a template meanwhile, which only the host ends.
                Some(_) if task.is_frozen => {}
                Some(Stop::Over(outcome)) => {
                    self.run.monitor(|monitor| monitor.end(stay.id, outcome))
                }
                Some(Stop::Failed(fault)) => {
                    fail(&self.run, stay, fault, self.vcpu.instruction_pointer())
                }
            }
        });
    }

    /// Reaps a task that the monitor has ended. Its files are closed and its CPU time is paid for
    /// before any other task hears of that.
    fn move_out(&mut self, mut stay: Stay) -> Step {
        let (run, slot, id) = (&self.run, &self.slot, stay.id);
        // This is brief, and no reason to stop polling.
        run.awake.fetch_sub(1, Relaxed);
        let usage = self.usage();
        let roster = run.with(|state| state.tasks.roster(id));
        let leaving = roster.as_ref().map(|roster| roster.read());
        let (detached, task) = {
            let Guest { space, task } = &mut *slot.guest.lock();
            (space.detach_shared(), task.take())
        };
        detached.unwrap_or_else(|fault| run.fail(fault));
        let reaped = run.survive(|| {
            let Task { files, mut charges, counts, .. } = task?;
            *run.totals.counts.lock() += counts;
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
