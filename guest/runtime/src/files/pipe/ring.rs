//! The guest's side of [rings](seif_abi::ring): reading and writing a busy stream with no hypercall.
//!
//! A ring lies among the program's mappings, so every access to it may fault. That means the same as
//! a recall: the task has risen, and nothing is behind the mapping any more.

use alloc::collections::BTreeMap;
use core::hint::spin_loop;

use seif_abi::layout::PAGE;
use seif_abi::process::ATOMIC;
use seif_abi::ring::{self, CAPACITY, HEAD, LIVE, NAPS, POSITION, SIZE, SLEEPS, TAIL};

use crate::kernel::Kernel;
use crate::platform::host::{self, PipeHandle};
use crate::platform::{Errno, Result, Sink, Source, UserPtr, clock};
use crate::sched::{Lifecycle, Transition};

/// Rings go here, far from what the program maps.
const FIRST_ADDRESS: u64 = 0x7e00_0000_0000;
/// How many nanoseconds a reader spins for an answer. It must outlast the other side's waking up.
const SPIN: u64 = 200_000;
/// After spinning in vain, a reader sleeps at once for a number of waits that doubles up to this.
const MAX_PAUSE: u32 = 255;

/// The rings that the guest has mapped, by the handle and by whether it writes them.
#[derive(Default)]
pub struct Rings {
    mapped: BTreeMap<(PipeHandle, bool), Ring>,
    /// Whether a reader that naps may be owed a wake-up.
    owes_wakes: bool,
}

struct Ring {
    base: UserPtr,
    /// Whether the last read took a block of a stream, and not a message that may be an answer.
    is_streaming: bool,
    /// How many more waits go without spinning, and how many did last time.
    pause: u32,
    last_pause: u32,
}

/// Why a ring did not serve.
pub enum Unserved {
    /// There is none, or it has been recalled.
    NoRing,
    /// It is empty or full. A reader of a stream should nap, so that it wakes to more than one block.
    MustWait {
        naps: bool,
    },
    Failed(Errno),
}

type Served = core::result::Result<usize, Unserved>;

impl Lifecycle for Rings {
    fn after(&mut self, transition: Transition) {
        let Self { mapped, owes_wakes } = self;
        // They are lent to the parent. Before `execve`, all has been unmapped.
        if transition != Transition::Exec {
            mapped.values().for_each(Ring::unmap);
        }
        (*mapped, *owes_wakes) = Default::default();
    }
}

impl Ring {
    fn word(&self, offset: usize) -> UserPtr<u32> {
        self.base.add(offset).cast()
    }

    /// Its head and its tail.
    fn words(&self) -> core::result::Result<[u32; 2], Unserved> {
        match (self.word(HEAD).load(), self.word(TAIL).load()) {
            (Ok(head), Ok(tail)) if head & tail & LIVE != 0 => Ok([head, tail]),
            _ => Err(Unserved::NoRing),
        }
    }

    /// Moves a word on after a copy. Returns the old word, and those of its bits that ask for a wake-up
    /// and are `due` now, which the caller must then give.
    fn commit(
        &self,
        (offset, count): (usize, usize),
        copied: Result,
        due: impl Fn() -> u32,
    ) -> core::result::Result<(u32, u32), Unserved> {
        copied.map_err(|errno| self.words().err().unwrap_or(Unserved::Failed(errno)))?;
        let word = self.word(offset);
        let old = word.update(|old| (old & LIVE != 0).then(|| ring::advanced(old, count)));
        let old = old.ok().filter(|old| old & LIVE != 0).ok_or(Unserved::NoRing)?;
        let cleared = if old & (SLEEPS | NAPS) == 0 { 0 } else { old & due() };
        if cleared != 0 {
            let _ = word.update(|now| Some(now & !(SLEEPS | NAPS)));
        }
        Ok((old, cleared))
    }

    fn len(&self) -> usize {
        self.words().map_or(0, |[head, tail]| ring::len(head, tail))
    }

    /// Waits briefly for the head to move, and says whether it has.
    fn spin(&mut self, head: u32) -> bool {
        if self.pause > 0 {
            self.pause -= 1;
            return false;
        }
        let until = clock::after(SPIN);
        while self.word(HEAD).load().is_ok_and(|now| (now ^ head) & (LIVE | POSITION) == 0) {
            if clock::now() >= until {
                self.last_pause = MAX_PAUSE.min(2 * self.last_pause + 1);
                self.pause = self.last_pause;
                return false;
            }
            spin_loop();
        }
        self.last_pause /= 2;
        true
    }

