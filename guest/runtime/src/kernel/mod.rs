//! Layer 3: the objects of a Linux kernel. These are processes and their threads, signals, timers,
//! futexes, the address space, and descriptors with the open files that they name.
//!
//! [`Kernel`] holds them all. A function that may wait takes a [`Context`]; one that takes only a
//! `&mut Kernel`, or one of its parts, cannot wait.
//!
//! No kind of file is named here. They plug in through [`file::File`] and [`file::FileKinds`].

pub mod boot;
mod extensions;
pub mod file;
pub mod futex;
pub mod ifc;
pub mod ipc;
mod loader;
pub mod memory;
pub mod process;
mod random;
pub mod rewrite;
pub mod signal;
pub mod thread;
pub mod time;

use slotmap::SlotMap;

use self::extensions::Extensions;
use self::file::FileKinds;
use self::futex::Futexes;
pub use self::loader::{Strings, argument_room, argument_size};
use self::memory::AddressSpace;
use self::process::title::{self, ThreadChanges};
use self::process::{Process, ProcessKey};
use self::random::Random;
use self::rewrite::Rewriter;
use self::thread::Thread;
use crate::platform::{Guard, host};
use crate::sched::{Hooks, Lifecycle, Scheduler, Transition};

/// The machine's name, as every task sees it.
pub const HOST_NAME: &str = "seif";
/// The Linux whose syscalls programs may expect.
pub const RELEASE: &str = "6.1.0-seif";
pub const VERSION: &str = "#1 SMP";

/// The running thread's hold on the kernel lock. It dereferences to the [`Kernel`].
pub type Context = Guard<Kernel>;

/// All of a task's Linux state.
pub struct Kernel {
    /// The threads, and what each vCPU is doing.
    pub scheduler: Scheduler<Self>,
    /// The task's process, and for a moment each of its `vfork` children.
    processes: SlotMap<ProcessKey, Process>,
    /// The process that the host knows as this task.
    main_process: ProcessKey,
    /// How many thread ids have been tried.
    tids_tried: i32,
    thread_changes: ThreadChanges,
    /// How many [ids](Self::new_id) it has given out.
    ids_made: u32,
    /// Whether the host lets this task's children vanish without being waited for.
    host_reaps_children: bool,
    pub memory: AddressSpace,
    futexes: Futexes,
    rewriter: Rewriter,
    pub random: Random,
    /// The run's [`seif_abi::boot::option`]s.
    boot_options: u64,
    file_kinds: &'static dyn FileKinds,
    /// The state of the layers above.
    pub extensions: Extensions,
}

impl Kernel {
    /// That of a fresh guest: one process with one thread, and no program yet.
    pub fn new(file_kinds: &'static dyn FileKinds) -> Self {
        let mut processes = SlotMap::with_capacity_and_key(1);
        let main_process = processes.insert(Process::new(host::task_pid(), file_kinds.root()));
        Self {
            scheduler: Scheduler::new(Thread::first(main_process, host::task_pid())),
            processes,
            main_process,
            tids_tried: 0,
            thread_changes: ThreadChanges::default(),
            ids_made: 0,
            host_reaps_children: false,
            memory: AddressSpace::default(),
            futexes: Futexes::default(),
            rewriter: Rewriter::default(),
            random: Random::default(),
            boot_options: 0,
            file_kinds,
            extensions: Extensions::default(),
        }
    }

    /// The running thread.
    pub fn thread(&self) -> &Thread {
        &self.scheduler[self.scheduler.current()]
    }

    pub fn thread_mut(&mut self) -> &mut Thread {
        let current = self.scheduler.current();
        &mut self.scheduler[current]
    }

    /// The running thread's process.
    pub fn process(&self) -> &Process {
        &self.processes[self.thread().process]
    }

    pub fn process_mut(&mut self) -> &mut Process {
        let key = self.thread().process;
        &mut self.processes[key]
    }

    /// A number for an open file, or an inode, that no relative of the task gives to another.
    pub fn new_id(&mut self) -> u64 {
        self.ids_made = self.ids_made.wrapping_add(1);
        u64::from(host::task_pid()) << 24 | u64::from(self.ids_made & 0xff_ffff)
    }

    /// Whether the running thread is a `vfork` child's, borrowing its parent's guest.
    fn in_vfork_child(&self) -> bool {
        self.thread().process != self.main_process
    }
}

impl Lifecycle for Kernel {
    fn after(&mut self, transition: Transition) {
        let Self {
            scheduler,
            processes,
            main_process,
            tids_tried: _,
            thread_changes,
            // A child counts on, under a pid of its own.
            ids_made: _,
            // The host gives a child its parent's setting.
            host_reaps_children: _,
            memory,
            futexes,
            rewriter,
            random,
            boot_options: _,
            file_kinds: _,
            extensions,
        } = self;
        scheduler.after(transition);
        let current = scheduler.current();
        *main_process = scheduler[current].process;
        scheduler[current].after(transition);
        processes[*main_process].after(transition);
        thread_changes.after(transition);
        memory.after(transition);
        futexes.after(transition);
        rewriter.after(transition);
        random.after(transition);
        extensions.after(transition);
    }
}

impl Hooks for Kernel {
    type Thread = Thread;

    fn scheduler(&self) -> &Scheduler<Self> {
        &self.scheduler
    }

    fn scheduler_mut(&mut self) -> &mut Scheduler<Self> {
        &mut self.scheduler
    }

    fn collect_signals(&mut self) {
        signal::collect_from_host(self);
    }

    fn next_deadline(&self) -> u64 {
        let timers = &self.processes[self.main_process].timers;
        timers
            .next_deadline()
            .min(self.thread_changes.deadline())
            .min(self.file_kinds.next_deadline(self))
            .min(self.memory.semaphores.lease_deadline())
    }

    fn expire(&mut self, now: u64) {
        if self.memory.semaphores.lease_deadline() <= now {
            self.memory.semaphores.end_lease();
        }
        if self.file_kinds.next_deadline(self) <= now {
            self.file_kinds.expire(self);
        }
        if self.thread_changes.deadline() <= now {
            title::threads_changed(self, self.main_process);
        }
        time::timer::expire(self, now);
    }

    fn before_sleep(&mut self) {
        self.memory.semaphores.end_lease();
        self.file_kinds.before_sleep(self);
    }

    fn is_interrupted(cx: &mut Context) -> bool {
        signal::interrupts_wait(cx)
    }

    fn deliver_signals(cx: &mut Context, interrupted_syscall: bool) {
        signal::deliver(cx, interrupted_syscall);
    }

    fn before_thread_exit(&mut self) {
        thread::before_exit(self);
    }
}
