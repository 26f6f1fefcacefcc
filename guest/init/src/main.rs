//! Init: one loop that waits for the host's messages, its commands' pipes and their ends.

#![no_std]
#![no_main]
#![deny(unsafe_code)]

#[cfg(feature = "lint")]
extern crate std;

mod device;
mod job;
mod programs;
#[expect(unsafe_code, reason = "this module is the one that may")]
mod sys;
mod wire;

use device::{Copied, Device};
use job::{Job, Outbox};
use sys::{Arg, Fd, POLLIN, Watch};
use wire::{CHUNK, WINDOW, event, request};

/// How many commands may run, or have left a process with their output, at once.
const MAX_JOBS: usize = 256;
/// How many milliseconds a copy waits to be frozen.
const PATIENCE: usize = 60_000;

struct Init {
    out: Outbox,
    jobs: [Option<Job>; MAX_JOBS],
    /// Each job's buffer for its input.
    inputs: &'static mut [[u8; CHUNK]],
    env: &'static [Arg<'static>],
}

fn main(args: &[Arg], env: &'static [Arg<'static>]) -> u8 {
    if let [_, verb, path] = args {
        return verb
            .text()
            .zip(path.text())
            .map_or(2, |(verb, path)| programs::transfer(verb, path));
    }
    serve(env);
    125
}

/// It returns only if it cannot go on.
fn serve(env: &'static [Arg<'static>]) -> Option<()> {
    sys::block_signals(true);
    let (mut inbox, mut device) = (Device::open().ok()?, Device::open().ok()?);
    let (buffer, inputs) = sys::allocate((1 + MAX_JOBS) * CHUNK).ok()?.split_at_mut(CHUNK);
    let out = Outbox { host: device.find_host()?, device, buffer };
    let mut init = Init { out, jobs: [const { None }; _], inputs: inputs.as_chunks_mut().0, env };
    let children = Fd::child_signals().ok()?;
    let mut watches = [[Watch::new(None, 0); 3]; 1 + MAX_JOBS];
    inbox.listen();
    loop {
        let used = init.jobs.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
        watches[0] = [Some(&inbox.fd), Some(&children), None].map(|fd| Watch::new(fd, POLLIN));
        for (watch, job) in watches[1..].iter_mut().zip(&init.jobs[..used]) {
            *watch = job.as_ref().map_or([Watch::new(None, 0); 3], Job::watches);
        }
        sys::poll(watches[..=used].as_flattened_mut(), None);

        init.transfer(&watches[1..=used]);
        if watches[0][1].is_ready() {
            let _ = children.read(&mut [0; 128]);
            init.reap();
        }
        init.jobs[..used].iter_mut().for_each(|job| drop(job.take_if(|job| job.is_over())));
        if watches[0][0].is_ready() {
            match inbox.receive(init.out.host) {
                Some((request::COPY, number, _)) => init.copy(number, &mut inbox)?,
                Some((kind, number, payload)) => init.answer(kind, number, payload),
                None => {}
            }
            inbox.listen();
        }
    }
}

impl Init {
    fn transfer(&mut self, watches: &[[Watch; 3]]) {
        for ((job, input), watches) in self.jobs.iter_mut().zip(&*self.inputs).zip(watches) {
            let Some(job) = job else { continue };
            for stream in (0..2).filter(|&stream| watches[stream].is_ready()) {
                job.relay(stream, &mut self.out);
            }
            if watches[2].is_ready() {
                job.feed(input, &mut self.out);
            }
        }
    }

    fn reap(&mut self) {
        while let Some((process, status)) = sys::reap() {
            let job = self.jobs.iter_mut().flatten().find(|job| job.process == Some(process));
            job.into_iter().for_each(|job| job.end(status, &mut self.out));
        }
    }

    fn answer(&mut self, kind: u8, number: u32, payload: &[u8]) {
        let mut jobs = self.jobs.iter_mut().zip(&mut *self.inputs);
        let job = jobs.find_map(|(job, input)| {
            job.as_mut().filter(|job| job.number == number).map(|job| (job, input))
        });
        match (kind, job, payload) {
            (request::START, None, [has_stdin, args @ ..]) => {
                let free = self.jobs.iter_mut().find(|job| job.is_none()).ok_or(sys::EAGAIN);
                let start = || Job::start(number, *has_stdin != 0, args, self.env);
                if let Err(error) = free.and_then(|free| start().map(|job| *free = Some(job))) {
                    self.out.refuse(number, error);
                }
            }
            (request::RAISE, _, label) => self.out.device.raise(label),
            (request::INPUT, Some((job, buffer)), _) => {
                job.take_input(payload, buffer, &mut self.out)
            }
            (request::CLOSE_INPUT, Some((job, _)), _) => job.close_input(),
            (request::CREDIT, Some((job, _)), _) => job.owed = job.owed.saturating_sub(WINDOW / 2),
            (request::SIGNAL, Some((Job { process: Some(leader), .. }, _)), &[signal]) => {
                let _ = sys::signal_group(*leader, signal);
            }
            _ => {}
        }
    }

    /// It returns in this process, and in each clone of the copy.
    fn copy(&mut self, number: u32, inbox: &mut Device) -> Option<()> {
        match self.out.device.copy() {
            Copied::Original(id) => self.out.send(event::COPIED, number, &id),
            Copied::Failed => self.out.refuse(number, sys::EAGAIN),
            Copied::Copy => return self.become_template(inbox),
        }
        Some(())
    }

    fn become_template(&mut self, inbox: &mut Device) -> Option<()> {
        self.jobs.fill_with(|| None);
        inbox.listen();
        let mut watch = [Watch::new(Some(&inbox.fd), POLLIN)];
        sys::poll(&mut watch, Some(PATIENCE));
        let message = watch[0].is_ready().then(|| inbox.receive(self.out.host))??;
        self.out.host = (message.0 == request::FREEZE).then(|| self.out.device.freeze())??;
        Some(())
    }
}
