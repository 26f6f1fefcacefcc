//! Giving new tasks their guests.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use seif_abi::boot::Boot;
use seif_abi::host::{GuestMemory, UncheckedAddress};
use seif_abi::{Error, Reply};
use seif_calls::Caller;
use seif_machine::{Lineage, Space, Start};
use seif_monitor::{Monitor, Scheduler, TaskId};
use seif_world::Files;

use super::budget::{Account, STEP};
use super::clock::nanoseconds;
use super::guard::TaskGuard;
use super::run::Run;
use super::seat::{Seat, Tenant};
use super::{lock, pool, start};
use crate::observer::Detail;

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

/// A task in a call, as the decoder of IFC and process calls needs it.
pub(super) struct Parent<'a> {
    pub guard: TaskGuard<'a>,
    pub space: &'a mut Space,
    pub files: &'a Files,
}

impl Parent<'_> {
    fn refuse(&self, child: TaskId, failure: Failure) -> Error {
        let Failure::Machine(error) = failure else { return Error::BUDGET };
        self.guard
            .run
            .observer
            .detail(child, Detail { text: error.to_string(), ..Detail::default() });
        Error::HOST
    }
}

impl seif_calls::Engine for Parent<'_> {
    fn monitor<R>(&mut self, f: impl FnOnce(&mut Monitor) -> R) -> R {
        self.guard.run.monitor(f)
    }

    fn start_clone(&mut self, child: TaskId, reply: Reply) -> Result<(), Error> {
        let TaskGuard { run, seat, .. } = self.guard;
        let more = run.monitor(|monitor| monitor.rises(child)).unwrap_or(0);
        let rises = seat.page.info.rises.load(Relaxed).wrapping_add(more);
        let placed = self.space.prepare_to_clone().map_err(Failure::Machine).and_then(|()| {
            place(run, child, Source::Clone { parent: self.space, reply, rises }, self.files.fork())
        });
        placed.map_err(|failure| self.refuse(child, failure))
    }

    fn start_fresh(
        &mut self,
        child: TaskId,
        boot: Boot,
        files: seif_calls::Files,
    ) -> Result<(), Error> {
        let files = match files {
            seif_calls::Files::Run => self.files.fresh(),
            seif_calls::Files::Inherited(handles) => self.files.subset(&handles),
        };
        place(self.guard.run, child, Source::Boot(boot), files).map_err(|it| self.refuse(child, it))
    }

    fn freeze(&mut self) -> Result<(), Error> {
        self.space.freeze().or(Err(Error::HOST))?;
        self.guard.run.with(|core| {
            let template = core.roster.templates.get_mut(&self.guard.id).ok_or(Error::INVALID)?;
            if template.keeper.is_none() {
                template.keeper = Some(core.monitor.add_host(None)?);
            }
            Ok(())
        })
    }
}

impl GuestMemory for Parent<'_> {
    fn read(&mut self, from: UncheckedAddress, into: &mut [u8]) -> Result<(), Error> {
        self.space.read(from, into)
    }

    fn write(&mut self, to: UncheckedAddress, from: &[u8]) -> Result<(), Error> {
        self.space.write(to, from)
    }

    fn prepare(&mut self, to: UncheckedAddress, len: usize) -> Result<(), Error> {
        self.space.prepare(to, len)
    }
}
