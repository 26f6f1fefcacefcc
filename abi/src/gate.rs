//! How a program makes an IFC call.
//!
//! `syscall(SYSCALL, VERSION)` returns the address of a [`Gate`] in the runtime; Linux itself
//! answers `ENOSYS`. Going through the runtime costs no ring change, and lets the task's other
//! threads run while one waits.

use crate::{Call, Reply};

/// The syscall that finds the gate. It fails with `EINVAL` for a version this host lacks.
pub const SYSCALL: u32 = 0x5e1f;

/// The version of the IFC calls and their layouts.
pub const VERSION: u32 = 1;

/// Makes one call of [`crate::Group::Ifc`]. A wait ends only with a result or at its deadline,
/// which here counts nanoseconds from now; signal handlers run meanwhile.
pub type Gate = unsafe extern "C" fn(call: *const Call, reply: *mut Reply);
