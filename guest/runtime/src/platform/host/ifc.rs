//! The IFC calls, which the runtime makes for the program; see [`seif_abi::ifc`].

use alloc::vec::Vec;

use seif_abi::{Call, Error, Group, flag, ifc};

use super::{CloneRequest, Request, ifc_outputs};
use crate::platform::UserPtr;

/// An IFC call, by what it takes to make it.
pub enum IfcRequest<'a> {
    /// One that the host just answers. If the caller would wait for it, `wait` has its deadline as
    /// the caller gave it.
    Plain { request: Request<'a>, wait: Option<u64> },
    /// `SANDBOX` or `FREEZE`.
    Clone(CloneRequest),
    /// `SANDBOX_BOOT`, whose program the runtime must first find.
    Boot(Call),
}

impl IfcRequest<'static> {
    /// The call that the program gave to the gate.
    ///
    /// Its buffers are wherever the program says, and the host's writes to them count as the
    /// program's own.
    pub fn from_program(call: UserPtr<Call>) -> Result<Self, Error> {
        let call = call.read().or(Err(Error::FAULT))?;
        if call.group() == Some(Group::Ifc) {
            Ok(Self::sort(call))
        } else {
            Err(Error::UNKNOWN_CALL)
        }
    }
}

impl<'a> IfcRequest<'a> {
    /// A call that the runtime has put together. The arguments that the host writes through are
    /// replaced by `outputs`, in order.
    pub fn with_outputs(mut call: Call, outputs: &'a mut [Vec<u8>]) -> Result<Self, Error> {
        ifc_outputs::attach(&mut call, outputs).map(|()| Self::sort(call))
    }

    fn sort(call: Call) -> Self {
        match call.op {
            ifc::SANDBOX | ifc::FREEZE => Self::Clone(CloneRequest(call)),
            ifc::SANDBOX_BOOT => Self::Boot(call),
            _ => {
                let wait = (call.flags & flag::WAIT != 0).then_some(call.deadline);
                Self::Plain { request: Request::from_call(call), wait }
            }
        }
    }
}
