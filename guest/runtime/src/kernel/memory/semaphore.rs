//! Named POSIX semaphores in a run that shares no memory, as under `lockstep`. Python's
//! `multiprocessing` needs them, and has always worked there.
//!
//! A C library keeps one in a small file of `/dev/shm`, which it maps shared and changes with
//! atomic instructions. Here that mapping is a private page with no access. A fault on it takes a
//! *lease*: a lock on the file, and a copy of its bytes. The lease ends, and the bytes go back,
//! after a moment or when the task sleeps. So one task at a time sees and changes the latest value.
//!
//! A futex wait on such a page watches the file, and looks again when the record of a pipe changes
//! that serves for wake-ups.

use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use linux_raw_sys::general::{LOCK_EX, LOCK_UN};
use seif_abi::NEVER;
use seif_abi::layout::PAGE;
use seif_abi::memory::{READ, WRITE};
use seif_abi::process::{CREATE, style};

use super::{MappedFile, NewMapping};
use crate::kernel::file::named::{NamedEnd, PipeName};
use crate::kernel::{Context, Kernel};
use crate::platform::host::file::FileLock;
use crate::platform::{Errno, Result, Source, UserPtr, clock, host};
use crate::sched;

/// The size of a `sem_t`.
const SIZE: usize = 32;
/// How long a task that goes on computing keeps a lease, in nanoseconds.
const TERM: u64 = 2_000_000;
/// How many pipes the semaphores' wake-ups are spread over.
const WAKE_PIPES: u64 = 8;

#[derive(Default)]
pub struct Semaphores {
    mapped: Vec<Arc<Semaphore>>,
    /// A task has one at most, so no two can each wait for the other's.
    lease: Option<Lease>,
}

pub struct Semaphore {
    page: Range<u64>,
    file: MappedFile,
    /// The host wakes all tasks that watch its record when that is stored.
    wakes: NamedEnd,
}

struct Lease {
    of: Arc<Semaphore>,
    /// What the file holds.
    stored: [u8; SIZE],
    until: u64,
}

impl Semaphore {
    fn lock(&self, operation: u32) -> Result {
        self.file.handle.lock(FileLock::Mapping(operation)).run()
    }
}

/// Whether a mapping is one that `sem_open` makes.
pub(super) fn is_wanted(new: &NewMapping) -> bool {
    let Some((file, offset)) = &new.file else { return false };
    new.is_shared
        && (new.len, new.prot, *offset) == (SIZE as u64, READ | WRITE, 0)
        && file.description.is_writable()
        && file.path.starts_with(b"/dev/shm/")
        && file.handle.stat().is_ok_and(|(stat, _)| stat.size == new.len)
}

impl Semaphores {
    /// Maps one. `place` maps a page with no access.
    pub(super) fn add(
        &mut self,
        file: &MappedFile,
        place: impl FnOnce() -> Result<u64>,
    ) -> Result<u64> {
        let name = format!("wake-{}", file.handle.stat()?.0.inode % WAKE_PIPES);
        let wakes = PipeName::new(style::RECORD, name).open(false, CREATE, &[])?;
        let start = place()?;
        let semaphore = Semaphore { page: start..start + PAGE, file: file.clone(), wakes };
        self.mapped.push(Arc::new(semaphore));
        Ok(start)
    }

    /// The semaphore whose page has `address` in it.
    pub fn at(&self, address: u64) -> Option<Arc<Semaphore>> {
        self.mapped.iter().find(|it| it.page.contains(&address)).cloned()
    }

    pub(super) fn any_in(&self, range: &Range<u64>) -> bool {
        self.mapped.iter().any(|it| range.contains(&it.page.start))
    }

    /// Forgets those in a range that is about to be unmapped.
    pub(super) fn forget(&mut self, range: &Range<u64>) {
        if self.any_in(range) {
            self.end_lease();
            self.mapped.retain(|it| !range.contains(&it.page.start));
        }
    }

    /// When the lease must end.
    pub fn lease_deadline(&self) -> u64 {
        self.lease.as_ref().map_or(NEVER, |lease| lease.until)
    }

    pub fn end_lease(&mut self) {
        let Some(Lease { of, stored, .. }) = self.lease.take() else { return };
        // No thread on another vCPU may change it once it has been read.
        let _ = host::memory::protect(&of.page, READ);
        // These fail only after a rise that lost `/tmp`, when no other task has the file.
        if let Ok(bytes) = UserPtr::<[u8; SIZE]>::new(of.page.start).read()
            && bytes != stored
        {
            let _ = of.file.handle.write_at(Source::Runtime(&bytes), 0);
        }
        let _ = host::memory::protect(&of.page, 0);
        let _ = of.lock(LOCK_UN);
    }

    /// The semaphore at `address`, if the task does not have it leased.
    fn unleased_at(&self, address: u64) -> Option<Arc<Semaphore>> {
        let is_leased = self.lease.as_ref().is_some_and(|it| it.of.page.contains(&address));
        self.at(address).filter(|_| !is_leased)
    }

    /// Fails with `EAGAIN` while another task has it.
    fn take_lease(&mut self, of: Arc<Semaphore>) -> Result {
        self.end_lease();
        of.lock(LOCK_EX)?;
        let mut stored = [0; SIZE];
        (of.file.handle.read_at(&mut stored, 0))
            .and_then(|_| host::memory::protect(&of.page, READ | WRITE))
            .and_then(|()| UserPtr::new(of.page.start).write(stored))
            .inspect_err(|_| _ = of.lock(LOCK_UN))?;
        self.lease = Some(Lease { of, stored, until: clock::after(TERM) });
        Ok(())
    }
}

/// Answers a fault at `address`, and says whether the program should try again.
pub fn handle_fault(cx: &mut Context, address: u64) -> bool {
    // A thread on another vCPU may have taken the lease since the fault.
    if cx.memory.semaphores.at(address).is_none() {
        return false;
    }
    // No other thread may see the page before it has the latest value.
    let take = |cx: &mut Context| {
        let semaphores = &mut cx.memory.semaphores;
        semaphores.unleased_at(address).map_or(Ok(()), |it| semaphores.take_lease(it))
    };
    let result = sched::block_until(cx, NEVER, |cx| sched::exclusively(cx, take).unwrap_or(Ok(())));
    matches!(result, Ok(()) | Err(Errno::RESTART))
}

/// As `FUTEX_WAIT`, but only a change of the word ends it.
pub fn wait(
    cx: &mut Context,
    semaphore: &Semaphore,
    word: UserPtr<u32>,
    expected: u32,
    deadline: u64,
) -> Result {
    cx.memory.semaphores.end_lease();
    sched::block_until(cx, deadline, |_| {
        semaphore.wakes.handle().load(true)?;
        let mut now = [0; 4];
        semaphore.file.handle.read_at(&mut now, word.address() - semaphore.page.start)?;
        if u32::from_ne_bytes(now) == expected { Err(Errno::EAGAIN) } else { Ok(()) }
    })
}

/// Has all that wait look again, in every task.
pub fn wake(kernel: &mut Kernel, semaphore: &Semaphore) {
    kernel.memory.semaphores.end_lease();
    let wakes = semaphore.wakes.handle();
    // If another task stores first, that wakes them too.
    let _ = wakes.load(false).and_then(|record| wakes.store(&[], record.version));
    kernel.scheduler.wake_pollers();
}
