//! An engine with no guests and no threads. It drives the decoder and the monitor as their
//! documentation says, one small step at a time, and the test chooses whose step is next.

use std::collections::{BTreeMap, HashMap};

use seif_abi::boot::Boot;
use seif_abi::host::{GuestMemory, UncheckedAddress};
use seif_abi::{Call, Error, NEVER, Reply, flag};
use seif_calls::{Caller, Engine, Files};
use seif_monitor::{
    Access, Charge, Config, Effect, Finish, Monitor, Outcome, Refusal, Resource, Sleep, TaskId,
    Turn,
};

use crate::lattice::Label;
use crate::program::{Answer, Op, Program, Service};
use crate::wire;

/// A run.
pub struct Sim {
    /// Its monitor. Call [`Sim::settle`] after using it.
    pub monitor: Monitor,
    /// The tasks that have a guest and have not ended.
    pub threads: BTreeMap<TaskId, Thread>,
    /// All that has happened, in order.
    pub history: Vec<Entry>,
    /// Whether the monitor has said that nothing can go on.
    pub stalled: bool,
    files: HashMap<Label, Vec<u8>>,
    lockstep: bool,
}

/// Something that happened to a task.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The task.
    pub task: TaskId,
    /// Who may know of it.
    pub label: Label,
    /// The task's logical time.
    pub clock: u64,
    /// What it was.
    pub what: Happening,
}

/// What can happen to a task.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Happening {
    /// A step of its was answered.
    Answered(Op, Answer),
    /// The monitor had this for it, or about it.
    Effect(Effect),
    /// It wrote a byte to an output.
    Printed(u8),
}

/// What a task's host thread would know.
pub struct Thread {
    /// Its guest.
    pub program: Program,
    /// Its label, as the effects have it.
    pub label: Label,
    /// Whether it waits for `Resume`.
    pub asleep: bool,
    /// The step that it is in the middle of, or is to take next.
    pub op: Option<Op>,
    /// Whether it sleeps with a deadline that has not been reported yet.
    pub timed: bool,
    /// An answer that the guest gets when it may run.
    answer: Option<(Op, Answer)>,
    in_call: bool,
    begun: bool,
    deadline: u64,
    memory: Vec<u8>,
    caller: Caller,
    /// What it has paid for its memory.
    paid: Charge,
}

/// The [`Engine`] for one call.
pub struct Host<'a> {
    /// The monitor.
    pub monitor: &'a mut Monitor,
    /// The caller's memory.
    pub memory: &'a mut Vec<u8>,
    /// The children that the call has started, and the replies of the clones among them.
    pub started: Vec<(TaskId, Option<Reply>)>,
    /// An error for every attempt to make a guest.
    pub failure: Option<Error>,
}

impl GuestMemory for Host<'_> {
    fn read(&mut self, from: UncheckedAddress, into: &mut [u8]) -> Result<(), Error> {
        self.memory.read(from, into)
    }

    fn write(&mut self, to: UncheckedAddress, from: &[u8]) -> Result<(), Error> {
        self.memory.write(to, from)
    }

    fn prepare(&mut self, to: UncheckedAddress, len: usize) -> Result<(), Error> {
        self.memory.prepare(to, len)
    }
}

impl Engine for Host<'_> {
    fn monitor<R>(&mut self, f: impl FnOnce(&mut Monitor) -> R) -> R {
        f(self.monitor)
    }

    fn checkpoint(&mut self) -> Result<(), Refusal> {
        Ok(())
    }

    fn start_clone(&mut self, child: TaskId, reply: Reply) -> Result<(), Error> {
        self.freeze().map(|()| self.started.push((child, Some(reply))))
    }

    fn start_fresh(&mut self, child: TaskId, _: Boot, _: Files) -> Result<(), Error> {
        self.freeze().map(|()| self.started.push((child, None)))
    }

    fn freeze(&mut self) -> Result<(), Error> {
        self.failure.map_or(Ok(()), Err)
    }
}

/// Reaps all tasks that have ended, and gives the effects so far.
pub fn drain(monitor: &mut Monitor) -> Vec<Effect> {
    let mut effects = Vec::new();
    loop {
        monitor.drain(&mut effects);
        drop(monitor.take_litter());
        let Some(&task) = monitor.unreaped().first() else { return effects };
        while monitor.reap(task).is_err() {}
    }
}

