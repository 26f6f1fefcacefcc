//! All that ring 0 holds: descriptor tables, and stubs that exit, flush and return to ring 3.

use std::arch::global_asm;
use std::mem::offset_of;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use seif_abi::layout::{HEAP_END, SHARED_PAGE, SUPERVISOR, USER_CS, USER_SS};
use seif_abi::page::Page;

use crate::vm::{HOST_ROOM, HostPage, VcpuPages, Vm};
use crate::{PAGE, size};

pub(crate) const STUBS: u64 = SUPERVISOR;
/// The GDT, the TSS, the IDT, where `syscall` is relayed to, and at the end the stack.
pub(crate) const DESCRIPTORS: u64 = STUBS + PAGE;
/// The address of the list's end, or zero; then the address and length of each run of entries.
pub(crate) const FLUSH_LIST: u64 = DESCRIPTORS + PAGE;
/// Where ring 0 sees the page tables.
pub(crate) const WINDOW: u64 = HEAP_END;
const _: () = assert!(WINDOW + HOST_ROOM <= SHARED_PAGE);

pub(crate) const KERNEL_CS: u16 = 0x10;
pub(crate) const KERNEL_SS: u16 = 0x18;
pub(crate) const TSS_SELECTOR: u16 = 0x40;
pub(crate) const GDT: (u64, u16) = (DESCRIPTORS, 0x4f);
pub(crate) const TSS: (u64, u16) = (DESCRIPTORS + 0x100, 0x67);
pub(crate) const IDT: (u64, u16) = (DESCRIPTORS + 0x200, VECTORS * 16 - 1);
const RELAY_TARGET: u64 = DESCRIPTORS + 0x400;
const STACK: u64 = DESCRIPTORS + 0xf00;
/// Every exception switches to the top of the stack, so what `iretq` pops is always here.
pub(crate) const FRAME: u64 = DESCRIPTORS + PAGE - 40;

/// The stub of each exception writes to the port of that number.
pub(crate) const VECTORS: u16 = 32;
/// The port that [`stub::FLUSH_AND_PARK`] writes to.
pub(crate) const PARKED: u16 = 0xff;

/// The addresses of the stubs.
pub(crate) mod stub {
    use super::STUBS;

    pub const RELOAD_AND_RETURN: u64 = STUBS + 0x80;
    pub const RETURN: u64 = STUBS + 0x88;
    pub const FLUSH_AND_RETURN: u64 = STUBS + 0x90;
    pub const FLUSH_AND_PARK: u64 = STUBS + 0x98;
    pub const RELAY: u64 = STUBS + 0xa8;
    pub const RELAY_END: u64 = STUBS + 0xd0;
    pub const END: u64 = STUBS + 0x140;
}

