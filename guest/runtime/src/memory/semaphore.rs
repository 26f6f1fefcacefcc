//! Named POSIX semaphores, between tasks that share no page.
//!
//! A C library keeps one in a small file of `/dev/shm`, which it maps shared and changes with
//! atomic instructions. Here that mapping is a private page with no access. A fault on it takes a
//! *lease*: a lock on the file, and a copy of its bytes. The lease ends, and the bytes go back,
//! after a moment or when the task sleeps. So one task at a time sees and changes the latest value.
//!
//! A futex wait on such a page watches the file, and looks again when its *bell* is rung.

use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::Range;

use linux_raw_sys::general::{LOCK_EX, LOCK_UN, O_RDWR};
use seif_abi::layout::PAGE;
use seif_abi::memory::{READ, WRITE};
use seif_abi::{NEVER, file};

use super::{Tag, protect, shared};
use crate::errno::{Errno, Result};
use crate::fs::{File, HostFile, How, Mappable, Source, Target};
use crate::global::Global;
use crate::io::fifo;
use crate::user::Ptr;
use crate::{host, thread, time};

/// The size of a `sem_t`.
const SIZE: usize = 32;
/// How long a task that goes on computing keeps a lease, in nanoseconds.
const TERM: u64 = 2_000_000;
/// How many bells the semaphores are spread over.
const BELLS: u64 = 8;

static MAPPED: Global<Vec<Rc<Semaphore>>> = Global::new(Vec::new());
/// A task has one at most, so no two can each wait for the other's.
static LEASE: Global<Option<Lease>> = Global::new(None);

pub struct Semaphore {
    page: Range<u64>,
    file: Mappable,
    /// A FIFO. The host wakes all tasks that have polled it when a byte passes through.
    bell: HostFile,
}

struct Lease {
    of: Rc<Semaphore>,
    /// What the file holds.
    stored: [u8; SIZE],
    until: u64,
}

/// Whether a shared mapping with these arguments is one that `sem_open` makes.
pub(super) fn is_wanted(file: &Mappable, len: u64, prot: u32, offset: u64) -> bool {
    (len, prot, offset) == (SIZE as u64, READ | WRITE, 0)
        && file.writable()
        && file.path().starts_with(b"/dev/shm/")
        && shared::stat(file.handle()).is_ok_and(|(stat, _)| stat.size == len)
}

/// Maps one. `place` maps a page with no access, under the tag that it is given.
pub(super) fn map(file: &Mappable, place: impl FnOnce(Tag) -> Result<u64>) -> Result<u64> {
    let name = format!("bell-{}", shared::stat(file.handle())?.0.inode % BELLS);
    // It is usually there already.
    let _ = fifo::create(&name);
    let bell = fifo::open(&name, O_RDWR).map_err(|_| Errno::ENOMEM)?;
    let start = place(Tag::named(&file.path()))?;
    let semaphore = Semaphore { page: start..start + PAGE, file: file.clone(), bell };
    MAPPED.borrow_mut().push(Rc::new(semaphore));
    Ok(start)
}

/// The semaphore whose page has `address` in it.
pub fn at(address: u64) -> Option<Rc<Semaphore>> {
    MAPPED.borrow().iter().find(|it| it.page.contains(&address)).cloned()
}

pub(super) fn any_in(range: &Range<u64>) -> bool {
    MAPPED.borrow().iter().any(|it| range.contains(&it.page.start))
}

/// Forgets those in a range that is about to be unmapped.
pub(super) fn forget(range: &Range<u64>) {
    if any_in(range) {
        end_lease();
        MAPPED.borrow_mut().retain(|it| !range.contains(&it.page.start));
    }
}

/// Answers a fault at `address`, and says whether the program should try again.
pub fn lend(address: u64) -> bool {
    let is_leased = || LEASE.borrow().as_ref().is_some_and(|it| it.of.page.contains(&address));
    if at(address).is_none() || is_leased() {
        return false;
    }
    let result = thread::block_until(NEVER, || match at(address) {
        Some(semaphore) if !is_leased() => semaphore.lease(),
        _ => Ok(()),
    });
    matches!(result, Ok(()) | Err(Errno::RESTART))
}

/// When the lease must end.
pub fn deadline() -> u64 {
    LEASE.borrow().as_ref().map_or(NEVER, |lease| lease.until)
}

pub fn end_lease() {
    let Some(Lease { of, stored, .. }) = LEASE.take() else { return };
    let mut bytes = stored;
    // These fail only after a rise that lost `/tmp`, when no other task has the file.
    if Ptr::new(of.page.start).read_slice(&mut bytes).is_ok() && bytes != stored {
        let _ = host::call(file::WRITE, [of.file.handle(), of.page.start, SIZE as u64, 0]);
    }
    let _ = protect(&of.page, 0);
    let _ = of.lock(LOCK_UN);
}

impl Semaphore {
    fn lock(&self, how: u32) -> Result {
        host::call(file::LOCK, [self.file.handle(), file::MAPPING, how.into()]).map(drop)
    }

    fn read(&self, offset: u64, into: &mut [u8]) -> Result {
        let (buffer, len) = (host::address_mut(into), into.len() as u64);
        host::call(file::READ, [self.file.handle(), buffer, len, offset]).map(drop)
    }

    /// Fails with `EAGAIN` while another task has it.
    fn lease(self: Rc<Self>) -> Result {
        end_lease();
        self.lock(LOCK_EX)?;
        let mut stored = [0; SIZE];
        self.read(0, &mut stored)
            .and_then(|()| protect(&self.page, READ | WRITE))
            .and_then(|()| Ptr::new(self.page.start).write_slice(&stored))
            .inspect_err(|_| _ = self.lock(LOCK_UN))?;
        LEASE.replace(Some(Lease { of: self, stored, until: time::after(TERM) }));
        Ok(())
    }

    /// As `FUTEX_WAIT`, but only a change of the word ends it.
    pub fn wait(&self, word: u64, value: u32, deadline: u64) -> Result {
        end_lease();
        thread::block_until(deadline, || {
            fifo::poll([&self.bell]);
            let mut now = [0; 4];
            self.read(word - self.page.start, &mut now)?;
            if u32::from_ne_bytes(now) == value { Err(Errno::EAGAIN) } else { Ok(()) }
        })
    }

    /// Has all that wait look again, in every task.
    pub fn wake(&self) {
        end_lease();
        let _ = self.bell.write(Source::Runtime(&[0]), How::NOW);
        let _ = self.bell.read(Target::Runtime(&mut [0; 64]), How::NOW);
        thread::wake();
    }
}
