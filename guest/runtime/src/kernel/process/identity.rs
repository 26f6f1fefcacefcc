//! Parents, groups and sessions. The host keeps them.

use crate::kernel::Kernel;
use crate::platform::host::process::Identity;
use crate::platform::host::{self, Pid};
use crate::platform::{Errno, Result};

/// How often the parent's pid is given from memory, so that a loop that only watches it ends.
const PARENT_REUSES: u32 = 1 << 22;

/// The parent's pid. It changes when the parent ends, so it is only kept until the task next talks
/// to the host.
pub(super) struct CachedParent {
    pid: Pid,
    /// [`host::calls_made`] when it was learnt.
    learnt_at: u64,
    uses_left: u32,
}

/// The pid that the host knows `id` by. Zero is the caller, who may be a `vfork` child.
fn resolve(kernel: &Kernel, id: Pid) -> Result<Pid> {
    match id {
        Pid(..0) => Err(Errno::ESRCH),
        _ if kernel.find_thread(id).is_some() => Ok(kernel.process().pid),
        _ => Ok(id),
    }
}

/// The parent, group and session of a process that the task sees, or of one of its own threads.
pub fn of(kernel: &Kernel, id: Pid) -> Result<Identity> {
    host::process::identity(resolve(kernel, id)?)
}

/// The current process's parent.
pub fn parent(kernel: &mut Kernel) -> Result<Pid> {
    if kernel.in_vfork_child() {
        return Ok(kernel.processes[kernel.main_process].pid);
    }
    match &mut kernel.process_mut().parent {
        Some(cached) if cached.uses_left > 0 && cached.learnt_at == host::calls_made() => {
            cached.uses_left -= 1;
            Ok(cached.pid)
        }
        cached => {
            let pid = host::process::identity(Pid::CALLER)?.parent;
            *cached =
                Some(CachedParent { pid, learnt_at: host::calls_made(), uses_left: PARENT_REUSES });
            Ok(pid)
        }
    }
}

pub fn set_group(kernel: &Kernel, id: Pid, group: Pid) -> Result {
    host::process::set_group(resolve(kernel, id)?, group)
}

/// Has the current process lead a new session, and returns its id.
pub fn new_session(kernel: &Kernel) -> Result<Pid> {
    host::process::new_session(kernel.process().pid)
}
