//! Calls take effect in the order of logical time.
//!
//! Each task's clock counts its own calls. A shared call gets its turn when no task that could
//! influence the caller can still act at an earlier time. Nothing waits for a hidden task, so a
//! task may run ahead of those above it; what it does to them is stamped, and reaches them when
//! their own clocks get there.

use seif_abi::NEVER;
use seif_abi::page::event;
use seif_label::Privilege;

use super::order::{Order, Reach};
use super::{Phase, Stamp, Thread};
use crate::steps::weigh;
use crate::{Access, Effect, Finish, Handle, Monitor, Outcome, TaskId};

/// The nanoseconds that one call takes.
const TICK: u64 = 1_000;
/// New and woken tasks start at the next multiple of this. Their waker can then make more calls
/// without waiting for them, and workers woken one after another start level and run side by side.
const QUANTUM: u64 = 512 * TICK;
/// After this many private calls in a row, one takes a turn, so that the task gets its events.
const MAX_STREAK: u32 = 4096;

pub(super) struct Place {
    clock: u64,
    /// Every privilege that the task has ever held.
    power: Privilege,
    call: Call,
    streak: u32,

    /// When it gets the ready event.
    pub wake: Option<u64>,
    /// The real time of its sleep is over.
    expired: bool,
    doom: Option<(u64, Outcome)>,
    class: Option<u64>,
    time: Option<u64>,
    parked_on: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Call {
    /// In its guest, or in a private call.
    Free,
    Asking,
    Granted,
    /// Granted at a label that the task has since left.
    Outgrown,
}

impl Place {
    pub fn new(power: Privilege) -> Self {
        Self {
            clock: 0,
            power,
            call: Call::Free,
            streak: 0,

            wake: None,
            expired: false,
            doom: None,
            class: None,
            time: None,
            parked_on: None,
        }
    }

    pub fn is_asking(&self) -> bool {
        self.call == Call::Asking
    }

    pub fn has_turn(&self) -> bool {
        self.call == Call::Granted
    }

    pub fn outgrow_turn(&mut self) {
        if self.call == Call::Granted {
            self.call = Call::Outgrown;
        }
    }

    /// The call blocks, and will ask again. Says whether it is to do so at once.
    pub fn give_up_turn(&mut self) -> bool {
        let was = std::mem::replace(&mut self.call, Call::Asking);
        self.expired = false;
        // A call that blocks without a turn has not seen the events that are due.
        was != Call::Granted
    }
}

impl Thread {
    /// Whether the task does nothing more but end.
    pub(super) fn is_due(&self) -> bool {
        self.step.doom.is_some_and(|(time, _)| time <= self.step.clock)
    }

    /// How the task ends, if its clock has reached its end.
    pub fn fate(&self) -> Option<Outcome> {
        self.step.doom.filter(|_| self.is_due()).map(|(_, outcome)| outcome)
    }
}

impl Monitor {
    /// Under `lockstep`, the task's monotonic clock in nanoseconds.
    pub fn clock(&self, task: TaskId) -> u64 {
        self.task(task).map_or(0, |task| task.thread.step.clock)
    }

    pub(crate) fn set_clock(&mut self, id: TaskId, time: u64) {
        self.tasks.entry(id).and_modify(|task| task.thread.step.clock = time);
    }

    /// Another member has changed the tree's label at `at`. All that this one does comes later,
    /// and first it asks again for what it waits for: at the new label, it may see what a task that
    /// lags has yet to do.
    pub(crate) fn follow_tree(&mut self, id: TaskId, at: Stamp) {
        let keeps_time = self.keeps_time(id);
        let Some(task) = self.tasks.get_mut(&id).filter(|_| keeps_time) else {
            return self.note_relabel(id);
        };
        let place = &mut task.thread.step;
        place.clock = place.clock.max(at.after());
        if task.thread.waiting {
            place.wake = Some(place.clock);
        }
        self.reschedule(id);
    }

