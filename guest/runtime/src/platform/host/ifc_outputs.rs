//! Which arguments of each IFC call are buffers that the host writes.
//!
//! This file uses nothing else of the runtime, so that `tests/device` can run it on the host.

use alloc::vec::Vec;

use seif_abi::ifc::*;
use seif_abi::{Call, Error};

/// The index of a call's first output argument, and the size of an item of each output. A batch
/// holds further calls, whose outputs this cannot vouch for.
fn layout(op: u32) -> Option<(usize, &'static [usize])> {
    Some(match op {
        GET_LABEL | GET_CLEARANCE | REASON => (0, &[1]),
        UNLABEL | LABEL_OF | READ_REF => (1, &[1]),
        LABEL_DOWNGRADE => (2, &[1]),
        LABEL_JOIN | LABEL_MEET => (4, &[1]),
        RECV => (0, &[1, 1, size_of::<u64>()]),
        TASK_ID | SET_LABEL | SET_CLEARANCE | LOOKUP | LABEL_FLOWS | SEND | SANDBOX
        | SANDBOX_BOOT | FREEZE | SET_RESULT | KILL | LABEL | NEW_REF | WRITE_REF | FREE
        | OWN_PRIVILEGE | DELEGATE | COMBINE | NEW_PRINCIPAL => (0, &[]),
        _ => return None,
    })
}

/// Points all of the call's outputs at `outputs`, whatever its arguments said.
pub fn attach(call: &mut Call, outputs: &mut [Vec<u8>]) -> Result<(), Error> {
    let (first, item_sizes) = layout(call.op).ok_or(Error::UNKNOWN_CALL)?;
    if outputs.len() != item_sizes.len() {
        return Err(Error::INVALID);
    }
    let arguments = call.args[first..].as_chunks_mut().0;
    for ((argument, output), item_size) in arguments.iter_mut().zip(outputs).zip(item_sizes) {
        let count = output.len() / item_size;
        *argument = [output.as_mut_ptr().expose_provenance() as u64, count as u64];
    }
    Ok(())
}
