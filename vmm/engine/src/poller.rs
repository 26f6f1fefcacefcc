//! The thread that answers calls from the shared pages, so that guests need not exit.
//!
//! It polls a guest only while that calls often and a core is free, and stays away for longer and
//! longer when other processes keep it from running. Whether a call is polled changes only how long
//! it takes.

use std::hint::spin_loop;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use rustix::thread::sched_getcpu;
use seif_abi::{Call, Error, flag, ifc, process, task};

use crate::context::{CpuMeter, Waits};
use crate::dispatch::{self, Attempt};
use crate::parker::Parker;
use crate::run::{Run, ThreadRef};
use crate::slot::{Guest, Slot};
use crate::vcpu::{NextCall, VcpuSlot};
use crate::{Job, Platform, Space};

/// A guest is polled after this many calls in a row, each within [`PATIENCE`] of the last; or after one,
/// if it made as many when it was last polled.
const STREAK: u32 = 4;
/// Polling stops when a guest has made no call for this many nanoseconds. Calls that come faster
/// than one in [`CREDIT`] earn it more, up to [`MAX_PATIENCE`].
const PATIENCE: u64 = 400_000;
const CREDIT: u64 = 200_000;
const MAX_PATIENCE: u64 = 3_000_000;
/// How long polling pauses when the poller has had no core. It doubles each time.
const MIN_PAUSE: u64 = 2_000_000;
const MAX_PAUSE: u64 = 500_000_000;
/// How many looks at the pages go by between looks at the clock.
const ROUNDS: u32 = 128;

/// Answers calls from the shared pages.
pub struct Poller<P: Platform>(ThreadRef<P>);

/// What the guests' threads and the poller tell each other.
pub(crate) struct PollerState<P: Platform> {
    is_enabled: AtomicBool,
    is_started: AtomicBool,
    /// The core of the guest that last asked for it, and one more than the core that it keeps off.
    crowded: AtomicUsize,
    avoided: AtomicUsize,
    /// Whether it takes up a core now.
    pub is_spinning: AtomicBool,
    arrivals: Mutex<Vec<Arrival<P>>>,
    parker: Parker,
    /// No guest is polled before this time; and how long that pause is.
    paused_until: AtomicU64,
    pause: AtomicU64,
}

/// A vCPU that is to be polled, and its guest.
type Arrival<P> = (Arc<Slot<P>>, Arc<VcpuSlot<P>>);

/// How often one vCPU rings the doorbell.
#[derive(Default)]
pub(crate) struct CallRate {
    streak: u32,
    last: u64,
}

impl CallRate {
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

/// A vCPU whose page the poller watches. It holds [`VcpuSlot::is_polled`].
struct PolledVcpu<P: Platform> {
    slot: Arc<Slot<P>>,
    vcpu: Arc<VcpuSlot<P>>,
    /// Whether the guest has been told that it is polled.
    is_told: bool,
    /// Its calls since the poller last looked at the clock, and when polling stops without more.
    calls: u32,
    until: u64,
}

impl<P: Platform> PollerState<P> {
    pub fn new(is_enabled: bool) -> Self {
        let (is_started, crowded, avoided, is_spinning, arrivals, parker, paused_until, pause) =
            Default::default();
        Self {
            is_enabled: is_enabled.into(),
            is_started,
            crowded,
            avoided,
            is_spinning,
            arrivals,
            parker,
            paused_until,
            pause,
        }
    }

    pub fn close(&self) {
        self.is_enabled.store(false, Release);
        self.parker.unpark();
    }

    /// Starts to poll a guest, if it calls often enough.
    pub fn consider(
        &self,
        run: &Arc<Run<P>>,
        (slot, vcpu): (&Arc<Slot<P>>, &Arc<VcpuSlot<P>>),
        rate: &CallRate,
        now: u64,
    ) {
        let is_wanted = rate.streak.max(vcpu.polled_calls.load(Relaxed)) >= STREAK
            && self.is_enabled.load(Relaxed)
            && now >= self.paused_until.load(Relaxed)
            && run.has_cores_for(1);
        if !is_wanted {
            return;
        }
        let core = sched_getcpu();
        self.crowded.store(core, Relaxed);
        if !vcpu.is_polled.swap(true, AcqRel) {
            vcpu.polled_calls.store(0, Relaxed);
            self.arrivals.lock().push((slot.clone(), vcpu.clone()));
            self.parker.unpark();
            let start = || run.platform.spawn(Job::Poller(Poller(ThreadRef::new(run))));
            if !self.is_started.swap(true, AcqRel) && start().is_err() {
                // The doorbell does everything that the poller does.
                return self.close();
            }
        }
        // It may be waiting for this very core, and can leave only once it runs.
        if self.avoided.load(Relaxed) != core + 1 {
            std::thread::yield_now();
        }
    }

