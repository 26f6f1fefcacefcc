//! The gate: the C function through which programs make IFC calls. Its assembly is in `entry.rs`.

use seif_abi::{Call, Reply};

use super::vcpu;
use crate::platform::UserPtr;
use crate::platform::host::ifc::IfcRequest;

/// How far a call has come. It is in `rax` whenever the gate's code is back among the program's,
/// where a signal's handler may run; `rdi` and `rsi` keep the gate's arguments.
pub mod step {
    /// The gate returns.
    pub const DONE: u64 = 0;
    /// The call has not been made.
    pub const START: u64 = 1;
    /// A signal interrupted the call's wait, whose deadline is in `rdx`.
    pub const AGAIN: u64 = 2;
    /// The call has been answered, but the vCPU has events to look at.
    pub const ATTEND: u64 = 3;
    /// The call has been made, and its reply could not be written.
    pub const BAD_REPLY: u64 = 4;
}

unsafe extern "C" {
    fn seif_gate();
}

/// The address that programs call.
pub fn address() -> u64 {
    seif_gate as *const () as u64
}

/// Makes a call that neither waits nor clones, and so needs neither the kernel lock nor the
/// program's registers saved. Returns the next [`step`].
pub(super) extern "C" fn fast_path(call: UserPtr<Call>, reply: UserPtr<Reply>) -> u64 {
    let Ok(IfcRequest::Plain { mut request, wait: None }) = IfcRequest::from_program(call) else {
        return step::START;
    };
    match reply.write(request.send()) {
        Err(_) => step::BAD_REPLY,
        Ok(()) if vcpu::needs_attention() => step::ATTEND,
        Ok(()) => step::DONE,
    }
}
