//! Turning `syscall` instructions that run often into jumps to the runtime. Under PVM the
//! instruction alone costs more than most handlers.
//!
//! The layers above never see a trampoline: registers hold the site's own addresses until the last
//! step before the program runs. Only a private mapping of a file that cannot be written is changed,
//! so no other task sees it and no JIT is surprised, and it is changed back before the program does
//! anything to that mapping.

use alloc::vec::Vec;
use core::ops::Range;

use seif_abi::boot::option;
use seif_abi::layout::PAGE;
use seif_abi::memory::{EXECUTE, READ, WRITE};

use super::Context;
use crate::platform::cpu::SINGLE_STEP;
use crate::platform::cpu::trampoline::{JUMP_LEN, SYSCALL_LEN, Trampoline};
use crate::platform::{Result, UserPtr, host};
use crate::sched::{self, Lifecycle, Transition};

/// A site is rewritten when it has run this often. Under PVM that has cost as much as rewriting does.
const HOT: u32 = 100;
/// It is changed back when the program has jumped this often to the displaced instruction.
const MAX_TRAPS: u32 = 16;
/// How many sites are counted or rewritten.
const MAX_SITES: usize = 512;

#[derive(Default)]
pub struct Rewriter {
    /// Sorted by the address after the `syscall`.
    sites: Vec<(u64, Site)>,
    /// A thread may still be in one whose site has been changed back, so none is used twice.
    taken: Vec<Trampoline>,
}

#[derive(Clone, Copy)]
enum Site {
    /// It has run this often. Above [`HOT`], it stays as it is.
    Plain(u32),
    Rewritten {
        trampoline: Trampoline,
        original: [u8; JUMP_LEN],
        traps: u32,
    },
}

impl Rewriter {
    fn find(&self, after: u64) -> core::result::Result<usize, usize> {
        self.sites.binary_search_by_key(&after, |&(after, _)| after)
    }

    fn get(&mut self, after: u64) -> Option<&mut Site> {
        self.find(after).ok().map(|index| &mut self.sites[index].1)
    }
}

impl Lifecycle for Rewriter {
    fn after(&mut self, transition: Transition) {
        let Self { sites, taken } = self;
        if transition == Transition::Exec {
            (*sites, *taken) = Default::default();
        }
    }
}

/// Counts the syscall that the running thread has just begun, and rewrites its site if that is hot.
#[inline]
pub fn count(cx: &mut Context) {
    if cx.boot_options & option::REWRITE_SYSCALLS == 0 {
        return;
    }
    let (after, rewriter) = (cx.registers().rip, &mut cx.rewriter);
    match rewriter.find(after) {
        Ok(index) => {
            if let Site::Plain(count @ ..=HOT) = &mut rewriter.sites[index].1 {
                *count += 1;
                if *count > HOT {
                    sched::exclusively(cx, |cx| rewrite(cx, after));
                }
            }
        }
        Err(index) if rewriter.sites.len() < MAX_SITES => {
            rewriter.sites.insert(index, (after, Site::Plain(1)));
        }
        Err(_) => {}
    }
}

#[cold]
fn rewrite(cx: &mut Context, after: u64) -> Option<()> {
    let site = after.checked_sub(SYSCALL_LEN)?;
    let trampoline = Trampoline::candidates(site).find(|it| !cx.rewriter.taken.contains(it))?;
    let code: [u8; 8] = UserPtr::new(site).read().ok()?;
    let next = code.strip_prefix(b"\x0f\x05")?;
    let next = &next[..movable_len(next)?];
    cx.rewriter.get(after)?;
    cx.memory.is_constant_code(&(site..site + code.len() as u64)).then_some(())?;
    cx.rewriter.taken.push(trampoline);
    overwrite(site, &trampoline.write(cx, site, next)).ok()?;
    *cx.rewriter.get(after)? =
        Site::Rewritten { trampoline, original: *code.first_chunk()?, traps: 0 };
    Some(())
}