impl Sim {
    /// A run with no tasks.
    pub fn new(config: Config) -> Self {
        let lockstep = config.scheduler == seif_monitor::Scheduler::Lockstep;
        let (threads, history, files) = Default::default();
        Self { monitor: Monitor::new(config), threads, history, stalled: false, files, lockstep }
    }

    /// Gives a task that the monitor has made a guest, if it is still there.
    pub fn start(&mut self, task: TaskId, program: Program) {
        let Ok(who) = self.monitor.label(task).and(self.monitor.credentials(task)) else { return };
        let thread = Thread {
            program,
            label: who.label().into(),
            paid: who.account().empty(Resource::Memory),
            asleep: false,
            op: None,
            timed: false,
            answer: None,
            in_call: false,
            begun: false,
            deadline: NEVER,
            memory: vec![0; wire::MEMORY],
            caller: Caller::new(task),
        };
        self.threads.insert(task, thread);
    }

    /// The tasks for which [`Self::advance`] would do something.
    pub fn runnable(&self) -> impl Iterator<Item = (TaskId, &Thread)> {
        let can = |it: &Thread| it.timed || !(it.asleep || it.op == Some(Op::Spin));
        self.threads.iter().filter(move |(_, thread)| can(thread)).map(|(&id, thread)| (id, thread))
    }

    /// Takes a task's thread as far as its next use of the monitor.
    pub fn advance(&mut self, id: TaskId) {
        let Some(mut thread) = self.threads.remove(&id) else { return };
        if thread.asleep && std::mem::take(&mut thread.timed) {
            self.monitor.expire(id);
        } else if thread.in_call {
            self.call(id, &mut thread);
        } else {
            self.run_guest(id, &mut thread);
        }
        self.threads.insert(id, thread);
        self.settle();
    }

    /// Carries out the monitor's effects.
    pub fn settle(&mut self) {
        for effect in drain(&mut self.monitor) {
            let (task, label) = match &effect {
                Effect::Resume(task) => {
                    self.threads.entry(*task).and_modify(|thread| thread.asleep = false);
                    continue;
                }
                Effect::Stalled => {
                    self.stalled = true;
                    continue;
                }
                Effect::Rose { task, from, to, .. } => {
                    self.threads.entry(*task).and_modify(|thread| thread.label = to.into());
                    (*task, Some(from.into()))
                }
                Effect::Ended { task, label, .. } => {
                    self.threads.remove(task);
                    (*task, Some(label.into()))
                }
                Effect::Event { task, .. } | Effect::Denied { task, .. } => {
                    (*task, self.threads.get(task).map(|thread| thread.label))
                }
                _ => continue,
            };
            let what = Happening::Effect(effect);
            self.history.extend(label.map(|label| Entry { task, label, clock: 0, what }));
        }
    }

    /// Whether a blocked task's call would complete if it were made again: a wake-up was lost.
    pub fn could_go_on(&mut self, id: TaskId) -> bool {
        let mut thread = self.threads.remove(&id).expect("the task has a guest");
        let op = thread.op.clone().expect("it is blocked in a call");
        let answer = self.handle(id, &mut thread, &op);
        self.threads.insert(id, thread);
        answer != Answer::Refused(Error::WOULD_BLOCK.0)
    }

    fn run_guest(&mut self, id: TaskId, thread: &mut Thread) {
        thread.asleep = self.monitor.may_run(id) != Turn::Go;
        if thread.asleep {
            return;
        }
        if let Some((op, answer)) = thread.answer.take() {
            thread.program.learn(&op, &answer);
        }
        thread.op.get_or_insert_with(|| thread.program.next_op());
        (thread.in_call, thread.deadline) = (true, NEVER);
    }

