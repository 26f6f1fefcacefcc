//! The code that a rewritten `syscall` instruction jumps to, and the bytes of that jump.
//!
//! The jump takes the place of the `syscall` and of the start of the next instruction, which moves
//! to the trampoline. The trampoline lies where the jump's third byte comes out as `int3`, so that
//! whoever still goes to that next instruction traps, and can be sent on.
//!
//! ```text
//! site:      jmp start                  start:      lea rcx, [site + 2]
//! site + 2:  (int3)                                 jmp seif_rewritten
//!                                       resume:     lea rcx, [site + 2]
//!                                       displaced:  the next instruction
//!                                                   jmp to the one after it
//! ```

use alloc::vec::Vec;

use seif_abi::layout::{RUNTIME_END, TRAMPOLINES};

use crate::platform::Guard;

/// The length of `syscall`, and that of the jump.
pub const SYSCALL_LEN: u64 = 2;
pub const JUMP_LEN: usize = 5;

const SIZE: u64 = 32;
const RESUME: u64 = 12;
const DISPLACED: u64 = 19;
/// The longest instruction that can be displaced.
const MAX_DISPLACED: usize = 8;

const JMP: &[u8] = &[0xe9];
const LEA_RCX: &[u8] = &[0x48, 0x8d, 0x0d];
const INT3: u64 = 0xcc;

unsafe extern "C" {
    fn seif_rewritten();
}

/// The place of one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Trampoline(u64);

impl Trampoline {
    /// Those that a site could jump to. It has none if it is over 2 GiB from the runtime.
    pub fn candidates(site: u64) -> impl Iterator<Item = Self> {
        let from = site + JUMP_LEN as u64;
        let first = (from + (INT3 << 8)).next_multiple_of(SIZE);
        let places = (0..256 / SIZE).map(move |index| first + index * SIZE);
        let places =
            places.map(|at| Self(TRAMPOLINES.start + at % (TRAMPOLINES.end - TRAMPOLINES.start)));
        places.filter(move |_| (site..site + (1 << 31) - (1 << 20)).contains(&RUNTIME_END))
    }

    pub fn contains(self, address: u64) -> bool {
        (self.0..self.0 + SIZE).contains(&address)
    }

    /// Where the program goes on after the syscall, if `rcx` is needed to get there.
    pub fn resume(self) -> u64 {
        self.0 + RESUME
    }

    /// Where it goes on otherwise.
    pub fn displaced(self) -> u64 {
        self.0 + DISPLACED
    }

    /// Writes it, and returns the jump for its site. `next` is the instruction after the `syscall`,
    /// and must mean the same anywhere.
    pub fn write<K>(self, _: &mut Guard<K>, site: u64, next: &[u8]) -> Vec<u8> {
        assert!(next.len() <= MAX_DISPLACED);
        let (mut code, after) = (Vec::new(), site + SYSCALL_LEN);
        relative(&mut code, self.0, LEA_RCX, after);
        relative(&mut code, self.0, JMP, seif_rewritten as *const () as u64);
        relative(&mut code, self.0, LEA_RCX, after);
        code.extend(next);
        relative(&mut code, self.0, JMP, after + next.len() as u64);
        // SAFETY: the code fits its place, the host maps all places writable, and they hold nothing
        // but trampolines, which count as the program.
        unsafe { core::ptr::copy_nonoverlapping(code.as_ptr(), self.0 as *mut u8, code.len()) };
        let mut jump = Vec::new();
        relative(&mut jump, site, JMP, self.0);
        jump
    }
}

/// Adds an instruction that ends in the distance to `target`, to code that will be at `start`.
fn relative(code: &mut Vec<u8>, start: u64, opcode: &[u8], target: u64) {
    code.extend(opcode);
    let end = start + code.len() as u64 + 4;
    code.extend(&target.wrapping_sub(end).to_le_bytes()[..4]);
}
