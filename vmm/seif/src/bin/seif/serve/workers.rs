//! The threads that read and answer requests once something has been started.
//!
//! The thread that reads a request also answers it, and leaves the reading to another.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::{io, thread};

use super::request::Request;
use super::wire::{Broken, Incoming, Reader, Reply, Writer};
use crate::error::Error;

/// The most requests that are under way at once.
const MAX_PENDING: usize = 1024;

/// What a server has started.
pub trait Service: Send + Sync + 'static {
    fn answer(&self, request: Request, data: Vec<u8>, job: &Job) -> Result<Reply, Error>;

    /// The client has gone.
    fn stop(&self);
}

/// A request that is under way.
#[derive(Default)]
pub struct Job(Mutex<Cancellation>);

#[derive(Default)]
struct Cancellation {
    is_asked: bool,
    action: Option<Box<dyn FnOnce() + Send>>,
}

struct Workers<S> {
    service: S,
    /// It is taken away when the client has gone.
    reader: Mutex<Option<Reader>>,
    writer: Arc<Writer>,
    /// How many threads are reading, or waiting to.
    idle: AtomicUsize,
    jobs: Mutex<HashMap<u64, Arc<Job>>>,
    end: mpsc::Sender<Result<(), Broken>>,
}

/// Starts to serve. The receiver hears when the client has gone, or has broken the protocol.
pub fn start(
    service: impl Service,
    reader: Reader,
    writer: Arc<Writer>,
) -> io::Result<mpsc::Receiver<Result<(), Broken>>> {
    let ((end, ended), (idle, jobs)) = (mpsc::channel(), Default::default());
    let workers = Workers { service, reader: Some(reader).into(), writer, idle, jobs, end };
    Arc::new(workers).add_thread().and(Ok(ended))
}

impl<S: Service> Workers<S> {
    fn add_thread(self: &Arc<Self>) -> io::Result<()> {
        let own = Arc::clone(self);
        let thread = thread::Builder::new().name("seif-serve".into());
        self.idle.fetch_add(1, SeqCst);
        thread
            .spawn(move || own.work())
            .map(drop)
            .inspect_err(|_| _ = self.idle.fetch_sub(1, SeqCst))
    }

    fn work(self: Arc<Self>) {
        while let Some((Incoming { id, request, data }, job)) = self.next() {
            let reply = request.and_then(|request| self.service.answer(request, data, &job));
            lock(&self.jobs).remove(&id);
            self.idle.fetch_add(1, SeqCst);
            self.writer.send(id, reply);
        }
    }

    /// A request is listed before the next is read, so a `cancel` always finds it.
    fn next(self: &Arc<Self>) -> Option<(Incoming, Arc<Job>)> {
        let mut reader = lock(&self.reader);
        let end = loop {
            match reader.as_mut()?.next() {
                Ok(Some(Incoming { id, request: Ok(Request::Cancel { request }), .. })) => {
                    let job = lock(&self.jobs).get(&request).cloned();
                    job.inspect(|job| job.cancel());
                    self.writer.send(id, Ok(Reply::done()));
                }
                Ok(Some(incoming)) => match self.admit(incoming.id) {
                    Ok(job) => return Some((incoming, job)),
                    Err(error) => self.writer.send(incoming.id, Err(error)),
                },
                end => break end.map(drop),
            }
        };
        *reader = None;
        let _ = self.end.send(end);
        self.service.stop();
        None
    }

    fn admit(self: &Arc<Self>, id: u64) -> Result<Arc<Job>, Error> {
        let mut jobs = lock(&self.jobs);
        if jobs.len() >= MAX_PENDING || jobs.contains_key(&id) {
            let rule = format!("at most {MAX_PENDING} may be under way, each with its own id");
            return Err(Error::Request(rule));
        }
        if self.idle.load(SeqCst) <= 1 {
            self.add_thread().map_err(Error::Thread)?;
        }
        self.idle.fetch_sub(1, SeqCst);
        Ok(jobs.entry(id).or_default().clone())
    }
}

impl Job {
    /// Says what cancelling it does. If that has been asked for already, it is done now.
    pub fn on_cancel(&self, action: impl FnOnce() + Send + 'static) {
        let mut state = lock(&self.0);
        if state.is_asked { action() } else { state.action = Some(Box::new(action)) }
    }

    fn cancel(&self) {
        let mut state = lock(&self.0);
        state.is_asked = true;
        state.action.take().into_iter().for_each(|action| action());
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
