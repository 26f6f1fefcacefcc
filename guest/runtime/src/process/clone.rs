//! `clone` in its three forms.
//!
//! A thread stays in the guest. `fork` has the host clone the guest. A `vfork` child runs as a
//! thread in its parent's guest, under a pid that the host has reserved, until `execve` boots a
//! guest for it: the parent's memory is never copied.

use alloc::rc::Rc;
use core::cell::Cell;

use linux_raw_sys::general::*;
use seif_abi::layout::PAGE;
use seif_abi::process::{ABANDON, FORK, RESERVE};
use seif_abi::task::exit;
use seif_abi::{Call, Reply};

use super::{Process, identity, pidfd, wait};
use crate::cpu::{self, Registers};
use crate::errno::{Errno, Result};
use crate::fs::{self, Cloning};
use crate::num::{Narrow, word};
use crate::thread::{self, Kept, Thread};
use crate::time::{self, timer};
use crate::user::Ptr;
use crate::{memory, signal};

const NAMESPACES: u32 = CLONE_NEWNS
    | CLONE_NEWCGROUP
    | CLONE_NEWUTS
    | CLONE_NEWIPC
    | CLONE_NEWUSER
    | CLONE_NEWPID
    | CLONE_NEWNET
    | CLONE_NEWTIME;
/// What a thread shares, and a process cannot.
const THREAD: u32 = CLONE_THREAD | CLONE_SIGHAND | CLONE_FILES | CLONE_FS;

struct Request {
    flags: u32,
    clears_handlers: bool,
    /// The child's stack pointer, or zero for the parent's.
    stack: u64,
    parent_tid: Ptr<u32>,
    child_tid: Ptr<u32>,
    pidfd: Ptr<u32>,
    tls: u64,
}

impl Request {
    fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    fn run(&self) -> Result<i32> {
        if self.has(NAMESPACES) || (self.has(CLONE_SETTLS) && !cpu::is_canonical(self.tls)) {
            return Err(Errno::EPERM);
        }
        // The caller itself counts. How many more there are is not for it to know.
        if super::limit(RLIMIT_NPROC) <= 1 {
            return Err(Errno::EAGAIN);
        }
        match (self.has(CLONE_PIDFD), self.has(CLONE_THREAD)) {
            (true, true) => Err(Errno::EINVAL),
            (true, false) => pidfd::for_child(self.pidfd, || self.make()),
            (false, _) => self.make(),
        }
    }

    fn make(&self) -> Result<i32> {
        match (self.flags & THREAD, self.has(CLONE_VM)) {
            (THREAD, true) if !self.has(CLONE_VFORK) && !self.clears_handlers => {
                self.start(super::current(), thread::unused_id())
            }
            _ if self.has(CLONE_PARENT) => Err(Errno::EINVAL),
            (0, true) if self.has(CLONE_VFORK) => self.vfork(),
            (0, false) => self.fork(),
            _ => Err(Errno::EINVAL),
        }
    }

    fn child_registers(&self) -> (Registers, [u64; 2]) {
        let (parent, [fs, gs]) = (cpu::with_frame(|frame| *frame), cpu::bases());
        let rsp = if self.stack == 0 { parent.rsp } else { self.stack };
        let fs = if self.has(CLONE_SETTLS) { self.tls } else { fs };
        (Registers { rax: 0, rsp, ..parent }, [fs, gs])
    }

    /// Stores `id` where `flag` asks. As on Linux, a bad address is no error.
    fn tell(&self, flag: u32, word: Ptr<u32>, id: i32) {
        if self.has(flag) {
            let _ = word.write(id.cast_unsigned());
        }
    }

    fn outfit(&self, child: &Thread) {
        self.tell(CLONE_CHILD_SETTID, self.child_tid, child.tid.get());
        child.clear_tid.set(if self.has(CLONE_CHILD_CLEARTID) {
            self.child_tid
        } else {
            Ptr::NULL
        });
        if self.clears_handlers {
            child.process.signals.reset_handlers();
        }
    }

    fn start(&self, process: Rc<Process>, id: i32) -> Result<i32> {
        let (registers, bases) = self.child_registers();
        let child = thread::spawn(process, id, registers, bases)?;
        self.outfit(&child);
        self.tell(CLONE_PARENT_SETTID, self.parent_tid, id);
        Ok(id)
    }

