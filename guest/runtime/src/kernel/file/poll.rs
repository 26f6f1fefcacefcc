//! Finding out which files are ready, and waiting until one is. Events are Linux's `POLL*` bits.

use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::{POLLERR, POLLHUP, POLLIN, POLLNVAL, POLLOUT, POLLRDNORM, POLLWRNORM};
use seif_abi::NEVER;
use seif_abi::boot::kind;
use seif_abi::task::{MAX_WATCHES, Watch};

use super::Description;
use crate::kernel::Context;
use crate::platform::host::{self, Handle};
use crate::platform::{Errno, Result, bits_if, clock};
use crate::sched;

/// The events of a file that can be read.
pub const READABLE: u32 = POLLIN | POLLRDNORM;
/// The events of a file that can be written.
pub const WRITABLE: u32 = POLLOUT | POLLWRNORM;
/// The events that `poll` and `epoll` report whether or not they were asked for.
pub const ALWAYS_REPORTED: u32 = POLLERR | POLLHUP;

/// How to tell whether a file is ready.
#[derive(Clone, Copy)]
pub enum Readiness {
    /// It never blocks, and `epoll` refuses it.
    Always,
    /// These events hold now.
    Now(u32),
    /// The same, with a number that changes whenever there is new input.
    Edged(u32, u64),
    /// It is readable from this time on.
    From(u64),
    /// No event holds now, and it is to be asked again at this time.
    Later(u64),
    /// The host knows.
    Host(Handle),
}

/// One file to look at.
pub struct Probe {
    /// `None` for a descriptor that is not open.
    file: Option<Arc<Description>>,
    /// All the events that count. With none, the file is passed over.
    wanted: u32,
    /// Those of them that hold.
    pub ready: u32,
    /// While the file has this edge, its input does not count.
    pub old_edge: Option<u64>,
    /// The file's edge, if it is ready and has one, and then all the wanted events that hold.
    pub edge: Option<(u64, u32)>,
}

impl Probe {
    fn record(&mut self, events: u32, edge: Option<u64>) {
        let is_old = edge.is_some() && edge == self.old_edge;
        self.edge = edge.map(|edge| (edge, events & self.wanted));
        self.ready = events & self.wanted & !bits_if(is_old, READABLE);
    }

    pub fn new(file: Option<Arc<Description>>, wanted: u32) -> Self {
        Self { file, wanted, ready: 0, old_edge: None, edge: None }
    }
}

/// What a look at some files found.
#[derive(Clone, Copy)]
pub struct ScanResult {
    /// How many files are ready.
    pub ready: usize,
    /// When one will be, just by time passing.
    pub due: u64,
}

/// Fills in the probes. If none is ready and the caller `may_wait`, the pollers are woken when one
/// may be.
pub fn scan(cx: &mut Context, probes: &mut [Probe], may_wait: bool) -> Result<ScanResult> {
    let mut due = NEVER;
    let mut on_host = Vec::new();
    for (index, probe) in probes.iter_mut().enumerate() {
        probe.ready = 0;
        if probe.wanted == 0 {
            continue;
        }
        let readiness = probe.file.as_ref().map(|description| description.file.readiness(cx));
        let events = match readiness.unwrap_or(Readiness::Now(POLLNVAL)) {
            Readiness::Always => READABLE | WRITABLE,
            Readiness::Now(events) => events,
            Readiness::Edged(events, edge) => {
                probe.record(events, Some(edge));
                continue;
            }
            Readiness::From(time) if time <= clock::now() => READABLE,
            Readiness::From(time) | Readiness::Later(time) => {
                due = due.min(time);
                0
            }
            Readiness::Host(handle) => {
                let mut watch = host::task::watch(handle, probe.wanted);
                if watch.kind == kind::PIPE && probe.old_edge.is_some() {
                    watch.kind = kind::PIPE_CHANGES;
                }
                on_host.push((index, watch));
                0
            }
        };
        probe.record(events, None);
    }
    for group in on_host.chunks(MAX_WATCHES) {
        ask_host(group.into(), probes, may_wait)?;
    }
    Ok(ScanResult { ready: probes.iter().filter(|probe| probe.ready != 0).count(), due })
}

/// A pipe's edge. It changes too when a file goes on with another handle.
pub(super) fn edge_of(watch: &Watch) -> u64 {
    watch.edge ^ watch.handle.reverse_bits()
}

/// Fills in the probes at some indices, each from its watch.
fn ask_host(mut asked: Vec<(usize, Watch)>, probes: &mut [Probe], may_wait: bool) -> Result {
    while !asked.is_empty() {
        let mut watches: Vec<_> = asked.iter().map(|&(_, watch)| watch).collect();
        match host::task::poll(&mut watches, may_wait) {
            Err(Errno::EAGAIN) => break,
            result => result?,
        }
        let mut found = false;
        for (&(index, _), watch) in asked.iter().zip(&watches) {
            probes[index]
                .record(watch.ready.into(), (watch.kind != kind::FILE).then(|| edge_of(watch)));
            found |= probes[index].ready != 0;
        }
        // A hang-up that nobody wants to hear of must not keep the host from watching the rest.
        let before = asked.len();
        let mut answers = watches.iter();
        asked.retain(|_| answers.next().is_some_and(|watch| watch.ready == 0));
        if found || asked.len() == before {
            break;
        }
    }
    Ok(())
}

/// Repeats `look` until it finds something, and says how much: nothing only at the deadline. `look`
/// is told whether a wait may follow it.
pub fn wait(
    cx: &mut Context,
    deadline: u64,
    mut look: impl FnMut(&mut Context, bool) -> Result<ScanResult>,
) -> Result<usize> {
    if deadline != NEVER && deadline <= clock::now() {
        return Ok(look(cx, false)?.ready);
    }
    let mut due = NEVER;
    loop {
        let woken = sched::block_until(cx, deadline.min(due), |cx| {
            Some(look(cx, true)?).filter(|now| now.ready > 0 || now.due != due).ok_or(Errno::EAGAIN)
        });
        match woken {
            Ok(ScanResult { ready: ready @ 1.., .. }) => return Ok(ready),
            Ok(result) => due = result.due,
            Err(Errno::ETIMEDOUT) if due <= deadline && due != NEVER => due = NEVER,
            Err(Errno::ETIMEDOUT) => return Ok(0),
            Err(errno) => return Err(errno.never_restart()),
        }
    }
}
