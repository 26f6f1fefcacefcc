//! Processes. A guest holds one, and for a moment each of its `vfork` children.

pub mod clone;
pub mod control;
pub mod exec;
pub mod identity;
pub mod limits;
pub mod pidfd;
pub mod wait;

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::sync::atomic::Ordering::Relaxed;

use seif_abi::process::ABANDON;
use seif_abi::task::exit;
use seif_abi::{Call, Error, Values};

pub use self::clone::clone_guest;
use self::control::Settings;
pub use self::exec::inherit;
use self::limits::Limits;
use crate::errno::{Errno, Result};
use crate::global::Global;
use crate::num::{Narrow, word};
use crate::thread::{self, Thread};
use crate::time::timer::Timers;
use crate::{fs, host, memory, signal};

/// The parent of a process that has no other. No task has this pid.
pub const INIT: i32 = 1;

/// The process that the host knows as this task.
static MAIN: Global<Option<Rc<Process>>> = Global::new(None);

#[derive(Default)]
pub struct Process {
    /// Its descriptors, working directory and umask.
    pub files: RefCell<fs::Context>,
    /// What it runs.
    pub program: RefCell<Rc<Program>>,
    pub signals: signal::PerProcess,
    pub timers: RefCell<Timers>,
    pub settings: Cell<Settings>,
    pub limits: RefCell<Limits>,
    pid: Cell<i32>,
    /// Its last thread has left the guest.
    gone: Cell<bool>,
}

/// What `/proc` shows of a running program.
#[derive(Default)]
pub struct Program {
    /// The ELF file's path, as [`fs::Executable::path`] gave it.
    pub path: Vec<u8>,
    /// The addresses of its arguments' strings.
    pub arguments: core::ops::Range<u64>,
    /// The addresses of its environment's strings.
    pub environment: core::ops::Range<u64>,
    /// The addresses of its auxiliary vector.
    pub auxv: core::ops::Range<u64>,
}

impl Process {
    pub fn pid(&self) -> i32 {
        self.pid.get()
    }

    pub fn adjust(&self, change: impl FnOnce(&mut Settings)) {
        let mut settings = self.settings.get();
        change(&mut settings);
        self.settings.set(settings);
    }

    /// Closes its descriptors, once its last thread has ended.
    pub fn release(&self) {
        drop(self.files.take());
        self.gone.set(true);
    }

    /// Makes it the task's own, in a new guest.
    fn become_main(self: Rc<Self>) -> Rc<Self> {
        self.pid.set(host::info().pid.load(Relaxed).i32());
        MAIN.replace(Some(self.clone()));
        self
    }
}

/// The process of a fresh guest.
pub fn start() -> Rc<Process> {
    Rc::<Process>::default().become_main()
}

/// The process that is not a `vfork` child.
pub fn main() -> Rc<Process> {
    MAIN.borrow().clone().expect("it is made at boot")
}

/// The running thread's process.
pub fn current() -> Rc<Process> {
    thread::current().process.clone()
}

pub fn pid() -> i32 {
    thread::current().process.pid()
}

pub fn parent_pid() -> i32 {
    identity::getppid().unwrap_or(INIT)
}

/// The running thread's name, as `/proc/self/comm` gives it.
pub fn name() -> Vec<u8> {
    thread::current().name.get().into_iter().take_while(|&byte| byte != 0).collect()
}

/// Whether the running thread is a `vfork` child, borrowing its parent's guest.
pub fn in_vfork_child() -> bool {
    pid() != host::info().pid.load(Relaxed).i32()
}

/// The soft limit on an `RLIMIT_*` resource.
pub fn limit(resource: u32) -> u64 {
    thread::current().process.limits.borrow().soft(resource)
}

/// Linux's word for the failure of a call about processes.
fn errno(error: Error) -> Errno {
    match error {
        Error::DENIED => Errno::EPERM,
        Error::BUDGET => Errno::EAGAIN,
        _ => error.into(),
    }
}

/// As [`host::call`], for a call about processes.
pub fn call<const N: usize>(op: u32, arguments: [u64; N]) -> Result<Values> {
    host::request(&Call::new(op, arguments)).result().map_err(errno)
}

/// How a process ends; see [`exit`].
pub struct Ending {
    pub how: u64,
    pub code: u32,
    pub address: u64,
    pub rip: u64,
    pub text: &'static str,
}

impl Ending {
    pub fn by(how: u64, code: u32) -> Self {
        Self { how, code: code & 0xff, address: 0, rip: 0, text: "" }
    }
}

/// Ends the current process. This returns only in a `vfork` child, whose threads then end.
pub fn end(Ending { how, code, address, rip, text }: Ending) {
    if in_vfork_child() {
        let _ = host::call(ABANDON, [word(pid()), how, code.into()]);
        return leave();
    }
    memory::write_back();
    host::exit(how, code, address, rip, text.as_bytes())
}

/// Has the threads of a `vfork` child leave its parent's guest.
fn leave() {
    thread::of(&thread::current().process).iter().for_each(Thread::end);
}

pub fn exit_group(status: u32) -> Result {
    end(Ending::by(exit::STATUS, status));
    Ok(())
}
