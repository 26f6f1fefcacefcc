//! The monotonic clock, read without an exit and without the kernel lock.
//!
//! It extrapolates from the time-stamp counter, and is corrected whenever a doorbell shows that
//! it has strayed from the host's. Under `lockstep` it is the host's logical clock, plus a small
//! step for each reading so that a loop that watches it ends.

use core::arch::x86_64::_rdtsc;
use core::hint::spin_loop;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicI64, AtomicU64, fence};

use linux_raw_sys::general::{
    CLOCK_BOOTTIME, CLOCK_MONOTONIC, CLOCK_MONOTONIC_COARSE, CLOCK_MONOTONIC_RAW, CLOCK_REALTIME,
    CLOCK_REALTIME_COARSE, CLOCK_TAI,
};

use super::host;

/// What one reading of the logical clock takes, in nanoseconds.
const LOGICAL_STEP: u64 = 1000;
/// For how many nanoseconds processor time is estimated, which is also the most that it can be ahead.
const CPU_ESTIMATE: u64 = 500_000;

/// The time is the greater of `floor` and the counter times `rate` plus `offset`.
struct Calibration {
    /// A sequence lock on `offset`, odd while that changes. Readers write nothing, so vCPUs that
    /// read the clock often do not fight over this cache line.
    version: AtomicU64,
    /// Nanoseconds for 2^32 counts; zero if the clock is logical.
    rate: AtomicU64,
    offset: AtomicI64,
    /// A time that the clock is known to have reached.
    floor: AtomicU64,
    cpu: CpuClock,
}

/// The task's processor time. For a moment after the host has told it, it runs with the clock.
#[repr(align(64))]
struct CpuClock {
    /// When that moment ends, and what is added to the clock until then.
    valid_until: AtomicU64,
    offset: AtomicI64,
    /// The latest reading. Where that was too high, the time stands still until it is right.
    floor: AtomicU64,
}

static CLOCK: Calibration = Calibration {
    version: AtomicU64::new(0),
    rate: AtomicU64::new(0),
    offset: AtomicI64::new(0),
    floor: AtomicU64::new(0),
    cpu: CpuClock {
        valid_until: AtomicU64::new(0),
        offset: AtomicI64::new(0),
        floor: AtomicU64::new(0),
    },
};

/// The two clocks of the wall. No task is ever suspended or has its time set, so Linux's many come
/// down to these.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WallClock {
    Real,
    Monotonic,
}

impl WallClock {
    pub fn from_id(id: i32) -> Option<Self> {
        match id.cast_unsigned() {
            CLOCK_REALTIME | CLOCK_REALTIME_COARSE | CLOCK_TAI => Some(Self::Real),
            CLOCK_MONOTONIC | CLOCK_MONOTONIC_COARSE | CLOCK_MONOTONIC_RAW | CLOCK_BOOTTIME => {
                Some(Self::Monotonic)
            }
            _ => None,
        }
    }

    pub fn read(self) -> u64 {
        match self {
            Self::Real => epoch() + now(),
            Self::Monotonic => now(),
        }
    }

    /// The deadline at which this clock will show `time`.
    pub fn to_deadline(self, time: u64) -> u64 {
        match self {
            Self::Real if time != seif_abi::NEVER => time.saturating_sub(epoch()),
            Self::Real | Self::Monotonic => time,
        }
    }
}

/// Nanoseconds on the task's monotonic clock: the unit of every deadline.
pub fn now() -> u64 {
    if is_logical() {
        let time = host_time().max(CLOCK.floor.load(Relaxed) + LOGICAL_STEP);
        advance_to(time);
        return time;
    }
    loop {
        let version = CLOCK.version.load(Acquire);
        let time = estimate(counter()).max(CLOCK.floor.load(Relaxed));
        fence(Acquire);
        if version.is_multiple_of(2) && CLOCK.version.load(Relaxed) == version {
            return time;
        }
        spin_loop();
    }
}

