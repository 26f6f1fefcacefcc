//! Processes. A guest holds one, and for a moment each of its `vfork` children.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::RefCell;

use crate::fs;

pub struct Process {
    /// Its descriptors, working directory and umask.
    pub files: RefCell<fs::Context>,
    /// What it runs.
    pub program: RefCell<Rc<Program>>,
}

/// What `/proc` shows of a running program.
#[derive(Default)]
pub struct Program {
    /// The ELF file's path, as [`fs::Executable::path`] gave it.
    pub path: Vec<u8>,
    /// The addresses of its arguments' strings.
    pub arguments: core::ops::Range<u64>,
    /// The addresses of its environment's strings.
    pub environment: core::ops::Range<u64>,
    /// The addresses of its auxiliary vector.
    pub auxv: core::ops::Range<u64>,
}

/// The running thread's process.
pub fn current() -> Rc<Process> {
    unimplemented!()
}

pub fn pid() -> i32 {
    unimplemented!()
}

pub fn parent_pid() -> i32 {
    unimplemented!()
}

/// The running thread's name, as `/proc/self/comm` gives it.
pub fn name() -> Vec<u8> {
    unimplemented!()
}

/// Whether the running thread is a `vfork` child, borrowing its parent's guest.
pub fn in_vfork_child() -> bool {
    false
}

/// The soft limit on an `RLIMIT_*` resource.
pub fn limit(_resource: u32) -> u64 {
    1024
}
