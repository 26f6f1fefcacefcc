//! Layer 5: the syscalls and the gate. A handler decodes its arguments, calls down, and writes the
//! results back; what a call means is for the layers below.
//!
//! [`table`] names the handler of every syscall.

mod attributes;
mod clock;
mod credentials;
mod descriptor;
mod event;
mod futex;
pub mod gate;
mod handler;
mod io;
mod memory;
mod message;
mod mqueue;
mod path;
mod poll;
mod process;
mod sched;
mod signal;
mod socket;
mod splice;
mod stat;
mod system;
mod system_v;
mod table;
mod thread;
mod timer;

use alloc::format;
use alloc::vec::Vec;

use crate::kernel::{Context, rewrite};
use crate::platform::cpu::Registers;
use crate::platform::{Errno, Narrow, Result, host};
use crate::sched::{Lifecycle, Transition, before_return};

/// The most unimplemented syscalls that one task reports.
const MAX_REPORTED: usize = 256;

/// Answers the syscall in the running thread's registers.
pub fn answer(cx: &mut Context) {
    rewrite::count(cx);
    if cx.scheduler.is_cancelled() {
        return before_return(cx, true);
    }
    let &Registers { rax, rdi, rsi, rdx, r10, r8, r9, .. } = cx.registers();
    let result = table::dispatch(cx, rax.u32(), &[rdi, rsi, rdx, r10, r8, r9]);
    match result {
        // The signal's delivery decides whether it fails or starts again.
        Err(Errno::RESTART) => {}
        Err(Errno::ALWAYS_RESTART) => cx.registers_mut().restart_syscall(),
        _ => cx.registers_mut().rax = result.unwrap_or_else(Errno::into_register),
    }
    before_return(cx, result == Err(Errno::RESTART));
    rewrite::resume(cx);
}

/// The numbers of the unimplemented syscalls that the operator has been told of.
#[derive(Default)]
struct Reported(Vec<u32>);

impl Lifecycle for Reported {
    fn after(&mut self, _: Transition) {
        let Self(_) = self;
    }
}

/// Answers a number that has no handler in the table.
#[cold]
fn unlisted(cx: &mut Context, number: u32, arguments: &[u64; 6]) -> Result<u64> {
    if number == seif_abi::gate::SYSCALL {
        return gate::find(arguments[0]);
    }
    let Reported(reported) = cx.extensions.get();
    if !reported.contains(&number) && reported.len() < MAX_REPORTED {
        reported.push(number);
        let name =
            table::absent_name(number).map_or_else(|| format!("syscall_{number}"), Into::into);
        host::task::note_unimplemented(number, name.as_bytes());
    }
    Err(Errno::ENOSYS)
}
