//! The state of an `eventfd`, a `timerfd` or an `epoll`, which processes may share.
//!
//! It stays in the guest until another process is about to get the file, and is then the record of a
//! pipe on the host. It comes back when no other has the file any more. A `sandbox` clone, and a task
//! that has risen away from the others, go on with what they last saw.

use alloc::vec::Vec;

use seif_abi::process::{CREATE, style};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::kernel::Context;
use crate::kernel::file::{Export, Import};
use crate::platform::host::{self, Handle, OwnedPipe};
use crate::platform::{Errno, LockCell, Result};
use crate::sched::CloneKind;

/// The pipe, and the version of its record that the guest has seen.
#[derive(Default)]
pub struct SharedRecord(LockCell<Option<(OwnedPipe, u64)>>);

/// A plain value that is kept in that way.
pub struct RecordValue<T> {
    value: LockCell<T>,
    record: SharedRecord,
}

impl SharedRecord {
    pub fn is_shared(&self, cx: &Context) -> bool {
        self.0.borrow(cx).is_some()
    }

    /// Moves the state to the host, unless it is there.
    pub fn share(&self, cx: &mut Context, state: &[u8]) -> Result {
        if !self.is_shared(cx) {
            let (pipe, _) = host::pipe::open(&[], style::RECORD, false, CREATE, state)?;
            self.0.set(cx, Some((pipe, 0)));
            // Those who wait have yet to watch the record.
            cx.scheduler.wake_pollers();
        }
        Ok(())
    }

    /// The state, if another process has changed it. If the caller `watches`, the pollers are woken
    /// when one does.
    pub fn load(&self, cx: &mut Context, watches: bool) -> Option<Vec<u8>> {
        let slot = self.0.borrow_mut(cx);
        let (pipe, seen) = slot.as_mut()?;
        let record = pipe.load(watches).ok();
        let is_new =
            record.as_ref().is_some_and(|it| core::mem::replace(seen, it.version) != it.version);
        slot.take_if(|_| record.as_ref().is_none_or(|it| it.holders == 1));
        record.filter(|_| is_new).map(|it| it.bytes)
    }

    /// Fails with `EBUSY` if another process has changed the state since it was loaded.
    pub fn store(&self, cx: &mut Context, state: &[u8]) -> Result {
        let Some((pipe, seen)) = self.0.borrow_mut(cx) else { return Ok(()) };
        pipe.store(state, *seen).map(|()| *seen += 1)
    }

    /// Describes one that has been shared.
    pub fn export(&self, cx: &Context, out: &mut Export) -> Result {
        out.handle(Handle::Pipe(*self.0.borrow(cx).as_ref().ok_or(Errno::EBADF)?.0));
        Ok(())
    }

    /// The next load gives its state.
    pub fn import(input: &mut Import<'_>) -> Option<Self> {
        Some(Self(LockCell::new(Some((OwnedPipe(input.pipe()?), u64::MAX)))))
    }
}

impl<T: Copy + FromBytes + IntoBytes + Immutable> RecordValue<T> {
    pub fn new(value: T) -> Self {
        Self { value: LockCell::new(value), record: SharedRecord::default() }
    }

    /// As [`SharedRecord::load`].
    pub fn get(&self, cx: &mut Context, watches: bool) -> T {
        if let Some(value) =
            self.record.load(cx, watches).and_then(|it| T::read_from_bytes(&it).ok())
        {
            self.value.set(cx, value);
        }
        self.value.get(cx)
    }

    /// Changes it in one step, unless `change` fails. After `EAGAIN` the caller may wait.
    pub fn update<R>(&self, cx: &mut Context, change: impl Fn(&mut T) -> Result<R>) -> Result<R> {
        let mut watches = false;
        loop {
            let mut value = self.get(cx, watches);
            match change(&mut value)
                .and_then(|it| self.record.store(cx, value.as_bytes()).and(Ok(it)))
            {
                Err(Errno::EAGAIN) if !watches && self.record.is_shared(cx) => watches = true,
                Err(Errno::EBUSY) => {}
                result => {
                    return result.inspect(|_| {
                        self.value.set(cx, value);
                        cx.scheduler.wake_pollers();
                    });
                }
            }
        }
    }

    /// As [`crate::kernel::file::File::share`].
    pub fn share(&self, cx: &mut Context, child: CloneKind) -> Result {
        if child != CloneKind::Fork {
            self.get(cx, false);
            return Ok(());
        }
        let value = self.value.get(cx);
        self.record.share(cx, value.as_bytes())
    }

    pub fn export(&self, cx: &Context, out: &mut Export) -> Result {
        out.bytes(self.value.borrow(cx).as_bytes());
        self.record.export(cx, out)
    }

    pub fn import(input: &mut Import<'_>) -> Option<Self> {
        let value = LockCell::new(T::read_from_bytes(input.bytes()?).ok()?);
        Some(Self { value, record: SharedRecord::import(input)? })
    }
}
