//! System V semaphores.
//!
//! As on Linux, a call that must wait leaves its operations in the set, and whoever makes them
//! possible carries them out. So a wait for zero sees a value that is zero only for a moment.

use alloc::vec;
use alloc::vec::Vec;

use seif_abi::boot::{Reader, Writer};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::system_v::{
    self, IPC_NOWAIT, MAY_READ, MAY_WRITE, Object, ObjectKind, OpenObject, Permissions,
};
use super::{Stage, Stored, Ticket, TicketId, take, take_all};
use crate::kernel::{Context, Kernel};
use crate::platform::host::Pid;
use crate::platform::{Errno, Result};
use crate::sched::{Lifecycle, Transition};

/// The most semaphores in a set, the most operations in a call, and the highest value: Linux's
/// defaults.
pub const MAX_IN_SET: i32 = 32_000;
pub const MAX_OPERATIONS: u16 = 500;
pub const MAX_VALUE: i32 = 32_767;

const SEM_UNDO: u16 = 0x1000;

pub struct SemaphoreSet {
    operated_at: u64,
    pub counters: Vec<Counter>,
    adjustments: Vec<Adjustment>,
    /// Longest waiting first.
    waiting: Vec<(Caller, Vec<Operation>)>,
}

#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Counter {
    pub value: i32,
    pub last_user: i32,
}

/// Linux's `struct sembuf`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Operation {
    index: u16,
    change: i16,
    flags: u16,
}

/// What is added to a semaphore when a process ends.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Adjustment {
    owner: TicketId,
    index: u32,
    amount: i32,
}

/// Who a `semop` is for.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Caller {
    ticket: TicketId,
    /// The owner of its adjustments.
    undo: TicketId,
    pid: Pid,
    /// [`WAITING`], or its errno, or zero.
    outcome: u32,
}

const WAITING: u32 = u32::MAX;

/// Linux's `struct semid64_ds`.
#[derive(Immutable, IntoBytes)]
#[repr(C)]
pub struct SetStatus {
    permissions: Permissions,
    /// Of the last operation and the last change, each with a word of padding.
    times: [[u64; 2]; 2],
    count: u64,
    unused: [u64; 2],
}

impl Stored for SemaphoreSet {
    fn encode(&self, out: &mut Writer) {
        out.word(self.operated_at);
        out.bytes(self.counters.as_bytes());
        out.bytes(self.adjustments.as_bytes());
        for (caller, operations) in &self.waiting {
            out.bytes(caller.as_bytes());
            out.bytes(operations.as_bytes());
        }
    }

    fn decode(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            operated_at: input.word()?,
            counters: take_all(input)?,
            adjustments: take_all(input)?,
            waiting: core::iter::from_fn(|| take(input).zip(take_all(input))).collect(),
        })
    }
}

impl ObjectKind for SemaphoreSet {
    const PREFIX: &str = "sem";
    const LIMIT: u16 = 32_000;
}

/// What some operations would do to a set.
enum Trial {
    Done(Vec<Counter>, Vec<Adjustment>),
    Blocked(Operation),
}

impl SemaphoreSet {
    fn try_out(&self, caller: &Caller, operations: &[Operation]) -> Result<Trial> {
        let (mut counters, mut adjustments) = (self.counters.clone(), self.adjustments.clone());
        for &operation @ Operation { index, change, flags } in operations {
            let counter = counters.get_mut(usize::from(index)).ok_or(Errno::EFBIG)?;
            let value = counter.value.saturating_add(change.into());
            if value < 0 || change == 0 && value != 0 {
                let may_wait = u32::from(flags) & IPC_NOWAIT == 0;
                return may_wait.then_some(Trial::Blocked(operation)).ok_or(Errno::EAGAIN);
            }
            let mut amount = 0;
            if flags & SEM_UNDO != 0 {
                let (owner, index) = (caller.undo, index.into());
                let old = adjustments.extract_if(.., |it| (it.owner, it.index) == (owner, index));
                amount = old.map(|it| it.amount).sum::<i32>().saturating_sub(change.into());
                adjustments.extend((amount != 0).then_some(Adjustment { owner, index, amount }));
            }
            if value > MAX_VALUE || i16::try_from(amount).is_err() {
                return Err(Errno::ERANGE);
            }
            *counter = Counter { value, last_user: caller.pid.0 };
        }
        Ok(Trial::Done(counters, adjustments))
    }

    /// Carries out all of the operations or none, and says which.
    fn perform(&mut self, caller: &Caller, operations: &[Operation]) -> Result<bool> {
        let Trial::Done(counters, adjustments) = self.try_out(caller, operations)? else {
            return Ok(false);
        };
        (self.counters, self.adjustments) = (counters, adjustments);
        self.operated_at = system_v::now();
        Ok(true)
    }

    /// Applies the adjustments of processes that have ended, and ends the waits that can end.
    fn catch_up(&mut self, file: &OpenObject<Self>) {
        for ended in self.adjustments.extract_if(.., |it| !file.is_held(it.owner)) {
            if let Some(counter) = self.counters.get_mut(ended.index as usize) {
                let value = counter.value.saturating_add(ended.amount).clamp(0, MAX_VALUE);
                *counter = Counter { value, last_user: ended.owner.holder().0 };
            }
        }
        while let Some(index) = self.waiting.iter().position(|(caller, operations)| {
            caller.outcome == WAITING
                && !matches!(self.try_out(caller, operations), Ok(Trial::Blocked(_)))
        }) {
            let (caller, operations) = self.waiting.remove(index);
            if file.is_held(caller.ticket) {
                let outcome = self.perform(&caller, &operations).map_or_else(|it| it.0, |_| 0);
                self.waiting.push((Caller { outcome, ..caller }, Vec::new()));
            }
        }
    }

