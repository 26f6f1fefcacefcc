//! Wiped guests, with their threads, that wait for a task. Which guest a task gets changes only how
//! soon it starts.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::budget::Descriptors;
use crate::run::{Run, ThreadRef};
use crate::slot::{Slot, Status};
use crate::{Fault, Platform, Space, Worker};

type Lineage<P> = <<P as Platform>::Space as Space>::Lineage;

pub(crate) struct Pool<P: Platform> {
    state: Mutex<State<P>>,
    /// A guest has become idle, or has gone.
    changed: Condvar,
    max_idle: u64,
    max_guests: u64,
}

struct State<P: Platform> {
    idle: Vec<(Lineage<P>, Arc<Slot<P>>)>,
    /// All that exist. One whose task has ended is in no budget, but keeps its descriptors a moment.
    guests: u64,
    is_closed: bool,
}

/// Counts one guest for as long as it lives.
pub(crate) struct Counted<P: Platform>(ThreadRef<P>);

impl<P: Platform> Pool<P> {
    pub fn new(descriptors: &Descriptors) -> Self {
        let state = Mutex::new(State { idle: Vec::new(), guests: 0, is_closed: false });
        let (max_idle, max_guests) = (descriptors.idle_guests, descriptors.all_guests);
        Self { state, changed: Condvar::new(), max_idle, max_guests }
    }

    /// Whether a guest that is wiped now is likely to be kept.
    pub fn has_room(&self) -> bool {
        self.is_wanted(&self.state.lock())
    }

    /// Keeps a wiped guest, or dismisses its thread.
    pub fn put(&self, slot: &Arc<Slot<P>>) {
        let lineage = slot.guest.lock().space.lineage();
        let mut state = self.state.lock();
        if !self.is_wanted(&state) {
            return dismiss(slot);
        }
        state.idle.push((lineage, slot.clone()));
        self.changed.notify_one();
    }

    pub fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.idle.drain(..).for_each(|(_, slot)| dismiss(&slot));
    }

    fn is_wanted(&self, state: &State<P>) -> bool {
        !state.is_closed && (state.idle.len() as u64) < self.max_idle
    }

    /// The guest that was used last, of those that are quickest to turn into `wanted`. With `None`,
    /// a new one has been counted.
    fn take(&self, wanted: Lineage<P>) -> Option<Arc<Slot<P>>> {
        let mut state = self.state.lock();
        self.changed
            .wait_while(&mut state, |it| it.idle.is_empty() && it.guests >= self.max_guests);
        if state.idle.is_empty() {
            state.guests += 1;
            return None;
        }
        let find = |lineage| state.idle.iter().rposition(|(it, _)| *it == lineage);
        let index = find(wanted).or_else(|| find(Default::default())).unwrap_or(0);
        Some(state.idle.remove(index).1)
    }
}

impl<P: Platform> Drop for Counted<P> {
    fn drop(&mut self) {
        self.0.pool.state.lock().guests -= 1;
        self.0.pool.changed.notify_one();
    }
}

/// A guest with no task, and with a thread. It must be given a task, or be dismissed.
pub(crate) fn vacant_slot<P: Platform>(
    run: &Arc<Run<P>>,
    wanted: Lineage<P>,
) -> Result<Arc<Slot<P>>, Fault> {
    if let Some(slot) = run.pool.take(wanted) {
        return Ok(slot);
    }
    let counted = Counted(ThreadRef::new(run));
    let (space, vcpu) = run.platform.guest()?;
    let slot = Arc::new(Slot::new(space));
    let worker = Worker::first(run, &slot, vcpu, counted);
    worker.spawn().and(Ok(slot))
}

pub(crate) fn dismiss<P: Platform>(slot: &Slot<P>) {
    slot.advance(Status::Dismissed);
    slot.first.parker.unpark();
}
