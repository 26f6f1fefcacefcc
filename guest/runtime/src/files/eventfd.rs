//! `eventfd`.

use alloc::vec::Vec;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::exported;
use super::record::RecordValue;
use crate::kernel::Context;
use crate::kernel::file::poll::{READABLE, Readiness, WRITABLE};
use crate::kernel::file::{Export, File, Import, IoOptions};
use crate::platform::{Errno, Result, Sink, Source, bits_if};
use crate::sched::CloneKind;

pub struct EventFd(RecordValue<EventCount>);

#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct EventCount {
    value: u64,
    /// The most that a read takes: one for a semaphore.
    step: u64,
    writes: u64,
}

impl EventFd {
    pub fn new(value: u64, is_semaphore: bool) -> Self {
        let step = if is_semaphore { 1 } else { u64::MAX };
        Self(RecordValue::new(EventCount { value, step, writes: 0 }))
    }

    pub(super) fn import(input: &mut Import<'_>) -> Option<Self> {
        RecordValue::import(input).map(Self)
    }
}

impl File for EventFd {
    fn read(&self, cx: &mut Context, mut into: Sink<'_>, options: IoOptions) -> Result<usize> {
        if into.len() < size_of::<u64>() {
            return Err(Errno::EINVAL);
        }
        let take = |counter: &mut EventCount| {
            let taken = counter.value.min(counter.step);
            counter.value -= taken;
            if taken > 0 { Ok(taken) } else { Err(Errno::EAGAIN) }
        };
        into.fill(&options.wait(cx, |cx| self.0.update(cx, take))?.to_ne_bytes())
    }

    fn write(&self, cx: &mut Context, from: Source<'_>, options: IoOptions) -> Result<usize> {
        let bytes = from.take(size_of::<u64>()).bytes()?;
        let more = bytes.first_chunk().map(|&bytes| u64::from_ne_bytes(bytes));
        let more = more.filter(|&more| more < u64::MAX).ok_or(Errno::EINVAL)?;
        let add = |EventCount { value, writes, .. }: &mut EventCount| {
            *value = value.checked_add(more).filter(|&sum| sum < u64::MAX).ok_or(Errno::EAGAIN)?;
            *writes = writes.wrapping_add(1);
            Ok(bytes.len())
        };
        options.wait(cx, |cx| self.0.update(cx, add))
    }

    fn readiness(&self, cx: &mut Context) -> Readiness {
        let EventCount { value, writes, .. } = self.0.get(cx, true);
        let events = bits_if(value > 0, READABLE) | bits_if(value < u64::MAX - 1, WRITABLE);
        Readiness::Edged(events, writes)
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(b"anon_inode:[eventfd]".into())
    }

    fn share(&self, cx: &mut Context, child: CloneKind) -> Result {
        self.0.share(cx, child)
    }

    fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        out.word(exported::EVENT_FD);
        self.0.export(cx, out)
    }
}
