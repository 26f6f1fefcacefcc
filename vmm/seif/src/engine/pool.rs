//! Wiped guests, with their threads, that wait for a task.

use std::sync::atomic::Ordering::Release;
use std::sync::{Arc, Mutex};

use seif_machine::{Error, Lineage, Space, Vcpu};

use super::run::Run;
use super::seat::Seat;
use super::{lock, worker};

/// The most guests that wait.
const CAPACITY: usize = 32;

#[derive(Default)]
pub(super) struct Pool(Mutex<Idle>);

#[derive(Default)]
struct Idle {
    seats: Vec<(Lineage, Arc<Seat>)>,
    is_closed: bool,
}

impl Pool {
    /// Whether a guest that is wiped now is likely to be kept.
    pub fn has_room(&self) -> bool {
        lock(&self.0).has_room()
    }

    /// Keeps a wiped guest, or dismisses its thread.
    pub fn put(&self, seat: &Arc<Seat>) {
        let lineage = lock(&seat.room).space.lineage();
        let mut idle = lock(&self.0);
        if idle.has_room() { idle.seats.push((lineage, seat.clone())) } else { dismiss(seat) }
    }

    pub fn close(&self) {
        let mut idle = lock(&self.0);
        idle.is_closed = true;
        idle.seats.drain(..).for_each(|(_, seat)| dismiss(&seat));
    }

    /// The guest that was used last, of those that are quickest to turn into `wanted`.
    fn take(&self, wanted: Lineage) -> Option<Arc<Seat>> {
        let seats = &mut lock(&self.0).seats;
        let find = |lineage| seats.iter().rposition(|(it, _)| *it == lineage);
        let index = find(wanted).or_else(|| find(Lineage::Blank));
        let index = index.or_else(|| (!seats.is_empty()).then_some(0))?;
        Some(seats.remove(index).1)
    }
}

impl Idle {
    fn has_room(&self) -> bool {
        !self.is_closed && self.seats.len() < CAPACITY
    }
}

/// A guest with no task. It must be given one, or be dismissed.
pub(super) fn vacant_seat(run: &Arc<Run>, wanted: Lineage) -> Result<Arc<Seat>, Error> {
    if let Some(seat) = run.pool.take(wanted) {
        return Ok(seat);
    }
    new_seat(run, run.machine.guest()?)
}

/// Gives a new guest its thread.
pub(super) fn new_seat(run: &Arc<Run>, (space, vcpu): (Space, Vcpu)) -> Result<Arc<Seat>, Error> {
    let seat = Arc::new(Seat::new(space));
    let own = seat.clone();
    let started = run.spawn(c"seif-guest", move |run| worker::work(run, own, vcpu));
    started.map_err(|error| Error::Host { action: "start a thread", error }).and(Ok(seat))
}

pub(super) fn dismiss(seat: &Seat) {
    seat.is_dismissed.store(true, Release);
    seat.bell.ring();
}
