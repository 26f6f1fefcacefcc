//! What lies outside a task: mounts, `/tmp`, stdio and the network. This crate answers the calls
//! of [`seif_abi::file`]. It knows nothing of KVM, gets its permits from the monitor, and never
//! waits.
//!
//! # How to drive it
//!
//! 1. [`World::new`] once per run, or [`World::together`] if its first tasks each have their own.
//!    [`World::task`] gives a first task its [`Files`].
//! 2. Pass each call of the file group to [`Files::call`], each file in a `POLL` to
//!    [`Files::poll`], and the file of a `MAP` to [`Files::mapped`]. After `WOULD_BLOCK` a wake-up
//!    has been arranged.
//! 3. For a child, use [`Files::fork`], [`Files::subset`], [`Files::fresh`] or
//!    [`Files::fork_apart`].
//! 4. Call [`Files::relabel`] on each first task and each child, whether or not it will ever run,
//!    and whenever a task's label has changed outside this crate. When a tree's has, call
//!    [`Files::relabel_together`] before any member makes another call.
//! 5. When a task has ended, and before it is reaped: [`Files::release`]. When the run ends:
//!    [`World::restore_terminal`], which dropping the last `World` and `Files` does too.
//!
//! Under `lockstep`, [`Files::sharing`] says how to order a call.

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
mod misses;
mod mount;
mod net;
mod reach;
mod relabel;
mod shared;
mod stdio;
mod tmp;

mod world;

use std::time::Duration;

use rustix::event::PollFlags;
use seif_abi::file::Time;

pub use calls::copy_if_unreadable;
pub use config::{Config, Shown, Stream, WorldError};
pub use endpoint::{Endpoint, EndpointError};
pub use files::{Files, Sharing};
pub use guard::Engine;
pub use layout::{Link, Route, Sources, Use, is_credentials, is_in_system};
pub use misses::Misses;
pub use mount::{Mount, MountError};
pub use reach::{Held, Need, Reach};
pub use world::World;

use guard::Guard;

/// The first system folder on a task's `PATH`. A look-up there means that a search has come that far.
pub const FIRST_ON_PATH: &str = "/usr/local/sbin";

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
/// The most that one call moves through a stream, and the size of the buffer that the price of a
/// task covers.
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
