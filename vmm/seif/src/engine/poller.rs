//! The thread that answers calls from the shared pages, so that guests need not exit.
//!
//! It wards a guest only while that calls often and a core is free, and stays away for longer
//! and longer when other processes keep it from running.

use std::hint::spin_loop;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use rustix::thread::sched_getcpu;

use super::bell::Bell;
use super::lock;
use super::run::Run;
use super::seat::Seat;
use super::watch::Watch;

/// A guest is watched after this many calls in a row, each within [`PATIENCE`] of the last.
const STREAK: u32 = 6;
/// It is left when it has made no call for this many nanoseconds. Calls that come faster than one
/// in [`CREDIT`] earn it more, up to [`MAX_PATIENCE`].
const PATIENCE: u64 = 400_000;
const CREDIT: u64 = 100_000;
const MAX_PATIENCE: u64 = 1_200_000;
const MIN_PAUSE: u64 = 2_000_000;
const MAX_PAUSE: u64 = 500_000_000;
/// How many looks at the pages go by between looks at the clock.
const ROUNDS: u32 = 128;

#[derive(Default)]
pub(super) struct Poller {
    is_enabled: AtomicBool,
    is_started: AtomicBool,
    /// The core of the guest that last asked for it, and one more than the core that it keeps off.
    crowded: AtomicUsize,
    avoided: AtomicUsize,
    /// Whether it takes up a core now.
    pub is_spinning: AtomicBool,
    arrivals: Mutex<Vec<Arc<Seat>>>,
    bell: Bell,
    /// It wards nobody before this time, and the length of that pause.
    paused_until: AtomicU64,
    pause: AtomicU64,
}

/// How often one guest rings.
#[derive(Default)]
pub(super) struct Pace {
    pub streak: u32,
    last: u64,
}

impl Pace {
    /// That of a guest that is about to load a program.
    pub fn booting(now: u64) -> Self {
        Self { streak: STREAK, last: now }
    }

    /// Counts a call that was made at `rung` and answered at `now`.
    pub fn count(&mut self, rung: u64, now: u64) {
        self.streak = if rung - self.last < PATIENCE { self.streak.saturating_add(1) } else { 0 };
        self.resume(now);
    }

    /// Does not count the time up to `now` against the guest.
    pub fn resume(&mut self, now: u64) {
        self.last = now;
    }
}

/// A guest that the poller wards.
struct Ward {
    watch: Watch,
    /// Its calls since the poller last looked at the clock, and when it is left without more.
    calls: u64,
    until: u64,
}

impl Poller {
    pub fn new(is_enabled: bool) -> Self {
        Self { is_enabled: is_enabled.into(), ..Self::default() }
    }

    pub fn close(&self) {
        self.is_enabled.store(false, Release);
        self.bell.ring();
    }

    /// Starts to watch a guest, if its pace is worth it.
    pub fn consider(&self, run: &Arc<Run>, seat: &Arc<Seat>, pace: &Pace, now: u64) {
        let is_wanted = pace.streak >= STREAK
            && self.is_enabled.load(Relaxed)
            && now >= self.paused_until.load(Relaxed)
            && run.has_cores_for(1);
        if !is_wanted {
            return;
        }
        let core = sched_getcpu();
        self.crowded.store(core, Relaxed);
        if !seat.is_polled.swap(true, AcqRel) {
            lock(&self.arrivals).push(seat.clone());
            self.bell.ring();
            if !self.is_started.swap(true, AcqRel) && run.spawn(c"seif-poller", poll).is_err() {
                // The doorbell does everything that the poller does.
                return self.close();
            }
        }
        // It may be waiting for this very core, and can leave only once it runs.
        if self.avoided.load(Relaxed) != core + 1 {
            std::thread::yield_now();
        }
    }

    pub fn is_enabled(&self) -> bool {
        self.is_enabled.load(Relaxed)
    }

    /// A guest has given up on the poller, which must have had no core.
    pub fn back_off(&self, now: u64) {
        let (until, last) = (self.paused_until.load(Relaxed), self.pause.load(Relaxed));
        let is_again = now < until + MAX_PAUSE / 10;
        let pause = if is_again { last * 2 } else { 0 }.clamp(MIN_PAUSE, MAX_PAUSE);
        self.pause.store(pause, Relaxed);
        self.paused_until.store(now + pause, Relaxed);
    }

    /// Lets go of the guests that came too late to be watched.
    pub fn forget(&self, seat: &Arc<Seat>) {
        lock(&self.arrivals).retain(|other| !Arc::ptr_eq(other, seat));
    }
}

fn poll(run: &Arc<Run>) {
    seif_machine::Kicker::for_this_thread();
    let (poller, mut wards) = (&run.poller, Vec::<Ward>::new());
    while poller.is_enabled.load(Acquire) {
        poller.is_spinning.store(!wards.is_empty(), Relaxed);
        let has_rung = if wards.is_empty() { poller.bell.sleep(None) } else { poller.bell.take() };
        let core = poller.crowded.load(Relaxed);
        if poller.avoided.load(Relaxed) != core + 1 {
            poller.avoided.store(core + 1, Relaxed);
            run.cores.avoid(core);
        }
        let now = run.clock.now();
        if has_rung {
            let ward =
                |seat| Ward { watch: Watch::new(seat, None), calls: 0, until: now + PATIENCE };
            wards.extend(lock(&poller.arrivals).drain(..).map(ward));
        }
        let may_spin = run.has_cores_for(1) && now >= poller.paused_until.load(Relaxed);
        wards.retain_mut(|Ward { watch, calls, until }| {
            if *calls > 0 {
                let earned = *until + CREDIT * std::mem::take(calls);
                *until = earned.clamp(now + PATIENCE, now + MAX_PATIENCE);
            }
            may_spin && now < *until && !watch.seat.has_ended.load(Relaxed)
        });
        for _ in 0..ROUNDS {
            wards.iter_mut().for_each(|it| it.calls += u64::from(it.watch.look(run)));
            spin_loop();
        }
    }
}
