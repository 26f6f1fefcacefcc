//! Requests and their replies, in order.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::iter;

use seif_abi::Error;

use super::answer;
use super::lines::{MAX_LINE, Queue, Splitter};
use super::request::Request;
use crate::time;

/// The most that may lie unanswered and unread before writing fails.
const MAX_BACKLOG: usize = 128 << 20;

/// A request is carried out as soon as its line is whole, unless an earlier one still waits. No
/// borrow is held during a call, since other threads may run then.
#[derive(Default)]
pub struct Channel {
    requests: RefCell<Splitter>,
    /// The oldest request, if it would have blocked, and its deadline.
    waiting: RefCell<Option<(Box<Request>, u64)>>,
    /// Whether some thread is in a call.
    busy: Cell<bool>,
    replies: RefCell<Queue>,
    /// What is left of the reply that is being read.
    unread: RefCell<VecDeque<u8>>,
    answered: Cell<u64>,
}

/// What a read would find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Reply,
    /// A reply comes by this deadline.
    Waiting(u64),
    /// Another thread is making the call.
    Busy,
    /// Every request has been answered, and every reply read.
    Idle,
}

impl Channel {
    /// Takes the bytes and does what they ask, or returns false if the backlog is full.
    pub fn write(&self, bytes: &[u8]) -> bool {
        if self.requests.borrow().lines.weight() + self.replies.borrow().weight() > MAX_BACKLOG {
            return false;
        }
        self.requests.borrow_mut().write(bytes);
        self.advance();
        true
    }

    /// Carries out all requests up to the first that must wait. If that leaves nothing to read, a
    /// last line that lacks its newline counts as whole.
    pub fn settle(&self) -> State {
        self.advance();
        if self.state() == State::Idle {
            self.requests.borrow_mut().end_line();
            self.advance();
        }
        self.state()
    }

    pub fn state(&self) -> State {
        if !self.unread.borrow().is_empty() || self.replies.borrow().weight() > 0 {
            return State::Reply;
        }
        match *self.waiting.borrow() {
            Some((_, deadline)) => State::Waiting(deadline),
            None if self.busy.get() => State::Busy,
            None => State::Idle,
        }
    }

    /// How many replies there have ever been.
    pub fn answered(&self) -> u64 {
        self.answered.get()
    }

    /// Offers what is left of the oldest reply to `take`, which says how much it took. A read
    /// never runs on into the next reply, so a program that reads ahead loses nothing.
    pub fn read<E>(&self, take: impl FnOnce(&[u8]) -> Result<usize, E>) -> Result<usize, E> {
        let mut unread = self.unread.borrow_mut();
        if unread.is_empty() {
            *unread = self.replies.borrow_mut().pop().unwrap_or_default().into();
        }
        let count = take(unread.make_contiguous())?;
        unread.drain(..count);
        if unread.is_empty() {
            unread.shrink_to_fit();
        }
        Ok(count)
    }

    /// Removes all unread replies, unless some request has yet to get its own.
    pub fn take_replies(&self) -> Vec<Vec<u8>> {
        let queued = self.requests.borrow().lines.weight() > 0;
        if queued || self.busy.get() || self.waiting.borrow().is_some() {
            return Vec::new();
        }
        let begun = Some(Vec::from(self.unread.take())).filter(|rest| !rest.is_empty());
        begun.into_iter().chain(iter::from_fn(|| self.replies.borrow_mut().pop())).collect()
    }

    /// Tries the waiting request again, and with `block` waits for it. It stays in place if it
    /// would still block or, with `INTERRUPTED`, if a signal came.
    pub fn resume(&self, block: bool) -> Result<(), Error> {
        let Some((request, deadline)) = self.waiting.take() else { return Ok(()) };
        self.busy.set(true);
        let result = answer::attempt(&request, block.then_some(deadline));
        let reply = match result {
            Err(error @ (Error::WOULD_BLOCK | Error::INTERRUPTED)) if time::now() < deadline => {
                self.busy.set(false);
                self.waiting.replace(Some((request, deadline)));
                return Err(error);
            }
            Err(error) => answer::failure(&request, error),
            Ok(reply) => match request.then {
                Some(next) => {
                    self.start(next);
                    return self.resume(block);
                }
                None => reply,
            },
        };
        self.busy.set(false);
        self.reply(reply);
        Ok(())
    }

    fn advance(&self) {
        while !self.busy.get() && self.resume(false).is_ok() {
            let Some(line) = self.requests.borrow_mut().lines.pop() else { return };
            match Request::parse(&line) {
                Ok(request) => self.start(Box::new(request)),
                Err(_) if line.is_empty() => {
                    let reason = alloc::format!("a line is at most {} MiB", MAX_LINE >> 20);
                    self.reply(answer::refusal("too_large", &reason));
                }
                Err(mistake) => self.reply(answer::refusal("invalid", &mistake.to_string())),
            }
        }
    }

    fn start(&self, request: Box<Request>) {
        let deadline = if request.timeout == 0 { 0 } else { time::after(request.timeout) };
        self.waiting.replace(Some((request, deadline)));
    }

    /// Adds a reply behind the others.
    pub fn reply(&self, line: Vec<u8>) {
        self.replies.borrow_mut().push(line);
        self.answered.update(|count| count + 1);
    }
}
