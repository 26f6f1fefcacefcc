//! The Linux ABI, in ring 3 beside the program. It is as untrusted as the program is.
//!
//! The modules below are layers, lowest first, and each names only those before it.
//! `docs/architecture.md` maps them, and `tests/structure.rs` holds the order.

#![no_std]
#![cfg_attr(not(feature = "lint"), no_main)]
#![deny(unsafe_code)]

extern crate alloc;
#[cfg(feature = "lint")]
extern crate std;

#[expect(unsafe_code, reason = "this layer is the one that may")]
mod platform;

#[forbid(unsafe_code)]
mod sched;

#[forbid(unsafe_code)]
mod kernel;

#[forbid(unsafe_code)]
mod files;

#[forbid(unsafe_code)]
mod syscalls;

use kernel::{Context, Kernel};
use platform::cpu::{EntryHandlers, Trap};

/// Joins the layers: says what the state is, and who answers each way into the runtime.
struct Runtime;

impl EntryHandlers for Runtime {
    type State = Kernel;

    fn new_state() -> Kernel {
        Kernel::new(&files::AllKinds)
    }

    fn boot(cx: &mut Context) {
        kernel::boot::start(cx);
    }

    fn added_vcpu(cx: &mut Context) -> ! {
        sched::run_idle(cx)
    }

    fn syscall(cx: &mut Context) {
        syscalls::answer(cx);
    }

    fn gate(cx: &mut Context) {
        syscalls::gate::answer(cx);
    }

    fn trap(cx: &mut Context, trap: Trap) {
        kernel::signal::handle_trap(cx, trap);
    }
}

platform::cpu::entry_points!(Runtime);

#[cfg(feature = "lint")]
fn main() {}
