//! The host's side of the messages to a session's init, which is as hostile as any task.
//!
//! The host's requests may depend on all that it has been shown. So each goes at the label of that,
//! and no task below can see it. Whatever comes back is read with [`Link::history`] afterwards.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use seif_init::wire::{self, CHUNK, OVERHEAD, WINDOW, event, request};

use crate::labeled::released;
use crate::{Error, History, Host, Instance, Label, Message, Privilege, Status, TaskId};

/// The most output that waits for one job. An honest init sends a window, and at the job's end
/// what two pipes hold.
const MAX_WAITING: usize = WINDOW + 2 * (seif_abi::process::MAX_CAPACITY + 2 * CHUNK);

pub(super) struct Link {
    pub peer: Peer,
    jobs: Mutex<Jobs>,
    news: Condvar,
}

pub(super) enum Peer {
    /// The session itself, whose label the observer follows.
    Session { host: Host, init: TaskId, privilege: Privilege },
    /// A copy that has no privilege, and cannot leave this label.
    Copy { instance: Instance, history: History },
}

#[derive(Default)]
struct Jobs {
    states: HashMap<u32, JobState>,
    last: u32,
    has_ended: bool,
}

#[derive(Default)]
struct JobState {
    output: VecDeque<(Stream, Vec<u8>)>,
    /// What that counts for in init's window.
    waiting: usize,
    /// What has been taken since the last credit.
    taken: usize,
    is_writing: bool,
    copy: Option<TaskId>,
    end: Option<Status>,
}

#[derive(Clone, Copy)]
pub(super) enum Stream {
    Stdout,
    Stderr,
}

pub(super) enum Event {
    Output(Stream, Vec<u8>),
    /// It may be given more input.
    Writable,
    Copied(TaskId),
    /// With no status, init itself has ended.
    Ended(Option<Status>),
}

/// What a caller waits for, beside the end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Interest {
    Output,
    Room,
    Both,
}

/// A request to init, and what comes of it. Dropping it kills its processes if it has not ended.
pub(super) struct Job {
    pub link: Arc<Link>,
    number: u32,
}

impl Link {
    pub fn start(peer: Peer) -> Result<Arc<Self>, Error> {
        let link = Arc::new(Self { peer, jobs: Mutex::default(), news: Condvar::new() });
        let own = Arc::clone(&link);
        let receiver = thread::Builder::new().name("seif-session".into()).spawn(move || {
            while let Ok(message) = own.ends().0.recv() {
                own.take(&message);
            }
            own.jobs().has_ended = true;
            own.news.notify_all();
        });
        receiver.and(Ok(link)).map_err(Error::Stdio)
    }

    pub fn ends(&self) -> (&Host, TaskId) {
        match &self.peer {
            Peer::Session { host, init, .. } => (host, *init),
            Peer::Copy { instance, .. } => (&instance.host, instance.id()),
        }
    }

    /// It covers all that has been received so far.
    pub fn history(&self) -> History {
        match &self.peer {
            Peer::Session { host, .. } => host.shared.observer.history(),
            Peer::Copy { history, .. } => history.clone(),
        }
    }

    pub fn has_ended(&self) -> bool {
        self.jobs().has_ended
    }

    /// If init has ended, its jobs say so.
    pub fn send(&self, to: TaskId, label: &Label, (kind, job): (u8, u32), payload: &[u8]) {
        let _ = self.ends().0.send(to, label, [&wire::header(kind, job), payload].concat());
    }

    pub fn job(self: &Arc<Self>) -> Job {
        let Jobs { states, last, .. } = &mut *self.jobs();
        *last = last.wrapping_add(1);
        while states.contains_key(last) {
            *last = last.wrapping_add(1);
        }
        states.insert(*last, JobState::default());
        Job { link: Arc::clone(self), number: *last }
    }