    /// The task holds this object, or can take it from its queue. Gives the cost of noting that.
    pub(crate) fn note_power(&mut self, id: TaskId, handle: Handle) -> usize {
        let more = self.objects.get(&handle).and_then(|object| object.privilege());
        let Some((more, task)) = more.zip(self.tasks.get_mut(&id)) else { return 0 };
        let place = &mut task.thread.step;
        let cost = weigh(2 * (place.power.footprint() + more.footprint()) + task.label.footprint());
        if !place.power.delegates(more)
            && let Ok(power) = place.power.and(more)
        {
            place.power = power;
            self.reschedule(id);
        }
        cost
    }

    /// A forked child holds all of its parent's privileges.
    pub(crate) fn inherit_power(&mut self, parent: TaskId, child: TaskId) {
        let Ok(parent) = self.task(parent) else { return };
        let (power, bytes) = (parent.thread.step.power.clone(), parent.handles.privilege_bytes);
        if let Ok(task) = self.task_mut(child) {
            (task.thread.step.power, task.handles.privilege_bytes) = (power, bytes);
            self.reschedule(child);
        }
    }

    pub(super) fn step_launch(&mut self, id: TaskId, maker: Option<TaskId>) {
        if let Some(maker) = maker {
            self.set_clock(id, next_quantum(self.clock(maker)));
        }
    }

    pub(super) fn step_ask(&mut self, id: TaskId, access: Access) {
        let Ok(task) = self.task_mut(id) else { return };
        // Every call depends on the label, which in a tree other tasks can change.
        let is_shared = access == Access::Shared || task.rising.tree.is_some();
        let place = &mut task.thread.step;
        if place.call == Call::Free && (is_shared || place.streak >= MAX_STREAK) {
            place.call = Call::Asking;
            self.reschedule(id);
        }
    }

    pub(super) fn step_finish(&mut self, id: TaskId) -> Finish {
        let Ok(task) = self.task_mut(id) else { return Finish::Return };
        let (again, place) = (std::mem::take(&mut task.thread.again), &mut task.thread.step);
        place.streak = if place.call == Call::Free { place.streak + 1 } else { 0 };
        place.call = if again { Call::Asking } else { Call::Free };
        place.clock = place.clock.saturating_add(TICK).min(NEVER - 1);
        self.reschedule(id);
        if again { Finish::Again } else { Finish::Return }
    }

    pub(super) fn step_expire(&mut self, id: TaskId) {
        self.tasks.entry(id).and_modify(|task| task.thread.step.expired = true);
        self.reschedule(id);
    }

    /// What comes from outside has no logical time. It gets that of the task's own class.
    pub(super) fn step_wake(&mut self, id: TaskId, at: Stamp) {
        let Some(task) = self.tasks.get_mut(&id) else { return };
        let place = &mut task.thread.step;
        let time = match at.by {
            TaskId(0) => place.class.map_or(0, |class| self.sched.step.classes[&class].latest),
            _ => next_quantum(at.time),
        };
        place.wake = Some(place.wake.map_or(time, |sooner| sooner.min(time)));
        self.reschedule(id);
    }

    pub(super) fn step_doom(&mut self, id: TaskId, outcome: Outcome, at: Stamp) {
        let Ok(task) = self.task_mut(id) else { return };
        let place = &mut task.thread.step;
        let time = match at.by {
            by if by == id || by == TaskId(0) => place.clock,
            _ => at.after(),
        };
        if place.doom.is_none_or(|(sooner, _)| time < sooner) {
            place.doom = Some((time, outcome));
        }
        self.reschedule(id);
    }

