//! The ways in that [`layout::entry`] lists, the gate's, the trampolines', and the way back to the program.
//!
//! Each saves the program's registers in the running thread's frame, moves to that thread's stack
//! in the runtime, and calls one of the [`EntryHandlers`] under the kernel lock. None touches the
//! program's stack, whose red zone may be in use. They reach the vCPU's block from `seif_vdso`, which
//! is the first byte of the runtime.

use core::arch::global_asm;
use core::mem::offset_of;
use core::sync::atomic::Ordering::Relaxed;

use seif_abi::layout;
use seif_abi::page::{Info, Page, Upcall};

use super::stack::{AREA_SIZE, FIRST_FRAME, FIRST_IDLE_FRAME, XMM_OFFSET};
use super::vcpu::{self, BLOCK_OFFSET, Block};
use super::{INITIAL_FLAGS, Registers, gate};
use crate::platform::{Guard, clock, host};

const _: () = assert!(layout::RUNTIME == 0x7fff_8020_0000, "image.ld has this address too");

/// The trap flag.
pub const SINGLE_STEP: u64 = 0x100;
/// The direction, nested-task and alignment flags, which `syscall` clears for the runtime.
const MASKED_FLAGS: u64 = 0x4_4400;

/// What the layers above do at each way into the runtime. When a handler returns, the program goes
/// on with [`Guard::registers`].
pub trait EntryHandlers {
    /// All that the kernel lock guards.
    type State: Send + 'static;

    /// Makes the state of a fresh guest.
    fn new_state() -> Self::State;

    /// Starts the first program of a fresh guest.
    fn boot(cx: &mut Guard<Self::State>);

    /// Runs threads on a further vCPU, which starts on its idle stack.
    fn added_vcpu(cx: &mut Guard<Self::State>) -> !;

    /// Answers a `syscall` instruction.
    fn syscall(cx: &mut Guard<Self::State>);

    /// Takes an IFC call one [`gate::step`] further.
    fn gate(cx: &mut Guard<Self::State>);

    /// Handles a fault or an interrupt in the program.
    fn trap(cx: &mut Guard<Self::State>, trap: Trap);
}

/// Why the program was stopped; see [`Upcall`].
#[derive(Clone, Copy, Default)]
pub struct Trap {
    pub vector: u64,
    pub error_code: u64,
    pub address: u64,
}

/// Defines the kernel lock, and the functions that the assembly below calls, for a type that is
/// [`EntryHandlers`]. A second use does not link, so there is one state and one lock.
macro_rules! entry_points {
    ($handlers:ty) => {
        #[expect(unsafe_code, reason = "this is the platform layer's code")]
        const _: () = {
            use $crate::platform::KernelLock;
            use $crate::platform::cpu::{EntryHandlers, on_boot, on_trap};

            static STATE: KernelLock<<$handlers as EntryHandlers>::State> = KernelLock::uninit();

            #[unsafe(no_mangle)]
            extern "C" fn seif_on_boot() {
                // SAFETY: this is the boot entry, which runs once and before all others.
                unsafe {
                    STATE.init(on_boot::<$handlers>);
                    STATE.enter(<$handlers>::boot);
                }
            }

            #[unsafe(no_mangle)]
            extern "C" fn seif_on_syscall() {
                // SAFETY: only the assembly can call this, and it does so after the boot.
                unsafe { STATE.enter(<$handlers>::syscall) }
            }

            #[unsafe(no_mangle)]
            extern "C" fn seif_on_added_vcpu() {
                // SAFETY: as above.
                unsafe { STATE.enter(|cx| <$handlers>::added_vcpu(cx)) }
            }

            #[unsafe(no_mangle)]
            extern "C" fn seif_on_gate() {
                // SAFETY: as above.
                unsafe { STATE.enter(<$handlers>::gate) }
            }

            #[unsafe(no_mangle)]
            extern "C" fn seif_on_upcall() {
                // SAFETY: as above.
                unsafe { STATE.enter(on_trap::<$handlers>) }
            }
        };
    };
}
pub(crate) use entry_points;

