//! `eventfd`.

use alloc::vec::Vec;
use core::cell::Cell;

use linux_raw_sys::general::EFD_SEMAPHORE;

use super::{DESCRIPTOR_FLAGS, READABLE, WRITABLE, events_if};
use crate::errno::{Errno, Result};
use crate::fs::{self, File, How, Readiness, Source, Target};
use crate::thread;

struct Counter {
    value: Cell<u64>,
    semaphore: bool,
    writes: Cell<u64>,
}

pub fn eventfd(value: u32) -> Result<usize> {
    eventfd2(value, 0)
}

pub fn eventfd2(value: u32, flags: u32) -> Result<usize> {
    let semaphore = fs::only(flags, DESCRIPTOR_FLAGS | EFD_SEMAPHORE)? & EFD_SEMAPHORE != 0;
    super::install(
        Counter { value: Cell::new(value.into()), semaphore, writes: Cell::new(0) },
        flags,
    )
}

impl File for Counter {
    fn read(&self, mut into: Target<'_>, how: How) -> Result<usize> {
        if into.len() < size_of::<u64>() {
            return Err(Errno::EINVAL);
        }
        let value =
            how.wait(|| Some(self.value.get()).filter(|&it| it > 0).ok_or(Errno::EAGAIN))?;
        let taken = if self.semaphore { 1 } else { value };
        self.value.set(value - taken);
        thread::wake();
        into.fill(&taken.to_ne_bytes())
    }

    fn write(&self, from: Source<'_>, how: How) -> Result<usize> {
        let bytes = from.take(size_of::<u64>()).bytes()?;
        let more = bytes.first_chunk().map(|&bytes| u64::from_ne_bytes(bytes));
        let more = more.filter(|&more| more < u64::MAX).ok_or(Errno::EINVAL)?;
        let sum = || self.value.get().checked_add(more).filter(|&sum| sum < u64::MAX);
        self.value.set(how.wait(|| sum().ok_or(Errno::EAGAIN))?);
        self.writes.update(|writes| writes + 1);
        thread::wake();
        Ok(bytes.len())
    }

    fn readiness(&self) -> Readiness {
        let value = self.value.get();
        Readiness::Now(events_if(value > 0, READABLE) | events_if(value < u64::MAX - 1, WRITABLE))
    }

    fn edge(&self) -> u64 {
        self.writes.get()
    }

    fn path(&self) -> Result<Vec<u8>> {
        Ok(b"anon_inode:[eventfd]".into())
    }
}
