//! The program's threads, which take turns on the guest's one vCPU.

pub mod attributes;
pub mod futex;
mod life;
mod schedule;
mod wait;

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

pub use life::{
    FIRST_ID, Kept, after_clone, end_others, exit, get_robust_list, set_robust_list,
    set_tid_address, spawn, start, unused_id,
};
pub use schedule::{attention, before_return, needs_attention, pause_guest, sched_yield};
pub use wait::{block_until, call_waiting, sleep_until, wait_uninterrupted, wake};

use crate::errno::Result;
use crate::global::{Global, GlobalCell};
use crate::process::Process;
use crate::user::Ptr;
use crate::{cpu, signal, time};

/// The size of a thread's name, with its NUL.
pub const NAME_SIZE: usize = 16;

/// Every thread of the guest that has not ended, oldest first.
static THREADS: Global<Vec<Rc<Thread>>> = Global::new(Vec::new());
static CURRENT: GlobalCell<*const Thread> = GlobalCell::new(core::ptr::null());

pub struct Thread {
    pub process: Rc<Process>,
    pub tid: Cell<i32>,
    pub name: Cell<[u8; NAME_SIZE]>,
    pub signals: signal::PerThread,
    /// The word to clear and wake when it ends.
    pub clear_tid: Cell<Ptr<u32>>,
    /// The head of its list of robust futexes.
    robust_list: Cell<Ptr<u64>>,
    saved: cpu::Saved,
    /// It is to leave the runtime's code by failing its waits, and never run the program again.
    ending: Cell<bool>,
    parked: Cell<Option<schedule::Parked>>,
    futex: RefCell<Option<futex::Wait>>,
    /// How long it ran before its present turn.
    ran: Cell<u64>,
}

impl Thread {
    pub fn set_name(&self, name: &[u8]) {
        let (mut bytes, len) = ([0; NAME_SIZE], name.len().min(NAME_SIZE - 1));
        bytes[..len].copy_from_slice(&name[..len]);
        self.name.set(bytes);
    }

    pub fn is_ending(&self) -> bool {
        self.ending.get()
    }

    pub fn is_running(&self) -> bool {
        core::ptr::eq(self, CURRENT.get())
    }

    /// How long it has had the processor.
    pub fn run_time(&self) -> u64 {
        let turn = if self.is_running() { time::cpu::busy() - schedule::TURN.get() } else { 0 };
        self.ran.get() + turn
    }
}

/// The running thread. The reference must not be handed to another.
pub fn current() -> &'static Thread {
    // SAFETY: it is set first of all at boot, and a thread outlives the code on its stack.
    unsafe { &*CURRENT.get() }
}

/// The threads of a process, oldest first.
pub fn of(process: &Process) -> Vec<Rc<Thread>> {
    let threads = THREADS.borrow();
    threads.iter().filter(|thread| core::ptr::eq(&*thread.process, process)).cloned().collect()
}

/// A thread of the current process. Zero names the running one, and the pid also the oldest,
/// since a `sandbox` clone keeps the id that its C library has remembered.
pub fn find(tid: i32) -> Option<Rc<Thread>> {
    let (threads, process) = (THREADS.borrow(), &current().process);
    let mut own = threads.iter().filter(|thread| Rc::ptr_eq(&thread.process, process));
    let oldest = own.clone().next().filter(|_| tid == process.pid());
    own.find(|it| if tid == 0 { it.is_running() } else { it.tid.get() == tid }).or(oldest).cloned()
}

/// The running thread's id.
pub fn tid() -> i32 {
    current().tid.get()
}

/// The ids of the current process's threads.
pub fn tids() -> Vec<i32> {
    of(&current().process).iter().map(|thread| thread.tid.get()).collect()
}

pub fn gettid() -> Result<i32> {
    Ok(tid())
}
