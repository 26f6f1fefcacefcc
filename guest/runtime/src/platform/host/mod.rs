//! Hypercalls, with a typed function for each, and what the host tells without being asked.
//!
//! The host writes wherever a call's arguments point. So nothing outside this module can make a
//! [`Request`] from plain words: each function here knows which arguments of its call are written,
//! and takes those as mutable borrows or as addresses in the program's memory.

pub mod file;
pub mod ifc;
mod ifc_outputs;
pub mod memory;
pub mod pipe;
pub mod process;
mod request;
pub mod task;

use core::sync::atomic::Ordering::{AcqRel, Relaxed};

pub use file::{FileHandle, OwnedFile};
pub use pipe::{OwnedPipe, PipeHandle};
pub use process::Pid;
pub(super) use request::last_reply;
pub use request::{CloneRequest, Request};
use seif_abi::boot::kind;
use seif_abi::layout;
use seif_abi::page::{Info, Page};

use super::Narrow;
use super::cpu::vcpu::block;

/// A handle of either kind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Handle {
    File(FileHandle),
    Pipe(PipeHandle),
}

impl Handle {
    /// The handle with this [`kind`] and number.
    pub fn from_parts((kind, number): (u32, u64)) -> Self {
        if kind == kind::PIPE {
            Self::Pipe(PipeHandle(number))
        } else {
            Self::File(FileHandle(number))
        }
    }

    /// Its [`kind`] and number.
    pub fn parts(self) -> (u32, u64) {
        match self {
            Self::File(FileHandle(number)) => (kind::FILE, number),
            Self::Pipe(PipeHandle(number)) => (kind::PIPE, number),
        }
    }
}

/// The page that this vCPU shares with the host.
pub(super) fn page() -> &'static Page {
    // SAFETY: the host maps the page in every guest, and all of its fields are atomic.
    unsafe { &*(layout::SHARED_PAGE as *const Page) }
}

pub(super) fn info() -> &'static Info {
    &page().info
}

/// Whether the task runs under `lockstep`.
pub fn is_deterministic() -> bool {
    info().deterministic.load(Relaxed) != 0
}

/// The pid that the host knows this task by.
pub fn task_pid() -> Pid {
    Pid(info().pid.load(Relaxed).i32())
}

/// The task's id in IFC calls.
pub fn task_id() -> u64 {
    info().task.load(Relaxed)
}

/// How many times the task's label has risen.
pub fn rises() -> u64 {
    info().rises.load(Relaxed)
}

/// How often the task and its relatives have set status flags, as far as it has heard.
pub fn flag_changes() -> u64 {
    info().flag_changes.load(Relaxed)
}

/// The seed of the task's random stream. A clone has its own.
pub fn random_seed() -> [u8; 32] {
    zerocopy::transmute!(info().seed.each_ref().map(|word| word.load(Relaxed)))
}

/// The rate of the time-stamp counter.
pub fn tsc_khz() -> u64 {
    info().tsc_khz.load(Relaxed)
}

/// How many hypercalls this vCPU has made.
pub fn calls_made() -> u64 {
    page().request.sequence.load(Relaxed)
}

pub(super) fn has_events() -> bool {
    info().events.load(Relaxed) | block().events_put_aside.load(Relaxed) != 0
}

/// Keeps the events for later, so that they do not end a sleep.
pub(super) fn put_events_aside() {
    block().events_put_aside.fetch_or(info().events.swap(0, AcqRel), Relaxed);
}

/// Takes the [`seif_abi::page::event`]s that the host has raised.
pub fn take_events() -> u32 {
    if !has_events() {
        return 0;
    }
    put_events_aside();
    block().events_put_aside.swap(0, Relaxed)
}
