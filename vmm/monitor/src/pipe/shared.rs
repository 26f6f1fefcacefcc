//! The rest of what processes share through their descriptors: records, and status flags.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use seif_abi::process::MAX_FLAGS;
use seif_label::Label;

use crate::{Errno, Labeled, Monitor, Origin, Refusal, Resource, Result, TaskId};

/// A pipe's record, as of one call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// What it holds.
    pub bytes: Vec<u8>,
    /// How often it has been replaced.
    pub version: u64,
    /// How many handles the pipe has, with those on their way to a task.
    pub holders: u64,
}

/// What a task shares with some others at its label. It gets another whenever that changes.
#[derive(Clone)]
pub(crate) struct Home {
    /// The name space of its pipes, which is shared as its `/tmp` is.
    pub(super) names: u64,
    /// The *family* is the processes of its tree at that label. They all have one privilege, so
    /// their runtimes may trust each other.
    family: u64,
    flags: Arc<Mutex<Labeled<StatusFlags>>>,
    /// It has a weak reference for each of the family's rings.
    rings: Arc<()>,
}

#[derive(Clone, Default)]
struct StatusFlags {
    /// By their keys, the last to be set last.
    rows: VecDeque<(u64, u32)>,
    changes: u64,
}

impl Home {
    /// `number` is one that no other has.
    pub fn new(number: u64, label: &Label) -> Self {
        let flags = Labeled::new(label.clone(), StatusFlags::default());
        Self { names: number, family: number, flags: Arc::new(flags.into()), rings: Arc::default() }
    }

    pub(super) fn family(&self) -> u64 {
        self.family
    }

    /// What counts one more ring of the family's for as long as it lives, if there are fewer than `most`.
    pub(super) fn count_ring(&self, most: usize) -> Option<Weak<()>> {
        (Arc::weak_count(&self.rings) < most).then(|| Arc::downgrade(&self.rings))
    }

    fn flags(&self) -> MutexGuard<'_, Labeled<StatusFlags>> {
        self.flags.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Monitor {
    /// The record of a pipe that the task may read without rising.
    pub fn load_record(&mut self, task: TaskId, handle: u64, watches: bool) -> Result<Record> {
        let end = self.end_for(task, handle, None)?;
        let (reader, now) =
            (self.try_read(task, &end.label).ok_or(Refusal::Denied)?, self.now(task)?);
        let state = self.pipe(&end)?.state.read(&reader);
        let ((bytes, version), holders) = (state.record.clone(), state.holders());
        if watches {
            self.await_pipe(&reader, &end, now);
        }
        Ok(Record { bytes, version, holders })
    }

    /// Replaces the record of a pipe at the task's own label, if it still has that version.
    pub fn store_record(
        &mut self,
        task: TaskId,
        handle: u64,
        bytes: &[u8],
        version: u64,
    ) -> Result<()> {
        let end = self.end_for(task, handle, None)?;
        let (own, account) = (self.own(task)?, self.account(task)?.clone());
        if *own.label() != end.label {
            return Err(Refusal::Denied);
        }
        let state = self.pipe(&end)?.state.modify(&own);
        if state.record.1 != version {
            return Err(Errno::Busy.into());
        } else if bytes.len() > state.paid_record {
            let more = bytes.len().next_power_of_two() - state.paid_record;
            state.charges.push(account.pay_at(&end.label, Resource::Queued, more as u64)?);
            state.paid_record += more;
        }
        state.record = (bytes.to_vec(), version + 1);
        self.notify_both(task, &end);
        Ok(())
    }

    /// The status flags that the task's family has under a key, after setting them if `new`.
    pub fn status_flags(
        &mut self,
        task: TaskId,
        key: u64,
        new: Option<u32>,
    ) -> Result<Option<u32>> {
        let (own, mut flags) = (self.own(task)?, self.task(task)?.pipes.home.flags());
        let StatusFlags { rows, changes } = flags.modify(&own);
        if let Some(new) = new {
            rows.retain(|row| row.0 != key);
            rows.drain(..usize::from(rows.len() == MAX_FLAGS));
            rows.push_back((key, new));
            *changes += 1;
        }
        Ok(rows.iter().rfind(|row| row.0 == key).map(|row| row.1))
    }

    /// How often the task's family has set any.
    pub fn flag_changes(&self, task: TaskId) -> u64 {
        let (Ok(record), Ok(own)) = (self.task(task), self.own(task)) else { return 0 };
        record.pipes.home.flags().read(&own).changes
    }

    /// That of a new task at `label`.
    pub(crate) fn first_home(
        &mut self,
        origin: Origin,
        maker: Option<TaskId>,
        label: &Label,
    ) -> Home {
        let is_parent =
            |&it: &TaskId| self.task(it).is_ok_and(|it| !it.is_host() && it.label == *label);
        let Some(maker) = maker.filter(is_parent) else {
            return Home::new(self.next_serial(), label);
        };
        let own = self.tasks[&maker].pipes.home.clone();
        match origin {
            Origin::Fork | Origin::Spawn => own,
            _ => Home { names: own.names, ..self.home_after(maker, label) },
        }
    }

    /// A new one at `label`, with a copy of the flags of a task whose label flows there, or who has
    /// the privilege to go there.
    pub(crate) fn home_after(&mut self, task: TaskId, label: &Label) -> Home {
        let home = Home::new(self.next_serial(), label);
        if let (Ok(old), Ok(own)) = (self.task(task), self.own(task)) {
            *home.flags() = Labeled::new(label.clone(), old.pipes.home.flags().read(&own).clone());
        }
        home
    }
}
