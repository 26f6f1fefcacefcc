//! Passing one call to whatever answers it. Nothing here waits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use seif_abi::boot::{Boot, kind, option};
use seif_abi::host::{GuestMemory, SharedFile, SharedMapping, UncheckedAddress};
use seif_abi::page::event;
use seif_abi::task::{self, MAX_TEXT, MAX_WATCHES, Watch};
use seif_abi::{Call, Error, Group, Reply, file, flag, ifc, memory, ring};
use seif_monitor::{
    Access, Monitor, Outcome, PendingRise, PipeEnd, Refusal, Resource, Scheduler, TaskId, Ticket,
};
use seif_world::Files;
use zerocopy::IntoBytes;

use crate::children::{self, Failure, Source};
use crate::context::{Context, CpuMeter, Payer, Waits};
use crate::memory::Memory;
use crate::ring::{RingFile, RingView};
use crate::run::Run;
use crate::segments::Segments;
use crate::slot::{Slot, Status, Task};
use crate::{Detail, Fault, FileToMap, Platform, Space};

const SIGBUS: u8 = 7;
const SIGSEGV: u8 = 11;

/// What came of one attempt at a call.
pub(crate) enum Attempt {
    Answered(Reply),
    /// The thread is to make it again when it is woken, unseen by the task.
    HeldUp,
    /// Its thread is to make it again once it has raised the task, with its tree.
    Rising(PendingRise),
}

/// A task in the middle of a call.
struct Dispatch<'a, P: Platform> {
    context: Context<'a, P>,
    memory: Memory<'a, P>,
    files: &'a mut Files,
    relabels: &'a mut u64,
}

/// Makes one attempt at any call but those that only the vCPU's own thread can answer.
pub(crate) fn attempt<P: Platform>(
    run: &Arc<Run<P>>,
    (slot, space, task): (&Slot<P>, &mut P::Space, &mut Task),
    meter: &mut CpuMeter,
    call: &Call,
    waits: Waits,
) -> Attempt {
    let Task { id, account, files, relabels, caller, boot, charges, outside, .. } = task;
    let mut context = Context::new(run, *id, Some(Payer { id: *id, slot, account, meter }));
    context.waits = if files.is_blind(call) { Waits::Unseen } else { waits };
    let mut it =
        Dispatch { context, memory: Memory { run, slot, space, charges }, files, relabels };
    let reply = match call.group() {
        Some(Group::Ifc | Group::Process) => caller.answer(&mut it, call),
        Some(Group::File) => it.file_call(call),
        Some(Group::Memory) => it.memory_call(call).unwrap_or_else(Reply::from),
        Some(Group::Task) => it.task_call(call, boot).unwrap_or_else(Reply::from),
        None => Error::UNKNOWN_CALL.into(),
    };
    it.follow_label();
    it.follow_relatives(call);
    let is_held_up = it.context.is_held_up;
    *outside = it.context.outside.take().or(outside.take());
    drop(it);
    task.is_frozen = call.op == ifc::FREEZE && reply.result().is_ok() && task.vcpus.len() > 1;
    charge_for_guest(run, slot, space, task);
    match reply.result() {
        Err(Error::WOULD_BLOCK) if is_held_up => Attempt::HeldUp,
        Err(Error::WOULD_BLOCK) => {
            let rise = run.monitor(|monitor| monitor.take_rise(task.id));
            rise.map_or(Attempt::Answered(reply), Attempt::Rising)
        }
        _ => Attempt::Answered(reply),
    }
}

/// Charges for what the guest's memory has grown by, and stops the task if it cannot go on.
pub(crate) fn charge_for_guest<P: Platform>(
    run: &Run<P>,
    slot: &Slot<P>,
    space: &mut P::Space,
    task: &mut Task,
) {
    let fits = task.charges.update(&run.totals, space);
    let outcome = match space.take_failure() {
        Some(fault) => explain(run, task.id, &fault, 0),
        None if fits => return,
        None => Outcome::OutOfMemory,
    };
    run.monitor(|monitor| monitor.end(task.id, outcome));
    slot.advance(Status::Stopping);
    slot.wake();
}

/// How a task ends whose guest has failed. The observer is told why.
pub(crate) fn explain<P: Platform>(run: &Run<P>, task: TaskId, fault: &Fault, rip: u64) -> Outcome {
    let signal = match fault {
        Fault::OutOfMemory => return Outcome::OutOfMemory,
        Fault::Stopped(_) => SIGSEGV,
        _ => SIGBUS,
    };
    let detail = Detail { address: 0, instruction_pointer: rip, text: fault.to_string() };
    run.observer.detail(task, detail);
    Outcome::Faulted(signal)
}

