// What must hold while other threads run on other vCPUs. It needs three of them.
#include "spread.h"

#include "cases.h"

#include <poll.h>
#include <seif.h>

// Two threads that count, each on a CPU of its own. `ahead` is never behind `behind`.
static struct counter { _Atomic long ahead, behind; pthread_t thread; } counters[2];

static void pin(int cpu) {
    unsigned long mask = 1ul << cpu;
    CHECK(syscall(SYS_sched_setaffinity, 0, sizeof mask, &mask) == 0 && sched_getcpu() == cpu);
}

static void *count(void *argument) {
    struct counter *counter = argument;
    pin(1 + counter - counters);
    // It lives in a register, so a copy of the thread without its registers goes wrong.
    for (long next = 1;; next++) CHECK(++counter->ahead == next && ++counter->behind == next);
}

static void await_counters(void) {
    for (int i = 0; i < 2; i++)
        for (long seen = counters[i].behind; counters[i].behind == seen;) {}
}

static void start_counters(void) {
    for (int i = 0; i < 2; i++) counters[i].thread = start(count, &counters[i]);
    pin(0);
    await_counters();
}

// In a clone, the counters are as at one moment, and stand still.
static void check_copied_counters(void) {
    for (int i = 0; i < 2; i++) {
        long behind = counters[i].behind;
        sched_yield();
        CHECK(counters[i].behind == behind && (unsigned long)(counters[i].ahead - behind) <= 1);
    }
}