/// The length of the first instruction, if it means the same anywhere and no other live instruction
/// starts under the jump. These are what C libraries put after `syscall`.
fn movable_len(code: &[u8]) -> Option<usize> {
    match code {
        // cmp rax, imm32; cmp eax, imm32
        [0x48, 0x3d, ..] => Some(6),
        [0x3d, ..] => Some(5),
        // cmp register, imm8
        [0x48, 0x83, 0xf8..=0xff, ..] => Some(4),
        [0x83, 0xf8..=0xff, ..] => Some(3),
        // test or mov between registers, with a REX prefix
        [0x40..=0x4f, 0x85 | 0x89, 0xc0..=0xff, ..] => Some(3),
        // ret, and the long nop that pads a function
        [0xc3, 0x0f, 0x1f, ..] | [0xc3, 0x66, 0x0f | 0x2e | 0x66 | 0x90, ..] => Some(1),
        _ => None,
    }
}

/// Changes code while no other thread runs. The host copies a page that other tasks share.
fn overwrite(site: u64, bytes: &[u8]) -> Result {
    let pages = site / PAGE * PAGE..(site + bytes.len() as u64).next_multiple_of(PAGE);
    host::memory::protect(&pages, READ | WRITE | EXECUTE)?;
    let written = UserPtr::new(site).write_slice(bytes);
    // Taking a right away also has every vCPU fetch its instructions anew.
    host::memory::protect(&pages, READ | EXECUTE).and(written)
}

/// Changes a site back for good.
#[cold]
fn restore(cx: &mut Context, after: u64) {
    sched::exclusively(cx, |cx| {
        if let Some(site @ &mut Site::Rewritten { original, .. }) = cx.rewriter.get(after)
            && overwrite(after - SYSCALL_LEN, &original).is_ok()
        {
            *site = Site::Plain(HOT + 1);
        }
    });
}

/// The program is about to unmap, move or protect a range.
pub fn release(cx: &mut Context, range: &Range<u64>) {
    let is_inside =
        |after: u64| range.start < after + JUMP_LEN as u64 && after < range.end + SYSCALL_LEN;
    let is_due = |&&(after, site): &&_| is_inside(after) && matches!(site, Site::Rewritten { .. });
    let due: Vec<_> = cx.rewriter.sites.iter().filter(is_due).map(|&(after, _)| after).collect();
    due.into_iter().for_each(|after| restore(cx, after));
    cx.rewriter.sites.retain(|&(after, site)| !is_inside(after) || !matches!(site, Site::Plain(_)));
}

/// The very last step of a syscall: a thread that would go on under a jump goes to the trampoline.
#[inline]
pub fn resume(cx: &mut Context) {
    let after = cx.registers().rip;
    let Some(&mut Site::Rewritten { trampoline, .. }) = cx.rewriter.get(after) else { return };
    let registers = cx.registers_mut();
    if registers.rflags & SINGLE_STEP != 0 {
        // It traps at the `int3` instead.
    } else if registers.rcx == after {
        (registers.rip, registers.rcx) = (trampoline.resume(), trampoline.resume());
    } else {
        registers.rip = trampoline.displaced();
    }
}

/// Says whether an exception came only of a rewritten site, and if so has the program go on as it
/// would have without.
pub fn handle_trap(cx: &mut Context, is_breakpoint: bool) -> bool {
    let (rip, is_stepping) = (cx.registers().rip, cx.registers().rflags & SINGLE_STEP != 0);
    let found = cx.rewriter.sites.iter_mut().find_map(|(after, site)| match site {
        Site::Rewritten { trampoline, traps, .. } if is_breakpoint && rip == *after + 1 => {
            *traps += 1;
            let is_kept = *traps < MAX_TRAPS && !is_stepping;
            Some((*after, if is_kept { trampoline.displaced() } else { *after }))
        }
        // A displaced `ret` has faulted, or the program has stepped over the jump.
        Site::Rewritten { trampoline, .. } if trampoline.contains(rip) => {
            Some((*after, if rip < trampoline.resume() { *after - SYSCALL_LEN } else { *after }))
        }
        _ => None,
    });
    let Some((after, next)) = found else { return false };
    cx.registers_mut().rip = next;
    if next <= after {
        restore(cx, after);
    }
    true
}