    /// Files the task under the time of its next act, and says whether it has one.
    pub(super) fn step_place(&mut self, id: TaskId) -> bool {
        let unused = self.next_serial();
        let Some(task) = self.tasks.get_mut(&id) else { return false };
        let (order, place) = (&mut self.sched.step, &mut task.thread.step);
        let old_class = order.withdraw(id, place);
        let next = match task.thread.phase {
            Phase::Running => Some(place.clock),
            Phase::Blocked(sleep) => {
                let deadline = Some(sleep.deadline).filter(|&deadline| deadline != NEVER);
                let causes = [deadline, place.wake, task.signals.next_arrival()];
                causes.into_iter().flatten().min().map(|time| time.max(place.clock))
            }
            Phase::Unborn | Phase::Shelved => None,
        };
        place.time = next.into_iter().chain(place.doom.map(|(time, _)| time)).min();

        // It keeps its class through its turn, so that others wait until its rise is complete.
        let stays = old_class.filter(|class| {
            let Reach { label, power, .. } = &order.classes[class].reach;
            matches!(place.call, Call::Granted | Call::Outgrown)
                || (*label == task.label && *power == place.power)
        });
        let unlisted = task.origin == crate::Origin::Host && place.time.is_none();
        place.class = stays.or_else(|| {
            (!unlisted)
                .then(|| order.enter(Reach::new(task.label.clone(), place.power.clone()), unused))
        });
        if let (Some(class), Some(time)) = (place.class, place.time) {
            order.update(class, |due| due.insert((time, id)));
            order.candidates.push_back(id);
        }
        if let Some(old) = old_class {
            order.release(old);
            if stays.is_none() {
                order.leave(old);
            }
        }
        place.time.is_some()
    }

    pub(super) fn step_schedule(&mut self) {
        while let Some(id) = self.sched.step.candidates.pop_front() {
            let Some(task) = self.tasks.get_mut(&id) else { continue };
            let (order, place) = (&mut self.sched.step, &mut task.thread.step);
            let (Some(class), Some(time)) = (place.class, place.time) else { continue };
            let doom = place.doom.filter(|&(end, _)| end == time);
            let wants = match task.thread.phase {
                Phase::Blocked(sleep) => time < sleep.deadline || place.expired,
                _ => place.call == Call::Asking,
            };
            if !wants && doom.is_none() {
                continue;
            }
            if let Some(old) = place.parked_on.take() {
                order.classes.entry(old).and_modify(|old| _ = old.parked.remove(&(time, id)));
            }
            place.parked_on = order.blocker(class, (time, id), &self.config.halt);
            if let Some(blocker) = place.parked_on {
                order.classes.entry(blocker).and_modify(|it| _ = it.parked.insert((time, id)));
                continue;
            }
            order.classes.entry(class).and_modify(|class| class.latest = time);
            match doom {
                Some((_, outcome)) => {
                    let at = self.stamp_at(time, id);
                    self.unschedule(id, true);
                    self.retire(id, outcome, at);
                }
                None => self.grant(id, time),
            }
        }
    }

    fn grant(&mut self, id: TaskId, time: u64) {
        let Ok(task) = self.task_mut(id) else { return };
        let thread = &mut task.thread;
        let slept = std::mem::replace(&mut thread.phase, Phase::Running) != Phase::Running;
        (thread.step.clock, thread.step.call) = (time, Call::Granted);
        let ready = thread.step.wake.is_some_and(|wake| wake <= time);
        for (due, bits) in [(ready, event::READY), (task.signals.arrive(time), event::SIGNAL)] {
            if due {
                self.raise(id, bits);
            }
        }
        self.tasks.entry(id).and_modify(|task| task.thread.woken &= !slept);
        self.effects.push(Effect::Resume(id));
    }
}

impl Order {
    /// Takes a task out of the order and out of its class.
    pub(super) fn remove(&mut self, id: TaskId, place: &mut Place) {
        if let Some(class) = self.withdraw(id, place) {
            place.class = None;
            self.release(class);
            self.leave(class);
        }
    }

    /// Takes a task out of the order, but not out of its class, which it gives.
    fn withdraw(&mut self, id: TaskId, place: &mut Place) -> Option<u64> {
        let class = place.class?;
        if let Some(key) = place.time.take().map(|time| (time, id)) {
            if let Some(parked_on) = place.parked_on.take() {
                self.classes.entry(parked_on).and_modify(|it| _ = it.parked.remove(&key));
            }
            self.update(class, |due| due.remove(&key));
        }
        Some(class)
    }
}

fn next_quantum(time: u64) -> u64 {
    (time / QUANTUM + 1).saturating_mul(QUANTUM).min(NEVER - 1)
}
