//! The monotonic clock, read without an exit.
//!
//! It extrapolates from the time-stamp counter, and is corrected whenever a doorbell shows that
//! it has strayed from the host's. Under `lockstep` it is the host's logical clock, plus a small
//! step for each reading so that a loop that watches it ends.

use core::arch::x86_64::_rdtsc;
use core::sync::atomic::Ordering::Relaxed;

use crate::global::GlobalCell;
use crate::host;

/// What one reading of the logical clock takes, in nanoseconds.
const LOGICAL_STEP: u64 = 1000;

/// A count of the time-stamp counter, and the time then.
static ANCHOR: GlobalCell<(u64, u64)> = GlobalCell::new((0, 0));
/// Nanoseconds for 2^32 counts; zero if the clock is logical.
static RATE: GlobalCell<u64> = GlobalCell::new(0);
/// The latest reading, below which the clock never goes.
static LATEST: GlobalCell<u64> = GlobalCell::new(0);

/// Sets the clock in a new guest, booted or cloned, whose counter has an origin of its own.
pub fn start() {
    let info = host::info();
    if host::deterministic() {
        RATE.set(0);
    } else {
        RATE.set((1_000_000 << 32) / info.tsc_khz.load(Relaxed).max(1));
        ANCHOR.set((counter(), info.now.load(Relaxed)));
    }
}

/// Nanoseconds on the task's monotonic clock: the unit of every deadline.
pub fn now() -> u64 {
    advance_to(match RATE.get() {
        0 => host::info().now.load(Relaxed).max(LATEST.get() + LOGICAL_STEP),
        _ => estimate(counter()),
    });
    LATEST.get()
}

/// Nanoseconds from the Unix epoch to the monotonic clock's zero.
pub fn epoch() -> u64 {
    host::info().epoch.load(Relaxed)
}

/// Nanoseconds since the Unix epoch.
pub fn realtime() -> u64 {
    epoch() + now()
}

/// Records that the host's clock has reached `time`.
pub fn advance_to(time: u64) {
    LATEST.set(LATEST.get().max(time));
}

/// Rings the doorbell. The host reads its clock in between, so ours must have been no later than
/// that before, and no earlier after. Moving it no further than this needs keeps the varying cost
/// of an exit out of what programs measure.
pub fn across_doorbell(ring: impl FnOnce()) {
    if RATE.get() == 0 {
        return ring();
    }
    let (old, before) = (host::info().now.load(Relaxed), counter());
    ring();
    let (new, after) = (host::info().now.load(Relaxed), counter());
    if new == old {
        return;
    }
    if estimate(after) < new {
        ANCHOR.set((after, new));
    } else if estimate(before) > new {
        ANCHOR.set((before, new));
    }
}

fn counter() -> u64 {
    // SAFETY: the instruction faults only under `lockstep`, where this is not called.
    unsafe { _rdtsc() }
}

fn estimate(count: u64) -> u64 {
    let (origin, time) = ANCHOR.get();
    let elapsed = (u128::from(count.saturating_sub(origin)) * u128::from(RATE.get())) >> 32;
    time.saturating_add(u64::try_from(elapsed).unwrap_or(u64::MAX))
}
