//! What travels beside the bytes on a socket: a note, ends of pipes, and a ticket for files.
//!
//! Whoever reads or closes a socket decides when the ends in it close, and that is a write to their
//! pipes. So a socket carries only ends whose labels its own flows to.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use seif_abi::process::{LOST, PASSED_HANDLE};
use seif_abi::queue::{PACKET, Weighed};

use super::state::Side;
use super::{End, Style};
use crate::{Charge, Errno, Monitor, Permit, Resource, Result, TaskId, Write};

/// The most sockets that one look for a loop goes through.
const MAX_LOOP: usize = 64;

/// What is sent with a write, or received with a read.
#[derive(Debug, Default)]
pub struct Enclosed {
    /// Bytes that mean nothing to the host.
    pub note: Vec<u8>,
    /// The task's handles on pipes.
    pub pipes: Vec<u64>,
    /// The files, which the world keeps meanwhile.
    pub files: Option<Ticket>,
}

/// The right to take some files from the world.
#[derive(Clone, Debug)]
pub struct Ticket {
    count: usize,
    /// The task whose rise has taken the ticket along, until the files have followed.
    risen_with: Arc<Mutex<Option<TaskId>>>,
}

/// What the world keeps with the files of a [`Ticket`].
#[derive(Debug)]
pub struct Receipt(Weak<Mutex<Option<TaskId>>>);

pub(super) struct Envelope {
    note: Vec<u8>,
    /// One that a rise has closed is `None`.
    pub ends: Vec<Option<End>>,
    files: Option<Ticket>,
    /// The name space of the tasks beside whose `/tmp` the files wait.
    names: u64,
    /// How many handles it was sent with.
    handles: usize,
    /// The ends cost as much as if a task held them, since they are as much work to close.
    charge: Option<Charge>,
}

impl Ticket {
    /// One for so many files.
    pub fn new(count: usize) -> (Self, Receipt) {
        let risen_with = Arc::default();
        let receipt = Receipt(Arc::downgrade(&risen_with));
        (Self { count, risen_with }, receipt)
    }

    fn rise_with(&self, task: TaskId) {
        *self.risen_with.lock().unwrap_or_else(PoisonError::into_inner) = Some(task);
    }
}

impl Receipt {
    /// Whether it is that ticket's.
    pub fn is_for(&self, ticket: &Ticket) -> bool {
        self.0.as_ptr() == Arc::as_ptr(&ticket.risen_with)
    }

    /// Whether nobody can claim the files any more.
    pub fn is_void(&self) -> bool {
        self.0.strong_count() == 0
    }

    /// Whether the ticket has risen with one of these tasks. It says so once.
    pub fn has_risen_with(&self, tasks: &[TaskId]) -> bool {
        self.0.upgrade().is_some_and(|by| {
            let mut by = by.lock().unwrap_or_else(PoisonError::into_inner);
            by.take_if(|by| tasks.contains(by)).is_some()
        })
    }
}

impl Envelope {
    /// Its length as [`seif_abi::process::READ`] gives it.
    pub fn encoded_len(&self) -> usize {
        self.note.len() + size_of::<u64>() * (3 + self.handles)
    }

    /// What a reader gets that leaves it in place.
    pub fn peek(&self) -> Enclosed {
        Enclosed { note: self.note.clone(), ..Enclosed::default() }
    }

    /// Gives up what it holds, since nobody can read it. The caller must close the ends.
    pub fn discard(&mut self, ends: &mut Vec<End>) {
        ends.extend(self.ends.iter_mut().filter_map(Option::take));
        (self.files, self.charge) = (None, None);
    }

    /// Its socket rises with `task`, which goes from one name space to another. Files beside any other
    /// `/tmp` cannot follow, and must close now: who drops the envelope later is known only above them.
    pub fn follow_rise(&mut self, task: TaskId, [from, to]: [u64; 2]) {
        self.files.take_if(|_| self.names != from);
        self.files.iter().for_each(|ticket| ticket.rise_with(task));
        self.charge.iter_mut().for_each(Charge::forfeit);
        self.names = to;
    }
}

