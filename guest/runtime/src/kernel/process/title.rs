//! What a process tells the others of its tree about itself, for their `/proc`.

use alloc::vec::Vec;

use crate::kernel::Kernel;
use crate::kernel::thread::NAME_SIZE;
use crate::platform::Result;
use crate::platform::host::{self, Pid};

pub struct Title {
    /// The name of its first thread.
    pub name: Vec<u8>,
    /// The path of its program.
    pub program: Vec<u8>,
    /// Its arguments, each with a NUL after it.
    pub arguments: Vec<u8>,
}

impl Title {
    /// Has the host keep it for the current process.
    pub(in crate::kernel) fn publish(&self, kernel: &Kernel) {
        let name = &self.name[..self.name.len().min(NAME_SIZE - 1)];
        let parts = [name, &self.program, &self.arguments];
        host::process::set_title(kernel.process().pid(), &parts.join(&0));
    }

    /// That of a process, and whether it is blocked.
    pub fn of(pid: Pid) -> Result<(Self, bool)> {
        let (bytes, is_blocked) = host::process::title(pid)?;
        let mut parts = bytes.splitn(3, |&byte| byte == 0);
        let [name, program, arguments] = [(); 3].map(|()| parts.next().unwrap_or_default().into());
        Ok((Self { name, program, arguments }, is_blocked))
    }
}

/// Names a thread of the current process. The process goes by the name of its first.
pub fn rename_thread(kernel: &mut Kernel, tid: Pid, name: &[u8]) {
    let Some(thread) = kernel.find_thread(tid) else { return };
    kernel.scheduler[thread].set_name(name);
    let pid = kernel.process().pid();
    if kernel.find_thread(pid) == Some(thread)
        && let Ok((title, _)) = Title::of(pid)
    {
        Title { name: name.into(), ..title }.publish(kernel);
    }
}
