//! What happens to a task's files when it rises or ends.
//!
//! A rise is the last thing that tasks at the old label learn of the task. So all that it shares
//! with them is closed for it at that moment, under its old credentials, and it goes on with
//! copies. None of that depends on how it fares at its new label.

use std::collections::BTreeMap;
use std::sync::Arc;

use seif_monitor::{Credentials, Resource};

use crate::calls::Caller;
use crate::description::{Description, Object};
use crate::files::{Own, Scratch};
use crate::locks::Owner;
use crate::stdio::Cursor;
use crate::tmp::Tmp;

impl Own {
    /// The handles of each chosen description, in the order of their first handles.
    fn aliases(&self, is_chosen: impl Fn(&Description) -> bool) -> Vec<Vec<u64>> {
        let mut groups = BTreeMap::<u64, Vec<u64>>::new();
        for (&handle, description) in self.handles.iter().filter(|(_, found)| is_chosen(found)) {
            groups.entry(description.id).or_default().push(handle);
        }
        let mut groups: Vec<_> = groups.into_values().collect();
        groups.sort_unstable();
        groups
    }
}

impl Caller<'_> {
    /// Brings the files in line with the task's credentials, if those have changed.
    pub fn relabel(&mut self) {
        let Ok(new) = self.guard.credentials() else { return };
        let is_apart = std::mem::take(&mut self.own.is_apart);
        let has_moved = is_apart || new.label() != self.guard.who.label();
        if !has_moved && new.task() == self.guard.who.task() {
            return;
        }
        let mut tmp = has_moved.then(|| self.copy_tmp(&new));
        for handles in
            self.own.aliases(|description| has_moved || !self.may_keep(description, &new))
        {
            let Some(old) = handles.iter().fold(None, |_, &handle| self.own.remove(handle)) else {
                continue;
            };
            let copy = self.copy(&old, &new, !is_apart && self.is_in_touch(&old, &new));
            if let (&Object::Tmp(number), Some(tmp)) = (&copy.object, &mut tmp) {
                // A handle that is stale already stays so.
                let _ = tmp.open(number, copy.access);
            }

            handles.into_iter().for_each(|handle| self.own.insert(handle, copy.clone()));
            self.drop_description(old);
        }
        self.drop_all_task_locks();
        if let Some(mut tmp) = tmp {
            tmp.sweep();
            (self.own.scratch, self.own.listing) = (Scratch::new(new.label(), tmp), None);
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

    /// A description of the same thing for `holder`, with an offset of its own and no locks.
    /// `is_in_touch` says whether that task may go on using a connection or the shared stdin.
    fn copy(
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
        let label = match (&description.object, &self.world.stdin) {
            (Object::Connection(to), _) => &self.world.servers[to.server].endpoint.label,
            (Object::Stdin(Cursor::Shared), Some(input)) => &input.channel.label,
            (Object::Host(file), _) if description.claim.is_some() => {
                &self.world.volumes[file.volume].label
            }
            _ => return true,
        };
        holder.write(label).is_some()
    }

    /// Whether a child at its parent's label may share a description. With another privilege, one
    /// of them might later lock a file at a label where the other may not unlock it by closing.
    fn may_keep(&self, description: &Description, child: &Credentials) -> bool {
        let volume = self.lock_file(description).1.map(|index| &self.world.volumes[index]);
        let locks_alike = volume.filter(|volume| !volume.stable).is_none_or(|volume| {
            child.write(&volume.label).is_some() == self.guard.can_write(&volume.label)
        });
        locks_alike && self.is_in_touch(description, child)
    }

    /// The task's `/tmp` at its new label. If others keep the original, the copy must be paid for,
    /// or each rise could pin a whole `/tmp` of the host's memory for nothing.
    fn copy_tmp(&mut self, owner: &Credentials) -> Tmp {
        let (scratch, permit) = (&self.own.scratch, self.guard.own());
        if Arc::strong_count(scratch) == 1 {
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
        self.drop_all_task_locks();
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
