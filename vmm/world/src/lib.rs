//! What lies outside a task: mounts, `/tmp`, stdio and the network. This crate answers the calls
//! of [`seif_abi::file`]. It knows nothing of KVM, leaves every flow check to a [`Guard`], and
//! never waits.
//!
//! # How to drive it
//!
//! 1. `World::new(Config) -> Result<World, WorldError>` once per run, or `World::together` if its
//!    first tasks each have their own. A `World` is a cheap handle.
//!    `world.task() -> Files` gives a first task its handles 0, 1 and 2 and an empty `/tmp`.
//! 2. Pass each call of the file group to `files.call(&call, &mut memory, &mut guard) -> Reply`.
//!    After `WOULD_BLOCK` the guard has been told what to wake the task on.
//! 3. For each file in a `POLL`: `files.poll(handle, events, &mut guard) -> u16`. It never raises.
//! 4. For a file `MAP`: `files.mapped(handle, &mut guard) -> Result<Arc<dyn MappedFile>, Error>`.
//! 5. For a child: `files.fork()` keeps all handles, `files.subset(&handles)` the listed ones, and
//!    `files.fresh()` has the run's stdout and stderr and an empty stdin. All share `/tmp` with
//!    the parent. A template's clones use `files.fork_apart()`, which shares nothing writable.
//! 6. Call `files.rose(&mut guard)` whenever the task's label or privileges have changed, and on
//!    every child whose label or privileges differ from its parent's, before either task runs
//!    again. Call it on other children too, so that they pay for what they inherit. It is
//!    idempotent. A rise inside `call` or `mapped` is handled there.
//! 7. When the task ends: `files.release(&mut guard)`. When the run ends:
//!    `world.restore_terminal()`, which dropping the last `World` and `Files` does too.
//!
//! Under `lockstep`, `files.sharing(&call) -> Sharing` says how to order a call: `Private` needs no
//! turn, `Shared` takes one, and `Outside` takes one and is repeated, unseen by the guest, until
//! its answer is not `WOULD_BLOCK`. Under every scheduler, so is a call for which
//! `files.is_blind(&call, &guard)`.

mod calls;
mod config;
mod description;
mod disks;
mod endpoint;
mod failure;
mod files;
mod guard;
mod host;
mod layout;
mod locks;
mod mount;
mod net;
mod parting;
mod reach;
mod stdio;
mod tmp;
mod waiters;
mod world;

use std::time::Duration;

use rustix::event::PollFlags;
use seif_abi::file::Time;

pub use config::{Config, Shown, Stream, WorldError};
pub use endpoint::{Endpoint, EndpointError};
pub use files::{Files, Sharing};
pub use guard::{Guard, Resource};
pub use layout::{Link, Route, Sources, Use, is_in_system};
pub use mount::{Mount, MountError};
pub use reach::{Held, Need, Reach};
pub use world::World;

/// The longest name in a folder.
const MAX_NAME: usize = 255;
/// The most names in a mount's destination, and in a host path.
const MAX_DEPTH: usize = 128;
/// The most mounts of all tasks of a run together.
const MAX_MOUNTS: usize = 1 << 16;
/// The most that their destinations weigh, by `Mount::weight`.
const MAX_DESTINATIONS: usize = 64 << 20;
/// The block size that every file shows.
const BLOCK: u64 = 4096;
/// The most that one read takes from a stream.
const STREAM_TRANSFER: usize = 128 << 10;

const READABLE: PollFlags = PollFlags::IN.union(PollFlags::RDNORM);
const WRITABLE: PollFlags = PollFlags::OUT.union(PollFlags::WRNORM);

/// The device numbers that tasks see.
mod device {
    pub const TREE: u64 = 16;
    pub const TMP: u64 = 17;
    pub const STREAMS: u64 = 18;
    /// Volumes count from here.
    pub const VOLUMES: u64 = 32;
}

fn time(since_epoch: Duration) -> Time {
    let seconds = since_epoch.as_secs().cast_signed();
    Time { seconds, nanoseconds: since_epoch.subsec_nanos().into() }
}
