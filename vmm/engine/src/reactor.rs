//! The thread that waits for the host's descriptors and for time limits.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{EventfdFlags, eventfd};
use rustix::io::Errno;
use seif_abi::NEVER;
use seif_monitor::{Outcome, Sleeper, TaskId};

use crate::plan::nanoseconds;
use crate::run::{Run, RunState, ThreadRef};
use crate::{Fault, Job, Platform};

/// The longest that one wait lasts, which keeps it within what every kernel can count.
const MAX_WAIT: Duration = Duration::from_secs(3600);
/// The key of [`Queue::nudge`].
const NUDGE: u64 = u64::MAX;

/// Waits for descriptors and time limits.
pub struct Reactor<P: Platform> {
    queue: Arc<Queue>,

    run: ThreadRef<P>,
}

/// Who waits for which descriptor. The monitor checks each wake-up of a task.
#[derive(Default)]
pub(crate) struct Watches(Mutex<State>);

#[derive(Default)]
struct State {
    /// Made with the thread, when there is first something to wait for.
    queue: Option<Arc<Queue>>,
    files: HashMap<RawFd, Watched>,
    /// Tells a file from an earlier one that had its number.
    generation: u32,
    is_closed: bool,
}

#[derive(Default)]
struct Watched {
    generation: u32,
    /// By task, and whether it is the thread that waits.
    waiters: BTreeMap<(TaskId, bool), (Wake, EventFlags)>,
    /// How many there may be before those who have stopped waiting are cleared out.
    room: usize,
}

struct Queue {
    epoll: OwnedFd,
    /// Makes the thread look at its deadlines again.
    nudge: OwnedFd,
}

/// What to do when a descriptor is ready.
#[derive(Clone)]
pub(crate) enum Wake {
    /// Give this task the ready event.
    Task(Sleeper),
    /// Wake its thread, and tell neither the monitor nor the guest.
    Thread(TaskId),
}

impl<P: Platform> Run<P> {
    /// Wakes a task, once, when a descriptor shows any of these `POLL*` bits.
    pub fn watch(self: &Arc<Self>, fd: BorrowedFd<'_>, events: u16, wake: Wake) {
        let Some(queue) = self.queue() else { return };
        let events = EventFlags::from_bits_truncate(events.into());
        let mut state = self.watches.0.lock();
        state.generation = state.generation.wrapping_add(1);
        let (generation, watched) =
            (state.generation, state.files.entry(fd.as_raw_fd()).or_default());
        let added = epoll::add(&queue.epoll, fd, key(fd, generation), events | EventFlags::ONESHOT);
        if added != Err(Errno::EXIST) {
            // Earlier waiters were for another file with this number, and must not hear of this one.
            *watched = Watched { generation, ..Watched::default() };
        } else if watched.waiters.len() > watched.room {
            self.with(|state| watched.waiters.retain(|_, (wake, _)| wake.is_wanted(state)));
            watched.room = 2 * watched.waiters.len() + 8;
        }
        watched.add(wake.clone(), events);
        let armed = if added == Err(Errno::EXIST) { queue.rearm(fd, watched) } else { added };
        drop(state);
        if armed.is_err() {
            self.with(|state| wake.carry_out(state));
        }
    }

    /// Wakes those who watch a descriptor as if the kernel had said that it is readable.
    pub fn note_arrival(&self, fd: BorrowedFd<'_>) {
        let mut state = self.watches.0.lock();
        let Some(watched) = state.files.get_mut(&fd.as_raw_fd()) else { return };
        let due = watched.take(EventFlags::IN | EventFlags::RDNORM);
        drop(state);
        if !due.is_empty() {
            self.with(|state| due.iter().for_each(|wake| wake.carry_out(state)));
        }
    }

    /// When a time limit that starts now is over.
    pub fn deadline_after(&self, timeout: Option<Duration>) -> Option<u64> {
        self.platform.now().checked_add(nanoseconds(timeout?)).filter(|&it| it != NEVER)
    }

    /// Has the reactor look at the time limits.
    pub fn note_deadline(self: &Arc<Self>) {
        self.queue().inspect(|queue| queue.nudge());
    }

    /// Without its reactor a run could hang, so it fails if that cannot be started.
    fn queue(self: &Arc<Self>) -> Option<Arc<Queue>> {
        let mut state = self.watches.0.lock();
        if state.is_closed || state.queue.is_some() {
            return state.queue.clone();
        }
        let made = Queue::new().map(|queue| state.queue.insert(Arc::new(queue)).clone());
        drop(state);
        let started = made.and_then(|queue| {
            let reactor = Reactor { queue: queue.clone(), run: ThreadRef::new(self) };
            self.platform.spawn(Job::Reactor(reactor)).and(Ok(queue))
        });
        started.map_err(|error| self.fail(cannot_wait(error))).ok()
    }
}

impl Watches {
    pub fn close(&self) {
        let mut state = self.0.lock();
        state.is_closed = true;
        state.queue.take().inspect(|queue| queue.nudge());
    }

