//! Descriptors and files: what the rest of the runtime needs of them.

use alloc::vec::Vec;

use seif_abi::boot::Boot;

use crate::errno::Result;

/// A process's descriptors, working directory and umask. A `vfork` child gets a `clone`, and
/// dropping that closes the child's copies.
#[derive(Clone, Default)]
pub struct Context {}

impl Context {
    /// That of a first task, from `boot.stdio` and `boot.cwd`.
    pub fn boot(_boot: &Boot) -> Result<Self> {
        unimplemented!()
    }

    /// What survives `execve`, for a fresh guest: bytes for [`Self::import`], and the kind and
    /// handle of all that the host must give that guest.
    pub fn export(&self) -> Result<(Vec<u8>, Vec<(u32, u64)>)> {
        unimplemented!()
    }

    /// What [`Self::export`] described.
    pub fn import(_boot: &Boot, _exported: &[u8]) -> Result<Self> {
        unimplemented!()
    }

    /// Closes what is marked close-on-exec.
    pub fn close_on_exec(&mut self) {}

    /// The working directory's path, for a fresh `sandbox`.
    pub fn cwd(&self) -> Vec<u8> {
        unimplemented!()
    }
}

/// Why the guest is being cloned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cloning {
    Fork,
    Sandbox,
}

/// Called before the guest is cloned: whatever parent and child must share goes to the host.
pub fn before_clone(_why: Cloning) -> Result {
    Ok(())
}

/// Called in the clone.
pub fn after_clone(_why: Cloning) {}

/// Called before the task ends by `exit` or a signal.
pub fn before_exit() {}

/// A regular file that may be executed. Dropping it closes it.
pub struct Executable {}

impl Executable {
    /// Opens as `execveat` does, with its errors.
    pub fn open(_folder: i32, _path: &[u8], _flags: u32) -> Result<Self> {
        unimplemented!()
    }

    /// The count is short only at the end of the file.
    pub fn read_at(&self, _offset: u64, _into: &mut [u8]) -> Result<usize> {
        unimplemented!()
    }

    pub fn size(&self) -> Result<u64> {
        unimplemented!()
    }

    /// The host's handle, for `memory::MAP`.
    pub fn handle(&self) -> u64 {
        unimplemented!()
    }

    /// Its absolute path.
    pub fn path(&self) -> Vec<u8> {
        unimplemented!()
    }
}

/// An open file behind a mapping. It keeps the host's handle open.
#[derive(Clone)]
pub struct Mappable {}

impl Mappable {
    /// The file behind `fd`, with `mmap`'s errors, or `None` for `/dev/zero`.
    pub fn of(_fd: i32) -> Result<Option<Self>> {
        unimplemented!()
    }

    /// The host's handle, for `memory::MAP` and positioned reads and writes.
    pub fn handle(&self) -> u64 {
        unimplemented!()
    }

    /// Whether it was opened for writing too.
    pub fn writable(&self) -> bool {
        unimplemented!()
    }

    /// Its absolute path.
    pub fn path(&self) -> Vec<u8> {
        unimplemented!()
    }
}