CASE(a_fork_and_a_sandbox_copy_one_moment) {
    start_counters();
    // So much memory that the host goes over to snapshots.
    memset(mmap(0, 4 << 20, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 1, 4 << 20);
    for (int round = 0; round < 5; round++) {
        long least = counters[0].behind;
        CHECK(outcome(FORKED(check_copied_counters(); CHECK(counters[0].behind >= least))) == 0);
        await_counters();
    }
    seif_task child;
    int is_child;
    struct seif_contents result;
    CHECK(seif_sandbox(&(struct seif_options){.result = seif_text_of("public")}, &child, &is_child) == 0);
    if (is_child) check_copied_counters(), _exit(0);
    CHECK(seif_unlabel(child, 0, 0, SEIF_FOREVER, 0, &result) == 0 && result.outcome == 0);
    await_counters();
}

static void *execute(void *unused) {
    static _Atomic int ready;
    for (ready++; ready < 3;) {}
    execl("/bin/echo", "echo", "executed", (char *)0);
    _exit(1);
}

CASE(one_of_three_execs_wins) {
    start(execute, 0), start(execute, 0), execute(0);
}

CASE(a_stop_holds_every_thread) {
    int channel[2], status;
    CHECK(pipe(channel) == 0);
    pid_t child = FORKED(spread(); start_counters(); write(channel[1], "", 1); raise(SIGSTOP); await_counters());
    CHECK(read(channel[0], &status, 1) == 1);
    CHECK(waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
    CHECK(kill(child, SIGCONT) == 0 && outcome(child) == 0);
}

static _Atomic int handled;

static void note_cpu(int signal, siginfo_t *info, void *context) {
    handled = sched_getcpu();
}

CASE(a_signal_reaches_a_thread_on_another_cpu) {
    handle(SIGUSR1, note_cpu, 0);
    start_counters();
    for (int round = 0; round < 20; round++) {
        handled = 0;
        CHECK(pthread_kill(counters[round % 2].thread, SIGUSR1) == 0);
        while (!handled) {}
        CHECK(handled == 1 + round % 2);
    }
}

static volatile long *page;
static _Atomic int is_allowed, faults;

static void wait_until_allowed(int signal, siginfo_t *info, void *context) {
    for (faults++; !is_allowed;) {}
}

static void *scribble(void *unused) {
    for (pin(1);; syscall(SYS_getuid))
        for (int i = 0; i < 1000; i++) ++*page;
}

CASE(no_write_lands_after_mprotect_or_munmap) {
    const int anonymous = MAP_PRIVATE | MAP_ANONYMOUS, both = PROT_READ | PROT_WRITE;
    handle(SIGSEGV, wait_until_allowed, 0);
    page = mmap(0, 4096, both, anonymous, -1, 0);
    start(scribble, 0), pin(0);
    for (int round = 0; round < 30; round++) {
        for (long seen = *page; *page == seen;) {}
        is_allowed = 0;
        void *at = (void *)page;
        if (round % 2) CHECK(mprotect(at, 4096, PROT_READ) == 0);
        else CHECK(munmap(at, 4096) == 0 && mmap(at, 4096, PROT_READ, anonymous | MAP_FIXED, -1, 0) == at);
        long last = round % 2 ? *page : 0;
        while (faults == round) CHECK(*page == last);
        CHECK(*page == last && mprotect(at, 4096, both) == 0);
        is_allowed = 1;
    }
}

static volatile long *volatile far_away;

static void *follow(void *unused) {
    for (pin(1);;)
        if (far_away) ++*far_away, far_away = 0;
}

// These need entries in the two tables of which each vCPU has its own copy.
CASE(every_cpu_sees_distant_mappings_come_and_go) {
    const long span = 1l << 39, places[] = {span * 9, span * 255};
    start(follow, 0), pin(0);
    for (int round = 0; round < 8; round++) {
        void *at = (void *)places[round % 2];
        long len = round % 2 ? 1l << 30 : span;
        CHECK(mmap(at, len, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED_NOREPLACE, -1, 0) == at);
        for (far_away = at; far_away;) {}
        CHECK(*(long *)at == 1 && munmap(at, len) == 0);
    }
}

static volatile int flags[2], saw_flag, turn;

static void *store_then_load(void *unused) {
    pin(1);
    for (int round = 1;; round++) {
        while (turn != 2 * round - 1) {}
        flags[1] = round;
        saw_flag = flags[0] == round;
        turn = 2 * round;
    }
}

// Only one side of Dekker's test has a barrier, which stands for both.
CASE(membarrier_orders_another_thread) {
    enum { PRIVATE_EXPEDITED = 8, REGISTER = 16 };
    CHECK(syscall(SYS_membarrier, REGISTER, 0, 0) == 0);
    start(store_then_load, 0), pin(0);
    for (int round = 1; round <= 50; round++) {
        turn = 2 * round - 1;
        flags[0] = round;
        CHECK(syscall(SYS_membarrier, PRIVATE_EXPEDITED, 0, 0) == 0);
        int seen = flags[1] == round;
        while (turn != 2 * round) {}
        CHECK(seen || saw_flag);
    }
}

// The runtime closes a pipe after its last look at events, and here that call raises one.
CASE(an_event_during_the_last_hypercall_is_not_lost) {
    int channel[2], ready[2];
    char byte;
    handle(SIGUSR1, note_cpu, 0);
    handled = -1;
    CHECK(pipe(channel) == 0 && pipe(ready) == 0);
    FORKED(close(channel[1]); write(ready[1], "", 1); read(channel[0], &byte, 1); kill(getppid(), SIGUSR1));
    CHECK(read(ready[0], &byte, 1) == 1);
    CHECK(poll(&(struct pollfd){channel[0], POLLIN}, 1, 1) == 0 && close(channel[1]) == 0);
    while (handled == -1) {}
}

static _Atomic int rounds;

static void count_trap(int signal, siginfo_t *info, void *context) {
    rounds++;
}

static void *break_for_ever(void *unused) {
    pin(1);
    for (int next = 1;; next++) {
        __asm__ volatile("int3");
        CHECK(rounds == next);
    }
}

CASE(a_breakpoint_survives_a_flush) {
    handle(SIGTRAP, count_trap, 0);
    start(break_for_ever, 0), pin(0);
    for (double until = seconds(CLOCK_MONOTONIC) + 2; seconds(CLOCK_MONOTONIC) < until || !rounds;) {
        char *at = mmap(0, 4096, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        *at = 1;
        CHECK(munmap(at, 4096) == 0);
    }
}

// A file of sixteen pages, each of which starts with its number.
static int numbered_pages(void) {
    int file = open("/tmp/pages", O_RDWR | O_CREAT, 0600);
    for (long i = 0; i < 16; i++) CHECK(pwrite(file, &i, sizeof i, i * 4096) == sizeof i);
    return file;
}

static void *read_numbers(void *unused) {
    for (pin(1);; rounds++)
        for (long i = 0; i < 16; i++) CHECK(page[i * 512] == i);
}

CASE(a_mapping_is_replaced_in_one_step) {
    int file = numbered_pages();
    page = mmap(0, 16 * 4096, PROT_READ, MAP_PRIVATE, file, 0);
    start(read_numbers, 0), pin(0);
    for (int round = 0; round < 50; round++) {
        for (int seen = rounds; rounds == seen;) {}
        CHECK(mmap((void *)page, 16 * 4096, PROT_READ, MAP_PRIVATE | MAP_FIXED, file, 0) == page);
    }
}

static void *count_in_page(void *unused) {
    pin(1);
    for (long next = 1;; next++, rounds++) CHECK(++*page == next);
}

CASE(no_write_to_a_shared_file_is_lost) {
    long stored, file = numbered_pages();
    handle(SIGSEGV, wait_until_allowed, 0);
    // It takes long to write back, so the other thread runs meanwhile even on a busy host.
    const long len = 2 << 20;
    CHECK(ftruncate(file, len) == 0);
    page = mmap(0, len, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    start(count_in_page, 0), pin(0);
    for (long round = 0; round < 3; round++) {
        for (int seen = rounds; rounds == seen;) {}
        CHECK(msync((void *)page, len, MS_ASYNC) == 0);
        CHECK(pwrite(file, &round, sizeof round, 4096) == sizeof round && page[512] == round);
    }
    CHECK(faults == 0 && mprotect((void *)page, len, PROT_READ) == 0);
    CHECK(pread(file, &stored, sizeof stored, 0) == sizeof stored && stored == *page);
}

CASE(processor_time_counts_every_thread) {
    start_counters();
    // The main thread sleeps, so only the others can bring it about.
    for (double until = seconds(CLOCK_PROCESS_CPUTIME_ID) + 0.3; seconds(CLOCK_PROCESS_CPUTIME_ID) < until;) usleep(50000);
    // Its own clock falls behind. On a busy host that takes longer, since it has also counted the
    // thread's waits for a core while the counters were starting.
    for (double until = seconds(CLOCK_PROCESS_CPUTIME_ID) + 20; seconds(CLOCK_THREAD_CPUTIME_ID) >= seconds(CLOCK_PROCESS_CPUTIME_ID) - 0.15; usleep(200000))
        CHECK(seconds(CLOCK_PROCESS_CPUTIME_ID) < until);
}

CASE(spin_for_ever) {
    start_counters();
    join(counters[0].thread);
}

CASE(wait_for_ever) {
    pause();
}

CASE(a_sandbox_with_all_threads_has_their_registers) {
    start_counters();
    char answer[200] = "";
    int device = open("/dev/seif", O_RDWR);
    CHECK(dprintf(device, "{\"op\":\"sandbox\",\"threads\":true}\n") > 0);
    CHECK(read(device, answer, sizeof answer - 1) > 0);
    await_counters();
    if (strstr(answer, "parent")) dprintf(1, "the clone's threads go on\n"), _exit(0);
}
