//! The vDSO: a tiny shared object at the start of the runtime's code, through which C libraries
//! and Go read the clock with a plain call.
//!
//! Its functions run on the program's stack and count as the program, so a bad pointer gives the
//! signal that it gives on Linux. They take no lock, and reach nothing but the clock and the vCPU's number.

use core::arch::{asm, global_asm};

use linux_raw_sys::general::{
    __NR_clock_gettime, __NR_gettimeofday, __NR_time, CLOCK_PROCESS_CPUTIME_ID,
};

use super::clock::{self, WallClock};
use super::cpu::vcpu;
use super::{SECOND, Timespec, Timeval, host};

global_asm!(
    r#"
    .macro seif_vdso_each action
        \action clock_gettime, {clock_gettime}
        \action gettimeofday, {gettimeofday}
        \action time, {time}
        \action getcpu, {getcpu}
    .endm

    .macro seif_vdso_symbol name, function
        .long .Lvdso_name_\name - .Lvdso_strings
        .byte 0x12, 0                               // a global function
        .short 1
        .quad .Lvdso_code_\name - seif_vdso, 5
    .endm

    .macro seif_vdso_name name, function
        .Lvdso_name_\name: .asciz "__vdso_\name"
    .endm

    .macro seif_vdso_code name, function
        .Lvdso_code_\name: jmp \function
    .endm

    .pushsection .text.vdso, "ax"
    .globl seif_vdso
    .balign 4096
    seif_vdso:
        .byte 0x7f, 0x45, 0x4c, 0x46, 2, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0
        .short 3, 62                                // ET_DYN, x86-64
        .long 1
        .quad 0, .Lvdso_headers - seif_vdso, 0
        .long 0
        .short 64, 56, 2, 64, 0, 0
    .Lvdso_headers:
        .long 1, 5                                  // PT_LOAD
        .quad 0, 0, 0, .Lvdso_end - seif_vdso, .Lvdso_end - seif_vdso, 4096
        .long 2, 4                                  // PT_DYNAMIC
        .quad .Lvdso_dynamic - seif_vdso, .Lvdso_dynamic - seif_vdso, .Lvdso_dynamic - seif_vdso
        .quad .Lvdso_symbols - .Lvdso_dynamic, .Lvdso_symbols - .Lvdso_dynamic, 8
    .Lvdso_dynamic:
        .quad 14, .Lvdso_soname - .Lvdso_strings    // DT_SONAME
        .quad 4, .Lvdso_hash - seif_vdso            // DT_HASH
        .quad 5, .Lvdso_strings - seif_vdso         // DT_STRTAB
        .quad 6, .Lvdso_symbols - seif_vdso         // DT_SYMTAB
        .quad 10, .Lvdso_code - .Lvdso_strings      // DT_STRSZ
        .quad 11, 24                                // DT_SYMENT
        .quad 0x6ffffff0, .Lvdso_versym - seif_vdso // DT_VERSYM
        .quad 0x6ffffffc, .Lvdso_verdef - seif_vdso // DT_VERDEF
        .quad 0x6ffffffd, 2                         // DT_VERDEFNUM
        .quad 0, 0
    .Lvdso_symbols:
        .zero 24
        seif_vdso_each seif_vdso_symbol
    .Lvdso_hash:
        .long 1, 5, 1, 0, 2, 3, 4, 0                // one bucket, which chains the four symbols
    .Lvdso_verdef:
        .short 1, 1, 1, 1                           // the object itself
        .long 0x0deebfa1, 20, 28, .Lvdso_soname - .Lvdso_strings, 0
        .short 1, 0, 2, 1                           // the version of its symbols
        .long 0x03ae75f6, 20, 0, .Lvdso_version - .Lvdso_strings, 0
    .Lvdso_versym:
        .short 0, 2, 2, 2, 2
    .Lvdso_strings:
        .byte 0
        .Lvdso_soname: .asciz "linux-vdso.so.1"
        .Lvdso_version: .asciz "LINUX_2.6"
        seif_vdso_each seif_vdso_name
    .Lvdso_code:
        seif_vdso_each seif_vdso_code
    .Lvdso_end:
    .popsection
    "#,
    clock_gettime = sym clock_gettime,
    gettimeofday = sym gettimeofday,
    time = sym time,
    getcpu = sym getcpu,
);

unsafe extern "C" {
    static seif_vdso: u8;
}

/// Where the vDSO starts.
pub fn address() -> u64 {
    (&raw const seif_vdso) as u64
}

/// Makes the syscall instead. Under `lockstep` every reading does, since a thread that only
/// watches the clock must use up its turn.
fn syscall(number: u32, first: u64, second: u64) -> i64 {
    let result;
    // SAFETY: the runtime checks the arguments, as it does the program's own.
    unsafe {
        asm!("syscall", inout("rax") i64::from(number) => result, in("rdi") first, in("rsi") second,
            out("rcx") _, out("r11") _, options(nostack));
    }
    result
}

/// Stores through a pointer that the program gave, unless it is null. Only the functions
/// below call this, and only the program calls them.
fn store<T>(out: *mut T, value: T) {
    if !out.is_null() {
        // SAFETY: this is the program's own store. A fault becomes its signal.
        unsafe { out.write_unaligned(value) }
    }
}

extern "C" fn clock_gettime(id: i32, out: *mut Timespec) -> i64 {
    let time = match id.cast_unsigned() {
        _ if host::is_deterministic() || out.is_null() => None,
        CLOCK_PROCESS_CPUTIME_ID => clock::recent_cpu_time(),
        _ => WallClock::from_id(id).map(WallClock::read),
    };
    let Some(time) = time else {
        return syscall(__NR_clock_gettime, id.cast_unsigned().into(), out as u64);
    };
    store(out, Timespec::from_nanos(time));
    0
}

extern "C" fn gettimeofday(out: *mut Timeval, zone: *mut u64) -> i64 {
    if host::is_deterministic() {
        return syscall(__NR_gettimeofday, out as u64, zone as u64);
    }
    store(out, Timeval::from_nanos(WallClock::Real.read()));
    store(zone, 0);
    0
}

extern "C" fn time(out: *mut i64) -> i64 {
    if host::is_deterministic() {
        return syscall(__NR_time, out as u64, 0);
    }
    let seconds = (WallClock::Real.read() / SECOND).cast_signed();
    store(out, seconds);
    seconds
}

extern "C" fn getcpu(cpu: *mut u32, node: *mut u32) -> i64 {
    store(cpu, vcpu::shown_cpu());
    store(node, 0);
    0
}
