//! Giving new tasks their guests.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use seif_abi::Reply;
use seif_abi::boot::Boot;
use seif_calls::Caller;
use seif_machine::{Lineage, Space, Start};
use seif_monitor::{Scheduler, TaskId};
use seif_world::Files;

use super::budget::{Account, STEP};
use super::clock::nanoseconds;
use super::guard::TaskGuard;
use super::run::Run;
use super::seat::{Seat, Tenant};
use super::{lock, pool, start};

/// What a new task's memory starts as.
pub(super) enum Source<'a> {
    Boot(Boot),
    Clone {
        /// It has been readied to be cloned.
        parent: &'a Space,
        /// The answer to the call that it returns from.
        reply: Reply,
        /// What its runtime finds in [`seif_abi::page::Info::rises`].
        rises: u64,
    },
}

impl Source<'_> {
    pub fn lineage(&self) -> Lineage {
        match self {
            Self::Boot(_) => Lineage::Blank,
            Self::Clone { parent, .. } => parent.lineage(),
        }
    }
}

/// Why a task got no guest.
pub(super) enum Failure {
    Budget,
    Machine(seif_machine::Error),
}

/// Charges a task for a guest, and gives it one. Its thread then waits for the task's launch.
pub(super) fn place(
    run: &Arc<Run>,
    task: TaskId,
    source: Source<'_>,
    files: Files,
) -> Result<(), Failure> {
    let price = match &source {
        Source::Boot(boot) => STEP + boot.encode().len() as u64,
        Source::Clone { parent, .. } => parent.resident(),
    };
    let account = Account::open(run, task, price).ok_or(Failure::Budget)?;
    let seat = pool::vacant_seat(run, source.lineage()).map_err(Failure::Machine)?;
    move_in(run, &seat, task, source, files, account).map_err(Failure::Machine)
}

/// Puts a task in a vacant seat.
pub(super) fn move_in(
    run: &Arc<Run>,
    seat: &Arc<Seat>,
    id: TaskId,
    source: Source<'_>,
    mut files: Files,
    account: Account,
) -> Result<(), seif_machine::Error> {
    let (mut room, info) = (lock(&seat.room), &seat.page.info);
    let filled = match source {
        Source::Boot(boot) => {
            let boot = Boot { options: run.options, ..boot }.encode();
            room.space.boot().and(Ok((Start::Boot, boot)))
        }
        Source::Clone { parent, reply, rises } => {
            seat.respond(0, reply);
            info.rises.store(rises, Relaxed);
            room.space.copy_from(parent).and(Ok((Start::Cloned, Vec::new())))
        }
    };
    let filled = filled.and_then(|filled| Ok((filled, random_seed(run)?)));
    let ((start, boot), random_seed) = filled.inspect_err(|_| pool::dismiss(seat))?;
    seat.has_risen.store(false, Relaxed);
    seat.owes_turn.store(false, Relaxed);
    seat.awaits_outside.store(false, Relaxed);
    let (pid, seed) = run.with(|core| {
        let events = core.roster.seat(id, seat);
        seat.has_ended.store(events.is_none(), SeqCst);
        seat.raise(events.unwrap_or(0));
        (
            core.monitor.pid(id).map_or(0, i32::unsigned_abs),
            random_seed.unwrap_or_else(|| core.monitor.seed(id)),
        )
    });
    info.deterministic.store((run.scheduler == Scheduler::Lockstep).into(), Relaxed);
    info.epoch.store(nanoseconds(run.clock.epoch), Relaxed);
    info.task.store(id.0, Relaxed);
    info.pid.store(pid.into(), Relaxed);
    info.seed.iter().zip(seed).for_each(|(slot, word)| slot.store(word, Relaxed));

    files.rose(&mut TaskGuard::new(run, seat, id, pid));
    let (caller, withheld, is_open) = (Caller::new(id), None, false);
    let tenant =
        Tenant { id, pid, start, files, caller, boot, account, sequence: 0, withheld, is_open };
    room.tenant = Some(tenant);
    drop(room);
    seat.bell.ring();
    Ok(())
}

/// Under `lockstep` a task's randomness comes from the run's seed instead.
fn random_seed(run: &Run) -> Result<Option<[u64; 4]>, seif_machine::Error> {
    let seed = (run.scheduler != Scheduler::Lockstep).then(start::random_words).transpose();
    seed.map_err(|error| seif_machine::Error::Host { action: "get random bytes", error })
}