    fn call(&mut self, id: TaskId, thread: &mut Thread) {
        let op = thread.op.clone().expect("a call is a step");
        let call = wire::encode(&op, &mut thread.memory, 0);
        let access = match op {
            Op::Engine(Service::Open(_)) => Access::Private,
            _ => call.as_ref().map_or(Access::Shared, seif_calls::access),
        };
        thread.asleep = self.monitor.begin(id, access) != Turn::Go;
        // The effects of a turn, and other threads' steps, come before the handler.
        thread.begun = !thread.asleep && !thread.begun && self.lockstep;
        if thread.asleep || thread.begun {
            return;
        }
        thread.timed = false;
        let mut answer = self.handle(id, thread, &op);
        if let Some(rise) = self.monitor.take_rise(id) {
            while self.monitor.rise(id, &rise) == Err(Refusal::Unfinished) {}
            if self.lockstep || self.monitor.may_run(id) != Turn::Go {
                let _ = self.monitor.finish(id);
                return;
            }
            answer = self.handle(id, thread, &op);
        }
        let waits =
            call.is_some_and(|call: Call| call.flags & flag::WAIT != 0) || thread.deadline != NEVER;
        let clock = self.monitor.clock(id);
        if waits && answer == Answer::Refused(Error::WOULD_BLOCK.0) {
            self.monitor.block(id, Sleep { deadline: thread.deadline, outside: false });
            thread.timed = thread.deadline != NEVER;
        } else if self.monitor.finish(id) == Finish::Return {
            // Under `lockstep` a task may make private calls after the time at which it is killed.
            // Nobody can tell, and their answers show in the shared calls of one that lives.
            let told = !self.lockstep || access == Access::Shared;
            if let Some(label) = self.monitor.label(id).ok().filter(|_| told) {
                let what = Happening::Answered(op.clone(), answer.clone());
                self.history.push(Entry { task: id, label: label.into(), clock, what });
            }
            (thread.in_call, thread.op, thread.answer) = (false, None, Some((op, answer)));
        }
    }

    fn handle(&mut self, id: TaskId, thread: &mut Thread, op: &Op) -> Answer {
        let Some(call) = wire::encode(op, &mut thread.memory, 0) else {
            let served = match *op {
                Op::Engine(service) => self.serve(id, service, thread),
                Op::Exit(status) => {
                    self.monitor.end(id, Outcome::Exited(status));
                    Ok(Answer::Done)
                }
                _ => unreachable!("a task that spins makes no call"),
            };
            while self.monitor.tidy(id) {}
            return served.unwrap_or_else(|refusal| Answer::Refused(Error::from(refusal).0));
        };
        let (monitor, memory) = (&mut self.monitor, &mut thread.memory);
        let mut host = Host { monitor, memory, started: Vec::new(), failure: None };
        let reply = thread.caller.answer(&mut host, &call);
        for (child, reply) in host.started {
            self.start(child, thread.program.clone());
            let answer = reply.map(|reply| (op.clone(), wire::decode(op, &reply, &thread.memory)));
            self.threads.entry(child).and_modify(|child| child.answer = answer);
        }
        wire::decode(op, &reply, &thread.memory)
    }

    fn serve(
        &mut self,
        id: TaskId,
        service: Service,
        Thread { deadline, paid, .. }: &mut Thread,
    ) -> Result<Answer, Refusal> {
        let (monitor, cause) = (&mut self.monitor, || "using a file".to_owned());
        let account = monitor.account(id)?.clone();
        match service {
            Service::Charge(amount) => paid.resize(paid.amount() + amount)?,
            Service::Refund(amount) => paid.resize(paid.amount().saturating_sub(amount))?,
            Service::Spend(amount) => account.spend(Resource::Cpu, amount)?,
            Service::Probe => {
                use Resource::*;
                let left = [Memory, Tasks, Handles, Queued, Cpu].map(|it| account.available(it));
                return Ok(Answer::Raw(left, Vec::new()));
            }
            Service::Open(label) => _ = monitor.may_read(id, &label.real(), cause)?,

            Service::Append(label, byte) => {
                monitor.may_modify(id, &label.real(), cause)?;
                let file = self.files.entry(label).or_default();
                file.push(byte);
                return Ok(Answer::Raw([0; 5], file.clone()));
            }
            Service::Print(label, byte) => {
                monitor.may_write(id, &label.real(), cause)?;
                let (clock, what) = (monitor.clock(id), Happening::Printed(byte));
                self.history.push(Entry { task: id, label, clock, what });
            }
            Service::Poll(pipe) => {
                return Ok(Answer::Raw(
                    [monitor.poll_pipe(id, pipe, u16::MAX).into(); 5],
                    Vec::new(),
                ));
            }
            Service::Sleep(time) => {
                *deadline = (*deadline).min(monitor.clock(id) + time);
                if monitor.clock(id) < *deadline {
                    return Err(Refusal::WouldBlock);
                }
            }
        }
        Ok(Answer::Done)
    }
}
