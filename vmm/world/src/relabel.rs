//! What happens to a task's files when it rises or ends.
//!
//! A rise is the last thing that tasks at the old label learn of the task. So all that it shares
//! with them is closed for it at that moment, under its old credentials, and it goes on with
//! copies. None of that depends on how it fares at its new label. The members of a tree that rises
//! together get one copy of each thing between them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use seif_label::Label;
use seif_monitor::{Credentials, Cut, Resource};

use crate::calls::{Caller, Moving};
use crate::description::{Description, Object};
use crate::files::{Own, Scratch};
use crate::locks::Owner;
use crate::stdio::Cursor;
use crate::tmp::Tmp;
use crate::world::Common;
use crate::{Engine, Guard};

/// A task, or all members of a tree that rises together. The engine acts for the first.
pub(crate) struct Movers<'a> {
    pub world: &'a Common,
    pub engine: &'a mut dyn Engine,
    pub members: Vec<(&'a mut Own, &'a mut Credentials)>,
}

/// A member, by its index, and one of its handles.
type Alias = (usize, u64);

impl Movers<'_> {
    /// Takes a tree to its new label, with those of its locks that it may have there.
    pub fn relabel_together(&mut self) {
        let (mut seen, mut locks) = (HashSet::new(), Vec::new());
        for member in 0..self.members.len() {
            let held = self.caller(member).held_locks(&mut seen);
            locks.extend(held.into_iter().map(|(handle, lock)| (member, handle, lock)));
        }
        if self.relabel() {
            locks.into_iter().for_each(|(at, handle, lock)| self.caller(at).retake(handle, lock));
        }
    }

    /// Brings the files in line with their tasks' credentials, and says whether those had changed.
    fn relabel(&mut self) -> bool {
        let Caller { own, mut guard, .. } = self.caller(0);
        let Ok(new) = guard.credentials() else { return false };
        let is_apart = std::mem::take(&mut own.is_apart);
        let has_moved = is_apart || new.label() != guard.who.label();
        let is_child = new.task() != guard.who.task();
        if !has_moved && !is_child {
            return false;
        }
        let sharers = self.members.len();
        let moving = if is_child { Vec::new() } else { self.take_parcels_along() };
        let mut tmp = has_moved.then(|| self.caller(0).copy_tmp(&new, sharers));
        let mut copies = Vec::new();
        for aliases in self.aliases() {
            let Some(old) = aliases.iter().fold(None, |_, &(at, it)| self.members[at].0.remove(it))
            else {
                continue;
            };
            let mut first = self.caller(0);
            let copy = if has_moved || !first.may_keep(&old, &new) {
                let copy = first.copy(&old, &new, !is_apart && first.is_in_touch(&old, &new));
                copies.push((matches!(old.object, Object::Connection(_)), copy.object.clone()));
                first.drop_description(old);
                if let (&Object::Tmp(number), false) = (&copy.object, has_moved) {
                    let _ = first.in_tmp(|tmp, _| tmp.open(number, copy.access));
                }
                copy
            } else {
                old
            };
            if let (&Object::Tmp(number), Some(tmp)) = (&copy.object, &mut tmp) {
                // A handle that is stale already stays so.
                let _ = tmp.open(number, copy.access);
            }
            aliases.into_iter().for_each(|(at, it)| self.members[at].0.insert(it, copy.clone()));
        }
        if !is_child {
            self.caller(0).report_cuts(&copies);
        }
        for member in 0..sharers {
            self.caller(member).drop_all_task_locks();
            self.caller(member).cancel_futex_waits();
        }
        let scratch = tmp.map(|mut tmp| {
            tmp.sweep();
            Scratch::new(new.label(), tmp)
        });
        for member in 0..sharers {
            let mut caller = self.caller(member);
            let task = if member == 0 { new.task() } else { caller.guard.who.task() };
            if let Ok(new) = caller.guard.credentials_of(task) {
                caller.arrive(new, scratch.as_ref());
            }
        }
        self.caller(0).repack(moving);
        true
    }

    /// Takes the files that are on their way within the tree, and closes those that the rise has
    /// left with no receiver.
    fn take_parcels_along(&mut self) -> Vec<Moving> {
        let tasks: Vec<_> = self.members.iter().map(|(_, who)| who.task()).collect();
        let mut first = self.caller(0);
        let moving = first.unpack_risen(&tasks);
        first.sweep_parcels(Arc::strong_count(&first.own.scratch) == tasks.len());
        moving
    }

    /// The handles of each description, in the order of their first handles.
    fn aliases(&self) -> Vec<Vec<Alias>> {
        let mut groups = BTreeMap::<u64, Vec<Alias>>::new();
        for (member, (own, _)) in self.members.iter().enumerate() {
            for (&handle, description) in &own.handles {
                groups.entry(description.id).or_default().push((member, handle));
            }
        }
        let mut groups: Vec<_> = groups.into_values().collect();
        groups.sort_unstable();
        groups
    }

    fn caller(&mut self, member: usize) -> Caller<'_> {
        let (own, who) = &mut self.members[member];
        Caller::new(self.world, own, Guard { engine: self.engine, who })
    }
}

