//! Answering another guest's calls from its shared page, while that guest runs.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use seif_abi::{Call, Error, flag, ifc, process, task};
use seif_monitor::{Monitor, TaskId};

use super::answer;
use super::run::Run;
use super::seat::{Room, Seat};

/// One guest's page, for as long as a thread answers its calls. It holds [`Seat::is_polled`].
pub(super) struct Watch {
    pub seat: Arc<Seat>,
    /// The task whose thread does the watching, and pays for it, if it is not the poller.
    waiter: Option<TaskId>,
    /// Whether the guest has been told that it is watched.
    pub is_open: bool,
    /// How many calls have been answered.
    pub served: u64,
}

impl Watch {
    pub fn new(seat: Arc<Seat>, waiter: Option<TaskId>) -> Self {
        Self { seat, waiter, is_open: false, served: 0 }
    }

    /// Answers the guest's call, if it has made one. Says whether the guest has done anything.
    pub fn look(&mut self, run: &Arc<Run>) -> bool {
        let page = &self.seat.page;
        let is_asking = page.request.sequence.load(Relaxed) != page.response.sequence.load(Relaxed);
        if is_asking != self.is_open {
            return false;
        }
        if is_asking && self.serve(run).is_some() {
            self.served += 1;
        } else {
            self.is_open = !is_asking;
            page.response.polling.store(self.is_open.into(), Release);
        }
        true
    }

    /// Whether the waiter may know of the guest's task.
    pub fn is_visible(&self, run: &Run) -> bool {
        let task = self.seat.room.try_lock().ok().and_then(|room| Some(room.tenant.as_ref()?.id));
        task.is_some_and(|task| self.sees(run, task))
    }

    /// A waiter's CPU time must not depend on what it may not see.
    fn sees(&self, run: &Run, task: TaskId) -> bool {
        let sees = |it: &mut Monitor, waiter| it.label(task).is_ok_and(|of| it.sees(waiter, of));
        self.waiter.is_none_or(|waiter| run.monitor(|monitor| sees(monitor, waiter)))
    }

    /// Answers the guest's call, or leaves it to the guest's own thread.
    fn serve(&self, run: &Arc<Run>) -> Option<()> {
        let mut room = self.seat.room.try_lock().ok()?;
        let Room { space, tenant } = &mut *room;
        let tenant = tenant.as_mut().filter(|it| it.is_open && !space.is_flushing())?;
        let (sequence, call) = self.seat.request(tenant.sequence).filter(|(_, it)| is_quick(it))?;
        (self.waiter.is_none() || is_message(&call) && self.sees(run, tenant.id)).then_some(())?;
        let mut guard = tenant.guard(run, &self.seat);
        if tenant.files.is_blind(&call, &guard) {
            return None;
        }
        let reply = answer::answer(&mut guard, space, tenant, &call);
        if reply.result() == Err(Error::WOULD_BLOCK) && call.flags & flag::WAIT != 0 {
            return None;
        }
        tenant.sequence = sequence;
        if space.needs_flush() || self.seat.has_ended.load(Acquire) {
            (tenant.withheld, tenant.is_open) = (Some(reply), false);
            return None;
        }
        self.seat.respond(sequence, reply);
        Some(())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.seat.page.response.polling.store(0, Release);
        self.seat.is_polled.store(false, Release);
    }
}

/// These wait for nothing on the host.
pub(super) fn is_message(call: &Call) -> bool {
    matches!(call.op, ifc::SEND | ifc::RECV | ifc::BATCH | process::READ | process::WRITE)
}

/// The others need the guest to stand still, need its thread, or take long.
fn is_quick(call: &Call) -> bool {
    !matches!(
        call.op,
        ifc::SANDBOX
            | ifc::FREEZE
            | process::FORK
            | process::SPAWN
            | process::SANDBOX_BOOT
            | task::EXIT
            | task::SET_TIMER
            | task::USAGE
            | seif_abi::file::SYNC
    )
}