/// The part of the boot entry that `entry_points!` leaves to this module.
pub fn on_boot<H: EntryHandlers>() -> H::State {
    clock::start();
    vcpu::request_attention();
    H::new_state()
}

/// The same for the upcall entry.
pub fn on_trap<H: EntryHandlers>(cx: &mut Guard<H::State>) {
    let Upcall { vector, error_code, address, rip, rflags } = &host::page().upcall;
    let [vector, error_code, address, rip, rflags] =
        [vector, error_code, address, rip, rflags].map(|word| word.load(Relaxed));
    let registers = cx.registers_mut();
    (registers.rip, registers.rflags) = (rip, rflags);
    H::trap(cx, Trap { vector, error_code, address });
}

extern "C" fn on_runtime_fault() -> ! {
    let Upcall { vector, address, rip, .. } = &host::page().upcall;
    let why = format_args!("the runtime met exception {}", vector.load(Relaxed));
    host::task::abort(address.load(Relaxed), rip.load(Relaxed), why)
}

const fn in_shared_page(offset: usize) -> u64 {
    layout::SHARED_PAGE + offset as u64
}

global_asm!(
    r#"
    .macro seif_switch_stack
        mov [rip + seif_vdso + {block} + {scratch}], rsp
        mov rsp, [rip + seif_vdso + {block} + {frame}]
        mov byte ptr [rip + seif_vdso + {block} + {in_runtime}], 1
    .endm

    .macro seif_first_stack
        mov [rip + seif_vdso + {block} + {frame}], rsp
        mov byte ptr [rip + seif_vdso + {block} + {in_runtime}], 1
    .endm

    .macro seif_each_register move
        .set .Lslot, 0
        .irp register, r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx
            \move mov, \register
            .set .Lslot, .Lslot + 8
        .endr
        .set .Lslot, {saved_xmm}
        .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
            \move movaps, xmm\n
            .set .Lslot, .Lslot + 16
        .endr
    .endm

    .macro seif_to_frame instruction, register
        \instruction [rsp + .Lslot], \register
    .endm

    .macro seif_from_frame instruction, register
        \instruction \register, [rsp + .Lslot]
    .endm

    .macro seif_save_program
        seif_switch_stack
        seif_save_registers
    .endm

    .macro seif_save_registers
        seif_each_register seif_to_frame
        mov rax, [rip + seif_vdso + {block} + {scratch}]
        mov [rsp + {saved_rsp}], rax
    .endm

    .pushsection .text.entries, "ax"
    .balign 8
    .globl seif_entries, seif_gate, seif_return, seif_rewritten
    seif_entries:
        jmp .Lboot
    .org seif_entries + {syscall_entry}
        jmp .Lsyscall
    .org seif_entries + {relayed_entry}
        jmp .Lrelayed
    .org seif_entries + {upcall_entry}
        jmp .Lupcall
    .org seif_entries + {cloned_entry}
        jmp seif_cloned
    .org seif_entries + {added_entry}
        movabs rax, [{vcpu_index}]
        imul rax, rax, -{area_size}
        movabs rsp, {first_idle_frame}
        add rsp, rax
        seif_first_stack
        call seif_on_added_vcpu
        ud2

    .Lboot:
        movabs rsp, {first_frame}
        seif_first_stack
        call seif_on_boot
        jmp seif_return

    // From a trampoline, which has set rcx. This does the rest of what `syscall` does.
    seif_rewritten:
        seif_switch_stack
        pushfq
        pop r11
        test r11d, {masked_flags}
        jz .Lon_stack
        push {initial_flags}
        popfq
        jmp .Lon_stack

    .Lrelayed:
        movabs rcx, {relayed}
        mov r11, [rcx + 8]
        mov rcx, [rcx]
    .Lsyscall:
        seif_switch_stack
    .Lon_stack:
        seif_save_registers
        mov [rsp + {saved_rip}], rcx
        mov [rsp + {saved_rflags}], r11
        cld
        call seif_on_syscall

    // As Linux does with sysret: if rcx and r11 are as syscall left them, they can carry rip and
    // the flags. Otherwise only iretq restores everything at once.
    seif_return:
        seif_each_register seif_from_frame
        mov byte ptr [rip + seif_vdso + {block} + {in_runtime}], 0
        cmp rcx, [rsp + {saved_rip}]
        jne .Lexact
        cmp r11, [rsp + {saved_rflags}]
        jne .Lexact
        test r11d, {single_step}
        jnz .Lexact
        push r11
        popfq
        mov rsp, [rsp + {saved_rsp}]
        jmp rcx
    .Lexact:
        mov eax, ss
        push rax
        push qword ptr [rsp + 8 + {saved_rsp}]
        push qword ptr [rsp + 16 + {saved_rflags}]
        mov eax, cs
        push rax
        push qword ptr [rsp + 32 + {saved_rip}]
        mov rax, [rsp + 40 + {saved_rax}]
        push 2
        popfq
        iretq

    .Lupcall:
        mov [rip + seif_vdso + {block} + {scratch}], rax
        movabs rax, {upcall_rip}
        mov rax, [rax]
        cmp rax, [rip + .Lfaultable]
        jb .Lnot_faultable
        cmp rax, [rip + .Lfaultable + 8]
        jb seif_faulted
    .Lnot_faultable:
        mov rax, [rip + seif_vdso + {block} + {scratch}]
        cmp byte ptr [rip + seif_vdso + {block} + {in_runtime}], 0
        jne .Lruntime_fault
        seif_save_program
        call seif_on_upcall
        jmp seif_return
    .Lruntime_fault:
        mov rsp, [rip + seif_vdso + {block} + {frame}]
        call {on_runtime_fault}

    // The gate is a C function, so its fast path saves nothing: it changes stacks and calls
    // `gate::fast_path`. What that declines goes the way of a syscall, as often as signal handlers
    // interrupt it, with its progress in rax and rdx.
    seif_gate:
        seif_switch_stack
        push qword ptr [rip + seif_vdso + {block} + {scratch}]
        push rdi
        push rsi
        push rsi
        call {gate_fast_path}
        pop rsi
        pop rsi
        pop rdi
        pop rsp
        mov byte ptr [rip + seif_vdso + {block} + {in_runtime}], 0
    .Lgate_again:
        test eax, eax
        jnz .Lgate_slow
        ret
    .Lgate_slow:
        lea rcx, [rip + .Lgate_again]
        mov r11d, {initial_flags}
        seif_save_program
        mov [rsp + {saved_rip}], rcx
        mov [rsp + {saved_rflags}], r11
        call seif_on_gate
        jmp seif_return

    .balign 8
    .Lfaultable:
        .quad seif_faultable, seif_faulted
    .popsection
    "#,
    syscall_entry = const layout::entry::SYSCALL,
    relayed_entry = const layout::entry::SYSCALL_RELAYED,
    upcall_entry = const layout::entry::UPCALL,
    cloned_entry = const layout::entry::CLONED,
    relayed = const in_shared_page(offset_of!(Page, syscall)),
    upcall_rip = const in_shared_page(offset_of!(Page, upcall) + offset_of!(Upcall, rip)),
    masked_flags = const MASKED_FLAGS,
    single_step = const SINGLE_STEP,
    initial_flags = const INITIAL_FLAGS,
    saved_rax = const offset_of!(Registers, rax),
    saved_rsp = const offset_of!(Registers, rsp),
    saved_rip = const offset_of!(Registers, rip),
    saved_rflags = const offset_of!(Registers, rflags),
    saved_xmm = const XMM_OFFSET,
    added_entry = const layout::entry::ADDED_VCPU,
    vcpu_index = const in_shared_page(offset_of!(Page, info) + offset_of!(Info, vcpu)),
    area_size = const AREA_SIZE,
    first_frame = const FIRST_FRAME,
    first_idle_frame = const FIRST_IDLE_FRAME,
    block = const BLOCK_OFFSET,
    frame = const offset_of!(Block, frame),
    scratch = const offset_of!(Block, scratch),
    in_runtime = const offset_of!(Block, in_runtime),
    on_runtime_fault = sym on_runtime_fault,
    gate_fast_path = sym gate::fast_path,
);
