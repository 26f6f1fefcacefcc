//! A rise as a barrier, for a process tree or a task with shared mappings.
//!
//! A call holds its slot's lock from its first check to its last copy. So with the locks of all
//! members held, no call that was checked at the old label can still touch a guest's memory. Guests
//! use shared pages with no call, so they are stopped, and lose those before the label changes. The
//! call that asked for the rise has had no effect, and is made again afterwards.

use std::sync::Arc;

use parking_lot::MutexGuard;
use seif_monitor::{Outcome, PendingRise, TaskId};
use seif_world::Files;

use crate::context::Context;
use crate::run::Run;
use crate::segments::Segments;
use crate::slot::{Guest, Slot, Task};
use crate::{Fault, Platform, Space};

/// Changes the label of a task and the rest of its tree. The calling thread holds no slot's lock.
pub(crate) fn rise<P: Platform>(
    run: &Arc<Run<P>>,
    (id, slot): (TaskId, &Arc<Slot<P>>),
    rise: &PendingRise,
) {
    let roster = run.with(|state| state.tasks.roster(id));
    let _roster = roster.as_ref().map(|roster| roster.write());
    let slots = || match roster {
        Some(_) => run.with(|state| state.tasks.slots_in_tree(id, &state.monitor.members(id))),
        None => vec![slot.clone()],
    };
    loop {
        let members = slots();
        let mut guests: Vec<_> = members.iter().map(|slot| slot.guest.lock()).collect();
        // A call that was under way may have added a member, or frozen one.
        if !slots().iter().map(Arc::as_ptr).eq(members.iter().map(Arc::as_ptr)) {
            continue;
        }
        // With no payer, a kill of this one task cannot cut short what is done for all.
        let context = &mut Context::new(run, id, None);
        let risen = members.iter().zip(&mut guests).try_for_each(detach).and_then(|()| {
            // If it fails, the tasks have ended, at the old label or the new.
            let _ = run.ask(id, |monitor| monitor.rise(id, rise));
            follow(context, &mut guests, roster.is_some())
        });
        risen.unwrap_or_else(|fault| run.fail(fault));
        drop(guests);
        // One that is held up by a full stream may no longer be writing to it.
        return members.iter().for_each(|slot| slot.unpark());
    }
}

fn detach<P: Platform>(
    (slot, guest): (&Arc<Slot<P>>, &mut MutexGuard<'_, Guest<P>>),
) -> Result<(), Fault> {
    if guest.space.shared_mappings().is_empty() {
        return Ok(());
    }
    slot.stop_vcpus(&mut guest.space);
    guest.space.detach_shared()
}

/// Brings the members' files and shared mappings to their label.
fn follow<P: Platform>(
    context: &mut Context<'_, P>,
    guests: &mut [MutexGuard<'_, Guest<P>>],
    is_tree: bool,
) -> Result<(), Fault> {
    let files = guests.iter_mut().filter_map(|guest| Some(&mut guest.task.as_mut()?.files));
    match is_tree {
        true => Files::relabel_together(files.collect(), context),
        false => files.for_each(|files| files.relabel(context)),
    }
    for guest in guests {
        let Guest { space, task: Some(Task { id, files, charges, .. }) } = &mut **guest else {
            continue;
        };
        if !context.acting_for(*id, |it| Segments { space, files, charges }.rebind(it, true))? {
            context.monitor(|monitor| monitor.end(*id, Outcome::OutOfMemory));
        }
    }
    Ok(())
}
