//! Processor time. The host counts the task's; a thread's is the time for which it was the running
//! one, less the guest's sleep.

use seif_abi::task::USAGE;

use super::{SECOND, now, to_timeval};
use crate::errno::{Errno, Result};
use crate::global::GlobalCell;
use crate::process::wait::children_usage;
use crate::user::{Ptr, plain};
use crate::{host, thread};

/// The ticks in a second, for `times`.
pub const TICKS: u64 = 100;

const RUSAGE_SELF: i32 = 0;
const RUSAGE_CHILDREN: i32 = -1;
const RUSAGE_THREAD: i32 = 1;

/// How much of the monotonic clock went by before the guest began or while it slept.
static IDLE: GlobalCell<u64> = GlobalCell::new(0);

#[derive(Clone, Copy)]
pub struct Usage {
    pub cpu: u64,
    /// The most memory in use, in bytes.
    pub peak: u64,
}

impl Usage {
    pub const NONE: Self = Self { cpu: 0, peak: 0 };
}

/// Linux's `struct rusage`. All processor time is the user's, since no kernel runs.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Rusage {
    user: linux_raw_sys::general::timeval,
    system: [u64; 2],
    peak_kibibytes: u64,
    counts: [u64; 13],
}

plain!(Rusage);

impl From<Usage> for Rusage {
    fn from(Usage { cpu, peak }: Usage) -> Self {
        Self { user: to_timeval(cpu), system: [0; 2], peak_kibibytes: peak >> 10, counts: [0; 13] }
    }
}

/// Starts the count in a new guest.
pub fn start() {
    IDLE.set(now());
}

/// For how long the guest has been awake.
pub fn busy() -> u64 {
    now() - IDLE.get()
}

/// Runs `wait`, which does not count as busy.
pub fn idly<T>(wait: impl FnOnce() -> T) -> T {
    let before = now();
    let result = wait();
    IDLE.set(IDLE.get() + (now() - before));
    result
}

fn usage() -> Usage {
    let [cpu, _, peak, ..] = host::call(USAGE, []).unwrap_or_default();
    Usage { cpu: if host::deterministic() { busy() } else { cpu }, peak }
}

/// The nanoseconds of processor time that the task has used.
pub fn process() -> u64 {
    usage().cpu
}

/// The same for one thread. The guest may have been awake without having a core.
pub fn of(thread: &thread::Thread) -> u64 {
    thread.run_time().min(process())
}

pub fn getrusage(who: i32, out: Ptr<Rusage>) -> Result {
    out.write(Rusage::from(match who {
        RUSAGE_SELF => usage(),
        RUSAGE_CHILDREN => children_usage(),
        RUSAGE_THREAD => Usage { cpu: of(thread::current()), ..usage() },
        _ => return Err(Errno::EINVAL),
    }))
}

pub fn times(out: Ptr<[u64; 4]>) -> Result<u64> {
    let ticks = |time| time / (SECOND / TICKS);
    out.write_optional([ticks(process()), 0, ticks(children_usage().cpu), 0])?;
    Ok(ticks(now()))
}