    /// Takes the waiters whom an event concerns, and goes on watching for the others.
    fn take(&self, queue: &Queue, event: Event) -> Vec<Wake> {
        let [fd, generation]: [u32; 2] = zerocopy::transmute!(event.data.u64());
        let mut state = self.0.lock();
        let watched = state.files.get_mut(&fd.cast_signed());
        let Some(watched) = watched.filter(|it| it.generation == generation) else {
            return Vec::new();
        };
        let due = watched.take(event.flags);

        if !watched.waiters.is_empty() {
            // SAFETY: the number is only passed to the kernel, which refuses it if it has been closed.
            let _ = queue.rearm(unsafe { BorrowedFd::borrow_raw(fd.cast_signed()) }, watched);
        }
        due
    }
}

impl Watched {
    /// Takes the waiters whom these events concern.
    fn take(&mut self, happened: EventFlags) -> Vec<Wake> {
        let always = EventFlags::ERR | EventFlags::HUP;
        let due = self.waiters.extract_if(.., |_, (_, it)| happened.intersects(*it | always));
        due.map(|(_, (wake, _))| wake).collect()
    }
    fn add(&mut self, wake: Wake, mut events: EventFlags) {
        let key = match &wake {
            Wake::Task(sleeper) => (sleeper.task(), false),
            Wake::Thread(task) => (*task, true),
        };
        if let (Some((Wake::Task(old), earlier)), Wake::Task(new)) = (self.waiters.get(&key), &wake)
            && old.is_same(new)
        {
            events |= *earlier;
        }
        self.waiters.insert(key, (wake, events));
    }
}

impl Queue {
    fn new() -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        let nudge = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        epoll::add(&epoll, &nudge, EventData::new_u64(NUDGE), EventFlags::IN | EventFlags::ET)?;
        Ok(Self { epoll, nudge })
    }

    fn nudge(&self) {
        // The counter cannot fill up in the life of a process.
        let _ = rustix::io::write(&self.nudge, &1_u64.to_ne_bytes());
    }

    fn rearm(&self, fd: BorrowedFd<'_>, watched: &Watched) -> Result<(), Errno> {
        let events = watched.waiters.values().fold(EventFlags::ONESHOT, |all, (_, it)| all | *it);
        epoll::modify(&self.epoll, fd, key(fd, watched.generation), events)
    }
}

impl Wake {
    fn is_wanted<P: Platform>(&self, state: &RunState<P>) -> bool {
        match self {
            Self::Task(sleeper) => state.monitor.is_waiting(sleeper),
            Self::Thread(task) => !state.tasks.has_ended(*task),
        }
    }

    fn carry_out<P: Platform>(&self, state: &mut RunState<P>) {
        match self {
            Self::Task(sleeper) => state.monitor.wake_from_outside(sleeper),
            Self::Thread(task) => state.tasks.slot(*task).into_iter().for_each(|it| it.unpark()),
        }
    }
}

impl<P: Platform> Reactor<P> {
    pub(crate) fn run(self) {
        let run = Arc::clone(&self.run);
        run.survive(|| {
            while !run.watches.0.lock().is_closed {
                let next = self.enforce_time_limits();
                self.wait(Duration::from_nanos(next.saturating_sub(run.platform.now())));
            }
        });
    }

    /// Ends whoever is out of time, and gives the next deadline by the platform's clock.
    pub fn enforce_time_limits(&self) -> u64 {
        let (run, now) = (&self.run, self.run.platform.now());
        if run.deadline.load(SeqCst) <= now {
            run.deadline.store(NEVER, SeqCst);
            run.end_all(Outcome::TimeLimit);
        }
        let next = run.with_urgently(|state| {
            while let Some((_, root)) = state.tasks.next_deadline().filter(|&(at, _)| at <= now) {
                state.tasks.limit(root, None);
                state.end_family(root, Outcome::TimeLimit);
            }
            state.tasks.next_deadline().map_or(NEVER, |(at, _)| at)
        });
        next.min(run.deadline.load(SeqCst))
    }

    /// Waits up to `timeout` for descriptors, and wakes those whom they concern.
    pub fn wait(&self, timeout: Duration) {
        let (run, timeout) = (&self.run, timeout.min(MAX_WAIT).try_into().ok());
        let mut room = [MaybeUninit::uninit(); 64];
        let events = match epoll::wait(&self.queue.epoll, &mut room, timeout.as_ref()) {
            Ok((events, _)) => events,
            Err(Errno::INTR) => return,
            Err(error) => return run.fail(cannot_wait(error.into())),
        };
        for &event in events.iter().filter(|event| event.data.u64() != NUDGE) {
            let due = run.watches.take(&self.queue, event);
            run.with_urgently(|state| due.iter().for_each(|wake| wake.carry_out(state)));
        }
    }
}

fn key(fd: BorrowedFd<'_>, generation: u32) -> EventData {
    EventData::new_u64(zerocopy::transmute!([fd.as_raw_fd().cast_unsigned(), generation]))
}

fn cannot_wait(error: io::Error) -> Fault {
    Fault::Host(format!("cannot wait for events: {error}").into())
}
