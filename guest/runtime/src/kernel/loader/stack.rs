//! What a program finds on its stack: arguments, environment and the auxiliary vector.

use alloc::vec::Vec;

use linux_raw_sys::auxvec::*;
use linux_raw_sys::general::RLIMIT_STACK;
use seif_abi::file::{GID, UID};
use seif_abi::layout::{PAGE, USER_END};

use super::LoadPlan;
use super::format::Segment;
use crate::kernel::process::Program;
use crate::kernel::time::usage::TICK;
use crate::kernel::{Kernel, signal};
use crate::platform::{Narrow, Result, SECOND, UserPtr, vdso};

/// The bits of CPUID leaf 1's EDX that every x86-64 processor has. Asking costs an exit.
const BASELINE_FEATURES: u64 = 0x078b_fbff;
const HWCAP2_FSGSBASE: u64 = 2;
const PLATFORM: &[u8] = b"x86_64\0";

/// What a string takes of [`argument_room`]: its bytes, its NUL and its pointer.
pub fn argument_size(string: &[u8]) -> usize {
    string.len() + 1 + size_of::<u64>()
}

/// The room for arguments and environment: as on Linux, but within a boot record.
pub fn argument_room(kernel: &Kernel) -> usize {
    (kernel.process().limits.soft(RLIMIT_STACK) / 4).clamp(128 << 10, 3 << 20).usize()
}

/// Writes the stack of a program whose addresses moved by `bias`, and whose loader is at `base`.
/// `seed` is for `AT_RANDOM`. Returns the stack pointer.
pub fn build(plan: &LoadPlan, bias: u64, base: u64, seed: [u8; 16]) -> Result<(u64, Program)> {
    let mut top = USER_END - 8;
    let mut push = |bytes: &[u8], len: usize| {
        top -= len as u64;
        UserPtr::new(top).write_slice(bytes).map(|()| top)
    };
    // The stack is new, so each string is followed by a NUL already.
    let name = push(&plan.name, plan.name.len() + 1)?;
    let mut words = Vec::with_capacity(plan.args.len() + plan.env.len() + 48);
    let mut starts = [name; 2];
    let mut lowest = name;
    for (list, start) in [&plan.env, &plan.args].into_iter().zip(&mut starts) {
        words.push(0);
        for string in list.iter().rev() {
            lowest = push(string, string.len() + 1)?;
            words.push(lowest);
        }
        *start = lowest;
    }
    words.push(plan.args.len() as u64);
    words.reverse();

    let (platform, seed) = (push(PLATFORM, PLATFORM.len())?, push(&seed, seed.len())?);
    let summary = plan.program.summary();
    let auxv = [
        (AT_SYSINFO_EHDR, vdso::address()),
        (AT_MINSIGSTKSZ, signal::min_stack_size()),
        (AT_HWCAP, BASELINE_FEATURES),
        (AT_PAGESZ, PAGE),
        (AT_CLKTCK, SECOND / TICK),
        (AT_PHDR, summary.headers.wrapping_add(bias)),
        (AT_PHENT, size_of::<Segment>() as u64),
        (AT_PHNUM, summary.header_count),
        (AT_BASE, base),
        (AT_FLAGS, 0),
        (AT_ENTRY, summary.entry.wrapping_add(bias)),
        (AT_UID, UID.into()),
        (AT_EUID, UID.into()),
        (AT_GID, GID.into()),
        (AT_EGID, GID.into()),
        (AT_SECURE, 0),
        (AT_RANDOM, seed),
        (AT_HWCAP2, HWCAP2_FSGSBASE),
        (AT_EXECFN, name),
        (AT_PLATFORM, platform),
        (AT_NULL, 0),
    ];
    let before_auxv = size_of_val(&words[..]) as u64;
    words.extend(auxv.iter().flat_map(|&(key, value)| [key.into(), value]));
    let len = size_of_val(&words[..]) as u64;
    let rsp = (seed - len) & !15;
    UserPtr::new(rsp).write_slice(&words)?;

    let [environment, arguments] = starts;
    let program = Program {
        path: plan.program.path.clone(),
        arguments: arguments..environment,
        environment: environment..name,
        auxv: rsp + before_auxv..rsp + len,
    };
    Ok((rsp, program))
}
