//! `clone` in its three forms.
//!
//! A thread stays in the guest. `fork` has the host clone the guest. A `vfork` child runs as a
//! thread in its parent's guest, under a pid that the host has reserved, until `execve` boots a
//! guest for it: the parent's memory is never copied. So does any other child that shares memory.

use linux_raw_sys::general::{
    CLONE_CHILD_CLEARTID, CLONE_CHILD_SETTID, CLONE_FILES, CLONE_FS, CLONE_NEWCGROUP, CLONE_NEWIPC,
    CLONE_NEWNET, CLONE_NEWNS, CLONE_NEWPID, CLONE_NEWTIME, CLONE_NEWUSER, CLONE_NEWUTS,
    CLONE_PARENT, CLONE_PARENT_SETTID, CLONE_SETTLS, CLONE_SIGHAND, CLONE_THREAD, CLONE_VFORK,
    CLONE_VM, RLIMIT_NPROC,
};
use seif_abi::{Error, Reply};

use super::{ProcessKey, title};
use crate::kernel::thread::{self, Thread};
use crate::kernel::{Context, Kernel, file};
use crate::platform::cpu::{self, Registers, SegmentBases};
use crate::platform::host::task::Exit;
use crate::platform::host::{self, CloneRequest, Pid};
use crate::platform::{Errno, Narrow, Result, UserPtr};
use crate::sched::{self, CloneKind, Lifecycle, ThreadKey, Transition};

const NAMESPACES: u32 = CLONE_NEWNS
    | CLONE_NEWCGROUP
    | CLONE_NEWUTS
    | CLONE_NEWIPC
    | CLONE_NEWUSER
    | CLONE_NEWPID
    | CLONE_NEWNET
    | CLONE_NEWTIME;
/// What a thread shares.
const THREAD: u32 = CLONE_THREAD | CLONE_SIGHAND | CLONE_FILES | CLONE_FS;

/// What `clone` or `clone3` asks for.
pub struct CloneArgs {
    /// The low `CLONE_*` flags.
    pub flags: u32,
    /// `CLONE_CLEAR_SIGHAND`.
    pub clears_handlers: bool,
    /// The child's stack pointer, or zero for the parent's.
    pub stack: u64,
    pub parent_tid: UserPtr<Pid>,
    pub child_tid: UserPtr<Pid>,
    pub tls: u64,
}

impl CloneArgs {
    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    /// Fails if the current process may not make such a child.
    pub fn check_allowed(&self, kernel: &Kernel) -> Result {
        if self.has(NAMESPACES) || (self.has(CLONE_SETTLS) && !cpu::is_canonical(self.tls)) {
            return Err(Errno::EPERM);
        }
        // The caller itself counts. How many more there are is not for it to know.
        if kernel.process().limits.soft(RLIMIT_NPROC) <= 1 { Err(Errno::EAGAIN) } else { Ok(()) }
    }

    /// Makes the child, and returns its id. In a forked child it returns zero.
    pub fn make_child(&self, cx: &mut Context) -> Result<Pid> {
        match (self.flags & THREAD, self.has(CLONE_VM)) {
            (THREAD, true) if !self.has(CLONE_VFORK) && !self.clears_handlers => {
                let (process, tid) = (cx.thread().process, cx.unused_tid());
                self.start_thread(cx, process, tid)?;
                title::threads_changed(cx, process);
                Ok(tid)
            }
            _ if self.has(CLONE_PARENT) => Err(Errno::EINVAL),
            (shared, true)
                if shared & (CLONE_THREAD | CLONE_FILES) == 0
                    && !(self.has(CLONE_SIGHAND) && self.clears_handlers) =>
            {
                self.vfork(cx)
            }
            (0, false) => self.fork(cx),
            _ => Err(Errno::EINVAL),
        }
    }

    fn start_thread(&self, cx: &mut Context, process: ProcessKey, tid: Pid) -> Result {
        let (thread, (registers, bases)) =
            (cx.thread().new_child(process, tid), self.child_registers(cx));
        let child = sched::spawn(cx, thread, registers, bases)?;
        self.set_up_child(cx, child);
        self.store_id(CLONE_PARENT_SETTID, self.parent_tid, tid);
        Ok(())
    }

