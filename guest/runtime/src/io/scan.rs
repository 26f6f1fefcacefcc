//! Finding out which files are ready, and waiting until one is.

use alloc::rc::Rc;
use alloc::vec::Vec;

use linux_raw_sys::general::{POLLERR, POLLHUP, POLLNVAL};
use seif_abi::task::{GLANCE, MAX_WATCHES, POLL, Watch};
use seif_abi::{Call, NEVER};

use super::{READABLE, WRITABLE};
use crate::errno::{Errno, Result};
use crate::fs::{Description, Readiness};
use crate::global::GlobalCell;
use crate::{host, thread, time};

/// The events that `poll` and `epoll` report whether or not they were asked for.
pub const ALWAYS: u32 = POLLERR | POLLHUP;

/// The flags of the host's `POLL` during the present look.
static FLAGS: GlobalCell<u32> = GlobalCell::new(0);

/// One file to look at.
pub struct Probe {
    /// `None` for a descriptor that is not open.
    pub file: Option<Rc<Description>>,
    /// All the events that count. With none, the file is passed over.
    pub wanted: u32,
    /// Those of them that hold.
    pub ready: u32,
}

/// What a look found.
#[derive(Clone, Copy)]
pub struct Outcome {
    /// How many files are ready.
    pub ready: usize,
    /// When one will be, just by time passing.
    pub due: u64,
}

impl Probe {
    pub fn new(file: Option<Rc<Description>>, wanted: u32) -> Self {
        Self { file, wanted, ready: 0 }
    }
}

/// Fills in the probes. If none is ready, [`thread::block_until`] tries again when one may be.
pub fn scan(probes: &mut [Probe]) -> Result<Outcome> {
    let mut due = NEVER;
    let mut remote = Vec::new();
    for (index, probe) in probes.iter_mut().enumerate() {
        probe.ready = 0;
        if probe.wanted == 0 {
            continue;
        }
        let readiness = probe.file.as_ref().map(|description| description.file.readiness());
        let events = match readiness.unwrap_or(Readiness::Now(POLLNVAL)) {
            Readiness::Always => READABLE | WRITABLE,
            Readiness::Now(events) => events,
            Readiness::From(time) if time <= time::now() => READABLE,
            Readiness::From(time) => {
                due = due.min(time);
                0
            }
            Readiness::Host(kind, handle) => {
                let events = u16::try_from(probe.wanted & 0xffff).unwrap_or_default();
                remote.push((index, Watch { handle, kind, events, ready: 0 }));
                0
            }
        };
        probe.ready = events & probe.wanted;
    }
    for group in remote.chunks(MAX_WATCHES) {
        ask_host(group.into(), probes)?;
    }
    Ok(Outcome { ready: probes.iter().filter(|probe| probe.ready != 0).count(), due })
}

fn ask_host(mut remote: Vec<(usize, Watch)>, probes: &mut [Probe]) -> Result {
    while !remote.is_empty() {
        let mut watches: Vec<_> = remote.iter().map(|&(_, watch)| watch).collect();
        let call = Call::new(POLL, [host::address_mut(&mut watches[..]), watches.len() as u64]);
        match host::request(&call.with(FLAGS.get())).result().map_err(Errno::from) {
            Err(Errno::EAGAIN) => break,
            result => result?,
        };
        let mut found = false;
        for (&(index, _), watch) in remote.iter().zip(&watches) {
            probes[index].ready = u32::from(watch.ready) & probes[index].wanted;
            found |= probes[index].ready != 0;
        }
        // A hang-up that nobody wants to hear of must not keep the host from watching the rest.
        let before = remote.len();
        let mut answers = watches.iter();
        remote.retain(|_| answers.next().is_some_and(|watch| watch.ready == 0));
        if found || remote.len() == before {
            break;
        }
    }
    Ok(())
}

/// Repeats `look` until it finds something, and says how much: nothing only at the deadline.
pub fn wait(deadline: u64, mut look: impl FnMut() -> Result<Outcome>) -> Result<usize> {
    if deadline != NEVER && deadline <= time::now() {
        FLAGS.set(GLANCE);
        let outcome = look();
        FLAGS.set(0);
        return Ok(outcome?.ready);
    }
    let mut due = NEVER;
    loop {
        let woken = thread::block_until(deadline.min(due), || {
            Some(look()?).filter(|now| now.ready > 0 || now.due != due).ok_or(Errno::EAGAIN)
        });
        match woken {
            Ok(Outcome { ready: ready @ 1.., .. }) => return Ok(ready),
            Ok(outcome) => due = outcome.due,
            Err(Errno::ETIMEDOUT) if due <= deadline && due != NEVER => due = NEVER,
            Err(Errno::ETIMEDOUT) => return Ok(0),
            Err(errno) => return Err(errno.never_restart()),
        }
    }
}

/// The deadline for a timeout in milliseconds; a negative one never comes.
pub fn deadline(milliseconds: i32) -> u64 {
    match u64::try_from(milliseconds) {
        Ok(0) => 0,
        Ok(milliseconds) => time::after(milliseconds * 1_000_000),
        Err(_) => NEVER,
    }
}