    fn vfork(&self) -> Result<i32> {
        let (parent, pid) = (&thread::current().process, super::call(RESERVE, [])?[0].i32());
        let child = Rc::new(Process {
            files: parent.files.clone(),
            program: parent.program.clone(),
            signals: parent.signals.for_child(),
            settings: parent.settings.clone(),
            limits: parent.limits.clone(),
            pid: Cell::new(pid),
            ..Process::default()
        });
        if let Err(errno) = self.start(child.clone(), pid) {
            super::call(ABANDON, [word(pid), exit::STATUS, 0])?;
            wait::discard(pid);
            return Err(errno);
        }
        thread::wait_uninterrupted(|| child.gone.get());
        Ok(pid)
    }

    fn fork(&self) -> Result<i32> {
        let reply = clone_guest(&Call::new(FORK, []), Cloning::Fork, Kept::Caller);
        let [pid, is_child, ..] = reply.result().map_err(super::errno)?;
        if is_child == 0 {
            self.tell(CLONE_PARENT_SETTID, self.parent_tid, pid.i32());
            return Ok(pid.i32());
        }
        let (this, (registers, bases)) = (thread::current(), self.child_registers());
        this.tid.set(super::pid());
        this.forget_addresses();
        self.outfit(this);
        cpu::with_frame(|frame| *frame = registers);
        if self.has(CLONE_SETTLS) {
            cpu::set_bases(bases);
        }
        Ok(0)
    }
}

/// Makes a call that clones the guest, and returns its reply in both.
pub fn clone_guest(call: &Call, why: Cloning, kept: Kept) -> Reply {
    memory::write_back();
    if let Err(errno) = fs::before_clone(why) {
        return seif_abi::Error(errno.0.into()).into();
    }
    let (reply, cloned) = cpu::fork_point(call);
    if cloned {
        time::clock::start();
        time::cpu::start();
        super::current().become_main();
        identity::forget_parent();
        wait::forget_children();
        timer::after_clone();
        signal::after_clone();
        memory::after_clone(why);
        fs::after_clone(why);
        thread::after_clone(kept);
    }
    reply
}

pub fn clone(
    flags: u32,
    stack: u64,
    parent_tid: Ptr<u32>,
    child_tid: Ptr<u32>,
    tls: u64,
) -> Result<i32> {
    let (flags, pidfd) = (flags & !CSIGNAL, parent_tid);
    if flags & CLONE_PIDFD != 0 && flags & CLONE_PARENT_SETTID != 0 {
        return Err(Errno::EINVAL);
    }
    Request { flags, clears_handlers: false, stack, parent_tid, child_tid, pidfd, tls }.run()
}

pub fn fork() -> Result<i32> {
    clone(0, 0, Ptr::NULL, Ptr::NULL, 0)
}

pub fn vfork() -> Result<i32> {
    clone(CLONE_VM | CLONE_VFORK, 0, Ptr::NULL, Ptr::NULL, 0)
}

pub fn clone3(arguments: Ptr<u64>, size: u64) -> Result<i32> {
    if size > PAGE {
        return Err(Errno::E2BIG);
    }
    let words = arguments.read_vec(size.usize() / size_of::<u64>())?;
    let [flags, pidfd, child_tid, parent_tid, signal, stack, stack_size, tls, ref rest @ ..] =
        words[..]
    else {
        return Err(Errno::EINVAL);
    };
    if rest.iter().skip(3).any(|&word| word != 0) {
        return Err(Errno::E2BIG);
    }
    let known = u64::from(!(CSIGNAL & !CLONE_NEWTIME | CLONE_DETACHED)) | CLONE_CLEAR_SIGHAND;
    if flags & !known != 0 || signal > signal::LAST.into() || (stack == 0) != (stack_size == 0) {
        return Err(Errno::EINVAL);
    }
    if rest.iter().take(2).any(|&chosen_ids| chosen_ids != 0) {
        return Err(Errno::EPERM);
    }
    Request {
        flags: flags.u32(),
        clears_handlers: flags & CLONE_CLEAR_SIGHAND != 0,
        stack: stack.wrapping_add(stack_size),
        parent_tid: Ptr::new(parent_tid),
        child_tid: Ptr::new(child_tid),
        pidfd: Ptr::new(pidfd),
        tls,
    }
    .run()
}
