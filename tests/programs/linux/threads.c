#include "cases.h"
#include <fenv.h>
#include <sched.h>
#include <semaphore.h>
#include <sys/stat.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static volatile long counter;
static __thread long own = 7;
static int ends[2];

static void *count(void *turns) {
    for (long i = 0; i < (long)turns; i++) {
        CHECK(pthread_mutex_lock(&mutex) == 0);
        long seen = counter;
        if (i % 16 == 0) sched_yield();
        counter = seen + 1;
        own++;
        CHECK(pthread_mutex_unlock(&mutex) == 0);
    }
    return (void *)own;
}

static void contend(void) {
    pthread_t threads[8];
    counter = 0;
    for (int i = 0; i < 8; i++) threads[i] = start(count, (void *)200);
    for (int i = 0; i < 8; i++) CHECK(join(threads[i]) == (void *)207);
    CHECK(counter == 1600 && own == 7);
}

CASE(a_mutex_excludes_and_thread_locals_are_apart) { contend(); }

CASE(a_mutex_that_inherits_priority_excludes) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    CHECK(pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT) == 0);
    pthread_mutex_init(&mutex, &attributes);
    contend();
}

static void *await_turn(void *turn) {
    pthread_mutex_lock(&mutex);
    while (counter != (long)turn) pthread_cond_wait(&changed, &mutex);
    counter++;
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&mutex);
    return 0;
}

CASE(many_threads_take_turns_by_a_condition) {
    pthread_t threads[60];
    counter = 0;
    for (long i = 0; i < 60; i++) threads[i] = start(await_turn, (void *)(59 - i));
    for (int i = 0; i < 60; i++) join(threads[i]);
    CHECK(counter == 60);
}

CASE(a_timed_wait_ends_no_sooner_than_its_deadline) {
    sem_t never;
    sem_init(&never, 0, 0);
    double end = seconds(CLOCK_REALTIME) + 0.02;
    struct timespec deadline = {end, (end - (long)end) * 1e9};
    FAILS(sem_timedwait(&never, &deadline), ETIMEDOUT);
    CHECK(seconds(CLOCK_REALTIME) > end - 1e-6);
    int word = 1;
    FAILS(syscall(SYS_futex, &word, 0, 2, 0), EAGAIN);
    FAILS(syscall(SYS_futex, 8, 0, 2, 0), EFAULT);
}

// Each waits for the other with no syscall, and keeps a rounding mode and a register of its own.
static void *spin(void *parity) {
    int mode = parity ? FE_UPWARD : FE_DOWNWARD;
    fesetround(mode);
    register double kept __asm__("xmm9") = (long)parity + 0.5;
    for (long turn = (long)parity; turn < 8; turn += 2) {
        while (counter != turn) __asm__ volatile("" : "+x"(kept));
        counter = turn + 1;
    }
    CHECK(fegetround() == mode && kept == (long)parity + 0.5);
    return 0;
}

CASE(spinning_threads_are_preempted_and_keep_their_registers) {
    counter = 0;
    pthread_t even = start(spin, 0), odd = start(spin, (void *)1);
    join(even), join(odd);
}

static void *read_byte(void *unused) {
    char byte;
    CHECK(read(ends[0], &byte, 1) == 1);
    counter = byte;
    return 0;
}

static void idle_beside_a_reader(int sleeping) {
    CHECK(pipe(ends) == 0);
    counter = 0;
    pthread_t reader = start(read_byte, 0);
    usleep(5000);
    pid_t writer = FORKED(usleep(5000); CHECK(write(ends[1], "x", 1) == 1));
    while (counter != 'x') sleeping ? usleep(500) : sched_yield();
    join(reader);
    CHECK(outcome(writer) == 0);
}

// Under `seq` this one never ends: the writer runs only once its parent blocks.
CASE(a_thread_that_reads_blocks_no_other) { idle_beside_a_reader(0); }

CASE(a_thread_that_reads_keeps_no_other_asleep) { idle_beside_a_reader(1); }

static void *lock_and_end(void *lock) {
    CHECK(pthread_mutex_lock(lock) == 0);
    counter = 1;
    usleep(5000);
    return 0;
}

CASE(a_robust_mutex_tells_of_its_dead_owner) {
    pthread_mutex_t lock;
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    CHECK(pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST) == 0);
    pthread_mutex_init(&lock, &attributes);
    counter = 0;
    pthread_t owner = start(lock_and_end, &lock);
    while (!counter) sched_yield();
    CHECK(pthread_mutex_lock(&lock) == EOWNERDEAD);
    CHECK(pthread_mutex_consistent(&lock) == 0 && pthread_mutex_unlock(&lock) == 0);
    join(owner);
}

CASE(a_blocked_thread_can_be_cancelled) {
    CHECK(pipe(ends) == 0);
    pthread_t reader = start(read_byte, 0);
    usleep(5000);
    CHECK(pthread_cancel(reader) == 0 && join(reader) == PTHREAD_CANCELED);
}

static void *exit_later(void *status) {
    usleep(5000);
    _exit((long)status);
}

CASE(a_process_outlives_its_main_thread) {
    CHECK(outcome(FORKED(start(exit_later, (void *)5), pthread_exit(0))) == 5);
    CHECK(outcome(FORKED(start(exit_later, (void *)6), pause())) == 6);
}

