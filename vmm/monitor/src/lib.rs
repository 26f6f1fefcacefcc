//! The reference monitor: every decision about labels, queues, budgets and the order of calls.
//!
//! It is a pure state machine, with no KVM, I/O, thread or clock. It keeps one rule: what a task
//! is told depends only on state whose label flows to its own.
//!
//! # How to drive it
//!
//! Keep one [`Monitor`] per run behind a lock. After each use, [`Monitor::drain`] its [`Effect`]s
//! and carry them out in order. Any task may end at any time, and from then on every rule given
//! its id refuses with [`Refusal::Ended`] or does nothing.
//!
//! **Steps.** No use holds the lock for long. Ask for each rule through [`in_steps`], which unlocks
//! between the steps of one that has much to do.
//!
//! **Starting.** [`Monitor::add_root`] makes a task, and [`Monitor::attach`] gives it the ends of
//! pipes from [`Monitor::add_pipe`]. [`Monitor::launch`] lets it run: launch all roots in one
//! hold of the lock. [`Monitor::add_host`] makes the embedding program a task, which uses the same
//! methods as any other ([`Monitor::send`], [`Monitor::recv`], [`Monitor::unlabel`], ...), and
//! [`Monitor::clone_template`].
//!
//! **A task's thread**, where `await` means: on [`Turn::Wait`], sleep until [`Effect::Resume`]
//! and ask again; on [`Turn::Ended`], stop.
//!
//! ```text
//! await may_run(task)
//! for each call of the guest:
//!     loop:
//!         await begin(task, access)
//!         reply = handler(call)
//!         if reply is WOULD_BLOCK and take_rise(task) gives one:
//!             with no member of its tree in a call: rise(task), and relabel their files
//!             finish(task)
//!         else if reply is WOULD_BLOCK, the call has WAIT, the deadline is ahead and no event is set:
//!             block(task, Sleep { the sooner of deadline and timer, outside })
//!             // While awaiting `begin`, call expire(task) once that much real time has passed.
//!         else if finish(task) is Finish::Return: break
//!     await may_run(task)
//! ```
//!
//! Under `rr`, `finish`, that last `may_run`, and any `begin` that does not follow a `block` do
//! nothing and may be left out. Under `lockstep`, deadlines and timers are compared with
//! [`Monitor::clock`], and a sleep's real length is its deadline less that clock.
//!
//! **Files, stdio and the network** are [`Labeled`] or [`PerLabel`]. They get their permits from a
//! task's [`Credentials`], or from [`Monitor::may_read`] and [`Monitor::may_write`], which raise
//! and deny. They wake tasks with [`Monitor::notify`], and charge through the task's [`Account`].
//!
//! **Ending.** Call [`Monitor::end`] when a guest exits, crashes or meets a limit,
//! [`Monitor::end_some`] at a time limit of some tasks' own, and [`Monitor::end_all`] at the run's
//! or on [`Effect::Stalled`]. [`Effect::Ended`] comes once for each task, whoever ended it, and has
//! the outcome that counts. Then close the task's files and [`Monitor::reap`] it.

#![forbid(unsafe_code)]

mod effect;
mod guard;
mod handles;
mod id;
mod ledger;
mod lifecycle;
mod mailbox;
mod message;
mod object;
mod pipe;
mod privilege;
mod process;
mod refusal;
mod relabel;
mod sandbox;
mod sched;
mod signal;
mod steps;
mod task;
mod title;
mod tree;

use std::collections::HashMap;

use seif_label::{Label, Privilege};