    fn vfork(&self, cx: &mut Context) -> Result<Pid> {
        let pid = host::process::reserve()?;
        let child = cx.process().new_vfork_child(pid, self.flags);
        let child = cx.processes.insert(child);
        if let Err(errno) = self.start_thread(cx, child, pid) {
            cx.processes.remove(child);
            host::process::abandon(pid, &Exit::status(0))?;
            // The program was never told of this child, so it must not find it.
            host::process::wait(pid, 0).send();
            return Err(errno);
        }
        // If the child forks, it is the main process of that clone, and its parent is to exit.
        sched::wait_uninterruptibly(cx, |kernel| {
            !self.has(CLONE_VFORK)
                || !kernel.processes.contains_key(child)
                || kernel.main_process == child
        });
        Ok(pid)
    }

    fn fork(&self, cx: &mut Context) -> Result<Pid> {
        let reply = clone_guest(cx, &host::process::fork(), CloneKind::Fork, KeptThreads::Caller);
        let [pid, is_child, ..] = reply.result().map_err(host::process::errno)?;
        if is_child == 0 {
            self.store_id(CLONE_PARENT_SETTID, self.parent_tid, Pid(pid.i32()));
            return Ok(Pid(pid.i32()));
        }
        let (current, (registers, bases)) = (cx.scheduler.current(), self.child_registers(cx));
        self.set_up_child(cx, current);
        *cx.registers_mut() = registers;
        if self.has(CLONE_SETTLS) {
            bases.write();
        }
        Ok(Pid(0))
    }

    fn child_registers(&self, cx: &Context) -> (Registers, SegmentBases) {
        let (parent, bases) = (*cx.registers(), SegmentBases::read());
        let rsp = if self.stack == 0 { parent.rsp } else { self.stack };
        let fs = if self.has(CLONE_SETTLS) { self.tls } else { bases.fs };
        (Registers { rax: 0, rsp, ..parent }, SegmentBases { fs, ..bases })
    }

    fn set_up_child(&self, kernel: &mut Kernel, child: ThreadKey) {
        let thread = &mut kernel.scheduler[child];
        self.store_id(CLONE_CHILD_SETTID, self.child_tid, thread.tid);
        if self.has(CLONE_CHILD_CLEARTID) {
            thread.clear_tid = self.child_tid.cast();
        }
        if self.clears_handlers {
            kernel.processes[thread.process].signals.reset_handlers();
        }
    }

    /// Stores `id` where `flag` asks. As on Linux, a bad address is no error.
    fn store_id(&self, flag: u32, at: UserPtr<Pid>, id: Pid) {
        if self.has(flag) {
            let _ = at.write(id);
        }
    }
}

/// Which threads go on in a clone of the guest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeptThreads {
    Caller,
    /// All of the caller's process.
    All,
}

/// Makes a call that clones the guest, and returns its reply in both.
pub(in crate::kernel) fn clone_guest(
    cx: &mut Context,
    request: &CloneRequest,
    kind: CloneKind,
    kept: KeptThreads,
) -> Reply {
    let cloned = sched::exclusively(cx, |cx| {
        cx.memory.write_back();
        if let Err(errno) = file::share_with_clone(cx, kind) {
            return (Error::from(errno).into(), false);
        }
        let (reply, is_clone) = cx.clone_guest(request);
        if is_clone {
            cx.after(Transition::Clone(kind));
        }
        (reply, is_clone)
    });
    let (reply, is_clone) = cloned.unwrap_or((Error::INTERRUPTED.into(), false));
    if is_clone {
        end_copied_threads(cx, kept);
    }
    reply
}

/// Ends the threads that a new clone does not keep. Those copies run once more, to let go of the
/// files that they wait on, and leave the program's memory as it is.
fn end_copied_threads(cx: &mut Context, kept: KeptThreads) {
    let (caller, process) = (cx.scheduler.current(), cx.thread().process);
    let is_dropped = |key, thread: &Thread| match kept {
        KeptThreads::Caller => key != caller,
        KeptThreads::All => thread.process != process,
    };
    for key in cx.select_threads(is_dropped) {
        let thread = &mut cx.scheduler[key];
        (thread.clear_tid, thread.robust_list) = (UserPtr::NULL, UserPtr::NULL);
    }
    thread::end_and_wait(cx, is_dropped);
}