impl Weighed for Box<Envelope> {
    fn weight(&self) -> usize {
        PACKET + self.note.len() + PASSED_HANDLE * self.handles
    }
}

impl Monitor {
    /// Checks what a task wants to send through `socket`. The ends are not held yet.
    pub(super) fn seal_envelope(
        &mut self,
        id: TaskId,
        socket: &End,
        Enclosed { note, pipes, files }: &Enclosed,
    ) -> Result<Box<Envelope>> {
        let is_socket = !matches!(self.pipe(socket)?.style, Style::Pipe | Style::Record);
        let task = self.task(id)?;
        let end = |handle| Ok(task.pipes.ends.get(handle).ok_or(Errno::BadDescriptor)?.clone());
        let mut ends = pipes.iter().map(end).collect::<Result<Vec<_>>>()?;
        let may_carry = ends.iter().flatten().all(|end| socket.label.flows_to(&end.label));
        if !(is_socket && may_carry && task.label == socket.label) {
            return Err(Errno::NotPermitted.into());
        }
        let carrier = Some((socket.pipe, socket.side.other()));
        ends.iter_mut().flatten().for_each(|end| end.carrier = carrier);
        let handles = ends.len() + files.as_ref().map_or(0, |files| files.count);
        let pay = || task.account.pay_at(&task.label, Resource::Handles, ends.len() as u64);
        let (charge, names) = ((!ends.is_empty()).then(pay).transpose()?, task.pipes.home.names);
        let (note, files) = (note.clone(), files.clone());
        Ok(Box::new(Envelope { note, ends, files, names, handles, charge }))
    }

    /// Gives the reader handles on those ends that it may write to and can pay for.
    pub(super) fn open_envelope(&mut self, task: TaskId, envelope: Envelope) -> Enclosed {
        let Envelope { note, ends, files, charge, .. } = envelope;
        drop(charge);
        let mut arrive = |end: End| {
            let held =
                self.try_write(task, &end.label).map(|_| End { carrier: None, ..end.clone() });
            let handle = held.and_then(|held| self.add_handle(task, Some(held)).ok());
            match handle {
                Some(_) => self.count_holder(task, &end, -1),
                None => self.close_end(task, &end, task),
            }
            handle
        };
        let pipes = ends.into_iter().map(|end| end.and_then(&mut arrive).unwrap_or(LOST)).collect();
        Enclosed { note, pipes, files }
    }

    /// One holder of a side has gone. If the rest are in envelopes that only each other could receive,
    /// this empties those, and adds their ends to what the caller must close. A loop has one label.
    pub(super) fn collect_loop(&mut self, at: &Permit<Write>, gone: &End, ends: &mut Vec<End>) {
        let (mut seen, mut next) = (BTreeSet::new(), vec![(gone.pipe, gone.side)]);
        while let Some((pipe, side)) = next.pop() {
            let mut is_in_flight = !seen.insert((pipe, side));
            let found = self.pipes.get_mut(&pipe).filter(|it| it.state.label() == at.label());
            if let (Some(found), false) = (found, is_in_flight) {
                found.state.write(at, |state| {
                    let Side { holders, carriers, .. } = state.side(side);
                    is_in_flight = (1..=MAX_LOOP).contains(&carriers.len())
                        && *holders == carriers.values().sum::<u64>();
                    next.extend(carriers.keys().take_while(|_| is_in_flight));
                });
            }
            if !is_in_flight || seen.len() > MAX_LOOP {
                return;
            }
        }
        for (pipe, side) in seen {
            self.pipes.entry(pipe).and_modify(|pipe| {
                pipe.state.write(at, |state| {
                    let envelopes = state.side_mut(side.other()).output.envelopes_mut();
                    envelopes.for_each(|envelope| envelope.discard(ends));
                });
            });
        }
    }

    /// Closes the ends in an envelope that nobody will read.
    pub(super) fn drop_envelope(&mut self, task: TaskId, envelope: Envelope) {
        envelope.ends.into_iter().flatten().for_each(|end| self.close_end(task, &end, task));
    }
}