CASE(a_forked_child_holds_nothing_for_threads_it_lacks) {
    CHECK(pipe(ends) == 0);
    pthread_t reader = start(read_byte, 0);
    usleep(5000);
    int go[2];
    CHECK(pipe(go) == 0);
    char byte;
    pid_t child = FORKED({
        signal(SIGPIPE, SIG_IGN);
        CHECK(close(ends[0]) == 0 && read(go[0], &byte, 1) == 1);
        FAILS(write(ends[1], "y", 1), EPIPE);
    });
    CHECK(write(ends[1], "x", 1) == 1);
    join(reader);
    CHECK(close(ends[0]) == 0 && write(go[1], "!", 1) == 1 && outcome(child) == 0);
}

static void *execute(void *unused) {
    execl("/bin/sh", "sh", "-c", "exit 9", NULL);
    _exit(1);
}

CASE(any_thread_may_execute_a_program) { CHECK(outcome(FORKED(start(execute, 0), pause())) == 9); }

static void *burn(void *unused) {
    while (seconds(CLOCK_THREAD_CPUTIME_ID) < 0.02) {}
    return 0;
}

enum { WAIT = 0, WAKE = 1, CMP_REQUEUE = 4, WAKE_OP = 5 };
static int words[2];
static _Atomic int arrived;

static long futex(int *word, int op, long count, long second, int *other, long extra) {
    return syscall(SYS_futex, word, op | 128, count, second, other, extra);
}

static void *wait_on_the_first_word(void *unused) {
    // While threads start, Linux's own locks can wake one late, and it would go back to the first word.
    FAILS(futex(words, WAIT, 1, 0, 0, 0), EAGAIN);
    for (arrived++; arrived % 4;) sched_yield();
    CHECK(futex(words, WAIT, 0, 0, 0, 0) == 0);
    return unused;
}

CASE(futex_waiters_are_moved_and_woken_by_an_operation) {
    // Adds 5 to the word, and says whether it was 0.
    const long add = 1 << 28 | 5 << 12;
    pthread_t threads[3];
    for (int i = 0; i < 3; i++) threads[i] = start(wait_on_the_first_word, 0);
    FAILS(futex(words, CMP_REQUEUE, 0, 3, words + 1, 1), EAGAIN);
    while (arrived % 4 < 3) sched_yield();
    arrived++;
    for (int moved = 0; moved < 3; sched_yield()) {
        moved += futex(words, CMP_REQUEUE, 0, 3, words + 1, 0);
    }
    CHECK(futex(words, WAKE, 3, 0, 0, 0) == 0);
    CHECK(futex(words, WAKE_OP, 1, 2, words + 1, add) == 2 && words[1] == 5);
    CHECK(futex(words, WAKE_OP, 1, 2, words + 1, add) == 0 && words[1] == 10);
    CHECK(futex(words + 1, WAKE, 3, 0, 0, 0) == 1);
    for (int i = 0; i < 3; i++) join(threads[i]);

    int *fixed = mmap(0, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    FAILS(futex(words, WAKE_OP, 1, 1, fixed, add), EFAULT);
    FAILS(futex(words, WAKE_OP, 1, 1, (int *)((char *)words + 1), add), EINVAL);
    FAILS(futex(0, WAIT, 0, 0, 0, 0), EFAULT);
}

CASE(processor_time_goes_to_the_thread_that_runs) {
    clockid_t clock;
    CHECK(pthread_getcpuclockid(pthread_self(), &clock) == 0);
    double before = seconds(clock), all = seconds(CLOCK_PROCESS_CPUTIME_ID);
    join(start(burn, 0));
    CHECK(seconds(clock) >= before && seconds(CLOCK_PROCESS_CPUTIME_ID) >= 0.02);
    CHECK(seconds(CLOCK_PROCESS_CPUTIME_ID) > all);
}

static char order[601];

static void *race(void *letter) {
    for (int i = 0; i < 200; i++) {
        order[__sync_fetch_and_add(&counter, 1)] = (long)letter;
        for (int j = 0; j < 20; j++) syscall(SYS_gettid);
    }
    return 0;
}

// Prints what depends on the order of the threads.
CASE(race_and_print) {
    pthread_t threads[3];
    counter = 0;
    for (long i = 0; i < 3; i++) threads[i] = start(race, (void *)('a' + i));
    for (int i = 0; i < 3; i++) join(threads[i]);
    dprintf(1, "%s %.9f\n", order, seconds(CLOCK_MONOTONIC));
}

static pthread_barrier_t named;

static void *take_a_name(void *unused) {
    CHECK(pthread_setname_np(pthread_self(), "second") == 0);
    pthread_barrier_wait(&named);
    pthread_barrier_wait(&named);
    char name[16];
    CHECK(pthread_getname_np(pthread_self(), name, sizeof name) == 0 && !strcmp(name, "renamed"));
    return unused;
}

CASE(threads_read_and_set_each_others_names) {
    char name[16] = "";
    CHECK(pthread_setname_np(pthread_self(), "first") == 0 && pthread_barrier_init(&named, 0, 2) == 0);
    pthread_t second = start(take_a_name, 0);
    pthread_barrier_wait(&named);
    CHECK(pthread_getname_np(second, name, sizeof name) == 0 && !strcmp(name, "second"));
    CHECK(pthread_setname_np(second, "renamed") == 0);
    // Chromium counts its threads by this.
    struct stat folder;
    CHECK(stat("/proc/self/task/", &folder) == 0 && folder.st_nlink >= 4);
    pthread_barrier_wait(&named);
    join(second);
    CHECK(read(open("/proc/self/comm", O_RDONLY), name, 16) == 6 && !memcmp(name, "first\n", 6));
}
