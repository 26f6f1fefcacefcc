//! The thread that waits for the host's descriptors and for time limits.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::event::{EventfdFlags, eventfd};
use rustix::io::Errno;
use seif_monitor::{Outcome, TaskId};

use super::lock;
use super::run::{Core, Run};

/// The longest that one wait lasts, which keeps it within what every kernel can count.
const MAX_WAIT: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(super) struct Reactor(Mutex<State>);

#[derive(Default)]
struct State {
    /// Made with the thread, when there is first something to wait for.
    queue: Option<Arc<Queue>>,
    waiters: HashMap<RawFd, HashMap<Wake, EventFlags>>,
    is_closed: bool,
}

struct Queue {
    epoll: OwnedFd,
    /// Makes the thread look at its deadlines again.
    nudge: OwnedFd,
}

/// What to do when a descriptor is ready.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Wake {
    /// Give this task the ready event.
    Task(TaskId),
    /// Wake its thread, and tell neither the monitor nor the guest.
    Thread(TaskId),
}

impl Reactor {
    /// Wakes a task, once, when a descriptor shows any of these `POLL*` bits.
    pub fn watch(&self, run: &Arc<Run>, fd: BorrowedFd<'_>, events: u16, wake: Wake) {
        let Some(queue) = self.queue(run) else { return };
        let events = EventFlags::from_bits_truncate(events.into());
        let mut state = lock(&self.0);
        let waiters = state.waiters.entry(fd.as_raw_fd()).or_default();
        let watched = match epoll::add(&queue.epoll, fd, key(fd), events | EventFlags::ONESHOT) {
            Err(Errno::EXIST) => {
                *waiters.entry(wake).or_insert(events) |= events;
                queue.rearm(fd, waiters)
            }
            // Earlier waiters were for another file with this number, and must not hear of this one.
            added => added.map(|()| *waiters = HashMap::from([(wake, events)])),
        };
        drop(state);
        if watched.is_err() {
            run.with(|core| wake.carry_out(core));
        }
    }

    /// Has the thread look at the roster's deadlines.
    pub fn nudge(&self, run: &Arc<Run>) {
        self.queue(run).inspect(|queue| queue.nudge());
    }

    pub fn close(&self) {
        let mut state = lock(&self.0);
        state.is_closed = true;
        state.queue.take().inspect(|queue| queue.nudge());
    }

    /// Without its reactor a run could hang, so it fails if that cannot be started.
    fn queue(&self, run: &Arc<Run>) -> Option<Arc<Queue>> {
        let mut state = lock(&self.0);
        if state.is_closed || state.queue.is_some() {
            return state.queue.clone();
        }
        let made = Queue::new().map(|queue| state.queue.insert(Arc::new(queue)).clone());
        drop(state);
        let started = made.and_then(|queue| {
            let own = queue.clone();
            run.spawn(c"seif-reactor", move |run| react(run, &own)).and(Ok(queue))
        });
        started.map_err(|error| run.fail(format!("cannot wait for events: {error}").into())).ok()
    }

    /// Takes the waiters whom an event concerns.
    fn take(&self, queue: &Queue, fd: RawFd, happened: EventFlags) -> Vec<Wake> {
        let mut state = lock(&self.0);
        let Some(waiters) = state.waiters.get_mut(&fd) else { return Vec::new() };
        let always = EventFlags::ERR | EventFlags::HUP;
        let due = waiters.extract_if(|_, wanted| happened.intersects(*wanted | always));
        let due = due.map(|(wake, _)| wake).collect();
        // SAFETY: the number is only passed to the kernel, which refuses it if it has been closed.
        let borrowed = unsafe { BorrowedFd::borrow_raw(fd) };
        if waiters.is_empty() || queue.rearm(borrowed, waiters).is_err() {
            state.waiters.remove(&fd);
        }
        due
    }
}

impl Queue {
    fn new() -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        let nudge = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        epoll::add(&epoll, &nudge, EventData::new_u64(u64::MAX), EventFlags::IN | EventFlags::ET)?;
        Ok(Self { epoll, nudge })
    }

    fn nudge(&self) {
        // The counter cannot fill up in the life of a process.
        let _ = rustix::io::write(&self.nudge, &1_u64.to_ne_bytes());
    }

    fn rearm(&self, fd: BorrowedFd<'_>, waiters: &HashMap<Wake, EventFlags>) -> Result<(), Errno> {
        let events = waiters.values().fold(EventFlags::ONESHOT, |all, &events| all | events);
        epoll::modify(&self.epoll, fd, key(fd), events)
    }
}

impl Wake {
    fn carry_out(self, core: &mut Core) {
        match self {
            Self::Task(task) => core.monitor.wake(task, None),
            Self::Thread(task) => {
                core.roster.get(task).and_then(|it| it.seat.as_ref()).inspect(|it| it.bell.ring());
            }
        }
    }
}

fn key(fd: BorrowedFd<'_>) -> EventData {
    EventData::new_u64(fd.as_raw_fd().unsigned_abs().into())
}

fn react(run: &Run, queue: &Queue) {
    seif_machine::Kicker::for_this_thread();
    let mut events = Vec::with_capacity(64);
    while !lock(&run.reactor.0).is_closed {
        let timeout = run.with(enforce_deadlines).min(MAX_WAIT).try_into().ok();
        match epoll::wait(
            &queue.epoll,
            rustix::buffer::spare_capacity(&mut events),
            timeout.as_ref(),
        ) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return run.fail(format!("cannot wait for events: {error}").into()),
        }
        for event in events.drain(..) {
            let Ok(fd) = RawFd::try_from(event.data.u64()) else { continue };
            let due = run.reactor.take(queue, fd, event.flags);
            run.with(|core| due.into_iter().for_each(|wake| wake.carry_out(core)));
        }
    }
}

/// Ends whoever is out of time, and says how long it is until the next deadline.
fn enforce_deadlines(core: &mut Core) -> Duration {
    let now = Instant::now();
    while let Some(&(deadline, family)) = core.roster.deadlines.first() {
        if deadline > now {
            return deadline - now;
        }
        core.roster.deadlines.pop_first();
        match family {
            Some(root) => core.end_family(root, Outcome::TimeLimit),
            None => core.monitor.end_all(Outcome::TimeLimit),
        }
    }
    Duration::MAX
}
