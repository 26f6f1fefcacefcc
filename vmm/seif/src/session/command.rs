//! What a session is asked to run, and the exchange of its input and output.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use seif_init::wire::{MAX_PAYLOAD, request};

use super::INIT;
use super::link::{Event, Interest, Job, Link, Stream};
use crate::{Completed, Error, Labeled, Status, TaskError};

/// How often a call that waits looks at its [`Interrupt`].
pub(super) const TICK: Duration = Duration::from_millis(20);
/// How long a signal is given to take effect.
const GRACE: Duration = Duration::from_secs(2);

/// A program and its arguments, to be run in a [`Session`](crate::Session).
#[derive(Clone, Debug)]
pub struct Command {
    args: Vec<OsString>,
    pub(super) input: Labeled<Vec<u8>>,
}

/// The limits on one call of a [`Session`](crate::Session).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CallOptions {
    /// When this time is up, the command is killed with its process group.
    pub timeout: Option<Duration>,
    /// The same once it has written more than this many bytes to one stream.
    pub max_output: usize,
    /// A way to stop it sooner.
    pub interrupt: Interrupt,
}

/// Interrupts a call from another thread: its command gets `SIGINT`, and two seconds later
/// `SIGKILL`. The rest of the session goes on.
#[derive(Clone, Debug, Default)]
pub struct Interrupt(Arc<AtomicBool>);

impl Command {
    /// A path or a name on the session's `PATH`, and then its arguments.
    pub fn new(args: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        let args = args.into_iter().map(|arg| arg.as_ref().into()).collect();
        Self { args, input: Vec::new().into() }
    }

    /// Text for `sh`.
    pub fn shell(text: impl AsRef<OsStr>) -> Self {
        Self::new(["sh".as_ref(), "-c".as_ref(), text.as_ref()])
    }

    /// One that prints a file. It needs no program of the root file system's.
    pub fn read_file(path: impl AsRef<Path>) -> Self {
        Self::new([INIT.as_ref(), "read".as_ref(), path.as_ref()])
    }

    /// One that writes its input to a file likewise, and makes the folders above that.
    pub fn write_file(path: impl AsRef<Path>) -> Self {
        Self::new([INIT.as_ref(), "write".as_ref(), path.as_ref()])
    }

    /// Sets what it reads on stdin. A session first rises to the label of that.
    #[must_use]
    pub fn input(self, input: Labeled<Vec<u8>>) -> Self {
        Self { input, ..self }
    }

    /// Finds the mistakes in it, and gives the request that starts it.
    pub(super) fn request(&self, has_stdin: bool) -> Result<Vec<u8>, Error> {
        let mut payload = vec![has_stdin.into()];
        let failed = |cause| Err(Error::Task { name: None, cause });
        for arg in &self.args {
            if arg.as_encoded_bytes().contains(&0) {
                return failed(TaskError::Nul(arg.clone()));
            }
            payload.extend(arg.as_encoded_bytes().iter().chain(&[0]));
        }
        match payload.len() {
            1 => failed(TaskError::NotFound("".into())),
            ..=MAX_PAYLOAD => Ok(payload),
            _ => failed(TaskError::ArgumentsTooLong(MAX_PAYLOAD)),
        }
    }

    /// Runs it through a link whose label covers its input.
    pub(super) fn run(&self, link: &Arc<Link>, exchange: &mut Exchange) -> Result<Ending, Error> {
        let (job, input) = (link.job(), self.input.peek());
        job.ask(request::START, &self.request(!input.is_empty())?);
        Ok(exchange.run(&job, input, true, &mut Output::add))
    }
}

impl Default for CallOptions {
    fn default() -> Self {
        Self { timeout: None, max_output: Completed::MAX_OUTPUT, interrupt: Interrupt::default() }
    }
}

impl Interrupt {
    /// Interrupts each call that has this in its options, now or later.
    pub fn set(&self) {
        self.0.store(true, Relaxed);
    }

