//! `fcntl` locks and `flock`.
//!
//! A lock on a file that the task may change is kept at the mount's label. Any other is kept at
//! the task's own label, where it holds among its peers and tells lower tasks nothing. So a secret
//! task can read a public database: it waits for the writers, and they never wait for it.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;

use rustix::io::Errno;
use seif_abi::file::{FLOCK, Flock, MAPPING};
use seif_abi::host::{GuestMemory, UncheckedAddress};
use seif_label::Label;
use seif_monitor::{Modify, Permit, Read};
use zerocopy::IntoBytes;

use super::{Caller, Subject, int, put};
use crate::description::{Access, Description, Object};
use crate::failure::{Result, fail, locked, require};
use crate::host::Volume;
use crate::layout::tree::Backing;
use crate::locks::{File, Lock, Owner};

const LAST_BYTE: u64 = i64::MAX.cast_unsigned();

/// Where a file's locks are kept.
struct Tables {
    file: File,
    /// The one that the task writes to.
    own: Permit<Modify>,
    /// The mount's, if the task can only read it.
    lower: Option<Permit<Read>>,
}

impl Caller<'_> {
    pub(super) fn lock(
        &mut self,
        handle: u64,
        command: u64,
        argument: u64,
        memory: &mut dyn GuestMemory,
    ) -> Result<()> {
        let id = self.description(handle)?.id;
        let (_, access) = self.opened(handle)?;
        if matches!(command, FLOCK | MAPPING) {
            let exclusive = match int(argument).cast_signed() & !libc::LOCK_NB {
                libc::LOCK_SH => Some(false),
                libc::LOCK_EX => Some(true),
                libc::LOCK_UN => None,
                _ => return fail(Errno::INVAL),
            };
            let task = self.guard.who.task();
            let owner = if command == FLOCK { Owner::Flock(id) } else { Owner::Mapping(task) };
            return self.set_lock(handle, owner, 0..=LAST_BYTE, exclusive);
        }
        let command = i32::try_from(command).map_err(|_| Errno::INVAL)?;
        let owner = match command {
            libc::F_GETLK | libc::F_SETLK => self.as_owner(),
            libc::F_OFD_GETLK | libc::F_OFD_SETLK => Owner::Description(id),
            _ => return fail(Errno::INVAL),
        };
        let mut request = Flock::default();
        memory.read(UncheckedAddress(argument), request.as_mut_bytes())?;
        let exclusive = match request.kind.into() {
            libc::F_RDLCK => Some(false),
            libc::F_WRLCK => Some(true),
            libc::F_UNLCK => None,
            _ => return fail(Errno::INVAL),
        };
        let bytes = self.lock_range(handle, &request)?;
        if matches!(command, libc::F_GETLK | libc::F_OFD_GETLK) {
            let wanted = Lock { owner, bytes, exclusive: exclusive.ok_or(Errno::INVAL)? };
            let tables = self.tables(handle, false)?;
            let locks = locked(&self.world.locks);
            let lower = || locks.obstacle(tables.lower.as_ref()?, tables.file, &wanted);
            let found = locks.obstacle(&tables.own, tables.file, &wanted).or_else(lower);
            let found = found.map(|(lock, _)| lock);

            return put(memory, argument, &describe(found, request)).map(drop);
        }
        require(exclusive.is_none_or(|w| if w { access.write } else { access.read }), Errno::BADF)?;
        self.set_lock(handle, owner, bytes, exclusive)
    }

    fn as_owner(&self) -> Owner {
        Owner::Task(self.guard.who.task(), self.guard.who.pid())
    }

    fn lock_range(&mut self, handle: u64, request: &Flock) -> Result<RangeInclusive<u64>> {
        let base = match request.whence.into() {
            libc::SEEK_SET => 0,
            libc::SEEK_CUR => self.seek(handle, 0, libc::SEEK_CUR)?,
            libc::SEEK_END => self.facts(&self.opened(handle)?.0)?.0.size,
            _ => return fail(Errno::INVAL),
        };
        let (start, len) = (i128::from(base) + i128::from(request.start), i128::from(request.len));
        let (first, last) = match len {
            0 => (start, LAST_BYTE.into()),
            1.. => (start, start + len - 1),
            _ => (start + len, start - 1),
        };
        require(first >= 0, Errno::INVAL)?;
        let byte = |at| u64::try_from(at).ok().filter(|&at| at <= LAST_BYTE).ok_or(Errno::OVERFLOW);
        Ok(byte(first)?..=byte(last)?)
    }

    /// The file that a description's locks are on, and the volume that it is in.
    pub fn lock_file(&self, description: &Description) -> (File, Option<usize>) {
        match description.object {
            Object::Host(ref file) => (File::Host(file.identity()), Some(file.volume)),
            Object::Tmp(number) => (File::Tmp(self.own.scratch.id, number), None),
            Object::Node(id) => match self.world.tree[id].backing {
                Backing::Tmp => (File::Tmp(self.own.scratch.id, id as u64), None),
                Backing::Host { volume, ref below, .. } if below.is_empty() => {
                    (File::Host(self.world.volumes[volume].root.identity()), Some(volume))
                }
                Backing::Host { volume, .. } => (File::Node(self.world.id, id), Some(volume)),
                _ => (File::Node(self.world.id, id), None),
            },
            _ => (File::Stream(description.id), None),
        }
    }

    fn tables(&mut self, handle: u64, exclusive: bool) -> Result<Tables> {
        let (file, volume) = self.lock_file(self.description(handle)?);
        let volume = volume.map(|volume| self.look_in(volume)).transpose()?;
        let Some((volume, reader)) = volume.filter(|(volume, _)| !volume.stable) else {
            return Ok(Tables { file, own: self.guard.own(), lower: None });
        };
        if exclusive || self.guard.can_write(&volume.label) {
            let own = self.send(Subject::Volume(volume))?.and(&reader);
            return Ok(Tables { file, own, lower: None });
        }
        Ok(Tables { file, own: self.guard.own(), lower: Some(reader) })
    }

    fn set_lock(
        &mut self,
        handle: u64,
        owner: Owner,
        bytes: RangeInclusive<u64>,
        exclusive: Option<bool>,
    ) -> Result<()> {
        let Tables { file, own, lower } = self.tables(handle, exclusive == Some(true))?;
        let (mut locks, guard) = (locked(&self.world.locks), &mut self.guard);
        if let Some(exclusive) = exclusive {
            let wanted = Lock { owner, bytes: bytes.clone(), exclusive };
            // As on Linux, a `flock` is given up before it is converted, so two cannot deadlock.
            if matches!(owner, Owner::Flock(_)) {
                locks.release(&own, file, owner, guard);
            }
            if let Some((_, waiters)) = locks.obstacle(&own, file, &wanted) {
                return waiters.block(&own, guard);
            }
            if let Some(lower) = &lower
                && let Some((_, waiters)) = locks.obstacle(lower, file, &wanted)
            {
                return waiters.block(lower, guard);
            }
        }
        locks.set((&own, file), (owner, bytes), exclusive, guard)?;
        let (place, is_held) =
            ((own.label().clone(), file), |owner| locks.holds(&own, file, owner));
        if let Owner::Task(..) | Owner::Mapping(_) = owner {
            match self.task_owners().into_iter().any(is_held) {
                true => self.own.locked.insert(place),
                false => self.own.locked.remove(&place),
            };
        } else {
            drop(locks);
            self.description(handle)?.state.write(&self.guard.own(), |state| {
                state.locked.retain(|other| *other != place);
                state.locked.push(place);
            });
        }
        Ok(())
    }

    fn task_owners(&self) -> [Owner; 2] {
        [self.as_owner(), Owner::Mapping(self.guard.who.task())]
    }

    /// Closing any handle on a file drops the task's `F_SETLK` locks on it, and closing the last drops
    /// its mapping lock. A lock that outlasted the file would fall on the next one to get its inode,
    /// which is up to the host, and so to tasks at any label.
    pub(super) fn unlock_on_close(&mut self, description: &Description) {
        if self.own.locked.is_empty() {
            return;
        }
        let (file, volume) = self.lock_file(description);
        let mount = volume.map(|volume| self.world.volumes[volume].label.clone());
        let [task, mapping] = self.task_owners();
        for place in [self.guard.who.label().clone()].into_iter().chain(mount).map(|it| (it, file))
        {
            let Some(reader) = self.guard.who.read(&place.0) else { continue };
            self.unlock(&place, &[task]);
            let is_mapped = locked(&self.world.locks).holds(&reader, file, mapping);
            let is_open = || self.own.handles.values().any(|it| self.lock_file(it).0 == file);
            if !(is_mapped && is_open()) {
                self.unlock(&place, &[mapping]);
                self.own.locked.remove(&place);
            }
        }
    }

    /// The locks of the task and its descriptions, each with a handle on its file. Owners that are
    /// in `seen` for that file are left out, and the others are added.
    pub fn held_locks(&self, seen: &mut HashSet<(File, Owner)>) -> Vec<(u64, Lock)> {
        let mut places = HashMap::<_, Vec<_>>::new();
        self.own
            .locked
            .iter()
            .for_each(|(at, file)| places.entry(*file).or_default().push(at.clone()));
        let mut held = Vec::new();
        for (&handle, description) in
            self.own.handles.iter().filter(|it| it.1.access != Access::NONE)
        {
            let (id, (file, _)) = (description.id, self.lock_file(description));
            let mut labels = places.remove(&file).unwrap_or_default();
            description.state.read(&self.guard.own(), |state| {
                let others = state.locked.iter().map(|(label, _)| label);
                labels
                    .extend(others.filter(|it| !labels.contains(it)).cloned().collect::<Vec<_>>());
            });
            if labels.is_empty() {
                continue;
            }
            let owners =
                self.task_owners().into_iter().chain([Owner::Description(id), Owner::Flock(id)]);
            let owners: Vec<_> = owners.filter(|&owner| seen.insert((file, owner))).collect();
            for reader in labels.iter().filter_map(|label| self.guard.who.read(label)) {
                let locks = locked(&self.world.locks);
                let own = owners.iter().flat_map(|&owner| locks.of(&reader, file, owner));
                held.extend(own.map(|lock| (handle, lock.clone())));
            }
        }
        held
    }

    /// Takes a lock that the task had at its last label, if it may and nothing is in the way.
    pub fn retake(&mut self, handle: u64, Lock { owner, bytes, exclusive }: Lock) {
        let Ok(description) = self.description(handle) else { return };
        let owner = match owner {
            Owner::Description(_) => Owner::Description(description.id),
            Owner::Flock(_) => Owner::Flock(description.id),
            task => task,
        };
        let volume = self.lock_file(description).1.map(|index| &self.world.volumes[index]);
        let is_allowed = volume.is_none_or(|Volume { label, stable, .. }| {
            self.guard.can_read(label) && (*stable || !exclusive || self.guard.can_write(label))
        });
        if is_allowed && self.guard.checkpoint().is_ok() {
            let _ = self.set_lock(handle, owner, bytes, Some(exclusive));
        }
    }

    pub fn drop_all_task_locks(&mut self) {
        let places = std::mem::take(&mut self.own.locked);
        places.iter().for_each(|place| self.unlock(place, &self.task_owners()));
    }

    /// Drops what these owners have on a file, in the table at a label.
    pub fn unlock(&mut self, (label, file): &(Label, File), owners: &[Owner]) {
        let Some(writer) = self.guard.who.write(label) else { return };
        let mut locks = locked(&self.world.locks);
        owners.iter().for_each(|&owner| locks.release(&writer, *file, owner, &mut self.guard));
    }
}

/// The answer to `F_GETLK`.
fn describe(found: Option<Lock>, request: Flock) -> Flock {
    let short = |kind: i32| i16::try_from(kind).unwrap_or_default();
    let Some(Lock { owner, bytes, exclusive }) = found else {
        return Flock { kind: short(libc::F_UNLCK), ..request };
    };
    let (start, end) = bytes.into_inner();
    Flock {
        kind: short(if exclusive { libc::F_WRLCK } else { libc::F_RDLCK }),
        start: start.cast_signed(),
        len: if end == LAST_BYTE { 0 } else { (end - start + 1).cast_signed() },
        pid: if let Owner::Task(_, pid) = owner { pid } else { -1 },
        ..Flock::default()
    }
}
