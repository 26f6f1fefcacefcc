//! The Linux ABI, in ring 3 beside the program. It is as untrusted as the program is.
//!
//! A guest has one vCPU and the host never interrupts the runtime, so there are no locks: state
//! lives in [`global::Global`]s. Each of the program's threads has a small stack of its own in
//! the runtime, which makes a syscall's handler straight-line code that may block.
//!
//! - [`table`] names the handler of every syscall.
//! - [`user`] reaches the program's memory, and [`host`] makes hypercalls.
//! - [`thread::block_until`] and [`thread::call_waiting`] wait. Other threads run meanwhile, so
//!   **hold no `RefCell` borrow across them**.

#![no_std]
#![cfg_attr(not(feature = "lint"), no_main)]
#![allow(dead_code, unused_imports)]

extern crate alloc;
#[cfg(feature = "lint")]
extern crate std;

mod boot;
mod cpu;
mod device;
mod dispatch;
mod errno;
#[cfg(not(feature = "lint"))]
mod freestanding;
mod fs;
mod gate;
mod global;
mod heap;
mod host;
mod io;
mod load;
mod memory;
mod net;
mod num;
mod process;
mod pty;
mod random;
mod signal;
mod system;
mod table;
mod thread;
mod time;
mod user;

#[cfg(feature = "lint")]
fn main() {}