    /// As `SETVAL`.
    pub fn set_value(&mut self, index: usize, value: i32, pid: Pid) -> Result {
        *self.counters.get_mut(index).ok_or(Errno::EINVAL)? = Counter { value, last_user: pid.0 };
        self.adjustments.retain(|it| it.index as usize != index);
        Ok(())
    }

    /// How many calls wait for a semaphore to become zero, or else to grow.
    pub fn count_waiting(&self, file: &OpenObject<Self>, index: usize, for_zero: bool) -> usize {
        let counts = |(caller, operations): &&(Caller, Vec<Operation>)| {
            matches!(self.try_out(caller, operations), Ok(Trial::Blocked(it))
                if usize::from(it.index) == index && (it.change == 0) == for_zero)
                && file.is_held(caller.ticket)
        };
        self.waiting.iter().filter(counts).count()
    }
}

impl Object<SemaphoreSet> {
    /// As `IPC_STAT`.
    pub fn status(&self) -> SetStatus {
        let times = [self.body.operated_at, self.changed_at].map(|time| [time, 0]);
        let count = self.body.counters.len() as u64;
        SetStatus { permissions: self.permissions, times, count, unused: [0; 2] }
    }
}

/// The owner of the process's adjustments in each set, by the set's id.
#[derive(Default)]
struct UndoTickets(Vec<(i32, Ticket)>);

impl Lifecycle for UndoTickets {
    fn after(&mut self, transition: Transition) {
        let Self(tickets) = self;
        if transition != Transition::Exec {
            tickets.clear();
        }
    }
}

fn undo_ticket(kernel: &mut Kernel, id: i32, file: &OpenObject<SemaphoreSet>) -> Result<TicketId> {
    let UndoTickets(tickets) = kernel.extensions.get();
    if let Some((_, ticket)) = tickets.iter().find(|it| it.0 == id && !it.1.is_orphaned()) {
        return ticket.renew().and(Ok(ticket.id));
    }
    tickets.retain(|(_, ticket)| !ticket.is_orphaned());
    let ticket = file.new_ticket(kernel)?;
    let owner = ticket.id;
    kernel.extensions.get::<UndoTickets>().0.push((id, ticket));
    Ok(owner)
}

/// As `semget`.
pub fn get(cx: &mut Context, key: i32, count: i32, flags: u32) -> Result<i32> {
    let count = usize::try_from(count).ok().filter(|_| count <= MAX_IN_SET).ok_or(Errno::EINVAL)?;
    let make = || {
        let (counters, adjustments) = (vec![Counter::default(); count], Vec::new());
        let set = SemaphoreSet { operated_at: 0, counters, adjustments, waiting: Vec::new() };
        (count > 0).then_some(set).ok_or(Errno::EINVAL)
    };
    system_v::get(cx, key, flags, make, |set| count <= set.counters.len())
}

/// Runs `act` on a set that is up to date and permits `mode`, and then ends the waits that can end.
pub fn with_set<T>(
    cx: &mut Context,
    file: &OpenObject<SemaphoreSet>,
    mode: u32,
    act: impl Fn(&mut SemaphoreSet) -> Result<T>,
) -> Result<T> {
    file.update(cx, |object| {
        object.admits(mode)?;
        object.body.catch_up(file);
        let result = act(&mut object.body)?;
        if mode == MAY_WRITE {
            object.changed_at = system_v::now();
            object.body.catch_up(file);
        }
        Ok(result)
    })
}

/// As `semtimedop`.
pub fn operate(cx: &mut Context, id: i32, operations: &[Operation], deadline: u64) -> Result {
    let file = system_v::open::<SemaphoreSet>(id)?;
    let undoes = operations.iter().any(|it| it.flags & SEM_UNDO != 0);
    let undo = if undoes { undo_ticket(cx, id, &file)? } else { TicketId::NONE };
    let caller = Caller { ticket: TicketId::NONE, undo, pid: cx.process().pid(), outcome: WAITING };
    let mode = if operations.iter().any(|it| it.change != 0) { MAY_WRITE } else { MAY_READ };
    let result = file.wait(cx, deadline, |object, stage| {
        if operations.iter().any(|it| usize::from(it.index) >= object.body.counters.len()) {
            return Err(Errno::EFBIG);
        }
        let admitted = object.admits(if stage == Stage::First { mode } else { 0 });
        let set = &mut object.body;
        if admitted.is_ok() {
            set.catch_up(&file);
        }
        if let Stage::Waiting(ticket) | Stage::Leaving(ticket) = stage
            && let Some(index) = set.waiting.iter().position(|it| it.0.ticket == ticket)
        {
            let outcome = set.waiting[index].0.outcome;
            if outcome != WAITING || stage == Stage::Leaving(ticket) {
                set.waiting.remove(index);
            }
            return match outcome {
                0 => Ok(Some(())),
                WAITING => admitted.and(Ok(None)),
                errno => Err(Errno(errno)),
            };
        }
        admitted?;
        if set.perform(&caller, operations)? {
            set.catch_up(&file);
            return Ok(Some(()));
        }
        if let Stage::Waiting(ticket) = stage {
            set.waiting.retain(|it| file.is_held(it.0.ticket));
            set.waiting.push((Caller { ticket, ..caller }, operations.into()));
        }
        Ok(None)
    });
    result.map_err(|errno| errno.replace(Errno::ETIMEDOUT, Errno::EAGAIN).never_restart())
}