/// The task's processor time, if the host has told it a moment ago.
pub fn recent_cpu_time() -> Option<u64> {
    let (until, now) = (CLOCK.cpu.valid_until.load(Acquire), now());
    let time = now.saturating_add_signed(CLOCK.cpu.offset.load(Relaxed));
    (now < until).then(|| CLOCK.cpu.floor.fetch_max(time, Relaxed).max(time))
}

/// Takes the host's word for the task's processor time, and gives the time to show.
pub fn set_cpu_time(time: u64) -> u64 {
    let now = now();
    CLOCK.cpu.offset.store(time.wrapping_sub(now).cast_signed(), Relaxed);
    CLOCK.cpu.valid_until.store(now + CPU_ESTIMATE, Release);
    CLOCK.cpu.floor.fetch_max(time, Relaxed).max(time)
}

/// The deadline `duration` from now.
pub fn after(duration: u64) -> u64 {
    now().saturating_add(duration)
}

/// Nanoseconds from the Unix epoch to the monotonic clock's zero.
pub fn epoch() -> u64 {
    host::info().epoch.load(Relaxed)
}

/// Records that the host's clock has reached `time`.
pub fn advance_to(time: u64) {
    CLOCK.floor.fetch_max(time, Relaxed);
}

/// Sets the clock in a new guest, booted or cloned, whose counter has an origin of its own. No
/// other vCPU runs yet.
pub(super) fn start() {
    CLOCK.version.store(0, Relaxed);
    CLOCK.cpu.valid_until.store(0, Relaxed);
    CLOCK.cpu.floor.store(0, Relaxed);
    if host::is_deterministic() {
        return CLOCK.rate.store(0, Relaxed);
    }
    CLOCK.rate.store((1_000_000 << 32) / host::tsc_khz().max(1), Relaxed);
    CLOCK.offset.store(host_time().wrapping_sub(scaled(counter())).cast_signed(), Relaxed);
}

/// Keeps a clone from reading a time that is earlier than one that its parent has read.
pub(super) fn before_clone() {
    if !is_logical() {
        advance_to(now());
    }
}

/// Rings the doorbell. The host reads its clock in between, so ours must have been no later than
/// that before, and no earlier after. Moving it no further than this needs keeps the varying cost
/// of an exit out of what programs measure.
pub(super) fn across_doorbell(ring: impl FnOnce()) {
    if is_logical() {
        return ring();
    }
    let (old, before) = (host_time(), counter());
    ring();
    let (new, after) = (host_time(), counter());
    if new == old {
        return;
    }
    if estimate(after) < new {
        correct(after, new);
    } else if estimate(before) > new {
        correct(before, new);
    }
}

/// Makes `time` the estimate for `count`. A clock that was ahead stands still until it is right.
fn correct(count: u64, time: u64) {
    let even = CLOCK.version.load(Relaxed) & !1;
    // If another vCPU is correcting the clock, that will do.
    if CLOCK.version.compare_exchange(even, even + 1, Acquire, Relaxed).is_ok() {
        fence(Release);
        advance_to(estimate(counter()));
        CLOCK.offset.store(time.wrapping_sub(scaled(count)).cast_signed(), Relaxed);
        CLOCK.version.store(even + 2, Release);
    }
}

fn is_logical() -> bool {
    CLOCK.rate.load(Relaxed) == 0
}

/// The host's clock, as of the task's start or its last doorbell.
fn host_time() -> u64 {
    host::info().now.load(Relaxed)
}

fn counter() -> u64 {
    // SAFETY: the instruction faults only under `lockstep`, where this is not called.
    unsafe { _rdtsc() }
}

fn scaled(count: u64) -> u64 {
    let nanoseconds = (u128::from(count) * u128::from(CLOCK.rate.load(Relaxed))) >> 32;
    u64::try_from(nanoseconds).unwrap_or(u64::MAX)
}

fn estimate(count: u64) -> u64 {
    scaled(count).saturating_add_signed(CLOCK.offset.load(Relaxed))
}