/// A guest's text for the operator, cut to the limit.
pub(crate) fn text(
    memory: &mut impl GuestMemory,
    address: u64,
    len: u64,
) -> Result<Vec<u8>, Error> {
    memory.read_vec(UncheckedAddress(address), len.min(MAX_TEXT as u64), MAX_TEXT)
}

fn frees_pages(call: &Call) -> bool {
    match call.op {
        memory::MAP => call.flags & memory::FIXED != 0,
        op => matches!(op, memory::UNMAP | memory::REMAP | memory::DISCARD),
    }
}

impl<P: Platform> Dispatch<'_, P> {
    /// Has the task's files and private mappings follow a change of its label, before it does anything more.
    fn follow_label(&mut self) {
        let relabels = self.memory.slot.relabels.load(Relaxed);
        let more = relabels.wrapping_sub(std::mem::replace(self.relabels, relabels));
        if more != 0 {
            // The guest is told only in a call of its own, which under `lockstep` has a fixed time.
            self.memory.slot.for_each_vcpu(|it| _ = it.page.info.rises.fetch_add(more, Relaxed));
            self.context.keep_locked(false);
            self.files.relabel(&mut self.context);
            let (Memory { space, charges, .. }, id) = (&mut self.memory, self.context.id);
            let mut segments = Segments { space: &mut **space, files: self.files, charges };
            if !segments.copy_unreadable(&mut self.context, false) {
                self.context.monitor(|monitor| monitor.end(id, Outcome::OutOfMemory));
            }
        }
    }

    /// Ends a call in which the task may have heard from another process, or dropped an envelope.
    fn follow_relatives(&mut self, call: &Call) {
        let is_ordered = self.context.run.scheduler == Scheduler::Lockstep;
        let is_due = match call.group() {
            Some(Group::Process) => !is_ordered || seif_calls::access(call) == Access::Shared,
            Some(Group::Memory) => !is_ordered && call.op == memory::FUTEX_WAIT,
            _ => matches!(call.op, task::POLL | file::LOCK),
        };
        if is_due {
            let id = self.context.id;
            let changes = self.context.monitor(|monitor| monitor.flag_changes(id));
            self.memory.slot.for_each_vcpu(|it| it.page.info.flag_changes.store(changes, Relaxed));
            self.files.sweep_parcels(&mut self.context);
        }
    }

    fn file_call(&mut self, call: &Call) -> Reply {
        let may_walk = !matches!(call.op, file::READ | file::WRITE | file::CLOSE | file::SYNC);
        let _walk = may_walk.then(|| self.context.run.walks.acquire());
        self.files.call(call, &mut self.memory, &mut self.context)
    }

    fn memory_call(&mut self, call: &Call) -> Result<Reply, Error> {
        if let memory::FUTEX_WAIT | memory::FUTEX_WAKE | memory::FUTEX_CANCEL = call.op {
            let word = self.memory.space.shared_word(call.args[0]);
            let answer = self.files.futex((call, word), &mut self.memory, &mut self.context);
            return answer.map(|value| Reply::ok([value]));
        }
        if call.op == memory::MAP && call.flags & memory::RING != 0 {
            let ring = self.ring_to_map(call.args[4], call.args[5] != 0)?;
            let prot = (memory::READ | memory::WRITE).into();
            let call = Call::new(memory::MAP, [call.args[0], ring::SIZE as u64, prot]);
            return self.change_space(&call, Some((Arc::new(ring), None)));
        }
        let has_file = call.op == memory::MAP && call.flags & memory::FILE != 0;
        let file = has_file.then(|| self.file_to_map(call)).transpose()?;
        self.change_space(call, file)
    }

    fn change_space(
        &mut self,
        call: &Call,
        file: Option<FileToMap<<P::Space as Space>::FileId>>,
    ) -> Result<Reply, Error> {
        let Memory { slot, space, charges, .. } = &mut self.memory;
        // Until the flush, another vCPU would still reach the freed frames, which may be reused at once.
        if frees_pages(call) && slot.has_several_vcpus() {
            slot.stop_vcpus(space);
        }
        let private = file.as_ref().filter(|(_, id)| id.is_none()).map(|(file, _)| &**file);
        let handle = private.and_then(|file| file.shared()).map(SharedFile::handle);
        let reply = match charges.pay_for_mapped(space.mapped_cost(private)) {
            true => space.call(call, file),
            false => Error::errno(libc::ENOMEM).into(),
        };
        if space.needs_flush() {
            // A lone vCPU is waiting for this call.
            if slot.has_several_vcpus() {
                slot.stop_vcpus(space);
            }
            space.flush_from_host();
        }
        if let Some(handle) = handle.filter(|_| reply.result().is_err()) {
            self.files.unmap(handle, &mut self.context);
        }
        let mut segments = Segments { space: &mut **space, files: self.files, charges };
        let closed = segments.close_unmapped(&mut self.context);
        closed.map_err(|fault| self.context.run.fail(fault)).or(Err(Error::HOST)).and(Ok(reply))
    }

    fn file_to_map(
        &mut self,
        call: &Call,
    ) -> Result<FileToMap<<P::Space as Space>::FileId>, Error> {
        let (run, id) = (self.context.run, self.context.id);
        let [_, len, prot, _, handle, offset, ..] = call.args;
        let mapped = if call.flags & memory::SHARED == 0 {
            self.files.mapped(handle, &mut self.context)?
        } else if run.options & option::SHARE_MEMORY == 0 {
            return Err(Error::errno(libc::ENODEV));
        } else {
            let windows = (offset % memory::WINDOW).saturating_add(len).div_ceil(memory::WINDOW);
            let (is_written, windows) =
                (prot & u64::from(memory::WRITE) != 0, windows.clamp(1, memory::MAX_WINDOWS));
            self.files
                .mapped_shared(SharedMapping { handle, is_written, windows }, &mut self.context)?
        };
        if mapped.shared().is_some() {
            self.context.monitor(|monitor| monitor.share_memory(id));
        }
        let (who, shareable) = (self.files.credentials(), run.platform.shareable(&*mapped));
        let proceed = || self.context.checkpoint().is_ok();
        let id = shareable.filter(|&file| run.shared_files.may_share(who, file, proceed));
        Ok((mapped, id.map(|(id, _)| id)))
    }

    fn ring_to_map(&mut self, handle: u64, writes: bool) -> Result<RingView, Error> {
        let (run, id) = (self.context.run, self.context.id);
        if run.options & option::SHARE_MEMORY == 0 {
            return Err(Error::errno(libc::ENODEV));
        }
        let end = (handle, if writes { PipeEnd::Write } else { PipeEnd::Read });
        let mut memory = run.monitor(|monitor| monitor.lend_ring(id, end, None))?;
        if memory.is_none() {
            let fresh = Arc::new(RingFile::new(self.files.credentials(), run.window_price)?);
            memory = run.monitor(|monitor| monitor.lend_ring(id, end, Some(fresh)))?;
        }
        run.monitor(|monitor| monitor.share_memory(id));
        Ok(RingView {
            memory: memory.ok_or(Error::HOST)?,
            handle: self.files.unused_mapping_handle(),
        })
    }

    fn task_call(&mut self, call: &Call, boot: &mut Vec<u8>) -> Result<Reply, Error> {
        let [first, second, third, fourth, ..] = call.args;
        match call.op {
            task::IDLE if call.flags & flag::WAIT != 0 => Err(Error::WOULD_BLOCK),
            task::IDLE => Ok(Reply::ok([])),
            task::BOOT => {
                let len = boot.len() as u64;
                if second < len {
                    return Ok(Reply::failed(Error::TOO_SMALL, [len]));
                }
                self.memory.write(UncheckedAddress(first), boot)?;
                *boot = Vec::new();
                self.memory.charges.pay_for_boot(0);
                Ok(Reply::ok([len]))
            }
            task::WAKE => {
                let is_chosen = |index: usize| first >> index & 1 != 0;
                self.memory.slot.for_each_vcpu(|vcpu| {
                    if is_chosen(vcpu.index) {
                        vcpu.raise(event::WOKEN).then(|| vcpu.kick());
                        vcpu.parker.unpark();
                    }
                });
                Ok(Reply::ok([]))
            }
            task::FENCE => {
                self.memory.slot.stop_vcpus(self.memory.space);
                Ok(Reply::ok([]))
            }
            task::NOTE => {
                let text = text(&mut self.memory, third, fourth)?;
                self.context.run.observer.note(self.context.id, first, &text);
                Ok(Reply::ok([]))
            }
            task::POLL => {
                if call.flags & task::GLANCE != 0 {
                    self.context.waits = Waits::Never;
                }
                self.poll(UncheckedAddress(first), second)
            }
            _ => Err(Error::UNKNOWN_CALL),
        }
    }

    fn poll(&mut self, at: UncheckedAddress, count: u64) -> Result<Reply, Error> {
        let count = usize::try_from(count).ok().filter(|&it| it <= MAX_WATCHES);
        let mut watches = vec![Watch::default(); count.ok_or(Error::TOO_LARGE)?];
        self.memory.read(at, watches.as_mut_bytes())?;
        let id = self.context.id;
        for Watch { handle, kind, events, ready, edge } in &mut watches {
            self.context.checkpoint()?;
            (*ready, *edge) = match *kind {
                kind::FILE => (self.files.poll(*handle, *events, &mut self.context), 0),
                kind::PIPE | kind::PIPE_CHANGES => self.context.monitor(|monitor| {
                    monitor.watch_pipe(id, *handle, *events, *kind == kind::PIPE_CHANGES)
                }),
                _ => return Err(Error::INVALID),
            };
        }
        self.memory.write(at, watches.as_bytes())?;
        match watches.iter().filter(|watch| watch.ready != 0).count() {
            0 => Err(Error::WOULD_BLOCK),
            ready => Ok(Reply::ok([ready as u64])),
        }
    }

    fn refuse(run: &Run<P>, child: TaskId, failure: Failure) -> Error {
        let Failure::Host(fault) = failure else { return Error::BUDGET };
        run.observer.detail(child, Detail { text: fault.to_string(), ..Detail::default() });
        Error::HOST
    }
}

