//! A call on the guest's own thread: waiting for its turn, and sleeping until it can complete.

use std::hint::spin_loop;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use seif_abi::page::event;
use seif_abi::{Call, Error, Group, NEVER, Reply, file, flag, ifc, memory, task};
use seif_monitor::{Access, Finish, Monitor, Scheduler, Sleep, TaskId, Turn};
use seif_world::Sharing;

use super::worker::{Stop, Worker};
use super::{answer, clock};
use crate::observer::Detail;

/// How long a thread spins before it sleeps, if its last wait was no longer. Waking a thread on
/// another core can cost as much as several exits.
const SPIN: Duration = Duration::from_micros(600);
/// A thread moves after so many waits in a row that were brief and ended from its own core.
/// If that does not help, it tries less and less often.
const CROWDED: u32 = 8;
/// How many nanoseconds a task sleeps before it is asked whether it still waits for the outside.
const DOUBT: u64 = 100_000_000;

impl Worker<'_> {
    pub fn call(&mut self, call: &Call) -> Result<Reply, Stop> {
        let (run, id) = (self.run, self.id);
        let is_ordered = run.scheduler != Scheduler::RoundRobin;
        let (access, keeps_turn) = self.access(call);
        let (mut has_slept, mut wake_at) = (false, None);
        let reply = loop {
            if is_ordered || has_slept {
                self.await_turn(wake_at.take(), |monitor, id| monitor.begin(id, access))?;
                self.check_timer(run.now(id));
            }
            let mut reply = self.answer(call, keeps_turn)?;
            if reply.result() == Err(Error::WOULD_BLOCK) && call.flags & flag::WAIT != 0 {
                let now = run.now(id);
                self.check_timer(now);
                let doubt_at = self.doubt_outside(call, now, has_slept);
                if self.seat.has_events() {
                    reply.error = Error::INTERRUPTED.0;
                } else if call.deadline <= now {
                    reply.error = Error::TIMED_OUT.0;
                } else {
                    let deadline = call.deadline.min(self.timer).min(doubt_at);
                    run.monitor(|monitor| {
                        let outside = self.seat.awaits_outside.load(Relaxed);
                        monitor.block(id, Sleep { deadline, outside });
                    });
                    (has_slept, wake_at) = (true, clock::instant(deadline, now));
                    continue;
                }
            }
            if !is_ordered || run.monitor(|monitor| monitor.finish(id)) == Finish::Return {
                break reply;
            }
        };
        let has_frozen = call.op == ifc::FREEZE && reply.error == 0;
        if has_frozen {
            run.with(|core| {
                core.roster.limit(id, None);
                core.roster.templates.entry(id).and_modify(|it| it.is_frozen = true);
                core.has_news = true;
            });
        }
        if is_ordered || has_frozen {
            self.await_turn(None, Monitor::may_run)?;
        }
        Ok(reply)
    }

    /// A task that once looked at stdin or a socket may no longer be waiting for it, and would keep
    /// a stuck run alive. So before an endless wait it is made to ask again, once. Says when.
    fn doubt_outside(&mut self, call: &Call, now: u64, has_slept: bool) -> u64 {
        let is_endless = call.deadline == NEVER && self.timer == NEVER;
        if std::mem::take(&mut self.has_asked_again)
            || !(is_endless && self.seat.awaits_outside.load(Relaxed))
            || self.seat.has_events()
        {
            return NEVER;
        }
        if has_slept || self.run.scheduler == Scheduler::Lockstep {
            self.has_asked_again = true;
            self.seat.raise(event::READY);
        }
        now + DOUBT
    }

    /// Asks the monitor until it lets the task go on. At `wake_at` its sleep has run out.
    pub fn await_turn(
        &mut self,
        mut wake_at: Option<Instant>,
        ask: impl Fn(&mut Monitor, TaskId) -> Turn,
    ) -> Result<(), Stop> {
        loop {
            self.seat.bell.take();
            match self.run.monitor(|monitor| ask(monitor, self.id)) {
                Turn::Go => return Ok(()),
                Turn::Ended => return Err(Stop::Ended),
                Turn::Wait if self.sleep(wake_at) => {}
                Turn::Wait => {
                    wake_at = None;
                    self.run.monitor(|monitor| monitor.expire(self.id));
                }
            }
        }
    }

    /// Waits for the seat's bell, or returns false at the deadline.
    pub fn sleep(&mut self, deadline: Option<Instant>) -> bool {
        let has_rung = self.await_bell(deadline);
        let is_crowded = self.run.scheduler == Scheduler::RoundRobin
            && self.seat.bell.was_rung_here()
            && self.waits_briefly
            && self.run.has_cores_for(0);
        self.crowded = if is_crowded { self.crowded.wrapping_add(1) } else { 0 };
        if self.crowded >= CROWDED && self.crowded.is_power_of_two() {
            self.run.cores.step_aside();
        }
        has_rung
    }

    fn await_bell(&mut self, deadline: Option<Instant>) -> bool {
        let (run, bell, start) = (self.run, &self.seat.bell, Instant::now());
        let has_core = || run.has_cores_for(run.poller.is_spinning.load(Relaxed).into());
        let until = deadline.map_or(start + SPIN, |deadline| deadline.min(start + SPIN));
        let may_spin = || self.waits_briefly && has_core() && Instant::now() < until;
        let may_watch = run.scheduler == Scheduler::RoundRobin && may_spin();
        let mut watch = may_watch.then(|| self.watch_partner()).flatten();
        while may_spin() {
            for _ in 0..256 {
                if bell.take() {
                    watch.into_iter().for_each(|watch| self.linger(watch));
                    return true;
                }
                watch.as_mut().map(|watch| watch.look(run));
                spin_loop();
            }
            // The thread that will ring may be waiting for this very core.
            thread::yield_now();
        }
        drop(watch);
        run.awake.fetch_sub(1, Relaxed);
        let has_rung = bell.sleep(deadline);
        run.awake.fetch_add(1, Relaxed);
        self.waits_briefly = has_rung && start.elapsed() < SPIN;
        has_rung
    }

    /// How `lockstep` orders a call, and whether it keeps its turn while it waits for the outside.
    fn access(&self, call: &Call) -> (Access, bool) {
        if self.run.scheduler != Scheduler::Lockstep {
            return (Access::Shared, false);
        }
        let sharing = |call: &Call| self.in_room(|_, tenant| tenant.files.sharing(call));
        let sharing = match (call.group(), call.op) {
            (Some(Group::Ifc | Group::Process), _) => return (seif_calls::access(call), false),
            (Some(Group::File), _) => sharing(call),
            (_, memory::MAP) if call.flags & memory::FILE != 0 => {
                sharing(&Call::new(file::READ, [call.args[4]]))
            }
            (_, task::EXIT | task::POLL) => Sharing::Shared,
            _ if call.flags & flag::WAIT != 0 => Sharing::Shared,
            _ => Sharing::Private,
        };
        let access = if sharing == Sharing::Private { Access::Private } else { Access::Shared };
        (access, sharing == Sharing::Outside)
    }

    fn answer(&mut self, call: &Call, keeps_turn: bool) -> Result<Reply, Stop> {
        match call.op {
            task::EXIT => return self.exit(call),
            task::USAGE => return Ok(self.report_usage()),
            task::SET_TIMER => {
                self.timer = call.args[0];
                return Ok(Reply::ok([]));
            }
            _ => {}
        }
        loop {
            let (reply, waits_unseen) = self.in_room(|space, tenant| {
                let mut guard = tenant.guard(self.run, self.seat);
                guard.keeps_turn = keeps_turn || tenant.files.is_blind(call, &guard);
                (
                    answer::answer(&mut guard, space, tenant, call),
                    guard.keeps_turn && guard.is_waiting,
                )
            });
            if self.seat.has_ended.load(Acquire) {
                return Err(Stop::Ended);
            } else if !(waits_unseen && reply.result() == Err(Error::WOULD_BLOCK)) {
                return Ok(reply);
            }
            self.sleep(None);
        }
    }

    fn exit(&self, call: &Call) -> Result<Reply, Stop> {
        let [how, code, address, instruction_pointer, text, len, ..] = call.args;
        let Some(outcome) = seif_calls::exit_outcome(how, code) else {
            return Ok(Error::INVALID.into());
        };
        if how != task::exit::STATUS {
            let text = self.in_room(|space, _| answer::text(space, text, len)).unwrap_or_default();
            let text = String::from_utf8_lossy(&text).into_owned();
            self.run.observer.detail(self.id, Detail { address, instruction_pointer, text });
        }
        Err(Stop::Over(outcome))
    }

    fn report_usage(&self) -> Reply {
        let (usage, resident) = (self.usage(), self.in_room(|_, tenant| tenant.account.resident));
        let (run, id) = (self.run, self.id);
        let cpu = if run.scheduler == Scheduler::Lockstep { run.now(id) } else { usage.cpu };
        Reply::ok([cpu, resident, usage.peak_memory, run.memory_limit])
    }
}
