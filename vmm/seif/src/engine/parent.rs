//! What the decoder of IFC and process calls asks of the engine.

use std::sync::MutexGuard;
use std::sync::atomic::Ordering::Relaxed;

use seif_abi::boot::Boot;
use seif_abi::host::{GuestMemory, UncheckedAddress};
use seif_abi::{Error, Reply};
use seif_machine::Space;
use seif_monitor::{Monitor, TaskId};
use seif_world::Files;

use super::children::{Failure, Source, place};
use super::guard::TaskGuard;
use super::run::Core;
use crate::observer::Detail;

/// A task in a call, as the decoder of IFC and process calls needs it.
pub(super) struct Parent<'a> {
    pub guard: TaskGuard<'a>,
    pub space: &'a mut Space,
    pub files: &'a Files,
    /// Kept over a run of brief calls.
    pub core: Option<MutexGuard<'a, Core>>,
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
        match &mut self.core {
            Some(core) => f(&mut core.monitor),
            None => self.guard.run.monitor(f),
        }
    }

    fn keep_locked(&mut self, is_on: bool) {
        if is_on {
            self.core.get_or_insert_with(|| self.guard.run.lock_eagerly());
        } else if let Some(core) = self.core.take() {
            self.guard.run.unlock(core);
        }
    }

    fn recycle(&mut self, buffer: Vec<u8>) {
        self.guard.run.buffers.put(buffer);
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

    fn read_vec(
        &mut self,
        from: UncheckedAddress,
        len: u64,
        limit: usize,
    ) -> Result<Vec<u8>, Error> {
        let size = usize::try_from(len).ok().filter(|&size| size <= limit);
        match size.and_then(|size| self.guard.run.buffers.take(size)) {
            Some(mut buffer) => self.space.read(from, &mut buffer).and(Ok(buffer)),
            None => self.space.read_vec(from, len, limit),
        }
    }

    fn write(&mut self, to: UncheckedAddress, from: &[u8]) -> Result<(), Error> {
        self.space.write(to, from)
    }

    fn prepare(&mut self, to: UncheckedAddress, len: usize) -> Result<(), Error> {
        self.space.prepare(to, len)
    }
}
