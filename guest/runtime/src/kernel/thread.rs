//! Threads as Linux shows them: their ids and names, and what happens when they exit.

use alloc::vec::Vec;

use super::process::{self, ProcessKey, title};
use super::signal::{self, ThreadSignals};
use super::{Context, Kernel, futex};
use crate::platform::UserPtr;
use crate::platform::host::task::Exit;
use crate::platform::host::{self, Pid};
use crate::sched::{self, CloneKind, Lifecycle, ThreadKey, Transition};

/// The size of a thread's name, with its NUL.
pub const NAME_SIZE: usize = 16;

/// The ids of threads other than a process's first lie between this and its double: above every
/// pid, and within the 28 bits that a clock's id has for its owner.
pub(super) const FIRST_TID: i32 = 1 << 27;
const _: () = assert!(seif_abi::process::PID_LIMIT == 1 << 27);

pub struct Thread {
    pub(super) process: ProcessKey,
    pub(super) tid: Pid,
    /// Padded with NULs.
    pub name: [u8; NAME_SIZE],
    pub signals: ThreadSignals,
    /// The futex to clear and wake when it exits.
    pub clear_tid: UserPtr<u32>,
    /// The head of its list of robust futexes.
    pub robust_list: UserPtr<u64>,
}

impl Thread {
    /// The thread that boots.
    pub(super) fn first(process: ProcessKey, tid: Pid) -> Self {
        Self {
            process,
            tid,
            name: [0; NAME_SIZE],
            signals: ThreadSignals::default(),
            clear_tid: UserPtr::NULL,
            robust_list: UserPtr::NULL,
        }
    }

    /// A thread that this one makes, for its own process or for a `vfork` child.
    pub(super) fn new_child(&self, process: ProcessKey, tid: Pid) -> Self {
        Self {
            process,
            tid,
            name: self.name,
            signals: self.signals.for_new_thread(),
            clear_tid: UserPtr::NULL,
            robust_list: UserPtr::NULL,
        }
    }

    pub fn tid(&self) -> Pid {
        self.tid
    }

    /// Its name, without the padding.
    pub fn name(&self) -> &[u8] {
        self.name.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// Gives it as much of `name` as fits.
    pub fn set_name(&mut self, name: &[u8]) {
        let len = name.len().min(NAME_SIZE - 1);
        self.name = [0; NAME_SIZE];
        self.name[..len].copy_from_slice(&name[..len]);
    }
}

impl Lifecycle for Thread {
    fn after(&mut self, transition: Transition) {
        // The loader gives a new program's thread its name.
        let Self { process: _, tid, name: _, signals, clear_tid, robust_list } = self;
        signals.after(transition);
        match transition {
            Transition::Clone(CloneKind::Fork) | Transition::Exec => {
                (*tid, *clear_tid, *robust_list) = (host::task_pid(), UserPtr::NULL, UserPtr::NULL);
            }
            // Its C library does not know that it is in a clone, and remembers all three.
            Transition::Clone(CloneKind::Sandbox | CloneKind::Replica) => {}
        }
    }
}

impl Kernel {
    /// The threads of a process, oldest first.
    pub(super) fn threads_of(
        &self,
        process: ProcessKey,
    ) -> impl Iterator<Item = (ThreadKey, &Thread)> + Clone {
        self.scheduler.threads().filter(move |(_, thread)| thread.process == process)
    }

    /// The ids of the current process's threads, oldest first.
    pub fn tids(&self) -> impl Iterator<Item = Pid> {
        self.threads_of(self.thread().process).map(|(_, thread)| thread.tid)
    }

    /// A thread of the current process. Zero names the running one.
    pub fn find_thread(&self, tid: Pid) -> Option<ThreadKey> {
        if tid == Pid::CALLER {
            return Some(self.scheduler.current());
        }
        self.find_thread_in(self.thread().process, tid)
    }

    /// The thread with that id. The pid also names the oldest, since a `sandbox` clone keeps the id
    /// that its C library has remembered.
    pub(super) fn find_thread_in(&self, process: ProcessKey, tid: Pid) -> Option<ThreadKey> {
        let mut threads = self.threads_of(process);
        let oldest = threads.clone().next().filter(|_| tid == self.processes[process].pid());
        threads.find(|(_, thread)| thread.tid == tid).or(oldest).map(|(key, _)| key)
    }

    /// An id for a further thread of the current process.
    pub(super) fn unused_tid(&mut self) -> Pid {
        loop {
            self.tids_tried = (self.tids_tried + 1) % FIRST_TID;
            let offset = self.process().pid().0.wrapping_add(self.tids_tried);
            let tid = Pid(FIRST_TID + offset.rem_euclid(FIRST_TID));
            if self.scheduler.threads().all(|(_, thread)| thread.tid != tid) {
                return tid;
            }
        }
    }

    /// The threads for which `is_chosen`, in a list that does not borrow the kernel.
    pub(super) fn select_threads(
        &self,
        is_chosen: impl Fn(ThreadKey, &Thread) -> bool,
    ) -> Vec<ThreadKey> {
        let chosen = self.scheduler.threads().filter(|&(key, thread)| is_chosen(key, thread));
        chosen.map(|(key, _)| key).collect()
    }
}

/// As the `exit` syscall: ends the running thread, and with the last one its process.
pub fn exit(kernel: &mut Kernel, status: u32) {
    let current = kernel.scheduler.current();
    let is_leaving = |(key, _)| key == current || kernel.scheduler.is_exiting(key);
    if kernel.threads_of(kernel.thread().process).all(is_leaving) {
        process::exit(kernel, Exit::status(status));
    }
    kernel.scheduler.request_exit(current);
}

/// Has the threads for which `is_chosen` exit, and waits until they have.
pub(super) fn end_and_wait(cx: &mut Context, is_chosen: impl Fn(ThreadKey, &Thread) -> bool) {
    for key in cx.select_threads(&is_chosen) {
        cx.scheduler.request_exit(key);
    }
    sched::wait_uninterruptibly(cx, |kernel| {
        kernel.scheduler.threads().all(|(key, thread)| !is_chosen(key, thread))
    });
}

/// Tells the program's other threads that the running one is gone, and with a process's last thread
/// drops the process, which closes its descriptors.
pub(super) fn before_exit(kernel: &mut Kernel) {
    let &Thread { process, clear_tid, .. } = kernel.thread();
    futex::release_robust_list(kernel, kernel.scheduler.current());
    if !clear_tid.is_null() && clear_tid.write(0).is_ok() {
        futex::wake_one(kernel, clear_tid);
    }
    if kernel.threads_of(process).nth(1).is_some() {
        title::threads_changed(kernel, process);
        signal::wake_recipients(kernel, process);
    } else if process != kernel.main_process {
        kernel.processes.remove(process);
    }
}
