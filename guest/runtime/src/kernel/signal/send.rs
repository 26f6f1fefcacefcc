//! Making signals pending, here or in another task.

use linux_raw_sys::general::{
    CLD_CONTINUED, CLD_STOPPED, RLIMIT_SIGPENDING, SA_NOCLDSTOP, SI_KERNEL, SI_TKILL, SI_USER,
    SIGCHLD, SIGCONT,
};

use super::action::Disposition;
use super::{LAST_SIGNAL, SigInfo, SignalSet, wake_recipients};
use crate::kernel::Kernel;
use crate::kernel::process::{ProcessKey, identity};
use crate::kernel::thread::FIRST_TID;
use crate::platform::host::process::CollectedSignal;
use crate::platform::host::{self, Pid};
use crate::platform::{Errno, Result};
use crate::sched::ThreadKey;

/// Makes a signal pending for one thread of `process`, or else for any. It acts no sooner than the
/// end of the running syscall.
pub(in crate::kernel) fn post(
    kernel: &mut Kernel,
    process: ProcessKey,
    target: Option<ThreadKey>,
    info: SigInfo,
) -> Result {
    if info.signal == SIGCONT {
        discard(kernel, process, SignalSet::STOPPING);
        kernel.processes[process].signals.is_stopped = false;
        kernel.scheduler.wake_pollers();
    } else if SignalSet::STOPPING.contains(info.signal) {
        discard(kernel, process, SignalSet::only(SIGCONT));
    }
    if matches!(kernel.processes[process].signals.disposition(info.signal), Disposition::Ignore) {
        // A blocked signal is kept, since its action may change or the program may wait for it.
        let thread = target.or_else(|| kernel.threads_of(process).next().map(|(key, _)| key));
        if !thread.is_some_and(|key| kernel.scheduler[key].signals.mask.contains(info.signal)) {
            return Ok(());
        }
    }
    let limit = kernel.processes[process].limits.soft(RLIMIT_SIGPENDING);
    match target {
        Some(thread) => {
            kernel.scheduler[thread].signals.pending.add(info, limit)?;
            kernel.scheduler.unpark(thread);
        }
        None => {
            kernel.processes[process].signals.pending.add(info, limit)?;
            wake_recipients(kernel, process);
        }
    }
    kernel.scheduler.wake_pollers();
    Ok(())
}

/// Drops these signals wherever they are pending in `process`.
pub(super) fn discard(kernel: &mut Kernel, process: ProcessKey, set: SignalSet) {
    kernel.processes[process].signals.pending.discard(set);
    let holders = kernel.select_threads(|_, thread| {
        thread.process == process && !(thread.signals.pending.set() & set).is_empty()
    });
    for key in holders {
        kernel.scheduler[key].signals.pending.discard(set);
    }
}

/// Takes over the signals that other tasks have sent.
pub fn collect_from_host(kernel: &mut Kernel) {
    let process = kernel.main_process;
    while let Some(collected) = host::process::collect_signal() {
        let CollectedSignal { signal, sender, code, status, is_last } = collected;
        let is_unwanted = signal == SIGCHLD
            && matches!(code.cast_unsigned(), CLD_STOPPED | CLD_CONTINUED)
            && kernel.processes[process].signals.action(SIGCHLD).has(SA_NOCLDSTOP);
        if !is_unwanted {
            // There is nobody to tell of a full queue.
            let _ =
                post(kernel, process, None, SigInfo::from_process(signal, code, sender, status));
        }
        if is_last {
            break;
        }
    }
}

/// Sends `signal` to the running thread, as for `SIGPIPE`. It acts when the syscall returns.
pub fn raise(kernel: &mut Kernel, signal: u32) {
    let info = from_caller(kernel, signal, SI_USER.cast_signed());
    // Only a signal that is queued with a value can be refused.
    let _ = post(kernel, kernel.thread().process, Some(kernel.scheduler.current()), info);
}

/// Sends `signal` to the task's process, from no other.
pub fn send_from_kernel(kernel: &mut Kernel, signal: u32) {
    let info = SigInfo::new(signal, SI_KERNEL.cast_signed(), 0, 0);
    let _ = post(kernel, kernel.main_process, None, info);
}

/// As `kill`.
pub fn kill(kernel: &mut Kernel, which: Pid, signal: u32) -> Result {
    // A sandbox's first thread keeps its id, which as a process id still means the parent.
    let is_own_thread = which.0 >= FIRST_TID && kernel.find_thread(which).is_some();
    let which = if is_own_thread { kernel.process().pid() } else { which };
    send(kernel, which, None, from_caller(kernel, signal, SI_USER.cast_signed()))
}

/// As `tgkill`.
pub fn send_to_thread(kernel: &mut Kernel, pid: Pid, tid: Pid, signal: u32) -> Result {
    send(kernel, pid, Some(tid), from_caller(kernel, signal, SI_TKILL))
}

/// Sends a signal whose record the program has made up, to a process or to one of its threads.
pub fn queue(kernel: &mut Kernel, pid: Pid, tid: Option<Pid>, info: SigInfo) -> Result {
    if pid != kernel.process().pid() && (info.code >= 0 || info.code == SI_TKILL) {
        return Err(Errno::EPERM);
    }
    if pid.0 <= 0 { Err(Errno::ESRCH) } else { send(kernel, pid, tid, info) }
}

fn from_caller(kernel: &Kernel, signal: u32, code: i32) -> SigInfo {
    SigInfo::from_process(signal, code, kernel.process().pid(), 0)
}

fn send(kernel: &mut Kernel, which: Pid, tid: Option<Pid>, info: SigInfo) -> Result {
    if info.signal > LAST_SIGNAL {
        return Err(Errno::EINVAL);
    }
    if which == Pid::INIT {
        return Err(Errno::EPERM);
    }
    // The host would keep the signals of a child in this guest until that boots its own.
    let is_in_reach = |key| key == kernel.thread().process || key != kernel.main_process;
    let mut processes = kernel.processes.iter();
    let Some((process, _)) = processes.find(|&(key, it)| it.pid() == which && is_in_reach(key))
    else {
        return send_through_host(kernel, which, tid, info);
    };
    let target =
        tid.map(|tid| kernel.find_thread_in(process, tid).ok_or(Errno::ESRCH)).transpose()?;
    if info.signal == 0 { Ok(()) } else { post(kernel, process, target, info) }
}

fn send_through_host(kernel: &Kernel, which: Pid, tid: Option<Pid>, info: SigInfo) -> Result {
    // Of another process's threads, only the first has an id that others know.
    if tid.is_some_and(|tid| tid != which) {
        return Err(Errno::ESRCH);
    }
    // To the host, zero is the group of the task, which a `vfork` child may have left.
    let which = match which {
        Pid::CALLER if kernel.in_vfork_child() => identity::of(kernel, which)?.group.whole_group(),
        _ => which,
    };
    match info.code {
        0.. | SI_TKILL => host::process::signal(which, info.signal),
        code => host::process::queue_signal(which, info.signal, code, info.fields[1]),
    }
}