impl<P: Platform> seif_calls::Engine for Dispatch<'_, P> {
    fn monitor<R>(&mut self, f: impl FnOnce(&mut Monitor) -> R) -> R {
        self.context.monitor(f)
    }

    fn keep_locked(&mut self, is_on: bool) {
        self.context.keep_locked(is_on);
    }

    fn checkpoint(&mut self) -> Result<(), Refusal> {
        self.follow_label();
        let Memory { run, space, charges, .. } = &mut self.memory;
        if !charges.update(&run.totals, *space) {
            return Err(Refusal::Budget(Resource::Memory));
        }
        self.context.checkpoint()
    }

    fn recycle(&mut self, buffer: Vec<u8>) {
        self.context.run.buffers.put(buffer);
    }

    fn deposit(&mut self, files: &[u64]) -> Result<Ticket, Error> {
        self.files.deposit(files, &mut self.context)
    }

    fn redeem(&mut self, ticket: &Ticket) -> Vec<u64> {
        self.follow_label();
        self.files.redeem(ticket, &mut self.context)
    }

    fn start_clone(&mut self, child: TaskId, reply: Reply) -> Result<(), Error> {
        let (run, context) = (self.context.run, &mut self.context);
        let more = run.monitor(|monitor| monitor.rises(child)).unwrap_or(0);
        let rises = self.memory.slot.first.page.info.rises.load(Relaxed).wrapping_add(more);
        self.memory.slot.stop_vcpus(self.memory.space);
        let prepared =
            self.memory.space.prepare_to_clone(false, &mut || context.checkpoint().is_ok());
        let source = prepared.map(|()| Source::Clone { parent: &*self.memory.space, reply, rises });
        children::place(context, child, source, self.files.fork())
            .map_err(|it| Self::refuse(run, child, it))
    }

    fn start_fresh(
        &mut self,
        child: TaskId,
        boot: Boot,
        files: seif_calls::Files,
    ) -> Result<(), Error> {
        let files = match files {
            seif_calls::Files::Run => self.files.fresh(),
            seif_calls::Files::Inherited(handles) => self.files.subset(&handles),
        };
        let placed = children::place(&mut self.context, child, Ok(Source::Boot(boot)), files);
        placed.map_err(|failure| Self::refuse(self.context.run, child, failure))
    }

    fn freeze(&mut self) -> Result<(), Error> {
        let (context, Memory { slot, space, charges, .. }) = (&mut self.context, &mut self.memory);
        slot.stop_vcpus(space);
        let mut segments = Segments { space: &mut **space, files: self.files, charges };
        if !segments.freeze(context).or(Err(Error::HOST))? {
            // Its memory has changed, so it cannot go on as if nothing had happened.
            let id = context.id;
            context.monitor(|monitor| monitor.end(id, Outcome::OutOfMemory));
        }
        // Clones may outlast the template, and do not pay for what it has mapped.
        charges.forfeit_mapped(self.files.credentials().account()).or(Err(Error::BUDGET))?;
        space.prepare_to_clone(true, &mut || context.checkpoint().is_ok()).or(Err(Error::HOST))?;
        self.files.freeze();
        Ok(())
    }
}

impl<P: Platform> GuestMemory for Dispatch<'_, P> {
    fn read(&mut self, from: UncheckedAddress, into: &mut [u8]) -> Result<(), Error> {
        self.memory.read(from, into)
    }

    fn read_vec(
        &mut self,
        from: UncheckedAddress,
        len: u64,
        limit: usize,
    ) -> Result<Vec<u8>, Error> {
        self.memory.read_vec(from, len, limit)
    }

    fn write(&mut self, to: UncheckedAddress, from: &[u8]) -> Result<(), Error> {
        self.memory.write(to, from)
    }

    fn prepare(&mut self, to: UncheckedAddress, len: usize) -> Result<(), Error> {
        self.memory.prepare(to, len)
    }
}