    pub(super) fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// What a call has collected.
pub(super) struct Output {
    streams: [Vec<u8>; 2],
    limit: usize,
    pub truncated: bool,
    /// Whether it has all that it wants, though the job goes on.
    pub is_complete: bool,
}

/// One call's dealings with a job.
pub(super) struct Exchange {
    pub output: Output,
    /// The first signal at a limit. With none the call just returns, and the caller does the rest.
    first_signal: Option<i32>,
    deadline: Option<Instant>,
    interrupt: Interrupt,
    pub has_timed_out: bool,
}

pub(super) enum Ending {
    Complete,
    Ended(Status),
    InitEnded,
    /// It met a limit, and has not been seen to end.
    Abandoned,
}

impl Output {
    pub fn add(&mut self, stream: Stream, bytes: &[u8]) {
        self.truncated |= append(&mut self.streams[stream as usize], bytes, self.limit);
    }

    pub fn limit(&self) -> usize {
        self.limit
    }
}

/// Adds what fits, and says whether some did not.
pub(super) fn append(kept: &mut Vec<u8>, bytes: &[u8], limit: usize) -> bool {
    let room = limit.saturating_sub(kept.len());
    kept.extend(&bytes[..bytes.len().min(room)]);
    bytes.len() > room
}

impl Exchange {
    pub fn new(options: &CallOptions, first_signal: Option<i32>) -> Self {
        let limit = options.max_output;
        Self {
            output: Output {
                streams: [vec![], vec![]],
                limit,
                truncated: false,
                is_complete: false,
            },
            first_signal,
            deadline: options.timeout.and_then(|timeout| Instant::now().checked_add(timeout)),
            interrupt: options.interrupt.clone(),
            has_timed_out: false,
        }
    }

    /// Whether the call has met a limit or has been interrupted.
    pub fn must_stop(&mut self) -> bool {
        self.has_timed_out |= self.deadline.is_some_and(|deadline| Instant::now() >= deadline);
        self.has_timed_out || self.output.truncated || self.interrupt.is_set()
    }

    pub fn patience(&self) -> Duration {
        let left = self.deadline.map(|it| it.saturating_duration_since(Instant::now()));
        left.filter(|_| !self.has_timed_out).map_or(TICK, |left| left.min(TICK))
    }

    /// Writes `input`, and has `sort` add the job's output to its own. It `closes` stdin after that.
    pub fn run(&mut self, job: &Job, mut input: &[u8], closes: bool, sort: &mut Sorter) -> Ending {
        let mut signaled: Option<(i32, Instant)> = None;
        while !self.output.is_complete {
            let interest = if input.is_empty() { Interest::Output } else { Interest::Both };
            match job.next(interest, self.patience()) {
                Some(Event::Output(stream, bytes)) => sort(&mut self.output, stream, &bytes),
                Some(Event::Writable) => {
                    input = job.feed(input);
                    if closes && input.is_empty() {
                        job.ask(request::CLOSE_INPUT, &[]);
                    }
                }
                Some(Event::Ended(status)) => {
                    return status.map_or(Ending::InitEnded, Ending::Ended);
                }
                Some(Event::Copied(_)) | None => {}
            }
            let signal = match signaled {
                None if self.output.is_complete || !self.must_stop() => continue,
                None if self.interrupt.is_set() => self.first_signal.and(Some(libc::SIGINT)),
                None => self.first_signal,
                Some((_, since)) if since.elapsed() < GRACE => continue,
                Some((last, _)) => (last != libc::SIGKILL).then_some(libc::SIGKILL),
            };
            let Some(signal) = signal else { return Ending::Abandoned };
            job.signal(signal);
            signaled = Some((signal, Instant::now()));
        }
        Ending::Complete
    }

    pub fn finish(self, status: Status, notices: Vec<String>) -> Completed {
        let Output { streams: [stdout, stderr], truncated, .. } = self.output;
        let status = if self.has_timed_out { Status::TimedOut } else { status };
        Completed { status, stdout, stderr, truncated, notices }
    }
}

pub(super) type Sorter<'a> = dyn FnMut(&mut Output, Stream, &[u8]) + 'a;

impl Ending {
    pub fn status(&self) -> Status {
        match *self {
            Self::Complete => Status::Exited(0),
            Self::Ended(status) => status,
            Self::InitEnded | Self::Abandoned => Status::Signaled(9),
        }
    }
}
