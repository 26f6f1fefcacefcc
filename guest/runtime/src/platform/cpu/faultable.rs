//! The only instructions of the runtime that may fault: those that touch the program's memory.
//!
//! They lie between two symbols. On a fault there, the upcall entry jumps to the second, which
//! returns `false` to the caller. So none of these functions may use the stack.

use core::arch::global_asm;

use crate::platform::{Errno, Result};

global_asm!(
    r#"
    .pushsection .text.entries, "ax"
    .globl seif_faultable, seif_faulted, seif_copy, seif_load, seif_compare_exchange
    seif_faultable:
    seif_copy:
        mov rcx, rdx
        rep movsb
        mov eax, 1
        ret
    seif_load:
        mov eax, [rdi]
        jmp 2f
    seif_compare_exchange:
        mov eax, [rsi]
        lock cmpxchg [rdi], edx
    2:  mov [rsi], eax
        mov eax, 1
        ret
    seif_faulted:
        xor eax, eax
        ret
    .popsection
    "#
);

unsafe extern "C" {
    fn seif_copy(to: *mut u8, from: *const u8, len: usize) -> bool;
    fn seif_load(word: *const u32, found: &mut u32) -> bool;
    fn seif_compare_exchange(word: *mut u32, expected_then_found: &mut u32, new: u32) -> bool;
}

/// Copies bytes.
///
/// # Safety
///
/// Whatever part of the destination is writable must be the caller's to change.
pub unsafe fn copy(to: *mut u8, from: *const u8, len: usize) -> Result {
    // SAFETY: a fault returns, and the caller vouches for the destination.
    if unsafe { seif_copy(to, from, len) } { Ok(()) } else { Err(Errno::EFAULT) }
}

/// Reads an aligned word in one step.
pub fn load(word: *const u32) -> Result<u32> {
    let mut found = 0;
    // SAFETY: a fault returns, and nothing is written but `found`.
    if unsafe { seif_load(word, &mut found) } { Ok(found) } else { Err(Errno::EFAULT) }
}

/// Writes `new` if the word holds `expected`, in one step, and returns what it held.
///
/// # Safety
///
/// As for [`copy`].
pub unsafe fn compare_exchange(word: *mut u32, mut expected: u32, new: u32) -> Result<u32> {
    // SAFETY: a fault returns, and the caller vouches for the word.
    let done = unsafe { seif_compare_exchange(word, &mut expected, new) };
    if done { Ok(expected) } else { Err(Errno::EFAULT) }
}
