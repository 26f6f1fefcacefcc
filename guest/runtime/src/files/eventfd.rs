//! `eventfd`.

use alloc::vec::Vec;

use crate::kernel::Context;
use crate::kernel::file::poll::{READABLE, Readiness, WRITABLE};
use crate::kernel::file::{File, IoOptions};
use crate::platform::{Errno, LockCell, Result, Sink, Source, bits_if};

pub struct EventFd {
    value: LockCell<u64>,
    /// Whether a read takes one, and not all.
    is_semaphore: bool,
    writes: LockCell<u64>,
}

impl EventFd {
    pub fn new(value: u64, is_semaphore: bool) -> Self {
        Self { value: LockCell::new(value), is_semaphore, writes: LockCell::new(0) }
    }
}

impl File for EventFd {
    fn read(&self, cx: &mut Context, mut into: Sink<'_>, options: IoOptions) -> Result<usize> {
        if into.len() < size_of::<u64>() {
            return Err(Errno::EINVAL);
        }
        let value = options
            .wait(cx, |cx| Some(self.value.get(cx)).filter(|&it| it > 0).ok_or(Errno::EAGAIN))?;
        let taken = if self.is_semaphore { 1 } else { value };
        self.value.set(cx, value - taken);
        cx.scheduler.wake_pollers();
        into.fill(&taken.to_ne_bytes())
    }

    fn write(&self, cx: &mut Context, from: Source<'_>, options: IoOptions) -> Result<usize> {
        let bytes = from.take(size_of::<u64>()).bytes()?;
        let more = bytes.first_chunk().map(|&bytes| u64::from_ne_bytes(bytes));
        let more = more.filter(|&more| more < u64::MAX).ok_or(Errno::EINVAL)?;
        let sum = options.wait(cx, |cx| {
            self.value.get(cx).checked_add(more).filter(|&sum| sum < u64::MAX).ok_or(Errno::EAGAIN)
        })?;
        self.value.set(cx, sum);
        *self.writes.borrow_mut(cx) += 1;
        cx.scheduler.wake_pollers();
        Ok(bytes.len())
    }

    fn readiness(&self, cx: &mut Context) -> Readiness {
        let value = self.value.get(cx);
        Readiness::Now(bits_if(value > 0, READABLE) | bits_if(value < u64::MAX - 1, WRITABLE))
    }

    fn edge(&self, cx: &Context) -> u64 {
        self.writes.get(cx)
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(b"anon_inode:[eventfd]".into())
    }
}
