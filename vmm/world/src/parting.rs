//! What happens to a task's files when it rises or ends.
//!
//! A rise is the last thing that tasks at the old label learn of the task. So all that it shares
//! with them is closed for it at that moment, and it goes on with copies.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::calls::Caller;
use crate::description::{Description, Object};
use crate::failure::locked;
use crate::files::{Own, Scratch};
use crate::locks::Owner;
use crate::stdio::Cursor;
use crate::tmp::Tmp;
use crate::world::Common;

impl Own {
    /// The handles of each chosen description.
    fn aliases(&self, is_chosen: impl Fn(&Description) -> bool) -> Vec<Vec<u64>> {
        let mut groups = BTreeMap::<u64, Vec<u64>>::new();
        for (&handle, description) in self.handles.iter().filter(|(_, found)| is_chosen(found)) {
            groups.entry(description.id).or_default().push(handle);
        }
        groups.into_values().collect()
    }

    /// Takes private copies of a template's handles and `/tmp`.
    pub fn copy_from(&mut self, template: &Self, world: &Common) {
        let mut tmp = locked(&template.scratch.tmp).copy();
        for handles in template.aliases(|_| true) {
            let new = copy(&template.handles[&handles[0]], world, &mut tmp, false, false);
            handles.into_iter().for_each(|handle| self.insert(handle, new.clone()));
        }
        tmp.sweep();
        tmp.waive();
        self.scratch = Scratch::new(tmp);
    }
}

/// A description of the same thing with an offset of its own and no locks, open in `tmp`.
/// `in_touch` says whether the holder may go on using a connection or the shared stdin.
fn copy(
    original: &Description,
    world: &Common,
    tmp: &mut Tmp,
    in_touch: bool,
    is_last: bool,
) -> Arc<Description> {
    let mut position = locked(&original.position).clone();
    let object = match (&original.object, &world.stdin) {
        (Object::Connection(connection), _) if !in_touch => Object::Severed(connection.server),
        (Object::Stdin(Cursor::Shared), Some(input)) if in_touch && input.join() => {
            Object::Stdin(Cursor::Shared)
        }
        (&Object::Stdin(cursor), Some(input)) => {
            let (cursor, offset) = input.branch(cursor, position.offset, is_last);
            position.offset = offset;
            Object::Stdin(cursor)
        }
        (&Object::Tmp(number), _) => {
            // A handle that is stale already stays so.
            let _ = tmp.open(number, original.access);
            Object::Tmp(number)
        }
        (object, _) => object.clone(),
    };
    Description::new(object, original.access, position)
}

impl Caller<'_> {
    pub fn rose(&mut self) {
        let label = self.guard.label();
        let moved = self.own.label.as_ref() != Some(&label);
        self.world.pins.label.get_or_init(|| label.clone());
        self.own.label = Some(label);
        let mut tmp = if moved { locked(&self.own.scratch.tmp).copy() } else { Tmp::default() };
        for handles in self.own.aliases(|description| moved || !self.may_keep(description)) {
            let Some(old) = handles.iter().fold(None, |_, &handle| self.own.remove(handle)) else {
                continue;
            };
            let (in_touch, is_last) = (self.is_in_touch(&old), Arc::strong_count(&old) == 1);
            let new = copy(&old, self.world, &mut tmp, in_touch, is_last);
            self.claim(&new);
            handles.into_iter().for_each(|handle| self.own.insert(handle, new.clone()));
            self.drop_description(old);
        }
        let guard = &*self.guard;
        let lost: Vec<_> = self
            .own
            .locked
            .iter()
            .filter(|(at, _)| moved || !guard.can_write(at))
            .cloned()
            .collect();
        lost.into_iter().for_each(|place| self.drop_task_locks(place));
        if moved {
            self.move_into(tmp);
        }
        let paid = [self.renew_loans(moved), self.afford_descriptors(0), self.afford_memory(0)];
        if paid.iter().any(Result::is_err) {
            self.guard.evict();
        }
        self.return_excess();
    }

    fn is_in_touch(&self, description: &Description) -> bool {
        let label = match (&description.object, &self.world.stdin) {
            (Object::Connection(to), _) => &self.world.servers[to.server].endpoint.label,
            (Object::Stdin(Cursor::Shared), Some(input)) => &input.channel.label,
            (Object::Host(file), _) if description.claim.get().is_some() => {
                &self.world.volumes[file.volume].label
            }
            _ => return true,
        };
        self.guard.can_write(label)
    }

    /// For a task that has kept its label but may have lost a privilege.
    fn may_keep(&self, description: &Description) -> bool {
        let has_only_own_locks =
            || locked(&description.locked).iter().all(|(label, _)| self.guard.can_write(label));
        self.is_in_touch(description) && has_only_own_locks()
    }

    /// Leaves the old `/tmp` for its copy. If others keep the original, the copy must be paid for,
    /// or each rise could pin a whole `/tmp` of the host's memory for nothing.
    fn move_into(&mut self, mut tmp: Tmp) {
        tmp.sweep();
        if Arc::strong_count(&self.own.scratch) == 1 {
            tmp.waive();
        } else if tmp.grow(0, self.guard).is_err() {
            tmp.reset(&self.world.empty_tmp);
        }
        self.own.scratch = Scratch::new(tmp);
        self.own.listing = None;
    }

    pub fn release(&mut self) {
        // A task that rose unnoticed must not give back to the wrong label.
        if self.own.label.as_ref().is_some_and(|label| *label != self.guard.label()) {
            self.rose();
        }
        while let Some((&handle, _)) = self.own.handles.first_key_value() {
            self.own.remove(handle).into_iter().for_each(|old| self.drop_description(old));
        }
        self.own.locked.clone().into_iter().for_each(|place| self.drop_task_locks(place));
        self.end_loans(true);
        self.own.listing = None;
        self.return_excess();
        locked(&self.own.scratch.tmp).settle(self.guard);
        let scratch = std::mem::replace(&mut self.own.scratch, Scratch::new(Tmp::default()));
        if let Some(last) = Arc::into_inner(scratch) {
            std::mem::take(&mut *locked(&last.tmp)).discard(self.guard);
        }
    }

    /// Closes a description, if this was its last handle. Nothing is refunded yet.
    pub fn drop_description(&mut self, description: Arc<Description>) {
        let Some(description) = Arc::into_inner(description) else { return };
        for (label, file) in locked(&description.locked).iter() {
            for owner in [Owner::Description(description.id), Owner::Flock(description.id)] {
                locked(&self.world.locks).release((label, *file), owner, self.guard);
            }
        }
        match (description.object, &self.world.stdin) {
            (Object::Tmp(number), _) => {
                locked(&self.own.scratch.tmp).close(number, description.access, self.guard);
            }
            (Object::Stdin(cursor), Some(input)) => input.leave(cursor),
            _ => {}
        }
    }
}