pub use effect::{Cut, Denial, Effect, Origin, Outcome, Usage};
pub use guard::{
    Credentials, Labeled, Matches, Modify, PerLabel, Permit, Read, Reads, Write, Writes,
};
pub use id::{Handle, Pid, TaskId};
pub use ledger::{Account, Budget, Charge, Charges, Resource};
pub use lifecycle::Root;
pub use mailbox::Message;
pub use message::{Outgoing, Receive};
pub use object::{Contents, Description};
pub use pipe::{
    Enclosed, OpenPipe, PipeEnd, PipeId, PipeRead, PipeStatus, Receipt, Received, Record, RingUse,
    Style, Ticket,
};
pub use process::{Identity, News, WaitFor};
pub use refusal::{Errno, Refusal};
pub use sandbox::Sandbox;
pub use sched::{Access, Finish, Scheduler, Sleep, Sleeper, Turn, Waiters};
pub use signal::Signal;
pub use steps::{Halt, Litter, in_steps};
pub use tree::{PendingRise, Rise};

use id::IdMap;
use task::Task;

/// The answer to a task's request.
pub type Result<T> = std::result::Result<T, Refusal>;

/// What is fixed for a whole run.
#[derive(Clone, Debug, Default)]
pub struct Config {
    /// The key of the hash behind ids and random seeds: random, or made from the user's seed.
    pub key: u128,
    /// Who decides the order of calls.
    pub scheduler: Scheduler,
    /// Whether a process tree has one label.
    pub rise: Rise,
    /// The label of stdio, which decides what effects call `visible`.
    pub stdio: Label,
    /// Whether a denial ends the task, as in the paper.
    pub kill_on_violation: bool,
    /// Whether to give the effects that only a trace needs.
    pub trace: bool,
    /// How the driver says that the whole run is being stopped.
    pub halt: Halt,
}

/// The state of one run.
pub struct Monitor {
    config: Config,
    tasks: IdMap<TaskId, Box<Task>>,
    ended: IdMap<TaskId, lifecycle::Ended>,
    names: HashMap<String, TaskId>,
    objects: IdMap<Handle, Box<object::Object>>,
    pipes: IdMap<PipeId, pipe::Pipe>,
    pipe_names: pipe::Names,
    processes: process::Table,
    trees: tree::Trees,
    ledger: ledger::Ledger,
    sched: sched::State,
    effects: Vec<Effect>,
    no_privilege: Privilege,
    litter: Litter,
    /// Counts what the host has made before any task runs.
    made: u64,
    /// Counts what it has made since, by a hash of the label that it was for.
    made_for: IdMap<TaskId, u64>,
    /// Numbers things inside the monitor. No task ever learns it.
    serial: u64,
}

/// How much a monitor holds, for checking that nothing is left behind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    /// Tasks that have not been reaped.
    pub tasks: usize,
    /// Labeled values, references and privileges.
    pub objects: usize,
    /// Pipes and socket pairs.
    pub pipes: usize,
    /// Entries in the tables of budgets, processes and scheduling, and runs of bytes in pipes.
    pub records: usize,
}

impl Monitor {
    /// A run with no tasks yet.
    pub fn new(config: Config) -> Self {
        Self {
            config,
            tasks: IdMap::default(),
            ended: IdMap::default(),
            names: HashMap::new(),
            objects: IdMap::default(),
            pipes: IdMap::default(),
            pipe_names: pipe::Names::default(),
            processes: process::Table::default(),
            trees: IdMap::default(),
            ledger: ledger::Ledger::default(),
            sched: sched::State::default(),
            effects: Vec::new(),
            no_privilege: Privilege::none(),
            litter: Litter::default(),
            made: 0,
            made_for: IdMap::default(),
            serial: 0,
        }
    }

    /// Lets the scheduler act on what has changed, and moves all effects to the end of `into`.
    pub fn drain(&mut self, into: &mut Vec<Effect>) {
        self.schedule();
        into.append(&mut self.effects);
    }

    /// How much the monitor holds.
    pub fn census(&self) -> Census {
        let runs: usize = self.pipes.values().map(pipe::Pipe::records).sum();
        let tables = self.ledger.records() + self.processes.records() + self.trees.len();
        Census {
            tasks: self.tasks.len() + self.ended.len(),
            objects: self.objects.len(),
            pipes: self.pipes.len(),
            records: tables + self.sched.records() + runs,
        }
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}