    fn unmap(&self) {
        // It fails only if the program has used up its mappings.
        let _ = host::memory::unmap(&(self.base.address()..self.base.add(SIZE).address()));
    }
}

impl Rings {
    /// Maps the ring that the host has pointed to, unless that is there. Those that have been
    /// recalled make room for it.
    pub fn map(&mut self, handle: PipeHandle, writes: bool) -> Result {
        if self.mapped.get(&(handle, writes)).is_some_and(|ring| ring.words().is_ok()) {
            return Ok(());
        }
        self.mapped.extract_if(.., |_, ring| ring.words().is_err()).for_each(|it| it.1.unmap());
        let last = self.mapped.values().map(|ring| ring.base.address()).max();
        let hint = last.map_or(FIRST_ADDRESS, |last| last + SIZE as u64 + PAGE);
        let base = UserPtr::new(host::memory::map_ring(hint, handle, writes)?);
        self.mapped
            .insert((handle, writes), Ring { base, is_streaming: false, pause: 0, last_pause: 0 });
        Ok(())
    }

    /// Reads what there is. If the caller `may_spin`, it is worth a brief wait.
    pub fn read(&mut self, handle: PipeHandle, into: &mut Sink<'_>, may_spin: bool) -> Served {
        let key = (handle, false);
        let [mut head, mut tail] = self.mapped.get(&key).ok_or(Unserved::NoRing)?.words()?;
        if ring::len(head, tail) == 0 && may_spin {
            self.pay_wakes();
        }
        let ring = self.mapped.get_mut(&key).ok_or(Unserved::NoRing)?;
        while ring::len(head, tail) == 0 {
            if ring.is_streaming || !may_spin || !ring.spin(head) {
                return Err(Unserved::MustWait { naps: ring.is_streaming });
            }
            [head, tail] = ring.words()?;
        }
        let count = ring::len(head, tail).min(into.len());
        let [first, second] = ring::spans(tail, count);
        let copied = (into.fill_from(ring.base.add(first.start), first.len())).and_then(|()| {
            into.skip(first.len()).fill_from(ring.base.add(second.start), second.len())
        });
        let due = || if ring.len() <= CAPACITY / 2 { SLEEPS } else { 0 };
        if ring.commit((TAIL, count), copied, due)?.1 != 0 {
            handle.wake();
        }
        ring.is_streaming = ring::len(head, tail) >= ATOMIC;
        Ok(count)
    }

    /// Writes what fits. Up to [`ATOMIC`] bytes go whole.
    pub fn write(&mut self, handle: PipeHandle, from: Source<'_>) -> Served {
        let ring = self.mapped.get(&(handle, true)).ok_or(Unserved::NoRing)?;
        let [head, tail] = ring.words()?;
        let count = from.len().min(CAPACITY - ring::len(head, tail));
        if count < from.len().min(ATOMIC) {
            return Err(Unserved::MustWait { naps: false });
        }
        let [first, second] = ring::spans(head, count);
        let copied = (from.take(first.len()).copy_to(ring.base.add(first.start))).and_then(|()| {
            from.skip(first.len()).take(second.len()).copy_to(ring.base.add(second.start))
        });
        let due = || if ring.len() >= CAPACITY / 2 { SLEEPS | NAPS } else { SLEEPS };
        match ring.commit((HEAD, count), copied, due)? {
            (old, 0) => self.owes_wakes |= old & NAPS != 0,
            _ => handle.wake(),
        }
        Ok(count)
    }

    /// Wakes the readers that nap and have something to read.
    fn pay_wakes(&mut self) {
        if !core::mem::take(&mut self.owes_wakes) {
            return;
        }
        for (&(handle, _), ring) in self.mapped.iter().filter(|(key, it)| key.1 && it.len() > 0) {
            let old = ring.word(HEAD).update(|old| (old & NAPS != 0).then_some(old & !NAPS));
            if old.is_ok_and(|old| old & NAPS != 0) {
                handle.wake();
            }
        }
    }
}

pub fn before_sleep(kernel: &mut Kernel) {
    if kernel.extensions.find().is_some_and(|rings: &Rings| rings.owes_wakes) {
        kernel.extensions.get::<Rings>().pay_wakes();
    }
}