    /// Any task can send to the host, at any label above its own. Only what init sends, and
    /// flows to the link's label, has an effect.
    fn take(&self, Message { from, label, data }: &Message) {
        let label = match &self.peer {
            Peer::Session { privilege, .. } => released(label, privilege),
            Peer::Copy { .. } => label.clone(),
        };
        let Some((kind, number, payload)) = wire::parse(data) else { return };
        if *from != self.ends().1 || !label.flows_to(self.history().label()) {
            return;
        }
        let mut jobs = self.jobs();
        let Some(job) = jobs.states.get_mut(&number).filter(|job| job.end.is_none()) else {
            return;
        };
        match (kind, payload) {
            (event::STDOUT, _) => job.add_output(Stream::Stdout, payload),
            (event::STDERR, _) => job.add_output(Stream::Stderr, payload),
            (event::WROTE, _) => job.is_writing = false,
            (event::EXITED, &[code]) => job.end = Some(Status::Exited(code)),
            (event::SIGNALED, &[signal]) => job.end = Some(Status::Signaled(signal)),
            (event::COPIED, id) => job.copy = String::from_utf8_lossy(id).parse().ok(),
            _ => {}
        }
        drop(jobs);
        self.news.notify_all();
    }

    fn jobs(&self) -> MutexGuard<'_, Jobs> {
        self.jobs.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl JobState {
    fn add_output(&mut self, stream: Stream, bytes: &[u8]) {
        if bytes.len() <= CHUNK && self.waiting < MAX_WAITING {
            self.waiting += bytes.len() + OVERHEAD;
            self.output.push_back((stream, bytes.into()));
        }
    }

    fn next(&mut self, interest: Interest, has_init_ended: bool) -> Option<Event> {
        if interest != Interest::Room
            && let Some((stream, bytes)) = self.output.pop_front()
        {
            self.waiting -= bytes.len() + OVERHEAD;
            self.taken += bytes.len() + OVERHEAD;
            return Some(Event::Output(stream, bytes));
        }
        if self.end.is_some() || has_init_ended {
            return Some(Event::Ended(self.end));
        }
        if interest != Interest::Output && !std::mem::replace(&mut self.is_writing, true) {
            return Some(Event::Writable);
        }
        self.copy.take().map(Event::Copied)
    }
}

impl Job {
    /// Sends init a request about it.
    pub fn ask(&self, kind: u8, payload: &[u8]) {
        let link = &self.link;
        link.send(link.ends().1, link.history().label(), (kind, self.number), payload);
    }

    /// Answers an [`Event::Writable`] with the first part of `input`, and gives the rest.
    pub fn feed<'a>(&self, input: &'a [u8]) -> &'a [u8] {
        let (first, rest) = input.split_at(input.len().min(CHUNK));
        self.ask(request::INPUT, first);
        rest
    }

    pub fn signal(&self, signal: i32) {
        u8::try_from(signal).into_iter().for_each(|signal| self.ask(request::SIGNAL, &[signal]));
    }

    /// The next event, if one comes in time.
    pub fn next(&self, interest: Interest, patience: Duration) -> Option<Event> {
        let Ok(event) = self.next_if(interest, patience, || Ok::<(), Infallible>(()));
        event
    }

    /// The same, if `check` passes. That is called once the event has come, and before it is taken.
    pub fn next_if<E>(
        &self,
        interest: Interest,
        patience: Duration,
        check: impl Fn() -> Result<(), E>,
    ) -> Result<Option<Event>, E> {
        let (mut event, mut owes_credit) = (Ok(None), false);
        let waits = |Jobs { states, has_ended, .. }: &mut Jobs| {
            let state = states.entry(self.number).or_default();
            event = check().map(|()| state.next(interest, *has_ended));
            if state.taken >= WINDOW / 2 {
                (state.taken, owes_credit) = (state.taken - WINDOW / 2, true);
            }
            matches!(event, Ok(None))
        };
        drop(self.link.news.wait_timeout_while(self.link.jobs(), patience, waits));
        if owes_credit {
            self.ask(request::CREDIT, &[]);
        }
        event
    }

    pub fn has_ended(&self) -> bool {
        let jobs = self.link.jobs();
        jobs.has_ended || jobs.states.get(&self.number).is_none_or(|state| state.end.is_some())
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        if !self.has_ended() {
            self.signal(libc::SIGKILL);
        }
        self.link.jobs().states.remove(&self.number);
    }
}
