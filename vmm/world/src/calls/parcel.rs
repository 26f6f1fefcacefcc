//! Open files on their way from one task to another.
//!
//! The monitor carries a ticket, and the files wait beside the sender's `/tmp`. Only tasks that share
//! that can take them, so all who hold a description still have one label. Each use of the file is
//! checked for the task that makes it.

use std::sync::Arc;

use rustix::io::Errno;
use seif_abi::process::LOST;
use seif_monitor::{Charge, Receipt, Resource, TaskId, Ticket};

use super::Caller;
use super::payment::HANDLE;
use crate::description::Description;
use crate::failure::{Result, require};

/// The most that wait beside one `/tmp`.
const MAX_PARCELS: usize = 4096;

/// The files of one message.
#[derive(Debug)]
pub(crate) struct Parcel {
    receipt: Receipt,
    files: Vec<Arc<Description>>,
    _charges: [Charge; 2],
}

/// A parcel that is rising. Its files are among its task's meanwhile, under these handles.
pub(crate) type Moving = (Receipt, Vec<u64>);

impl Caller<'_> {
    pub fn deposit(&mut self, handles: &[u64]) -> Result<Ticket> {
        let is_open = |handle| self.own.handles.get(handle).is_some_and(|it| !it.access.maps);
        require(handles.iter().all(is_open), Errno::BADF)?;
        require(self.with_parcels(|all| all.len()) < MAX_PARCELS, Errno::TOOMANYREFS)?;
        let files = handles.iter().map(|it| self.for_passing(self.own.handles[it].clone()));
        let (files, (ticket, receipt)) = (files.collect::<Vec<_>>(), Ticket::new(handles.len()));
        for file in &files {
            file.state.write(&self.guard.own(), |state| state.is_inherited = true);
        }
        self.keep(receipt, files).and(Ok(ticket))
    }

    pub fn redeem(&mut self, ticket: &Ticket) -> Vec<u64> {
        let parcel = self.take_parcels(|it| it.is_for(ticket)).pop();
        let files = parcel.map(|parcel| parcel.files).unwrap_or_default();
        let mut arrive = |sent: Arc<Description>| {
            let descriptors = sent.object.holds_descriptor().into();
            let fits =
                self.check_room_for_handle().and_then(|()| self.afford_descriptors(descriptors));
            let handle = fits.map_or(LOST, |()| self.insert(self.for_passing(sent.clone())));
            self.drop_description(sent);
            handle
        };
        files.into_iter().map(&mut arrive).collect()
    }

    /// Closes the files that nobody can take any more. That is all of them if the `/tmp` is `left`
    /// by its last tasks.
    pub fn sweep_parcels(&mut self, is_left: bool) {
        for parcel in self.take_parcels(|it| is_left || it.is_void()) {
            parcel.files.into_iter().for_each(|file| self.drop_description(file));
        }
    }

    /// Makes the task's own the files whose tickets have risen with one of `tasks`.
    pub fn unpack_risen(&mut self, tasks: &[TaskId]) -> Vec<Moving> {
        let risen = self.take_parcels(|it| it.has_risen_with(tasks)).into_iter();
        risen
            .map(|it| (it.receipt, it.files.into_iter().map(|it| self.insert(it)).collect()))
            .collect()
    }

    /// Puts those back in their parcels, at the new label. What it cannot pay for is lost.
    pub fn repack(&mut self, moving: Vec<Moving>) {
        for (receipt, handles) in moving {
            let files = handles.into_iter().filter_map(|handle| self.own.remove(handle)).collect();
            self.return_excess();
            let _ = self.keep(receipt, files);
        }
    }

    fn keep(&mut self, receipt: Receipt, files: Vec<Arc<Description>>) -> Result<()> {
        let who = &self.guard.who;
        let pay = |resource, amount| who.account().pay_at(who.label(), resource, amount);
        let descriptors = files.iter().filter(|it| it.object.holds_descriptor()).count();
        let memory = pay(Resource::Memory, files.len() as u64 * HANDLE);
        let (Ok(memory), Ok(descriptors)) =
            (memory, pay(Resource::Descriptors, descriptors as u64))
        else {
            files.into_iter().for_each(|file| self.drop_description(file));
            return Err(Errno::TOOMANYREFS.into());
        };
        let parcel = Parcel { receipt, files, _charges: [memory, descriptors] };
        self.with_parcels(|all| all.push(parcel));
        Ok(())
    }

    /// The description itself, unless what the task can do with it is not what every task at its
    /// label can, or it has lost a right. Then they share no locks, no claim and no connection.
    fn for_passing(&self, description: Arc<Description>) -> Arc<Description> {
        let who = &*self.guard.who;
        let volume = self.lock_file(&description).1.map(|index| &self.world.volumes[index]);
        let uses_privilege = volume.filter(|volume| !volume.stable).is_some_and(|volume| {
            self.guard.can_write(&volume.label) != who.label().flows_to(&volume.label)
        });
        // No privilege counts here, since any task at this label may be the one to close it.
        match self.closed_at(&description).is_none_or(|label| who.label().flows_to(label)) {
            true if !uses_privilege => description,
            is_in_touch => self.copy(&description, who, is_in_touch),
        }
    }

    fn insert(&mut self, description: Arc<Description>) -> u64 {
        let handle = self.own.next_handle;
        self.own.next_handle += 1;
        self.own.insert(handle, description);
        handle
    }

    fn take_parcels(&self, is_chosen: impl Fn(&Receipt) -> bool) -> Vec<Parcel> {
        self.with_parcels(|all| all.extract_if(.., |it| is_chosen(&it.receipt)).collect())
    }

    fn with_parcels<R>(&self, act: impl FnOnce(&mut Vec<Parcel>) -> R) -> R {
        self.own.scratch.parcels.modify(&self.guard.own(), act)
    }
}
