//! A call on the vCPU's own thread: waiting for its turn, and sleeping until it can complete.

use std::sync::atomic::Ordering::Relaxed;

use seif_abi::{Call, Error, Group, NEVER, Reply, file, flag, ifc, memory, task};
use seif_monitor::{Access, Finish, Scheduler, Sleep};
use seif_world::Sharing;

use super::{Stay, Step, Stop, TaskState, Thread, Transition};
use crate::context::Waits;
use crate::dispatch::{self, Attempt};
use crate::vcpu::NextCall;
use crate::{Detail, Platform, barrier};

/// How many nanoseconds a task sleeps before it is asked whether it still waits for the outside.
const DOUBT: u64 = 100_000_000;

/// A call that has been copied out of the shared page and has yet to be answered.
#[derive(Clone, Copy)]
pub(super) struct PendingCall {
    pub sequence: u64,
    call: Call,
    /// When the guest rang.
    pub rung: u64,
    /// How `lockstep` orders it.
    sharing: Sharing,
    /// When its sleep runs out, by the platform's clock, and whether one has.
    wake_at: u64,
    has_expired: bool,
    /// The task has just said again what it waits for; see [`Thread::doubt_outside`].
    is_certain: bool,
}

impl PendingCall {
    pub fn may_wait(&self) -> bool {
        self.call.flags & flag::WAIT != 0
    }
}

impl<P: Platform> Thread<P> {
    pub(super) fn take_call(&mut self, stay: &mut Stay) -> Transition {
        let (run, own, rung) = (&self.run, &self.own, self.run.platform.now());
        let (withheld, request) = Self::with_task(&self.slot, |_, task| {
            let state = &mut task.vcpus[own.index];
            match std::mem::replace(&mut state.next_call, NextCall::Own) {
                NextCall::Withheld(reply) => (Some((state.sequence, reply)), None),
                _ => (None, own.request(state.sequence)),
            }
        });
        let Some((sequence, call)) = request else {
            return Ok(self.resume(stay, withheld, rung, false));
        };
        let has_given_up = own.page.response.polling.load(Relaxed) != 0;
        // Where the run's own guests have taken the poller's core, it will leave by itself.
        if has_given_up && own.is_polled.load(Relaxed) && run.has_cores_for(1) {
            run.poller.back_off(rung);
        }
        let pending = PendingCall {
            sequence,
            call,
            rung,
            sharing: self.sharing(&call),
            wake_at: NEVER,
            has_expired: false,
            is_certain: false,
        };
        let state = match run.scheduler {
            Scheduler::RoundRobin => TaskState::Answering(pending),
            _ => TaskState::Waiting(pending),
        };
        Ok((state, Step::Continue))
    }

    pub(super) fn await_turn(&self, stay: &mut Stay, mut pending: PendingCall) -> Transition {
        let access =
            if pending.sharing == Sharing::Private { Access::Private } else { Access::Shared };
        let wake_at = pending.wake_at;
        if self.has_turn(stay, |monitor, id| monitor.begin(id, access))? {
            self.check_timer(stay, self.run.now(stay.id));
            Ok((TaskState::Answering(pending), Step::Continue))
        } else if wake_at <= self.run.platform.now() {
            (pending.wake_at, pending.has_expired) = (NEVER, true);
            self.run.monitor(|monitor| monitor.expire(stay.id));
            Ok((TaskState::Waiting(pending), Step::Continue))
        } else {
            Ok((TaskState::Waiting(pending), Step::Park(wake_at)))
        }
    }

    pub(super) fn doze(&self, stay: &mut Stay, pending: PendingCall) -> (TaskState, Step) {
        let now = self.run.platform.now();
        self.check_timer(stay, now);
        match self.own.has_events() || pending.wake_at <= now {
            true => (TaskState::Answering(pending), Step::Continue),
            false => (TaskState::Dozing(pending), Step::Park(pending.wake_at)),
        }
    }

    pub(super) fn answer(&self, stay: &mut Stay, pending: PendingCall) -> Transition {
        let (run, id, call) = (&self.run, stay.id, pending.call);
        let mut reply = match self.attempt(stay, &pending)? {
            Attempt::Answered(reply) => reply,
            Attempt::HeldUp => return Ok((TaskState::Answering(pending), Step::Park(NEVER))),
            Attempt::Rising(rise) => {
                barrier::rise(run, (id, &self.slot), &rise);
                // Whatever this says, the call is made again, with a turn at the new label.
                let _ = run.monitor(|monitor| monitor.finish(id));
                return Ok((TaskState::Waiting(pending), Step::Continue));
            }
        };
        if !self.slot.is_live() {
            return Err(Stop::Told);
        }
        if reply.result() == Err(Error::WOULD_BLOCK) && pending.may_wait() {
            match self.block(stay, pending) {
                Ok(state) => return Ok((state, Step::Continue)),
                Err(error) => reply.error = error.0,
            }
        }
        let is_ordered = run.scheduler != Scheduler::RoundRobin;
        if is_ordered && run.monitor(|monitor| monitor.finish(id)) == Finish::Again {
            return Ok((TaskState::Waiting(pending), Step::Continue));
        }
        // A template that has frozen never gets its turn.
        if !(is_ordered || call.op == ifc::FREEZE) {
            let answer = Some((pending.sequence, reply));
            return Ok(self.resume(stay, answer, pending.rung, pending.may_wait()));
        }
        Ok((TaskState::Returning(pending, reply), Step::Continue))
    }

