//! The thread that answers calls from the shared pages, so that guests need not exit.
//!
//! It watches a guest only while that calls often and a core is free, and stays away for longer
//! and longer when other processes keep it from running.

use std::hint::spin_loop;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, Weak};

use rustix::thread::sched_getcpu;
use seif_abi::{Call, Error, flag, ifc, process, task};
use seif_monitor::{Monitor, TaskId};

use super::bell::Bell;
use super::run::Run;
use super::seat::{Room, Seat};
use super::{answer, lock};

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
    /// The guest that was woken last, for [`Self::stand_in`].
    woken: Mutex<Weak<Seat>>,
    bell: Bell,
    /// It watches nobody before this time, and the length of that pause.
    paused_until: AtomicU64,
    pause: AtomicU64,
}

/// How often one guest rings.
#[derive(Default)]
pub(super) struct Pace {
    streak: u32,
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
        self.last = now;
    }
}

/// One guest's page, for as long as a thread answers its calls.
pub(super) struct Watch {
    seat: Arc<Seat>,
    /// The waiting task whose thread does the watching, and pays for it, if it is not the poller.
    waiter: Option<TaskId>,
    /// Whether the guest has been told that it is watched.
    is_open: bool,
    /// The calls since the poller last looked at the clock, and when it will leave without more.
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

    pub fn note_woken(&self, seat: Arc<Seat>) {
        *lock(&self.woken) = Arc::downgrade(&seat);
    }

    /// A guest for a waiting thread to watch while it spins: the one woken last, whose answer it
    /// is likely to be waiting for. That answer then wakes it before the other has exited.
    pub fn stand_in(&self, own: &Arc<Seat>, waiter: TaskId) -> Option<Watch> {
        let seat = lock(&self.woken).upgrade().filter(|seat| !Arc::ptr_eq(seat, own))?;
        (self.is_enabled.load(Relaxed) && !seat.is_polled.swap(true, AcqRel))
            .then(|| Watch::new(seat, Some(waiter), 0))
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
    let (poller, mut watches) = (&run.poller, Vec::<Watch>::new());
    while poller.is_enabled.load(Acquire) {
        poller.is_spinning.store(!watches.is_empty(), Relaxed);
        let has_rung =
            if watches.is_empty() { poller.bell.sleep(None) } else { poller.bell.take() };
        let core = poller.crowded.load(Relaxed);
        if poller.avoided.load(Relaxed) != core + 1 {
            poller.avoided.store(core + 1, Relaxed);
            run.cores.avoid(core);
        }
        let now = run.clock.now();
        if has_rung {
            let watch = |seat| Watch::new(seat, None, now);
            watches.extend(lock(&poller.arrivals).drain(..).map(watch));
        }
        let may_spin = run.has_cores_for(1) && now >= poller.paused_until.load(Relaxed);
        watches.retain_mut(|watch| {
            if watch.calls > 0 {
                let earned = watch.until + CREDIT * std::mem::take(&mut watch.calls);
                watch.until = earned.clamp(now + PATIENCE, now + MAX_PATIENCE);
            }
            may_spin && now < watch.until && !watch.seat.has_ended.load(Relaxed)
        });
        for _ in 0..ROUNDS {
            watches.iter_mut().for_each(|watch| watch.look(run));
            spin_loop();
        }
    }
}

impl Watch {
    fn new(seat: Arc<Seat>, waiter: Option<TaskId>, now: u64) -> Self {
        Self { seat, waiter, is_open: false, calls: 0, until: now + PATIENCE }
    }

    /// Answers the guest's call, if it has made one.
    pub fn look(&mut self, run: &Arc<Run>) {
        let page = &self.seat.page;
        let is_asking = page.request.sequence.load(Relaxed) != page.response.sequence.load(Relaxed);
        if is_asking == self.is_open {
            self.calls += 1;
            if !is_asking || self.serve(run).is_none() {
                self.is_open = !is_asking;
                page.response.polling.store(self.is_open.into(), Release);
            }
        }
    }

    /// Answers the guest's call, or leaves it to the guest's own thread.
    fn serve(&self, run: &Arc<Run>) -> Option<()> {
        let mut room = self.seat.room.try_lock().ok()?;
        let Room { space, tenant } = &mut *room;
        let tenant = tenant.as_mut().filter(|it| it.is_open && !space.is_flushing())?;
        let (sequence, call) = self.seat.request(tenant.sequence).filter(|(_, it)| is_quick(it))?;
        // A waiter's CPU time must not depend on what it may not see.
        let may_serve = |waiter| {
            let sees = |it: &mut Monitor| it.label(tenant.id).is_ok_and(|of| it.sees(waiter, of));
            is_message(&call) && run.monitor(sees)
        };
        self.waiter.is_none_or(may_serve).then_some(())?;
        let mut guard = tenant.guard(run, &self.seat);
        if tenant.files.is_blind(&call, &guard) {
            return None;
        }
        let reply = answer::answer(&mut guard, space, tenant, &call);
        if reply.result() == Err(Error::WOULD_BLOCK) && call.flags & flag::WAIT != 0 {
            return None;
        }
        tenant.sequence = sequence;
        if space.needs_flush() || self.seat.has_ended.load(Acquire) {
            (tenant.withheld, tenant.is_open) = (Some(reply), false);
            return None;
        }
        self.seat.respond(sequence, reply);
        Some(())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.seat.page.response.polling.store(0, Release);
        self.seat.is_polled.store(false, Release);
    }
}

/// These wait for nothing on the host.
fn is_message(call: &Call) -> bool {
    matches!(call.op, ifc::SEND | ifc::RECV | ifc::BATCH | process::READ | process::WRITE)
}

/// The others need the guest to stand still, need its thread, or take long.
fn is_quick(call: &Call) -> bool {
    !matches!(
        call.op,
        ifc::SANDBOX
            | ifc::FREEZE
            | process::FORK
            | process::SPAWN
            | process::SANDBOX_BOOT
            | task::EXIT
            | task::SET_TIMER
            | task::USAGE
            | seif_abi::file::SYNC
    )
}
