//! Pipes, and waiting for files to be ready.

pub mod channel;
pub mod epoll;
pub mod eventfd;
pub mod fifo;
pub mod pipe;
pub mod poll;
pub mod queue;
mod scan;
pub mod signalfd;
pub mod timerfd;

use linux_raw_sys::general::{
    O_CLOEXEC, O_NONBLOCK, O_RDWR, POLLIN, POLLOUT, POLLRDNORM, POLLWRNORM,
};

use crate::errno::Result;
use crate::fs::{self, Description, File};

/// The events of a file that can be read.
pub const READABLE: u32 = POLLIN | POLLRDNORM;
/// The events of a file that can be written.
pub const WRITABLE: u32 = POLLOUT | POLLWRNORM;
/// The flags that every call which makes a descriptor takes.
pub const DESCRIPTOR_FLAGS: u32 = O_CLOEXEC | O_NONBLOCK;

/// `events`, if they hold.
pub fn events_if(holds: bool, events: u32) -> u32 {
    if holds { events } else { 0 }
}

/// Gives a descriptor to a new file that has no name.
pub fn install(file: impl File, flags: u32) -> Result<usize> {
    fs::install(Description::new(file, O_RDWR | flags & O_NONBLOCK), flags)
}
