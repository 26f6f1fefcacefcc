//! The gate through which programs make IFC calls.

use seif_abi::{Call, Reply};

use crate::errno::Result;

/// Makes an IFC call for the running thread, as the gate does, except that `deadline` is on the
/// monotonic clock and a signal ends a wait with `INTERRUPTED`. A clone returns here too.
pub fn call(_call: &Call) -> Reply {
    unimplemented!()
}

pub fn find(_version: u64) -> Result<u64> {
    Ok(crate::cpu::gate_address())
}

pub extern "C" fn quick() {}

pub extern "C" fn slow() {}
