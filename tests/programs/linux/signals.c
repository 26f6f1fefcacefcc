#include "cases.h"
#include <fenv.h>
#include <poll.h>
#include <setjmp.h>
#include <ucontext.h>

static volatile sig_atomic_t count;
static siginfo_t last;
static volatile pid_t taker;
static sigjmp_buf escape;
static int ends[2];

static void note(int signal, siginfo_t *info, void *context) {
    last = *info;
    taker = syscall(SYS_gettid);
    count++;
}

static void expect(int signal, int flags) {
    count = 0;
    handle(signal, note, flags);
}

static void alarm_in(long microseconds, long interval) {
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, interval}, {0, microseconds}}, 0) == 0);
}

CASE(a_handler_learns_who_sent_the_signal) {
    expect(SIGUSR1, 0);
    CHECK(kill(getpid(), SIGUSR1) == 0 && count == 1);
    CHECK(last.si_code == SI_USER && last.si_pid == getpid() && last.si_uid == getuid());
    pid_t child = FORKED(CHECK(kill(getppid(), SIGUSR1) == 0));
    CHECK(outcome(child) == 0);
    while (count < 2) usleep(1000);
    CHECK(last.si_pid == child);
    FAILS(kill(getpid(), 65), EINVAL);
    FAILS(sigaction(SIGKILL, &(struct sigaction){0}, 0), EINVAL);
}

CASE(blocked_signals_merge_and_real_time_ones_queue) {
    expect(SIGUSR1, 0), expect(SIGRTMIN, 0);
    block(SIG_BLOCK, SIGUSR1), block(SIG_BLOCK, SIGRTMIN);
    for (int i = 1; i <= 3; i++) {
        CHECK(raise(SIGUSR1) == 0 && sigqueue(getpid(), SIGRTMIN, (union sigval){i}) == 0);
    }
    sigset_t pending;
    CHECK(sigpending(&pending) == 0 && sigismember(&pending, SIGUSR1) && count == 0);
    block(SIG_UNBLOCK, SIGUSR1);
    CHECK(count == 1);
    block(SIG_UNBLOCK, SIGRTMIN);
    CHECK(count == 4 && last.si_value.sival_int == 3);
}

static void skip_and_answer(int signal, siginfo_t *info, void *raw) {
    greg_t *registers = ((ucontext_t *)raw)->uc_mcontext.gregs;
    CHECK(registers[REG_R12] == 0x1234 && (void *)registers[REG_RIP] == info->si_addr);
    CHECK(fegetround() == FE_TONEAREST && registers[REG_TRAPNO] == 6);
    __asm__ volatile("xorps %%xmm5, %%xmm5" ::: "xmm5");
    registers[REG_RIP] += 2;
    registers[REG_RCX] = 42;
}

CASE(a_handler_sees_and_changes_the_context) {
    handle(SIGILL, skip_and_answer, 0);
    fesetround(FE_UPWARD);
    register long mark __asm__("r12") = 0x1234;
    register double kept __asm__("xmm5") = 2.5;
    long answer = 0, red_zone;
    char carry;
    __asm__ volatile("movq $77, -120(%%rsp); stc; ud2; setc %2; movq -120(%%rsp), %3"
                     : "+c"(answer), "+x"(kept), "=q"(carry), "=r"(red_zone) : "r"(mark) : "memory");
    CHECK(answer == 42 && kept == 2.5 && carry && red_zone == 77 && fegetround() == FE_UPWARD);
    fesetround(FE_TONEAREST);
}

static void leave(int signal, siginfo_t *info, void *context) {
    last = *info;
    taker = ((ucontext_t *)context)->uc_mcontext.gregs[REG_ERR];
    siglongjmp(escape, 1);
}

#define FAULTS(statement, signal, code) \
    do { \
        handle(signal, leave, SA_ONSTACK); \
        if (!sigsetjmp(escape, 1)) { \
            statement; \
            CHECK(!"a fault"); \
        } \
        CHECK(last.si_signo == signal && last.si_code == code); \
    } while (0)

CASE(faults_have_linuxs_codes_and_addresses) {
    volatile char *page = mmap(0, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    FAULTS(page[5] = 1, SIGSEGV, SEGV_ACCERR);
    CHECK(last.si_addr == page + 5 && taker & 2);
    munmap((void *)page, 4096);
    FAULTS(count = page[9], SIGSEGV, SEGV_MAPERR);
    CHECK(last.si_addr == page + 9 && !(taker & 2));
    volatile int zero = 0;
    FAULTS(count = 7 / zero, SIGFPE, FPE_INTDIV);
    FAULTS(__asm__ volatile("int3"), SIGTRAP, SI_KERNEL);
    page = mmap(0, 8192, PROT_READ, MAP_PRIVATE, fileno(tmpfile()), 0);
    FAULTS(count = page[4096], SIGBUS, BUS_ADRERR);
}

static int recurse(volatile char *above) {
    volatile char frame[4000] = {above[0]};
    return above[1] ? 0 : recurse(frame) + frame[2];
}

CASE(an_overflow_is_handled_on_the_alternate_stack) {
    static char room[64 << 10], start[2];
    FAILS(syscall(SYS_sigaltstack, &(stack_t){room, 0, 100}, 0), ENOMEM);
    CHECK(sigaltstack(&(stack_t){room, 0, sizeof room}, 0) == 0);
    FAULTS(recurse(start), SIGSEGV, SEGV_MAPERR);
    CHECK(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, 0) == 0);
    CHECK(outcome(FORKED(recurse(start))) == 128 + SIGSEGV);
}

static void feed(int signal, siginfo_t *info, void *context) {
    if (++count == 3) CHECK(write(ends[1], "x", 1) == 1);
}