// A host with shadow paging drops its copy of an entry only when it sees the guest write that
// entry, so the flush writes each one over itself. Loading CR3 then empties the processor's TLB.
global_asm!(
    r#"
    .pushsection .rodata.seif_stubs, "a"
    .balign 8
    .globl seif_stubs
    .hidden seif_stubs
    seif_stubs:
    .Lstubs:
        .set .Lvector, 0
        .rept {vectors}
            .byte 0xe6, .Lvector // out vector, al
            ud2
            .set .Lvector, .Lvector + 1
        .endr
    .org .Lstubs + {reload_and_return}
        push rax
        mov rax, cr3
        mov cr3, rax
        pop rax
    .org .Lstubs + {ret}, 0x90
        iretq
    .org .Lstubs + {flush_and_return}
        call .Lflush
        iretq
    .org .Lstubs + {flush_and_park}
        call .Lflush
        out {parked}, al
        ud2
    .org .Lstubs + {relay}
        mov [rip + .Lstubs - {syscall}], rcx
        mov [rip + .Lstubs - {syscall} + 8], r11
        mov rcx, [rip + .Lstubs + {relay_target}]
        mov r11d, 0x202
        sysretq
    .org .Lstubs + {relay_end}
    .Lflush:
        push rax
        push rcx
        push rsi
        push rdi
        mov rax, [rip + .Lstubs + {list}]
        jmp .Lnext
    .Lrun:
        mov rsi, [rax]
        mov rcx, [rax + 8]
        mov rdi, rsi
        rep movsq
    .Lnext:
        sub rax, 16
        test eax, 0xfff
        jnz .Lrun
        mov rsi, cr3
        mov cr3, rsi
        mov qword ptr [rax], 0
        pop rdi
        pop rsi
        pop rcx
        pop rax
        ret
    .org .Lstubs + {end}
    .popsection
    "#,
    vectors = const VECTORS,
    parked = const PARKED,
    reload_and_return = const stub::RELOAD_AND_RETURN - STUBS,
    relay_end = const stub::RELAY_END - STUBS,
    ret = const stub::RETURN - STUBS,
    flush_and_return = const stub::FLUSH_AND_RETURN - STUBS,
    flush_and_park = const stub::FLUSH_AND_PARK - STUBS,
    relay = const stub::RELAY - STUBS,
    end = const stub::END - STUBS,
    syscall = const STUBS - SHARED_PAGE - offset_of!(Page, syscall) as u64,
    relay_target = const RELAY_TARGET - STUBS,
    list = const FLUSH_LIST - STUBS,
);

// SAFETY: the assembly above defines that many aligned, constant bytes.
unsafe extern "C" {
    safe static seif_stubs: [u64; size(stub::END - STUBS) / 8];
}

/// Writes the stubs.
pub(crate) fn install_stubs(vm: &Vm) {
    for (slot, &word) in vm.page(HostPage::STUBS).iter().zip(&seif_stubs) {
        slot.store(word, Relaxed);
    }
}

/// Writes one vCPU's descriptor tables.
pub(crate) fn install_descriptors(vm: &Vm, pages: VcpuPages, relay_target: u64) {
    let put = |address: u64, value: u64| word(vm, pages, address).store(value, Relaxed);
    for (selector, descriptor) in [
        (KERNEL_CS, 0x00af_9b00_0000_ffff),
        (KERNEL_SS, 0x00cf_9300_0000_ffff),
        (USER_SS, 0x00cf_f300_0000_ffff),
        (USER_CS, 0x00af_fb00_0000_ffff),
    ] {
        put(GDT.0 + u64::from(selector & !3), descriptor);
    }
    let (tss, top) = (GDT.0 + u64::from(TSS_SELECTOR), DESCRIPTORS + PAGE);
    put(tss, u64::from(TSS.1) | (TSS.0 & 0xff_ffff) << 16 | 0x8b << 40 | (TSS.0 >> 24) << 56);
    put(tss + 8, TSS.0 >> 32);
    // The ring 0 stack and the first interrupt stack, both unaligned; and no I/O bitmap.
    for at in [TSS.0, TSS.0 + 32] {
        put(at, top << 32);
        put(at + 8, top >> 32);
    }
    put(TSS.0 + 96, 0xffff << 48);
    for vector in 0..u64::from(VECTORS) {
        let (stub, ring) = (STUBS + vector * 4, if vector == 3 { 3 } else { 0 });
        let kind = 1 << 32 | (0x8e | ring << 5) << 40 | u64::from(KERNEL_CS) << 16;
        put(IDT.0 + vector * 16, stub & 0xffff | kind | (stub >> 16) << 48);
        put(IDT.0 + vector * 16 + 8, stub >> 32);
    }
    put(RELAY_TARGET, relay_target);
}

/// Clears what a task has left on the first vCPU's stack and in its shared page.
pub(crate) fn wipe(vm: &Vm) {
    let stack = &vm.page(HostPage::DESCRIPTORS)[size(STACK - DESCRIPTORS) / 8..];
    stack.iter().chain(vm.page(HostPage::SHARED)).for_each(|word| word.store(0, Relaxed));
}

