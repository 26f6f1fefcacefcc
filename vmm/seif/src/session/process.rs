//! Commands whose input and output pass as they come.

use std::ffi::OsStr;
use std::fmt;
use std::sync::Arc;

use seif_init::wire::request;

use super::command::{Exchange, Output, TICK};
use super::link::{Event, Interest, Job, Stream};
use super::{CallOptions, Command, Interrupt, Session, Tree};
use crate::{Completed, Error, Label, Labeled, Refusal};

/// A command that runs in a session. It is held up while its output is not read.
///
/// Threads may share it. Dropping it kills its process group, unless its first process has ended.
pub struct Process {
    tree: Arc<Tree>,
    job: Job,
}

/// Some of a command's output.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Chunk {
    /// Of its stdout.
    Stdout(Vec<u8>),
    /// Of its stderr.
    Stderr(Vec<u8>),
}

impl Session {
    /// Starts a program with its arguments, and with its stdin open.
    pub fn start(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Process, Error> {
        let job = self.tree.link.job();
        job.ask(request::START, &Command::new(args).request(true)?);
        Ok(Process { tree: self.tree.clone(), job })
    }
}

impl Process {
    /// Raises the session to the data's label, and writes the data to the command's stdin. It
    /// returns once the last part is on its way, the command has ended, or `interrupt` is set.
    pub fn write(&self, data: &Labeled<Vec<u8>>, interrupt: &Interrupt) -> Result<(), Error> {
        self.tree.raise(data.history())?;
        let mut rest = &data.peek()[..];
        while !rest.is_empty() && self.wait_for_room(interrupt) {
            rest = self.job.feed(rest);
        }
        Ok(())
    }

    /// Closes its stdin, after all that has been written.
    pub fn close_stdin(&self) {
        self.job.ask(request::CLOSE_INPUT, &[]);
    }

    /// Waits for more output, to be shown at `at`. There is none once the command has ended or
    /// `interrupt` is set.
    ///
    /// It is refused as soon as the session's label does not flow to `at`, whether or not the
    /// command writes any more. The output then stays, for a reader at a higher label.
    pub fn read(&self, at: &Label, interrupt: &Interrupt) -> Result<Option<Chunk>, Refusal> {
        while !interrupt.is_set() {
            let check = || self.job.link.history().check(at);
            match self.job.next_if(Interest::Output, TICK, check)? {
                Some(Event::Output(Stream::Stdout, bytes)) => {
                    return Ok(Some(Chunk::Stdout(bytes)));
                }
                Some(Event::Output(Stream::Stderr, bytes)) => {
                    return Ok(Some(Chunk::Stderr(bytes)));
                }
                Some(Event::Ended(_)) => break,
                _ => {}
            }
        }
        Ok(None)
    }

    /// Sends a signal to its process group.
    pub fn signal(&self, signal: i32) {
        self.job.signal(signal);
    }

    /// Closes its stdin, and waits until it has ended. The result has the output that was not read.
    pub fn wait(&self, options: &CallOptions) -> Labeled<Completed> {
        self.close_stdin();
        let mut exchange = Exchange::new(options, Some(libc::SIGKILL));
        let ending = exchange.run(&self.job, &[], false, &mut Output::add);
        self.tree.labeled(self.tree.complete(exchange, &ending))
    }

    fn wait_for_room(&self, interrupt: &Interrupt) -> bool {
        while !interrupt.is_set() {
            match self.job.next(Interest::Room, TICK) {
                Some(Event::Writable) => return true,
                Some(Event::Ended(_)) => break,
                _ => {}
            }
        }
        false
    }
}

impl fmt::Debug for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Process").finish_non_exhaustive()
    }
}
