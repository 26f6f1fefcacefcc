//! Tasks that exchange messages poll for each other, when no core is left for the poller.
//!
//! A thread that spins in a wait answers the calls of the guest that it is likely to wait for. If
//! that guest streams, the thread keeps its own guest back for a turn, and then they change places.

use std::hint::spin_loop;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use std::sync::{Arc, Mutex, Weak};

use rustix::thread::sched_getcpu;

use super::lock;
use super::seat::Seat;
use super::watch::Watch;
use super::worker::Worker;

/// The longest turn, in nanoseconds.
const TURN: u64 = 1_000_000;
/// A turn ends when the other guest makes no call for this long.
const PAUSE: u64 = 10_000;
/// How long it may take to come back from an exit.
const ARRIVAL: u64 = 150_000;
/// A guest offers a turn after so many brisk exits, and then less and less often.
const STREAK: u32 = 8;

#[derive(Default)]
pub(super) struct Partner {
    /// The guest that was last woken, or last seen to stream.
    seat: Mutex<Weak<Seat>>,
    /// Whether a guest is giving the turn that it has offered.
    is_busy: AtomicBool,
}

impl Partner {
    pub fn set(&self, seat: &Arc<Seat>) {
        *lock(&self.seat) = Arc::downgrade(seat);
    }
}

impl Worker<'_> {
    /// Starts to watch the partner, unless another thread does.
    pub fn watch_partner(&self) -> Option<Watch> {
        let seat =
            lock(&self.run.partner.seat).upgrade().filter(|it| !Arc::ptr_eq(it, self.seat))?;
        (self.run.poller.is_enabled() && !seat.is_polled.swap(true, AcqRel))
            .then(|| Watch::new(seat, Some(self.id)))
    }

    /// Goes on with a watch after the wait has ended, if the partner has more to say.
    pub fn linger(&self, watch: Watch) {
        if watch.is_open && watch.served > 0 {
            self.give_turn(watch, PAUSE);
        }
    }

    /// Follows the `streak`th exit in a row, which was for a message or a pipe. Says whether
    /// the partner had a turn.
    pub fn offer_turn(&self, streak: u32) -> bool {
        let is_owed = self.seat.owes_turn.swap(false, Relaxed);
        if !(is_owed || streak >= STREAK) || self.run.has_cores_for(1) || !self.run.has_cores_for(0)
        {
            return false;
        }
        let watch = (is_owed || streak.is_power_of_two()).then(|| self.watch_partner()).flatten();
        let watch = watch.filter(|watch| watch.is_visible(self.run));
        self.run.partner.set(self.seat);
        self.seat.core.store(sched_getcpu(), Relaxed);
        // Two that stood still for each other would wait for nothing.
        let Some(watch) = watch.filter(|_| !self.run.partner.is_busy.swap(true, AcqRel)) else {
            return false;
        };
        if watch.seat.core.load(Relaxed) == sched_getcpu() {
            self.run.cores.step_aside();
        }
        self.give_turn(watch, ARRIVAL);
        self.run.partner.is_busy.store(false, Release);
        true
    }

    fn give_turn(&self, mut watch: Watch, patience: u64) {
        let (run, start) = (self.run, self.run.clock.now());
        let (mut now, mut until, first) = (start, start + patience, watch.served);
        while now < until && (watch.is_open || watch.served == first) {
            if now > start + TURN {
                watch.seat.owes_turn.store(true, Relaxed);
                break;
            }
            let served = watch.served;
            for _ in 0..16 {
                watch.look(run);
                spin_loop();
            }
            now = run.clock.now();
            if watch.served != served {
                until = now + PAUSE;
            }
        }
        run.partner.set(self.seat);
    }
}
