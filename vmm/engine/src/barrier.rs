//! The rise of a process tree, as a barrier.
//!
//! A call holds its slot's lock from its first check to its last copy. So with the locks of all
//! members held, no call that was checked at the old label can still touch a guest's memory. The
//! call that asked for the rise has had no effect, and is made again afterwards.

use std::sync::Arc;

use seif_monitor::{PendingRise, TaskId};
use seif_world::Files;

use crate::Platform;
use crate::context::Context;
use crate::run::Run;
use crate::slot::Slot;

/// Changes the label of the task's tree. The calling thread holds no slot's lock.
pub(crate) fn rise<P: Platform>(run: &Arc<Run<P>>, id: TaskId, rise: &PendingRise) {
    let Some(roster) = run.with(|state| state.tasks.roster(id)) else { return };
    let _roster = roster.write();
    let slots = || -> Vec<Arc<Slot<P>>> {
        run.with(|state| state.tasks.slots_in_tree(id, &state.monitor.members(id)))
    };
    loop {
        let members = slots();
        let mut guests: Vec<_> = members.iter().map(|slot| slot.guest.lock()).collect();
        // A call that was under way may have added a member, or frozen one.
        if !slots().iter().map(Arc::as_ptr).eq(members.iter().map(Arc::as_ptr)) {
            continue;
        }
        // If it fails, the tree has ended, at the old label or the new.
        let _ = run.ask(id, |monitor| monitor.rise(id, rise));
        let files = guests.iter_mut().filter_map(|guest| Some(&mut guest.task.as_mut()?.files));
        // With no payer, a kill of this one task cannot cut short what is done for all.
        Files::relabel_together(files.collect(), &mut Context::new(run, id, None));
        drop(guests);
        // One that is held up by a full stream may no longer be writing to it.
        return members.iter().for_each(|slot| slot.unpark());
    }
}