CASE(a_read_is_restarted_only_on_request) {
    char byte;
    CHECK(pipe(ends) == 0);
    expect(SIGALRM, 0);
    alarm_in(5000, 5000);
    FAILS(read(ends[0], &byte, 1), EINTR);
    handle(SIGALRM, feed, SA_RESTART);
    count = 0;
    CHECK(read(ends[0], &byte, 1) == 1 && count >= 3);
    struct timespec left;
    FAILS(nanosleep(&(struct timespec){100, 0}, &left), EINTR);
    CHECK(left.tv_sec > 50 && left.tv_sec <= 100);
    FAILS(poll(0, 0, -1), EINTR);
    alarm_in(0, 0);
}

CASE(timers_interrupt_a_program_that_spins) {
    expect(SIGALRM, 0);
    alarm_in(2000, 2000);
    while (count < 3) {}
    alarm_in(0, 0);
    expect(SIGPROF, 0);
    CHECK(setitimer(ITIMER_PROF, &(struct itimerval){{0, 0}, {0, 5000}}, 0) == 0);
    while (!count) {}
    CHECK(alarm(100) == 0 && alarm(0) > 50);
}

CASE(a_posix_timer_carries_its_value_and_counts_overruns) {
    sigset_t set = block(SIG_BLOCK, SIGRTMIN);
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGRTMIN, .sigev_value = {8}};
    timer_t timer;
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    CHECK(timer_settime(timer, 0, &(struct itimerspec){{0, 1000000}, {0, 1000000}}, 0) == 0);
    usleep(20000);
    CHECK(sigwaitinfo(&set, &last) == SIGRTMIN && last.si_code == SI_TIMER);
    CHECK(last.si_value.sival_int == 8 && timer_getoverrun(timer) >= 10);
    CHECK(timer_delete(timer) == 0);
    set = block(SIG_BLOCK, SIGUSR2);
    FAILS(sigtimedwait(&set, 0, &(struct timespec){0, 1000000}), EAGAIN);
}

CASE(a_suspended_mask_comes_back_after_the_handler) {
    expect(SIGUSR1, 0);
    sigset_t none, now;
    sigemptyset(&none);
    block(SIG_BLOCK, SIGUSR1);
    CHECK(raise(SIGUSR1) == 0 && count == 0);
    FAILS(sigsuspend(&none), EINTR);
    CHECK(count == 1 && sigprocmask(SIG_BLOCK, 0, &now) == 0 && sigismember(&now, SIGUSR1));
    block(SIG_UNBLOCK, SIGUSR1);
}

static void *await_signal(void *unused) {
    block(SIG_UNBLOCK, SIGUSR1);
    while (!count) usleep(1000);
    return (void *)syscall(SYS_gettid);
}

CASE(a_signal_goes_to_a_thread_that_does_not_block_it) {
    expect(SIGUSR1, 0);
    block(SIG_BLOCK, SIGUSR1);
    pthread_t thread = start(await_signal, 0);
    CHECK(kill(getpid(), SIGUSR1) == 0);
    CHECK((long)join(thread) == taker && taker != getpid());
    block(SIG_UNBLOCK, SIGUSR1);
}

CASE(default_actions_end_or_spare_the_process) {
    CHECK(outcome(FORKED(raise(SIGWINCH), raise(SIGCHLD), raise(SIGTERM))) == 128 + SIGTERM);
    CHECK(outcome(FORKED(expect(SIGHUP, SA_RESETHAND), raise(SIGHUP), raise(SIGHUP))) == 129);
    CHECK(outcome(FORKED(block(SIG_BLOCK, SIGILL), __builtin_trap())) == 128 + SIGILL);
    CHECK(pipe(ends) == 0 && close(ends[0]) == 0);
    CHECK(outcome(FORKED(CHECK(write(ends[1], "x", 1)))) == 128 + SIGPIPE);
}

CASE(a_signal_reaches_a_child_that_spins) {
    pid_t child = FORKED(for (;;) {});
    usleep(5000);
    CHECK(kill(child, SIGTERM) == 0 && outcome(child) == 128 + SIGTERM);
    struct rlimit second = {1, 5};
    CHECK(outcome(FORKED(setrlimit(RLIMIT_CPU, &second); for (;;) {})) == 128 + SIGXCPU);
}

CASE(a_child_stops_and_continues) {
    int status;
    pid_t child = FORKED(for (;;) pause());
    CHECK(kill(child, SIGSTOP) == 0 && waitpid(child, &status, WUNTRACED) == child);
    CHECK(WIFSTOPPED(status) && WSTOPSIG(status) == SIGSTOP);
    CHECK(kill(child, SIGCONT) == 0 && waitpid(child, &status, WCONTINUED) == child);
    CHECK(WIFCONTINUED(status) && kill(child, SIGKILL) == 0 && outcome(child) == 128 + SIGKILL);
}

CASE(values_reach_another_process_in_order) {
    sigset_t wanted = block(SIG_BLOCK, SIGRTMIN);
    pid_t parent = getpid();
    pid_t child = FORKED(for (uintptr_t i = 0; i < 100; i++) {
        CHECK(sigqueue(parent, SIGRTMIN, (union sigval){.sival_ptr = (void *)(i << 40 | i)}) == 0);
    });
    CHECK(outcome(child) == 0);
    for (uintptr_t i = 0; i < 100; i++) {
        siginfo_t info;
        CHECK(sigwaitinfo(&wanted, &info) == SIGRTMIN);
        CHECK(info.si_code == SI_QUEUE && info.si_pid == child);
        CHECK(info.si_value.sival_ptr == (void *)(i << 40 | i));
    }
    FAILS(sigtimedwait(&wanted, 0, &(struct timespec){0}), EAGAIN);
}