impl Caller<'_> {
    /// Brings the files in line with the task's credentials, if those have changed.
    pub fn relabel(&mut self) {
        let members = vec![(&mut *self.own, &mut *self.guard.who)];
        Movers { world: self.world, engine: self.guard.engine, members }.relabel();
    }

    /// Takes on new credentials, and the `/tmp` at their label.
    fn arrive(&mut self, new: Credentials, scratch: Option<&Arc<Scratch>>) {
        if let Some(scratch) = scratch {
            (self.own.scratch, self.own.listing) = (scratch.clone(), None);
        }
        if new.task() != self.guard.who.task() {
            self.own.paid_descriptors = new.account().empty(Resource::Descriptors);
            self.own.paid_memory = new.account().empty(Resource::Memory);
        }
        *self.guard.who = new;
        if self.afford_descriptors(0).and_then(|()| self.afford_memory(0)).is_err() {
            self.guard.evict();
        }
        self.return_excess();
    }

    /// Tells the monitor of the connections that were in use and are now closed. `copies` are what the
    /// descriptions have become, each with whether it was a connection.
    fn report_cuts(&mut self, copies: &[(bool, Object)]) {
        let cut = |copy: &(bool, Object)| match *copy {
            (true, Object::Severed(server)) => {
                Some(Cut::Connections(self.world.servers[server].to_string()))
            }
            _ => None,
        };
        let cuts: BTreeSet<_> = copies.iter().filter_map(cut).collect();
        let task = self.guard.who.task();
        cuts.iter()
            .for_each(|cut| self.guard.engine.monitor(&mut |it| it.note_cut(task, cut.clone())));
    }

    /// A description of the same thing for `holder`, with an offset of its own and no locks.
    /// `is_in_touch` says whether that task may go on using a connection or the shared stdin.
    pub fn copy(
        &self,
        old: &Arc<Description>,
        holder: &Credentials,
        is_in_touch: bool,
    ) -> Arc<Description> {
        let mut position = old.position(self.guard.who);
        let object = match (&old.object, &self.world.stdin) {
            (Object::Connection(to), _) if !is_in_touch => Object::Severed(to.server),
            (Object::Stdin(Cursor::Shared), Some(input)) if is_in_touch && input.join(holder) => {
                Object::Stdin(Cursor::Shared)
            }
            (&Object::Stdin(cursor), Some(input)) => {
                let is_last = Arc::strong_count(old) == 1;
                let (cursor, offset) =
                    input.branch(cursor, position.offset, is_last, self.guard.who);
                position.offset = offset;
                Object::Stdin(cursor)
            }
            (object, _) => object.clone(),
        };
        self.describe(Description::new(object, old.access, position, holder), holder)
    }

    fn is_in_touch(&self, description: &Description, holder: &Credentials) -> bool {
        self.closed_at(description).is_none_or(|label| holder.write(label).is_some())
    }

    /// The label at which it shows when a connection, the shared stdin or a claim is closed.
    pub fn closed_at<'d>(&'d self, description: &'d Description) -> Option<&'d Label> {
        match (&description.object, &self.world.stdin) {
            (Object::Connection(to), _) => Some(&self.world.servers[to.server].endpoint.label),
            (Object::Stdin(Cursor::Shared), Some(input)) => Some(&input.channel.label),
            (Object::Host(file), _) if description.claim.is_some() => {
                Some(&self.world.volumes[file.volume].label)
            }
            _ => None,
        }
    }

    /// Whether a child at its parent's label may share a description. With another privilege, one
    /// of them might later lock a file at a label where the other may not unlock it by closing.
    /// A mapping counts once for each task.
    fn may_keep(&self, description: &Description, child: &Credentials) -> bool {
        let volume = self.lock_file(description).1.map(|index| &self.world.volumes[index]);
        let locks_alike = volume.filter(|volume| !volume.stable).is_none_or(|volume| {
            child.write(&volume.label).is_some() == self.guard.can_write(&volume.label)
        });
        locks_alike && !description.access.maps && self.is_in_touch(description, child)
    }

    /// The `/tmp` of so many tasks at their new label. If others keep the original, the copy must be
    /// paid for, or each rise could pin a whole `/tmp` of the host's memory for nothing.
    fn copy_tmp(&mut self, owner: &Credentials, sharers: usize) -> Tmp {
        let (scratch, permit) = (&self.own.scratch, self.guard.own());
        if Arc::strong_count(scratch) == sharers {
            return scratch.tmp.modify(&permit, Tmp::take_along);
        }
        scratch.tmp.read(&permit, |old| {
            old.copy(owner, &mut self.guard).unwrap_or_else(|_| self.world.empty_tmp().after(old))
        })
    }

    pub fn release(&mut self) {
        // A task may end between a change of its label and its next call.
        self.relabel();
        while let Some((&handle, _)) = self.own.handles.first_key_value() {
            self.own.remove(handle).into_iter().for_each(|old| self.drop_description(old));
        }
        self.sweep_parcels(Arc::strong_count(&self.own.scratch) == 1);
        self.drop_all_task_locks();
        self.cancel_futex_waits();
    }

    /// Closes a description, if this was its last handle.
    pub fn drop_description(&mut self, description: Arc<Description>) {
        let Some(description) = Arc::into_inner(description) else { return };
        let locked =
            description.state.modify(&self.guard.own(), |it| std::mem::take(&mut it.locked));
        for place in locked {
            self.unlock(
                &place,
                &[Owner::Description(description.id), Owner::Flock(description.id)],
            );
        }
        match (description.object, &self.world.stdin) {
            (Object::Tmp(number), _) => {
                let _ = self.in_tmp(|tmp, guard| {
                    tmp.close(number, description.access, guard);
                    Ok(())
                });
            }
            (Object::Stdin(cursor), Some(input)) => input.leave(cursor, self.guard.who),
            _ => {}
        }
    }
}