    /// Puts the vCPU to sleep, or says why its wait is over. The monitor hears of that only from the
    /// last of a task's vCPUs that could do anything.
    fn block(&self, stay: &mut Stay, mut pending: PendingCall) -> Result<TaskState, Error> {
        let (run, id, deadline) = (&self.run, stay.id, pending.call.deadline);
        let now = run.now(id);
        self.check_timer(stay, now);
        let mut until = deadline.min(stay.timer);
        let (is_last, waited) = Self::with_task(&self.slot, |_, task| {
            let is_last = self.fall_asleep(task, until);
            pending.is_certain |= is_last && std::mem::take(&mut task.has_asked_again);
            (is_last, task.outside.clone().filter(|_| is_last))
        });
        let outside = waited.is_some_and(|sleeper| run.monitor(|it| it.is_waiting(&sleeper)));
        if outside && until == NEVER {
            until = self.doubt_outside(stay, &pending).saturating_add(now);
        }
        if self.own.has_events() {
            return Err(Error::INTERRUPTED);
        } else if deadline <= now {
            return Err(Error::TIMED_OUT);
        }
        pending.wake_at = match until {
            NEVER => NEVER,
            _ => run.platform.now().saturating_add(until - now),
        };
        // An event may have woken another meanwhile. While the guest is locked, none gets further.
        Ok(Self::with_task(&self.slot, |_, task| {
            if !(is_last && self.fall_asleep(task, deadline.min(stay.timer))) {
                return TaskState::Dozing(pending);
            }
            run.monitor(|monitor| monitor.block(id, Sleep { deadline: until, outside }));
            TaskState::Waiting(pending)
        }))
    }

    /// A task that once looked at stdin or a socket may no longer be waiting for it, and would keep
    /// a stuck run alive. So before an endless wait it is made to ask again, once. Says how soon.
    fn doubt_outside(&self, stay: &Stay, pending: &PendingCall) -> u64 {
        if pending.is_certain || self.own.has_events() {
            return NEVER;
        }
        if pending.has_expired || self.run.scheduler == Scheduler::Lockstep {
            Self::with_task(&self.slot, |_, task| task.has_asked_again = true);
            self.run.monitor(|monitor| monitor.end_round(stay.id));
        }
        DOUBT
    }

    fn sharing(&self, call: &Call) -> Sharing {
        let of_file = |call: &Call| Self::with_task(&self.slot, |_, task| task.files.sharing(call));
        match (call.group(), call.op) {
            _ if self.run.scheduler != Scheduler::Lockstep => Sharing::Shared,
            (Some(Group::Ifc | Group::Process), _) => match seif_calls::access(call) {
                Access::Private => Sharing::Private,
                Access::Shared => Sharing::Shared,
            },
            (Some(Group::File), _) => of_file(call),
            (_, memory::MAP) if call.flags & memory::FILE != 0 => {
                of_file(&Call::new(file::READ, [call.args[4]]))
            }
            (_, task::EXIT | task::POLL) => Sharing::Shared,
            _ if call.flags & flag::WAIT != 0 => Sharing::Shared,
            _ => Sharing::Private,
        }
    }

    fn attempt(
        &self,
        stay: &mut Stay,
        PendingCall { call, sharing, .. }: &PendingCall,
    ) -> Result<Attempt, Stop> {
        let (run, slot) = (&self.run, &*self.slot);
        Ok(Attempt::Answered(match call.op {
            task::EXIT => self.exit(stay, call)?,
            task::USAGE => self.report_usage(stay),
            task::ADD_VCPU => self.add_vcpu()?,
            task::SET_TIMER => {
                stay.timer = call.args[0];
                Reply::ok([])
            }
            _ => {
                let waits =
                    if *sharing == Sharing::Outside { Waits::Unseen } else { Waits::AsTask };
                return Self::unless_frozen(slot, |space, task| {
                    dispatch::attempt(run, (slot, space, task), &mut stay.meter, call, waits)
                });
            }
        }))
    }

    fn exit(&self, stay: &Stay, call: &Call) -> Result<Reply, Stop> {
        let [how, code, address, instruction_pointer, text, len, ..] = call.args;
        let Some(outcome) = seif_calls::exit_outcome(how, code) else {
            return Ok(Error::INVALID.into());
        };
        if how != task::exit::STATUS {
            let text =
                Self::unless_frozen(&self.slot, |space, _| dispatch::text(space, text, len))?;
            let text = String::from_utf8_lossy(&text.unwrap_or_default()).into_owned();
            self.run.observer.detail(stay.id, Detail { address, instruction_pointer, text });
        }
        Err(Stop::Over(outcome))
    }

    fn report_usage(&self, stay: &Stay) -> Reply {
        let (run, usage) = (&self.run, self.usage());
        let resident = Self::with_task(&self.slot, |_, task| task.charges.resident);
        let cpu = if run.scheduler == Scheduler::Lockstep { run.now(stay.id) } else { usage.cpu };
        Reply::ok([cpu, resident, usage.peak_memory, run.platform.memory()])
    }
}
