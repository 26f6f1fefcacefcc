//! Layer 1: the processor and the host, behind a safe API. All of the runtime's `unsafe` is here.
//!
//! "Safe" means that no code in the layers above can break Rust's rules by itself. The program
//! shares the runtime's address space and can overwrite it at any time, which harms only its own
//! task. One gap remains: nothing guards the end of a thread's stack in the runtime, so code here
//! must not recurse without a bound.

mod buffer;
pub mod clock;
pub mod cpu;
mod errno;
#[cfg(not(feature = "lint"))]
mod freestanding;
mod heap;
pub mod host;
mod lock;
mod num;
mod timespec;
mod user;
pub mod vdso;

pub use buffer::{Sink, Source};
pub use errno::{Errno, Result};
pub use lock::{Guard, KernelLock, LockCell, Mailbox};
pub use num::{Narrow, bits_if, check_flags};
pub use timespec::{SECOND, Timespec, Timeval};
pub use user::UserPtr;
