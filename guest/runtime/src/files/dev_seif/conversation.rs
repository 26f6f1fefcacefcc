//! Requests and their replies, in order.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::format;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::{iter, mem};

use seif_abi::{Call, Error, Reply};

use super::answer;
use super::lines::{LineQueue, MAX_LINE, Splitter};
use super::request::DeviceRequest;

/// The most that may lie unanswered and unread before writing fails.
const MAX_BACKLOG: usize = 128 << 20;

/// A request is carried out as soon as its line is whole, unless an earlier one still waits.
#[derive(Default)]
pub struct Conversation {
    requests: Splitter,
    /// The oldest request, if it would have blocked, and its deadline.
    waiting: Option<(Box<DeviceRequest>, u64)>,
    /// Whether some thread is in a call.
    is_busy: bool,
    replies: LineQueue,
    /// What is left of the reply that is being read.
    unread: VecDeque<u8>,
    answered: u64,
}

/// What a read would find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Reply,
    /// A reply comes by this deadline.
    Waiting(u64),
    /// Another thread is making the call.
    Busy,
    /// Every request has been answered, and every reply read.
    Idle,
}

impl Conversation {
    pub fn progress(&self) -> Progress {
        match self.waiting {
            _ if !self.unread.is_empty() || self.replies.weight() > 0 => Progress::Reply,
            Some((_, deadline)) => Progress::Waiting(deadline),
            None if self.is_busy => Progress::Busy,
            None => Progress::Idle,
        }
    }

    /// How many replies there have ever been.
    pub fn answered(&self) -> u64 {
        self.answered
    }

    /// Offers what is left of the oldest reply to `take`, which says how much it took. A read
    /// never runs on into the next reply, so a program that reads ahead loses nothing.
    pub fn read<E>(&mut self, take: impl FnOnce(&[u8]) -> Result<usize, E>) -> Result<usize, E> {
        if self.unread.is_empty() {
            self.unread = self.replies.pop().unwrap_or_default().into();
        }
        let count = take(self.unread.make_contiguous())?;
        self.unread.drain(..count);
        if self.unread.is_empty() {
            self.unread.shrink_to_fit();
        }
        Ok(count)
    }

    /// Removes all unread replies, unless some request has yet to get its own.
    pub fn take_replies(&mut self) -> Vec<Vec<u8>> {
        if self.requests.lines.weight() > 0 || self.is_busy || self.waiting.is_some() {
            return Vec::new();
        }
        let begun = Some(Vec::from(mem::take(&mut self.unread))).filter(|rest| !rest.is_empty());
        begun.into_iter().chain(iter::from_fn(|| self.replies.pop())).collect()
    }

    /// Adds a reply behind the others.
    pub fn push_reply(&mut self, line: Vec<u8>) {
        self.replies.push(line);
        self.answered += 1;
    }
}

/// A thread's use of a conversation. Other threads may use it too during a call, so the
/// conversation is borrowed anew after each.
pub trait Session: Sized {
    fn conversation(&mut self) -> &mut Conversation;

    /// The monotonic clock.
    fn now(&self) -> u64;

    /// Makes an IFC call, with `outputs` as the buffers that the host writes. A clone that it makes
    /// has only the calling thread, unless it is to `keep_threads`.
    fn call(&mut self, call: Call, outputs: &mut [Vec<u8>], keep_threads: bool) -> Reply;

    /// Makes a `SANDBOX_BOOT`, given the address and length of its options.
    fn boot_sandbox(&mut self, options: [u64; 2], args: &[u8], env: &[u8]) -> Reply;

    /// Takes the bytes and does what they ask, or returns false if the backlog is full.
    fn write(&mut self, bytes: &[u8]) -> bool {
        let Conversation { requests, replies, .. } = self.conversation();
        if requests.lines.weight() + replies.weight() > MAX_BACKLOG {
            return false;
        }
        requests.write(bytes);
        run_requests(self);
        true
    }

    /// Carries out all requests up to the first that must wait. If that leaves nothing to read, a
    /// last line that lacks its newline counts as whole.
    fn flush(&mut self) -> Progress {
        run_requests(self);
        if self.conversation().progress() == Progress::Idle {
            self.conversation().requests.end_line();
            run_requests(self);
        }
        self.conversation().progress()
    }

    /// Tries the waiting request again, and with `block` waits for it. It stays in place if it
    /// would still block or, with `INTERRUPTED`, if a signal came.
    fn resume(&mut self, block: bool) -> Result<(), Error> {
        let Some((request, deadline)) = self.conversation().waiting.take() else { return Ok(()) };
        self.conversation().is_busy = true;
        let result = answer::attempt(self, &request, block.then_some(deadline));
        self.conversation().is_busy = false;
        let reply = match result {
            Err(error @ (Error::WOULD_BLOCK | Error::INTERRUPTED)) if self.now() < deadline => {
                self.conversation().waiting = Some((request, deadline));
                return Err(error);
            }
            Err(error) => answer::failure(self, &request, error),
            Ok(reply) => match request.then {
                Some(next) => {
                    start(self, next);
                    return self.resume(block);
                }
                None => reply,
            },
        };
        self.conversation().push_reply(reply);
        Ok(())
    }
}

fn run_requests(session: &mut impl Session) {
    while !session.conversation().is_busy && session.resume(false).is_ok() {
        let conversation = session.conversation();
        let Some(line) = conversation.requests.lines.pop() else { return };
        match DeviceRequest::parse(&line) {
            Ok(request) => start(session, Box::new(request)),
            Err(_) if line.is_empty() => {
                let reason = format!("a line is at most {} MiB", MAX_LINE >> 20);
                conversation.push_reply(answer::refusal("too_large", &reason));
            }
            Err(mistake) => {
                conversation.push_reply(answer::refusal("invalid", &mistake.to_string()))
            }
        }
    }
}

fn start(session: &mut impl Session, request: Box<DeviceRequest>) {
    let deadline = match request.timeout {
        0 => 0,
        timeout => session.now().saturating_add(timeout),
    };
    session.conversation().waiting = Some((request, deadline));
}