fn word(vm: &Vm, pages: VcpuPages, address: u64) -> &AtomicU64 {
    &vm.page(pages.descriptors)[size(address - DESCRIPTORS) / 8]
}

/// Where ring 3 goes on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Frame {
    pub rip: u64,
    pub rflags: u64,
    pub rsp: u64,
}

impl Frame {
    /// What an exception in ring 3 has pushed, with the word below it: an error code, or what a stub
    /// pushed first.
    pub fn read(vm: &Vm, pages: VcpuPages) -> Option<(Self, u64)> {
        let [code, rip, cs, rflags, rsp] =
            [0, 8, 16, 24, 32].map(|offset| word(vm, pages, FRAME - 8 + offset).load(Relaxed));
        (cs & 3 == 3).then_some((Self { rip, rflags, rsp }, code))
    }

    pub fn write(self, vm: &Vm, pages: VcpuPages) {
        let words = [self.rip, USER_CS.into(), self.rflags, self.rsp, USER_SS.into()];
        words
            .into_iter()
            .zip(0..)
            .for_each(|(it, i)| word(vm, pages, FRAME + i * 8).store(it, Relaxed));
    }
}

/// Beyond this many entries, it is cheaper for KVM to forget all and learn them again.
const MAX_ENTRIES: u64 = 1024;
const MAX_RUNS: usize = 254;
/// Beyond this many frames, it is cheaper for ring 0 to flush than for the host to replace their pages.
const MAX_FRAMES: usize = 32;

/// The page table entries that have changed since the guest last flushed.
#[derive(Default)]
pub(crate) struct Flush {
    runs: Vec<(u64, u64)>,
    entries: u64,
    /// What they led to, while each led to one frame of the task's.
    frames: Vec<u64>,
}

impl Flush {
    /// `frame` is what the entry led to, if that was one frame of the task's.
    pub fn add(&mut self, table: HostPage, index: usize, frame: Option<u64>) {
        self.frames.extend(frame.filter(|_| self.frames.len() < MAX_FRAMES));
        let address = WINDOW + table.offset() + index as u64 * 8;
        self.entries += 1;
        let is_full = self.runs.len() > MAX_RUNS;
        match self.runs.last_mut() {
            Some((start, count)) if *start + *count * 8 == address => *count += 1,
            _ if is_full => {}
            _ => self.runs.push((address, 1)),
        }
    }

    pub fn is_due(&self) -> bool {
        self.entries > 0
    }

    /// The frames that the entries led to, if they led to nothing else and are few.
    pub fn frames(&self) -> Option<&[u64]> {
        (self.is_due() && self.frames.len() as u64 == self.entries).then_some(&self.frames)
    }

    /// Whether it can list so many more, wherever they are.
    pub fn has_room_for(&self, more: usize) -> bool {
        self.entries + more as u64 <= MAX_ENTRIES / 2 && self.runs.len() + more <= MAX_RUNS
    }

    /// Whether there are too many to list.
    pub fn is_long(&self) -> bool {
        self.entries > MAX_ENTRIES || self.runs.len() > MAX_RUNS
    }

    /// Hands a list that is not long to ring 0.
    pub fn publish(&mut self, vm: &Vm) {
        self.entries = 0;
        let list = vm.page(HostPage::FLUSH_LIST);
        for (pair, &(address, count)) in list[2..].chunks(2).zip(&self.runs) {
            pair[0].store(address, Relaxed);
            pair[1].store(count, Relaxed);
        }
        list[0].store(FLUSH_LIST + 16 * (self.runs.len() as u64 + 1), Release);
        self.runs.clear();
        self.frames.clear();
    }

    /// Whether ring 0 has yet to finish with the last list. Until then no entry may change.
    pub fn is_running(vm: &Vm) -> bool {
        vm.page(HostPage::FLUSH_LIST)[0].load(Acquire) != 0
    }
}