    /// A guest has given up on the poller, which must have had no core.
    pub fn back_off(&self, now: u64) {
        let (until, last) = (self.paused_until.load(Relaxed), self.pause.load(Relaxed));
        let is_again = now < until + MAX_PAUSE / 10;
        let pause = if is_again { last * 2 } else { 0 }.clamp(MIN_PAUSE, MAX_PAUSE);
        self.pause.store(pause, Relaxed);
        self.paused_until.store(now + pause, Relaxed);
    }

    /// Lets go of a guest that came too late to be polled.
    pub fn forget(&self, slot: &Arc<Slot<P>>) {
        self.arrivals.lock().retain(|(other, _)| !Arc::ptr_eq(other, slot));
    }
}

impl<P: Platform> Poller<P> {
    pub(crate) fn run(self) {
        self.0.survive(|| self.poll());
    }

    fn poll(&self) {
        let (run, mut guests) = (&*self.0, Vec::<PolledVcpu<P>>::new());
        let (state, mut meter) = (&run.poller, CpuMeter { paid: 0, is_shared: true });
        while state.is_enabled.load(Acquire) {
            state.is_spinning.store(!guests.is_empty(), Relaxed);
            let has_arrivals =
                if guests.is_empty() { state.parker.park(None) } else { state.parker.take() };
            let core = state.crowded.load(Relaxed);
            if state.avoided.load(Relaxed) != core + 1 {
                state.avoided.store(core + 1, Relaxed);
                run.cores.avoid(core);
            }
            let now = run.platform.now();
            if has_arrivals {
                let polled = |(slot, vcpu)| PolledVcpu {
                    slot,
                    vcpu,
                    is_told: false,
                    calls: 0,
                    until: now + PATIENCE,
                };
                guests.extend(state.arrivals.lock().drain(..).map(polled));
            }
            let may_spin = run.has_cores_for(1) && now >= state.paused_until.load(Relaxed);
            guests.retain_mut(|PolledVcpu { slot, vcpu, calls, until, .. }| {
                if *calls > 0 {
                    let total = vcpu.polled_calls.load(Relaxed).saturating_add(*calls);
                    vcpu.polled_calls.store(total, Relaxed);
                    let earned = *until + CREDIT * u64::from(std::mem::take(calls));
                    *until = earned.clamp(now + PATIENCE, now + MAX_PATIENCE);
                }
                may_spin && now < *until && slot.is_live()
            });
            for _ in 0..ROUNDS {
                guests.iter_mut().for_each(|guest| guest.look(run, &mut meter));
                spin_loop();
            }
        }
    }
}

impl<P: Platform> PolledVcpu<P> {
    /// Answers the guest's call, if it has made one.
    fn look(&mut self, run: &Arc<Run<P>>, meter: &mut CpuMeter) {
        let page = &self.vcpu.page;
        let is_asking = page.request.sequence.load(Relaxed) != page.response.sequence.load(Relaxed);
        if is_asking != self.is_told {
            return;
        }
        self.calls += u32::from(is_asking);
        if !is_asking || self.serve(run, meter).is_none() {
            self.is_told = !is_asking;
            page.response.polling.store(self.is_told.into(), Release);
        }
    }

    /// Answers the guest's call, or leaves it to the guest's own thread.
    fn serve(&self, run: &Arc<Run<P>>, meter: &mut CpuMeter) -> Option<()> {
        let Guest { space, task } = &mut *self.slot.guest.try_lock()?;
        let is_open = self.slot.is_live() && !space.is_flushing();
        let (task, index) = (task.as_mut().filter(|it| is_open && !it.is_frozen)?, self.vcpu.index);
        let state = task.vcpus.get(index).filter(|it| matches!(it.next_call, NextCall::Anyone))?;
        let (sequence, call) = self.vcpu.request(state.sequence)?;
        (is_quick(&call) && !task.files.is_blind(&call)).then_some(())?;
        let attempt =
            dispatch::attempt(run, (&self.slot, space, task), meter, &call, Waits::AsTask);
        let Attempt::Answered(reply) = attempt else { return None };
        if reply.result() == Err(Error::WOULD_BLOCK) && call.flags & flag::WAIT != 0 {
            return None;
        }
        task.vcpus[index].sequence = sequence;
        if space.needs_flush() || !self.slot.is_live() {
            task.vcpus[index].next_call = NextCall::Withheld(reply);
            return None;
        }
        self.vcpu.respond(sequence, reply);
        task.counts.hypercalls += 1;
        Some(())
    }
}

impl<P: Platform> Drop for PolledVcpu<P> {
    fn drop(&mut self) {
        self.vcpu.page.response.polling.store(0, Release);
        self.vcpu.is_polled.store(false, Release);
    }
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
            | task::ADD_VCPU
            | task::FENCE
            | seif_abi::file::SYNC
    )
}
