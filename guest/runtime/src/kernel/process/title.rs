//! What a process tells the others of its tree about itself, for their `/proc`.

use alloc::vec::Vec;

use seif_abi::NEVER;
use seif_abi::boot::{Reader, Writer};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::ProcessKey;
use crate::kernel::Kernel;
use crate::kernel::ipc::take_all;
use crate::kernel::thread::NAME_SIZE;
use crate::platform::host::{self, Pid};
use crate::platform::{Result, clock};
use crate::sched::{Lifecycle, Transition};

/// How many threads a title names, beside the first.
const MAX_LISTED: usize = 200;
/// Changes to a process's threads are published at once, up to so many in so many nanoseconds.
/// Further ones wait for the end of that time, so that threads which come and go stay cheap.
const BURST: u32 = 32;
const PERIOD: u64 = 100_000_000;

#[derive(Default)]
pub struct Title {
    /// The name of its first thread.
    pub name: Vec<u8>,
    /// The path of its program.
    pub program: Vec<u8>,
    /// Its arguments, each with a NUL after it.
    pub arguments: Vec<u8>,
    /// How many threads it has beside the first, and the oldest of those.
    pub later_threads: u64,
    pub listed_threads: Vec<ListedThread>,
}

#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct ListedThread {
    pub tid: Pid,
    /// Padded with NULs.
    pub name: [u8; NAME_SIZE],
}

impl Title {
    /// Has the host keep it for a process.
    pub(in crate::kernel) fn publish(&self, pid: Pid) {
        let mut out = Writer::default();
        out.word(self.later_threads);
        out.bytes(self.listed_threads.as_bytes());
        let name = &self.name[..self.name.len().min(NAME_SIZE - 1)];
        out.0.extend([name, &self.program, &self.arguments].join(&0));
        host::process::set_title(pid, &out.0);
    }

    /// That of a process, and whether it is blocked.
    pub fn of(pid: Pid) -> Result<(Self, bool)> {
        let (bytes, is_blocked) = host::process::title(pid)?;
        let input = &mut Reader(&bytes);
        let (later_threads, listed_threads) = input.word().zip(take_all(input)).unwrap_or_default();
        let mut parts = input.0.splitn(3, |&byte| byte == 0);
        let [name, program, arguments] = [(); 3].map(|()| parts.next().unwrap_or_default().into());
        Ok((Self { name, program, arguments, later_threads, listed_threads }, is_blocked))
    }
}

/// How many changes to the task's threads there have been in the present period.
#[derive(Default)]
pub(in crate::kernel) struct ThreadChanges {
    count: u32,
    period_end: u64,
}

impl ThreadChanges {
    /// When to call [`threads_changed`] for those that have not been published.
    pub fn deadline(&self) -> u64 {
        if self.count > BURST { self.period_end } else { NEVER }
    }
}

impl Lifecycle for ThreadChanges {
    fn after(&mut self, _: Transition) {
        let Self { count, period_end: _ } = self;
        // The threads that it ends are the next change.
        *count = 0;
    }
}

/// Brings a process's title up to date, now or soon.
pub(in crate::kernel) fn threads_changed(kernel: &mut Kernel, process: ProcessKey) {
    let changes = &mut kernel.thread_changes;
    if clock::now() >= changes.period_end {
        *changes = ThreadChanges { count: 0, period_end: clock::after(PERIOD) };
    }
    changes.count = changes.count.saturating_add(1);
    if changes.count <= BURST {
        republish(kernel, process, None);
    }
}

fn republish(kernel: &Kernel, process: ProcessKey, name: Option<&[u8]>) {
    let pid = kernel.processes[process].pid;
    let Ok((old, _)) = Title::of(pid) else { return };
    let living = kernel.threads_of(process).filter(|&(key, _)| !kernel.scheduler.is_exiting(key));
    let later = living.skip(1).map(|(_, it)| ListedThread { tid: it.tid, name: it.name });
    let (later_threads, listed_threads) =
        (later.clone().count() as u64, later.take(MAX_LISTED).collect());
    let name = name.map_or(old.name, Vec::from);
    Title { name, later_threads, listed_threads, ..old }.publish(pid);
}

/// Names a thread of the current process. The process goes by the name of its first.
pub fn rename_thread(kernel: &mut Kernel, tid: Pid, name: &[u8]) {
    let Some(thread) = kernel.find_thread(tid) else { return };
    kernel.scheduler[thread].set_name(name);
    let process = kernel.thread().process;
    if kernel.find_thread(kernel.process().pid()) == Some(thread) {
        republish(kernel, process, Some(name));
    } else {
        threads_changed(kernel, process);
    }
}
