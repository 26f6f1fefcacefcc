//! What a C library and `std` would otherwise provide.

use core::arch::global_asm;
use core::panic::PanicInfo;

use super::{heap, host};

#[global_allocator]
static ALLOCATOR: heap::Heap = heap::allocator();

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    host::task::abort(0, 0, format_args!("the runtime {info}"))
}

// Short copies avoid `rep`, which takes tens of cycles to start. `core` and `alloc` come compiled
// for unwinding, and name two symbols that nothing reaches.
global_asm!(
    ".globl memcpy, memmove, memset, memcmp, bcmp, strlen, rust_eh_personality, _Unwind_Resume",
    "memcpy:",
    "memmove:",
    "    mov rax, rdi",
    "    cmp rdx, 32",
    "    ja 3f",
    "    cmp rdx, 16",
    "    jae 2f",
    "    cmp rdx, 8",
    "    jb 3f",
    "    mov rcx, [rsi]",
    "    mov rsi, [rsi + rdx - 8]",
    "    mov [rdi], rcx",
    "    mov [rdi + rdx - 8], rsi",
    "    ret",
    "2:  movups xmm0, [rsi]",
    "    movups xmm1, [rsi + rdx - 16]",
    "    movups [rdi], xmm0",
    "    movups [rdi + rdx - 16], xmm1",
    "    ret",
    "3:  mov rcx, rdi",
    "    sub rcx, rsi",
    "    cmp rcx, rdx",
    "    jb 4f",
    "    mov rcx, rdx",
    "    rep movsb",
    "    ret",
    "4:  cmp rdx, 8", // The destination overlaps the source's end: copy downwards.
    "    jb 5f",
    "    sub rdx, 8",
    "    mov rcx, [rsi + rdx]",
    "    mov [rdi + rdx], rcx",
    "    jmp 4b",
    "5:  sub rdx, 1",
    "    jb 6f",
    "    mov cl, [rsi + rdx]",
    "    mov [rdi + rdx], cl",
    "    jmp 5b",
    "6:  ret",
    "memset:",
    "    mov r8, rdi",
    "    mov eax, esi",
    "    mov rcx, rdx",
    "    rep stosb",
    "    mov rax, r8",
    "    ret",
    "memcmp:",
    "bcmp:",
    "    xor eax, eax",
    "    xor ecx, ecx",
    "2:  cmp rcx, rdx",
    "    je 3f",
    "    movzx eax, byte ptr [rdi + rcx]",
    "    movzx r8d, byte ptr [rsi + rcx]",
    "    inc rcx",
    "    sub eax, r8d",
    "    jz 2b",
    "3:  ret",
    "strlen:",
    "    mov rax, -1",
    "2:  inc rax",
    "    cmp byte ptr [rdi + rax], 0",
    "    jne 2b",
    "    ret",
    "rust_eh_personality:",
    "_Unwind_Resume:",
    "    ud2",
);
