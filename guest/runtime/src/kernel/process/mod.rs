//! Processes. A guest holds one, and for a moment each of its `vfork` children.

pub mod clone;
pub mod exec;
pub mod identity;
pub mod limits;
pub(super) mod spawn;
pub mod title;
pub mod wait;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use linux_raw_sys::general::{CLONE_FS, CLONE_SIGHAND};
use slotmap::new_key_type;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use self::identity::CachedParent;
use self::limits::Limits;
use super::Kernel;
use super::file::{Description, FileTable};
use super::signal::ProcessSignals;
use super::time::timer::Timers;
use super::time::usage::Usage;
use crate::platform::host::task::Exit;
use crate::platform::host::{self, Pid};
use crate::sched::{Lifecycle, Transition};

new_key_type! {
    /// Names a process inside the runtime. Unlike a pid it is the same in a clone.
    pub(super) struct ProcessKey;
}

pub struct Process {
    pid: Pid,
    parent: Option<CachedParent>,
    pub(super) files: FileTable,
    pub program: Program,
    pub signals: ProcessSignals,
    pub(super) timers: Timers,
    pub settings: ProcessSettings,
    pub limits: Limits,
    /// What the children that it has waited for used.
    pub children_usage: Usage,
    pub sharing: SharingGroups,
}

/// Processes of one guest that have the same pid here share that part of their state.
#[derive(Clone, Copy)]
pub struct SharingGroups {
    /// The working directory and the umask, by `CLONE_FS`.
    pub folders: Pid,
    /// The actions for signals, by `CLONE_SIGHAND`.
    pub handlers: Pid,
}

/// What `/proc` shows of a running program.
#[derive(Clone, Default)]
pub struct Program {
    /// The ELF file's absolute path.
    pub path: Vec<u8>,
    /// The addresses of its arguments' strings.
    pub arguments: Range<u64>,
    /// The addresses of its environment's strings.
    pub environment: Range<u64>,
    /// The addresses of its auxiliary vector.
    pub auxv: Range<u64>,
}

/// Small settings that are remembered and inherited, and have no other effect in a guest.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct ProcessSettings {
    /// Zero for the default.
    pub timer_slack: u64,
    pub nice: i32,
    /// A `SCHED_*` policy.
    pub policy: u32,
    pub personality: u32,
    pub undumpable: u16,
    pub no_new_privileges: u16,
}

impl Process {
    /// The process of a fresh guest, with no descriptors.
    pub(super) fn new(pid: Pid, cwd: Arc<Description>) -> Self {
        Self {
            pid,
            parent: None,
            files: FileTable::new(cwd),
            program: Program::default(),
            signals: ProcessSignals::default(),
            timers: Timers::default(),
            settings: ProcessSettings::default(),
            limits: Limits::default(),
            children_usage: Usage::default(),
            sharing: SharingGroups { folders: pid, handlers: pid },
        }
    }

    /// The child that this process makes with `CLONE_VM` and these other flags.
    fn new_vfork_child(&self, pid: Pid, flags: u32) -> Self {
        let group = |flag, own| if flags & flag == 0 { pid } else { own };
        Self {
            pid,
            parent: None,
            files: self.files.clone(),
            program: self.program.clone(),
            signals: self.signals.for_vfork_child(),
            timers: Timers::default(),
            settings: self.settings,
            limits: self.limits.clone(),
            children_usage: Usage::default(),
            sharing: SharingGroups {
                folders: group(CLONE_FS, self.sharing.folders),
                handlers: group(CLONE_SIGHAND, self.sharing.handlers),
            },
        }
    }

    pub fn pid(&self) -> Pid {
        self.pid
    }
}

impl Lifecycle for Process {
    fn after(&mut self, transition: Transition) {
        // The loader replaces the program.
        let Self {
            pid,
            parent,
            files,
            program: _,
            signals,
            timers,
            settings: _,
            limits,
            children_usage,
            sharing: _,
        } = self;
        files.after(transition);
        signals.after(transition);
        timers.after(transition);
        if let Transition::Clone(_) = transition {
            (*pid, *parent, *children_usage) = (host::task_pid(), None, Usage::default());
            timers.follow_cpu_limit(limits);
        }
    }
}

impl Kernel {
    /// The current process, and those that are in one of its [`SharingGroups`].
    pub(super) fn sharers(
        &mut self,
        group: fn(SharingGroups) -> Pid,
    ) -> impl Iterator<Item = &mut Process> {
        let own = group(self.process().sharing);
        self.processes.values_mut().filter(move |it| group(it.sharing) == own)
    }

    /// Changes the working directory or the umask.
    pub fn change_folders(&mut self, change: impl Fn(&mut FileTable)) {
        self.sharers(|it| it.folders).for_each(|it| change(&mut it.files));
    }
}

/// Ends the current process. This returns only in a `vfork` child, whose threads then exit.
pub fn exit(kernel: &mut Kernel, exit: Exit<'_>) {
    if kernel.in_vfork_child() {
        // It fails only if the child has been killed already.
        let _ = host::process::abandon(kernel.process().pid, &exit);
        return leave_parents_guest(kernel);
    }
    if kernel.memory.may_share_any() {
        let threads = kernel.select_threads(|_, _| true);
        threads.into_iter().for_each(|thread| super::futex::release_robust_list(kernel, thread));
    }
    kernel.memory.write_back();
    host::task::exit(exit)
}

/// Has the threads of the current process, a `vfork` child, exit.
fn leave_parents_guest(kernel: &mut Kernel) {
    let child = kernel.thread().process;
    for key in kernel.select_threads(|_, thread| thread.process == child) {
        kernel.scheduler.request_exit(key);
    }
}
