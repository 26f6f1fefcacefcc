//! `execve`.

use alloc::vec::Vec;

use linux_raw_sys::general::SIGSEGV;

use super::spawn;
use crate::kernel::file::Executable;
use crate::kernel::loader::LoadPlan;
use crate::kernel::{Context, Strings, signal, thread};
use crate::platform::Result;
use crate::platform::host::task::Exit;
use crate::sched::{self, Lifecycle, Transition};

/// Has the current process run `file`, which it asked for as `name`: in this guest, or for a
/// `vfork` child in a fresh one.
pub fn execve(
    cx: &mut Context,
    file: Executable,
    name: Vec<u8>,
    args: Strings,
    env: Strings,
) -> Result {
    let plan = LoadPlan::new(cx, file, name, args, env)?;
    plan.title().publish(cx.process().pid());
    if cx.in_vfork_child() {
        return spawn::boot_child(cx, plan);
    }
    if replace_program(cx, plan).is_err() {
        super::exit(cx, Exit::fault(SIGSEGV, 0, 0, b"its new program does not fit in memory"));
    }
    Ok(())
}

/// There is no program left to return to if this fails.
fn replace_program(cx: &mut Context, plan: LoadPlan) -> Result {
    let (caller, process) = (cx.scheduler.current(), cx.thread().process);
    thread::end_and_wait(cx, |key, thread| key != caller && thread.process == process);
    // Children that share its memory still need that.
    sched::wait_uninterruptibly(cx, |kernel| kernel.processes.len() == 1);
    cx.memory.unmap_all()?;
    cx.after(Transition::Exec);
    signal::update_auto_reap(cx);
    // A parent may be waiting for a pipe that has just been closed.
    sched::run_deferred(cx);
    plan.load(cx)
}
