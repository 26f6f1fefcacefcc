//! Giving new tasks their guests.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use seif_abi::Reply;
use seif_abi::boot::Boot;
use seif_abi::host::Cost;
use seif_calls::Caller;
use seif_monitor::{Scheduler, TaskId};
use seif_world::Files;

use crate::context::Context;
use crate::memory::{GuestCharges, STEP};
use crate::plan::nanoseconds;
use crate::segments::Segments;
use crate::slot::{Slot, Status, Task};
use crate::table::Home;
use crate::vcpu::VcpuState;
use crate::{Fault, Platform, Space, Start, pool};

/// What a new task's memory starts as.
pub(crate) enum Source<'a, P: Platform> {
    Boot(Boot),
    Clone {
        /// It has been readied to be cloned.
        parent: &'a P::Space,
        /// The answer to the call that it returns from.
        reply: Reply,
        /// What its runtime finds in [`seif_abi::page::Info::rises`].
        rises: u64,
    },
}

/// Why a task got no guest.
pub(crate) enum Failure {
    Budget,
    Host(Fault),
}

/// A guest that has been filled and paid for.
struct Filled<P: Platform> {
    slot: Arc<Slot<P>>,
    start: Start,
    boot: Vec<u8>,
    charges: GuestCharges,
    seed: Option<[u64; 4]>,
}

/// Charges a task for a guest, and gives it one. Its thread then waits for the task's launch.
///
/// The maker may not know how the task fares. So its files part from the maker's first, in the same
/// way whether it gets a guest, cannot pay for one, or has ended already.
pub(crate) fn place<P: Platform>(
    maker: &mut Context<'_, P>,
    task: TaskId,
    source: Result<Source<'_, P>, Fault>,
    mut files: Files,
) -> Result<(), Failure> {
    let run = maker.run;
    run.with(|state| state.tasks.get(task).into_iter().for_each(|entry| entry.home = Home::Maker));
    maker.acting_for(task, |context| files.relabel(context));
    let has_ended = run.with(|state| state.tasks.has_ended(task));
    let filled = (!has_ended).then(|| fill(maker, source.map_err(Failure::Host)?, &mut files));
    match filled {
        Some(Ok(filled)) => {
            move_in(maker, task, filled, files);
            Ok(())
        }
        failed => {
            maker.acting_for(task, |context| files.release(context));
            run.with(|state| state.abandon(task));
            failed.map_or(Ok(()), |failed| failed.map(drop))
        }
    }
}

fn fill<P: Platform>(
    maker: &mut Context<'_, P>,
    source: Source<'_, P>,
    files: &mut Files,
) -> Result<Filled<P>, Failure> {
    let (run, task) = (maker.run, files.credentials().task());
    let mut charges = GuestCharges::new(files.credentials().account(), run.window_price);
    let (start, boot, lineage, is_paid) = match &source {
        Source::Boot(boot) => {
            let boot = Boot { options: run.options, ..boot.clone() }.encode();
            let is_paid = charges.prepay(STEP, Cost::default()) && charges.pay_for_boot(boot.len());
            (Start::Boot, boot, Default::default(), is_paid)
        }
        Source::Clone { parent, .. } => {
            let is_paid = charges.prepay(parent.resident(), parent.mapped_cost(None));
            (Start::Cloned, Vec::new(), parent.lineage(), is_paid)
        }
    };
    // A maker that was stopped while it copied `/tmp` has left the task without it.
    if !is_paid || maker.checkpoint().is_err() {
        return Err(Failure::Budget);
    }
    let seed = run.platform.random_seed().map_err(Failure::Host)?;
    let slot = pool::vacant_slot(run, lineage).map_err(Failure::Host)?;
    let filled = match source {
        Source::Boot(_) => slot.guest.lock().space.boot(),
        Source::Clone { parent, reply, rises } => {
            slot.first.respond(0, reply);
            slot.first.page.info.rises.store(rises, Relaxed);
            slot.guest.lock().space.copy_from(parent, &mut || maker.checkpoint().is_ok())
        }
    };
    let is_paid = filled.and_then(|()| {
        if start == Start::Boot || run.monitor(|monitor| monitor.shares_memory(task)) {
            return Ok(true);
        }
        let mut segments =
            Segments { space: &mut slot.guest.lock().space, files, charges: &mut charges };
        maker.acting_for(task, |context| segments.rebind(context, false))
    });
    // A maker that was stopped meanwhile has left the task without its copies.
    let is_paid = is_paid.map_err(Failure::Host).map(|it| it && maker.checkpoint().is_ok());
    let is_whole = is_paid.and_then(|is_paid| is_paid.then_some(()).ok_or(Failure::Budget));
    is_whole.inspect_err(|_| pool::dismiss(&slot))?;
    Ok(Filled { slot, start, boot, charges, seed })
}

fn move_in<P: Platform>(maker: &Context<'_, P>, id: TaskId, filled: Filled<P>, files: Files) {
    let (run, Filled { slot, start, boot, charges, seed }) = (maker.run, filled);
    let (mut guest, info, who) = (slot.guest.lock(), &slot.first.page.info, files.credentials());
    let seed = run.with(|state| {
        slot.revive();
        match state.tasks.enter_slot(id, state.monitor.tree(id), &slot) {
            Some(events) => _ = slot.first.raise(events),
            None => slot.advance(Status::Ended),
        }
        info.flag_changes.store(state.monitor.flag_changes(id), Relaxed);
        seed.unwrap_or_else(|| state.monitor.seed(id))
    });
    info.deterministic.store((run.scheduler == Scheduler::Lockstep).into(), Relaxed);
    info.epoch.store(nanoseconds(run.platform.epoch()), Relaxed);
    info.max_vcpus.store(run.cpus as u64, Relaxed);
    info.task.store(id.0, Relaxed);
    info.pid.store(who.pid().unsigned_abs().into(), Relaxed);
    info.seed.iter().zip(seed).for_each(|(slot, word)| slot.store(word, Relaxed));
    guest.task = Some(Task {
        id,
        start,
        account: who.account().clone(),
        files,
        relabels: slot.relabels.load(Relaxed),
        caller: Caller::new(id),
        boot,
        charges,
        counts: Default::default(),
        outside: None,
        has_asked_again: false,
        vcpus: vec![VcpuState::default()],
        cpu_before: 0,
        added_cpu: 0,
        is_frozen: false,
    });
    drop(guest);
    slot.first.parker.unpark();
}
