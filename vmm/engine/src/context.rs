//! One attempt at a call, as the monitor's decoder and the world need it.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;
use seif_monitor::{Account, Monitor, Outcome, Permit, Read, Refusal, Resource, Sleeper, TaskId};

use crate::Platform;
use crate::reactor::Wake;
use crate::run::{Run, RunState};
use crate::slot::{Slot, Status};

/// A long call unlocks the monitor and pays for its time after so many nanoseconds.
const INTERVAL: u64 = 250_000;
/// It looks at the clock at one checkpoint in so many.
const STRIDE: u32 = 4;

/// Charges tasks for the CPU time of one thread.
pub(crate) struct CpuMeter {
    /// The thread's CPU time when a task last paid.
    pub paid: u64,
    /// Whether the thread works for several tasks, so that a call pays only for its own length.
    pub is_shared: bool,
}

impl CpuMeter {
    /// Has a task pay for at most `most` nanoseconds, and says how many it has left.
    pub fn pay(&mut self, platform: &impl Platform, account: &Account, most: u64) -> u64 {
        let now = platform.thread_cpu();
        let used = now - std::mem::replace(&mut self.paid, now);
        account.spend_up_to(Resource::Cpu, used.min(most))
    }
}

/// Who pays for a call's time, and can be stopped in the middle of it.
pub(crate) struct Payer<'a, P: Platform> {
    pub id: TaskId,
    pub slot: &'a Slot<P>,
    pub account: &'a Account,
    pub meter: &'a mut CpuMeter,
}

/// What a wait for a descriptor of the host means in this call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Waits {
    /// The task gets the ready event.
    AsTask,
    /// Its thread makes the call again, and neither the task nor the scheduler is told.
    Unseen,
    /// The task only looks, and will not wait.
    Never,
}

pub(crate) struct Context<'a, P: Platform> {
    pub run: &'a Arc<Run<P>>,
    /// The task that the call acts for. While a child is being made, that is not the payer.
    pub id: TaskId,
    payer: Option<Payer<'a, P>>,
    pub waits: Waits,
    /// Whether the thread is to wait, unseen.
    pub is_held_up: bool,
    /// The task's wait for the outside, if the call has arranged one.
    pub outside: Option<Sleeper>,
    /// Kept over a run of brief calls.
    state: Option<MutexGuard<'a, RunState<P>>>,
    checkpoints: u32,
    /// When the call last paid, or first looked at the clock.
    since: Option<u64>,
}

impl<'a, P: Platform> Context<'a, P> {
    /// Without a payer, it is work of the host's own.
    pub fn new(run: &'a Arc<Run<P>>, id: TaskId, payer: Option<Payer<'a, P>>) -> Self {
        let (waits, state) = (Waits::AsTask, None);
        Self {
            run,
            id,
            payer,
            waits,
            is_held_up: false,
            outside: None,
            state,
            checkpoints: 0,
            since: None,
        }
    }

    pub fn monitor<R>(&mut self, f: impl FnOnce(&mut Monitor) -> R) -> R {
        match &mut self.state {
            Some(state) => f(&mut state.monitor),
            None => self.run.monitor(f),
        }
    }

    pub fn keep_locked(&mut self, is_on: bool) {
        if is_on {
            self.state.get_or_insert_with(|| self.run.lock_eagerly());
        } else if let Some(state) = self.state.take() {
            self.run.unlock(state);
        }
    }

    /// Runs `act` for another task, at this one's expense.
    pub fn acting_for<R>(&mut self, task: TaskId, act: impl FnOnce(&mut Self) -> R) -> R {
        let own = std::mem::replace(&mut self.id, task);
        let result = act(self);
        self.id = own;
        result
    }

    /// Comes between the steps of any work whose length a guest sets. It fails once the payer has
    /// been stopped, or is out of CPU time.
    pub fn checkpoint(&mut self) -> Result<(), Refusal> {
        self.checkpoints += 1;
        if self.checkpoints.is_multiple_of(STRIDE) {
            let now = self.run.platform.now();
            let elapsed = now - *self.since.get_or_insert(now);
            if elapsed > INTERVAL {
                self.since = Some(now);
                self.keep_locked(false);
                self.pay(elapsed);
            }
        }
        let is_live = self.payer.as_ref().is_none_or(|payer| payer.slot.is_live());
        if is_live && !self.run.is_halted() { Ok(()) } else { Err(Refusal::Ended) }
    }

    fn pay(&mut self, elapsed: u64) {
        let Some(Payer { id, slot, account, meter }) = &mut self.payer else { return };
        let most = if meter.is_shared { elapsed } else { u64::MAX };
        if meter.pay(&self.run.platform, account, most) == 0 {
            self.run.monitor(|monitor| monitor.end(*id, Outcome::CpuLimit));
            slot.advance(Status::Stopping);
            slot.wake();
        }
    }
}

impl<P: Platform> seif_world::Engine for Context<'_, P> {
    fn task(&self) -> TaskId {
        self.id
    }

    fn monitor(&mut self, step: &mut dyn FnMut(&mut Monitor)) {
        Context::monitor(self, step);
    }

    fn checkpoint(&mut self) -> Result<(), Refusal> {
        Context::checkpoint(self)
    }

    fn watch(&mut self, fd: BorrowedFd<'_>, events: u16, reader: Option<Permit<Read>>) {
        let wake = match (self.waits, reader) {
            (Waits::Never, _) => return,
            (Waits::AsTask, Some(reader)) => {
                let sleeper = self.run.monitor(|monitor| monitor.sleeper(&reader));
                Wake::Task(self.outside.insert(sleeper).clone())
            }
            _ => {
                self.is_held_up = true;
                Wake::Thread(self.id)
            }
        };
        self.run.watch(fd, events, wake);
    }

    fn note_arrival(&mut self, fd: BorrowedFd<'_>) {
        self.run.note_arrival(fd);
    }

    fn now(&mut self) -> Duration {
        self.run.platform.epoch() + Duration::from_nanos(self.run.now(self.id))
    }
}
