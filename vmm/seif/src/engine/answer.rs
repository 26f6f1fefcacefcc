//! Passing one call to whatever answers it. Nothing here waits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use seif_abi::boot::kind;
use seif_abi::host::{GuestMemory, UncheckedAddress};
use seif_abi::task::{self, MAX_TEXT, MAX_WATCHES, Watch};
use seif_abi::{Call, Error, Group, Reply, flag, memory};
use seif_machine::{FileId, Space};
use seif_monitor::{Outcome, TaskId};
use zerocopy::IntoBytes;

use super::guard::TaskGuard;
use super::parent::Parent;
use super::run::Run;
use super::seat::{Seat, Tenant};
use super::shelves;
use crate::observer::Detail;

const SIGBUS: u8 = 7;
const SIGSEGV: u8 = 11;

impl Tenant {
    pub fn guard<'a>(&self, run: &'a Arc<Run>, seat: &'a Arc<Seat>) -> TaskGuard<'a> {
        TaskGuard::new(run, seat, self.id, self.pid)
    }

    /// Charges for what the guest's memory has grown by, and ends the task if it cannot go on.
    pub fn settle(&mut self, run: &Run, space: &mut Space) -> bool {
        let fits = self.account.settle(run, self.id, space);
        let outcome = match space.take_failure() {
            Some(error) => explain(run, self.id, &error, 0),
            None if fits => return true,
            None => Outcome::OutOfMemory,
        };
        run.monitor(|monitor| monitor.end(self.id, outcome));
        false
    }
}

/// Answers any call but those that only the guest's own thread can.
pub(super) fn answer(
    guard: &mut TaskGuard<'_>,
    space: &mut Space,
    tenant: &mut Tenant,
    call: &Call,
) -> Reply {
    let reply = match call.group() {
        Some(Group::Ifc | Group::Process) => {
            let mut parent = Parent { guard: *guard, space, files: &tenant.files, core: None };
            tenant.caller.answer(&mut parent, call)
        }
        Some(Group::File) => tenant.files.call(call, space, guard),
        Some(Group::Memory) if call.op == memory::MAP && call.flags & memory::FILE != 0 => {
            let file = tenant.files.mapped(call.args[4], guard);
            file.map_or_else(Reply::from, |file| {
                let shared = FileId::of(&*file).filter(|id| shelves::may_share(guard, id));
                space.call(call, Some((file, shared)))
            })
        }
        Some(Group::Memory) => space.call(call, None),
        Some(Group::Task) => own(guard, space, tenant, call).unwrap_or_else(Reply::from),
        None => Error::UNKNOWN_CALL.into(),
    };
    if guard.seat.has_risen.load(Relaxed) {
        guard.seat.has_risen.store(false, Relaxed);
        tenant.files.rose(guard);
    }
    tenant.settle(guard.run, space);
    reply
}

/// How a task ends whose guest has failed. The observer is told why.
pub(super) fn explain(run: &Run, task: TaskId, error: &seif_machine::Error, rip: u64) -> Outcome {
    use seif_machine::Error::{Host, OutOfMemory, Stopped};
    let signal = match error {
        OutOfMemory => return Outcome::OutOfMemory,
        Host { error, .. } if error.raw_os_error() == Some(libc::ENOMEM) => {
            return Outcome::OutOfMemory;
        }
        Stopped(_) => SIGSEGV,
        _ => SIGBUS,
    };
    let detail = Detail { address: 0, instruction_pointer: rip, text: error.to_string() };
    run.observer.detail(task, detail);
    Outcome::Faulted(signal)
}

/// A guest's text for the operator, cut to the limit.
pub(super) fn text(space: &mut Space, address: u64, len: u64) -> Result<Vec<u8>, Error> {
    space.read_vec(UncheckedAddress(address), len.min(MAX_TEXT as u64), MAX_TEXT)
}

fn own(
    guard: &mut TaskGuard<'_>,
    space: &mut Space,
    tenant: &mut Tenant,
    call: &Call,
) -> Result<Reply, Error> {
    let [first, second, third, fourth, ..] = call.args;
    match call.op {
        task::IDLE if call.flags & flag::WAIT != 0 => Err(Error::WOULD_BLOCK),
        task::IDLE => Ok(Reply::ok([])),
        task::BOOT => {
            let len = tenant.boot.len() as u64;
            if second < len {
                return Ok(Reply::failed(Error::TOO_SMALL, [len]));
            }
            space.write(UncheckedAddress(first), &tenant.boot)?;
            tenant.boot = Vec::new();
            Ok(Reply::ok([len]))
        }
        task::NOTE => {
            guard.run.observer.note(tenant.id, first, &text(space, third, fourth)?);
            Ok(Reply::ok([]))
        }
        task::POLL => {
            guard.is_glancing = call.flags & task::GLANCE != 0;
            poll(guard, space, tenant, UncheckedAddress(first), second)
        }
        _ => Err(Error::UNKNOWN_CALL),
    }
}

fn poll(
    guard: &mut TaskGuard<'_>,
    space: &mut Space,
    tenant: &mut Tenant,
    at: UncheckedAddress,
    count: u64,
) -> Result<Reply, Error> {
    let count = usize::try_from(count).ok().filter(|&it| it <= MAX_WATCHES);
    let mut watches = vec![Watch::default(); count.ok_or(Error::TOO_LARGE)?];
    space.read(at, watches.as_mut_bytes())?;
    for Watch { handle, kind, events, ready } in &mut watches {
        *ready = match *kind {
            kind::FILE => tenant.files.poll(*handle, *events, guard),
            kind::PIPE => guard.run.monitor(|it| it.poll_pipe(tenant.id, *handle, *events)),
            _ => return Err(Error::INVALID),
        };
    }
    space.write(at, watches.as_bytes())?;
    match watches.iter().filter(|watch| watch.ready != 0).count() {
        0 => Err(Error::WOULD_BLOCK),
        ready => Ok(Reply::ok([ready as u64])),
    }
}
