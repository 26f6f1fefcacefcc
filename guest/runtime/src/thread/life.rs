//! How threads start and end.

use alloc::rc::Rc;
use core::cell::{Cell, RefCell};

use seif_abi::task::exit;

use super::{CURRENT, THREADS, Thread, current, futex, schedule, wait_uninterrupted};
use crate::cpu::{self, Registers, Saved};
use crate::errno::{Errno, Result};
use crate::global::{Global, GlobalCell};
use crate::process::{self, Process};
use crate::signal;
use crate::user::Ptr;

/// The most threads in a guest; their stacks in the runtime then take half of its heap.
const MAX_THREADS: usize = 8192;
/// Ids of further threads lie between this and its double: above every pid, and within the 28
/// bits that a clock's id has for its owner.
pub const FIRST_ID: i32 = 1 << 27;
const _: () = assert!(seif_abi::process::PID_LIMIT == 1 << 27);
const ROBUST_HEAD_SIZE: usize = 24;

/// The thread that ended last, whose stack may still be in use.
static DEPARTED: Global<Option<Rc<Thread>>> = Global::new(None);
static STARTED: GlobalCell<i32> = GlobalCell::new(0);

/// Which threads go on in a clone.
#[derive(Clone, Copy)]
pub enum Kept {
    Caller,
    All,
}

fn register(process: Rc<Process>, tid: i32, saved: Saved, like: Option<&Thread>) -> Rc<Thread> {
    let thread = Rc::new(Thread {
        process,
        tid: Cell::new(tid),
        name: like.map(|it| it.name.clone()).unwrap_or_default(),
        signals: like.map(|it| it.signals.for_new_thread()).unwrap_or_default(),
        clear_tid: Cell::new(Ptr::NULL),
        robust_list: Cell::new(Ptr::NULL),
        saved,
        ending: Cell::new(false),
        parked: Cell::new(None),
        futex: RefCell::new(None),
        ran: Cell::new(0),
    });
    THREADS.borrow_mut().push(thread.clone());
    thread
}

/// Makes the code that boots the first thread of `process`.
pub fn start(process: Rc<Process>) {
    let pid = process.pid();
    CURRENT.set(Rc::as_ptr(&register(process, pid, Saved::first(), None)));
    schedule::TURN.set(crate::time::cpu::busy());
}

/// An id for a further thread of the current process.
pub fn unused_id() -> i32 {
    loop {
        STARTED.set((STARTED.get() + 1) % FIRST_ID);
        let id = FIRST_ID + process::pid().wrapping_add(STARTED.get()).rem_euclid(FIRST_ID);
        if THREADS.borrow().iter().all(|thread| thread.tid.get() != id) {
            return id;
        }
    }
}

/// Queues a new thread, with the running one's name, signal mask and vector registers.
pub fn spawn(
    process: Rc<Process>,
    tid: i32,
    registers: Registers,
    bases: [u64; 2],
) -> Result<Rc<Thread>> {
    extern "C" fn begin() -> ! {
        schedule::before_return(false);
        cpu::resume()
    }

    // Freed first, so that the new thread reuses pages that are already there.
    DEPARTED.take();
    if THREADS.borrow().len() >= MAX_THREADS {
        return Err(Errno::EAGAIN);
    }
    let saved = Saved::new(registers, bases, begin).ok_or(Errno::EAGAIN)?;
    let thread = register(process, tid, saved, Some(current()));
    schedule::make_ready(thread.clone());
    Ok(thread)
}

impl Thread {
    /// Has the thread end instead of returning to the program.
    pub fn end(self: &Rc<Self>) {
        self.ending.set(true);
        self.unpark();
    }
}

/// Removes the running thread. Nothing on its stack may still need dropping.
pub(super) fn finish() -> ! {
    let this = current();
    futex::release_robust(this.robust_list.get());
    let word = this.clear_tid.get();
    if !word.is_null() && word.write(0).is_ok() {
        futex::wake_one(word);
    }
    let index = THREADS.borrow().iter().position(|thread| thread.is_running());
    DEPARTED.replace(index.map(|index| THREADS.borrow_mut().remove(index)));
    if super::of(&this.process).is_empty() {
        this.process.release();
    }
    signal::reassign();
    super::wake();
    schedule::run_next();
    unreachable!("an ended thread ran")
}

pub fn exit(status: u32) -> Result {
    let threads = super::of(&current().process);
    if threads.iter().all(|thread| thread.is_running() || thread.is_ending()) {
        process::end(process::Ending::by(exit::STATUS, status));
    }
    current().ending.set(true);
    schedule::attention();
    Ok(())
}

/// Ends the other threads of the current process, for `execve`, and forgets the addresses that
/// the running one was given.
pub fn end_others() {
    let process = &current().process;
    super::of(process).iter().filter(|thread| !thread.is_running()).for_each(Thread::end);
    wait_uninterrupted(|| super::of(process).len() == 1);
    current().forget_addresses();
}

/// Ends the threads that a new clone does not keep. Those copies run once more, to let go of the
/// files that they wait on, and leave the program's memory as it is.
pub fn after_clone(kept: Kept) {
    schedule::after_clone();
    let is_kept = |thread: &Thread| match kept {
        Kept::Caller => thread.is_running(),
        Kept::All => Rc::ptr_eq(&thread.process, &current().process),
    };
    for thread in THREADS.borrow().iter().filter(|thread| !is_kept(thread)) {
        thread.forget_addresses();
        thread.end();
    }
    // The clone's host does not know yet what its threads wait for.
    super::wake();
    wait_uninterrupted(|| THREADS.borrow().iter().all(|thread| is_kept(thread)));
}

impl Thread {
    pub fn forget_addresses(&self) {
        self.clear_tid.set(Ptr::NULL);
        self.robust_list.set(Ptr::NULL);
    }
}

pub fn set_tid_address(word: Ptr<u32>) -> Result<i32> {
    current().clear_tid.set(word);
    Ok(super::tid())
}

pub fn set_robust_list(head: Ptr<u64>, size: usize) -> Result {
    if size != ROBUST_HEAD_SIZE {
        return Err(Errno::EINVAL);
    }
    current().robust_list.set(head);
    Ok(())
}

pub fn get_robust_list(tid: i32, head: Ptr<Ptr<u64>>, size: Ptr<usize>) -> Result {
    head.write(super::find(tid).ok_or(Errno::ESRCH)?.robust_list.get())?;
    size.write(ROBUST_HEAD_SIZE)
}
