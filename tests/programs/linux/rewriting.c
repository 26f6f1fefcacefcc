// A syscall site that has become a jump behaves as before. Each case first makes its site hot.
// Only a shared library's sites are rewritten, so this file is also built as one.
#ifdef LIBRARY
__asm__(".text\n.p2align 12\n.globl call, after_call, call_and_return\n"
        ".type call, @function\n.type after_call, @function\n.type call_and_return, @function\n"
        "call: .cfi_startproc\n mov %rcx, %rax\n movq $7, -128(%rsp)\n syscall\n"
        "after_call: cmp $-4096, %rax\n seta %dl\n mov -128(%rsp), %rsi\n ret\n .cfi_endproc\n"
        ".p2align 4\n call_and_return: mov %rdi, %rax\n syscall\n ret\n .p2align 12\n");
#else
#include "cases.h"

#include <ucontext.h>

long call(long first, long second, long third, long number), call_and_return(long number);
extern unsigned char after_call[];

static int is_rewritten(void) {
    return after_call[-2] != 0x0f;
}

// The test says so in the environment where the site must have been rewritten.
static void heat(void) {
    for (int i = 0; i < 200; i++) CHECK(call(0, 0, 0, SYS_getpid) == getpid() && call_and_return(SYS_getuid) == getuid());
    CHECK(is_rewritten() == !!getenv("REWRITTEN"));
}

CASE(registers_flags_and_the_red_zone_are_kept) {
    heat();
    long result, failed, red_zone, rcx = SYS_close, r11, flags;
    __asm__ volatile("sub $256, %%rsp; std; call *%[to]; pushf; pop %[flags]; cld; mov %%r11, %[r11]; add $256, %%rsp"
                     : "=a"(result), "=d"(failed), "=S"(red_zone), "+c"(rcx), [r11] "=&r"(r11), [flags] "=&r"(flags)
                     : "D"(-1l), [to] "r"(call) : "r11", "memory");
    CHECK(result == -EBADF && (failed & 0xff) == 1 && red_zone == 7);
    CHECK(rcx == (long)after_call && r11 & flags & 0x400);
}

static volatile long seen_rip;
static int channel[2];

static void note_rip(int signal, siginfo_t *info, void *context) {
    seen_rip = ((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
    CHECK(signal != SIGALRM || write(channel[1], "x", 1) == 1);
}

CASE(a_handler_sees_the_site_and_a_call_restarts) {
    heat();
    handle(SIGUSR1, note_rip, 0), handle(SIGALRM, note_rip, SA_RESTART);
    CHECK(pipe(channel) == 0);
    for (int i = 0; i < 50; i++) CHECK(call(getpid(), SIGUSR1, 0, SYS_kill) == 0 && seen_rip == (long)after_call);
    char byte;
    ualarm(20000, 0);
    CHECK(call(channel[0], (long)&byte, 1, SYS_read) == 1 && byte == 'x');
    CHECK(is_rewritten() == !!getenv("REWRITTEN"));
}

static _Atomic int is_reading;

static void *read_a_byte(void *unused) {
    char byte;
    is_reading = 1;
    return (void *)call(channel[0], (long)&byte, 1, SYS_read);
}

CASE(a_thread_that_waits_at_the_site_goes_on) {
    CHECK(pipe(channel) == 0);
    pthread_t reader = start(read_a_byte, 0);
    while (!is_reading) sched_yield();
    heat();
    CHECK(write(channel[1], "x", 1) == 1 && join(reader) == (void *)1);
    CHECK(outcome(FORKED(heat())) == 0);
}

CASE(a_jump_to_the_next_instruction_works) {
    heat();
    for (long i = 0; i < 100; i++) {
        long value = i % 2 ? -1 : 1, failed;
        __asm__ volatile("sub $256, %%rsp; call *%2; add $256, %%rsp" : "+a"(value), "=d"(failed) : "r"(after_call) : "rsi", "memory");
        CHECK((failed & 0xff) == i % 2);
    }
    CHECK(!is_rewritten());
}

CASE(code_that_is_made_writable_is_as_in_its_file) {
    heat();
    CHECK(mprotect((void *)((long)after_call & -4096), 4096, PROT_READ | PROT_WRITE | PROT_EXEC) == 0);
    for (int i = 0; i < 200; i++) call(0, 0, 0, SYS_getpid);
    CHECK(memcmp(after_call - 2, "\x0f\x05\x48\x3d\x00\xf0", 6) == 0);
}

static volatile int steps_outside, steps_at_site;

static void note_step(int signal, siginfo_t *info, void *context) {
    unsigned long rip = ((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
    steps_at_site += rip == (unsigned long)after_call - 2;
    steps_outside += rip > (unsigned long)after_call + 4096;
}

CASE(single_steps_stay_in_the_program) {
    heat();
    handle(SIGTRAP, note_step, 0);
    long result, rcx = SYS_getpid;
    __asm__ volatile("sub $256, %%rsp; pushf; orl $0x100, (%%rsp); popf; call *%2; pushf; andl $~0x100, (%%rsp); popf; add $256, %%rsp"
                     : "=a"(result), "+c"(rcx) : "r"(call) : "rdx", "rsi", "r11", "memory");
    CHECK(result == getpid() && steps_at_site == 1 && steps_outside == 0);
}
#endif
