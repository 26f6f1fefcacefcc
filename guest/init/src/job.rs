//! One command, and the pipes to it.

use core::ops::Range;

use crate::device::{Device, Host};
use crate::programs;
use crate::sys::{self, Arg, EAGAIN, Fd, POLLIN, POLLOUT, Result, Watch};
use crate::wire::{CHUNK, OVERHEAD, WINDOW, event};

/// The way to the host.
pub struct Outbox {
    pub device: Device,
    pub host: Host,
    /// Holds output between a pipe and a message.
    pub buffer: &'static mut [u8],
}

pub struct Job {
    pub number: u32,
    /// Once its first process has ended, what that left in the background writes to no effect.
    pub process: Option<usize>,
    stdin: Option<Fd>,
    /// Whether to close that once all input has been written.
    is_closing: bool,
    outputs: [Option<Fd>; 2],
    /// The part of its input buffer that has yet to be written.
    unwritten: Range<usize>,
    /// How much of its output the host has given no credit for.
    pub owed: usize,
}

impl Outbox {
    pub fn send(&mut self, kind: u8, job: u32, payload: &[u8]) {
        self.device.send(self.host, kind, job, payload);
    }

    /// Ends a job that never began.
    pub fn refuse(&mut self, job: u32, error: usize) {
        for words in [b"cannot start the command: ", programs::describe(error), b"\n"] {
            self.send(event::STDERR, job, words);
        }
        self.send(event::EXITED, job, &[126]);
    }
}

impl Job {
    pub fn start(number: u32, has_stdin: bool, args: &[u8], env: &[Arg]) -> Result<Self> {
        let ([stdout, to_stdout], [stderr, to_stderr]) = (Fd::pipe()?, Fd::pipe()?);
        let outputs = [Some(stdout.nonblocking()?), Some(stderr.nonblocking()?)];
        let (from_stdin, stdin) = match has_stdin.then(Fd::pipe).transpose()? {
            Some([from_stdin, stdin]) => (Some(from_stdin), Some(stdin.nonblocking()?)),
            None => (None, None),
        };
        let stdio = [from_stdin.as_ref().unwrap_or(&sys::STDIO[0]), &to_stdout, &to_stderr];
        let process = Some(programs::start(args, env, stdio)?);
        Ok(Self { number, process, stdin, is_closing: false, outputs, unwritten: 0..0, owed: 0 })
    }

    /// Its stdout, stderr and stdin, as far as it waits for them.
    pub fn watches(&self) -> [Watch; 3] {
        let has_room = self.owed < WINDOW || self.process.is_none();
        let output = |index: usize| self.outputs[index].as_ref().filter(|_| has_room);
        let input = self.stdin.as_ref().filter(|_| !self.unwritten.is_empty());
        [Watch::new(output(0), POLLIN), Watch::new(output(1), POLLIN), Watch::new(input, POLLOUT)]
    }

    pub fn is_over(&self) -> bool {
        self.process.is_none() && self.outputs.iter().all(Option::is_none)
    }

    /// Passes on what one of its outputs has, and gives how much that was.
    pub fn relay(&mut self, stream: usize, out: &mut Outbox) -> usize {
        match self.outputs[stream].as_ref().map(|pipe| pipe.read(&mut out.buffer[..CHUNK])) {
            Some(Ok(count @ 1..)) => {
                if self.process.is_some() {
                    let kind = [event::STDOUT, event::STDERR][stream];
                    out.device.send(out.host, kind, self.number, &out.buffer[..count]);
                    self.owed += count + OVERHEAD;
                }
                return count;
            }
            Some(Err(EAGAIN)) => {}
            _ => self.outputs[stream] = None,
        }
        0
    }

    pub fn take_input(&mut self, input: &[u8], buffer: &mut [u8], out: &mut Outbox) {
        buffer[..input.len()].copy_from_slice(input);
        self.unwritten = 0..input.len();
        self.feed(buffer, out);
    }

    pub fn feed(&mut self, buffer: &[u8], out: &mut Outbox) {
        match self.stdin.as_ref().map(|pipe| pipe.write(&buffer[self.unwritten.clone()])) {
            Some(Ok(count)) => self.unwritten.start += count,
            Some(Err(EAGAIN)) => return,
            _ => (self.stdin, self.unwritten) = (None, 0..0),
        }
        if self.unwritten.is_empty() {
            out.send(event::WROTE, self.number, &[]);
            self.stdin.take_if(|_| self.is_closing);
        }
    }

    pub fn close_input(&mut self) {
        self.is_closing = true;
        self.stdin.take_if(|_| self.unwritten.is_empty());
    }

    /// Its first process has ended with this wait status.
    pub fn end(&mut self, status: u32, out: &mut Outbox) {
        for stream in 0..2 {
            // A process in the background may never stop writing.
            let mut left = self.outputs[stream].as_ref().map_or(Ok(0), Fd::available).unwrap_or(0);
            while left > 0 {
                left = match self.relay(stream, out) {
                    0 => 0,
                    count => left.saturating_sub(count),
                };
            }
        }
        (self.process, self.stdin) = (None, None);
        match status.to_le_bytes() {
            [0, code, ..] => out.send(event::EXITED, self.number, &[code]),
            [signal, ..] => out.send(event::SIGNALED, self.number, &[signal & 0x7f]),
        }
    }
}
