#include "cases.h"

#include <semaphore.h>
#include <setjmp.h>
#include <sys/shm.h>
#include <sys/stat.h>

#define PAGE 4096
#define BOTH (PROT_READ | PROT_WRITE)

enum { WAIT = 0, WAKE = 1, WAIT_BITSET = 9, WAKE_BITSET = 10 };

static void *map(size_t len, int prot, int file, off_t offset) {
    void *start = mmap(0, len, prot, MAP_SHARED | (file < 0 ? MAP_ANONYMOUS : 0), file, offset);
    CHECK(start != MAP_FAILED);
    return start;
}

// In the folder that SHARING names, or else in /tmp.
static int file_of(off_t size) {
    int file = open(getenv("SHARING") ?: "/tmp", O_TMPFILE | O_RDWR, 0600);
    CHECK(ftruncate(file, size) == 0);
    return file;
}

static long futex(volatile void *word, int op, int value, const struct timespec *timeout, int bits) {
    return syscall(SYS_futex, word, op, value, timeout, 0, bits);
}

CASE(a_child_shares_anonymous_memory_and_a_private_mapping_stays_apart) {
    volatile char *shared = map(3 << 20, BOTH, -1, 0);
    shared[0] = 1;
    CHECK(outcome(FORKED(shared[(3 << 20) - 1] = ++shared[0], outcome(FORKED(shared[PAGE] = 5)))) == 0);
    CHECK(shared[0] == 2 && shared[PAGE] == 5 && shared[(3 << 20) - 1] == 2);
    CHECK(madvise((void *)shared, PAGE, MADV_DONTNEED) == 0 && shared[0] == 2);
    CHECK(madvise((void *)shared, PAGE, MADV_REMOVE) == 0 && shared[0] == 0 && shared[PAGE] == 5);

    int file = file_of(PAGE);
    volatile char *view = map(PAGE, BOTH, file, 0);
    *view = 7;
    volatile char *copy = mmap(0, PAGE, BOTH, MAP_PRIVATE, file, 0);
    CHECK(++*copy == 8 && *view == 7);
}

CASE(mappings_and_calls_on_a_file_agree_at_once) {
    int file = file_of(3 * PAGE), pair[2];
    volatile char *whole = map(3 * PAGE, BOTH, file, 0), *last = map(PAGE, PROT_READ, file, 2 * PAGE);
    char got[4] = "";
    whole[2 * PAGE] = 'a';
    CHECK(*last == 'a');
    CHECK(outcome(FORKED(CHECK(pwrite(file, "b", 1, 2 * PAGE + 1) == 1))) == 0 && last[1] == 'b');
    CHECK(outcome(FORKED(((char *)map(3 * PAGE, BOTH, file, 0))[2 * PAGE + 2] = 'c')) == 0);
    CHECK(pread(file, got, 3, 2 * PAGE) == 3 && !strcmp(got, "abc"));

    // The mapping is the buffer of a call, across a page's edge.
    CHECK(pread(file, (char *)whole + PAGE - 1, 3, 2 * PAGE) == 3 && whole[PAGE + 1] == 'c');
    CHECK(pipe(pair) == 0 && outcome(FORKED(CHECK(write(pair[1], (char *)last, 3) == 3))) == 0);
    CHECK(read(pair[0], (char *)whole, 3) == 3 && whole[1] == 'b');
    FAILS(pread(file, (char *)last, 1, 0), EFAULT);
    CHECK(close(file) == 0 && msync((void *)whole, PAGE, MS_SYNC) == 0 && *last == 'a');
}

static void exit_seven(int signal, siginfo_t *info, void *context) {
    _exit(7);
}

CASE(a_mapping_follows_its_files_size) {
    int file = file_of(PAGE);
    volatile char *view = map(2 * PAGE, BOTH, file, 0);
    CHECK(outcome(FORKED(view[PAGE] = 1)) == 128 + SIGBUS);
    CHECK(ftruncate(file, 64 * PAGE) == 0);
    view[PAGE] = 1;
    view = mremap((void *)view, 2 * PAGE, 64 * PAGE, MREMAP_MAYMOVE);
    view[63 * PAGE] = 2;
    char byte;
    CHECK(view[PAGE] == 1 && pread(file, &byte, 1, 63 * PAGE) == 1 && byte == 2);
    handle(SIGBUS, exit_seven, 0);
    CHECK(outcome(FORKED(view[PAGE]++; CHECK(ftruncate(file, PAGE) == 0); view[PAGE]++)) == 7);
}

static _Thread_local sigjmp_buf before_the_loads;
static _Atomic int loading;

static void stop_loading(int signal) {
    siglongjmp(before_the_loads, signal);
}

static void *load_for_ever(void *page) {
    if (sigsetjmp(before_the_loads, 1)) return page;
    // It counts once it has run for long enough to be given a vCPU.
    for (long loads = 0;; loads += 1 + *(volatile char *)page)
        if (loads == 3000000) loading++;
}

// Another process cuts it, so that nothing holds up the threads' vCPUs as they meet the loss.
CASE(threads_on_a_page_that_is_cut_off_all_get_sigbus) {
    enum { THREADS = 4 };
    int file = file_of(0), cue[2];
    void *page = map(PAGE, PROT_READ, file, 0), *result;
    signal(SIGBUS, stop_loading);
    CHECK(pipe(cue) == 0);
    int cutter = FORKED(close(cue[1]); for (char it; read(cue[0], &it, 1) == 1;) CHECK(ftruncate(file, 0) == 0));
    for (int round = 0; round < 40; round++) {
        pthread_t threads[THREADS];
        CHECK(ftruncate(file, PAGE) == 0);
        loading = 0;
        for (int at = 0; at < THREADS; at++) CHECK(pthread_create(threads + at, 0, load_for_ever, page) == 0);
        while (loading < THREADS) sched_yield();
        CHECK(write(cue[1], "!", 1) == 1);
        for (int at = 0; at < THREADS; at++) CHECK(pthread_join(threads[at], &result) == 0 && result == page);
    }
    CHECK(close(cue[1]) == 0 && outcome(cutter) == 0);
}

CASE(a_mapping_gets_no_right_that_its_descriptor_lacks) {
    char path[64];
    sprintf(path, "/proc/self/fd/%d", file_of(PAGE));
    int file = open(path, O_RDONLY);
    FAILS(mmap(0, PAGE, BOTH, MAP_SHARED, file, 0), EACCES);
    volatile char *view = map(PAGE, PROT_READ, file, 0);
    FAILS(mprotect((void *)view, PAGE, BOTH), EACCES);
    CHECK(outcome(FORKED(*view = 1)) == 128 + SIGSEGV);
}

// In a mount, where holes are free. It is more than a guest can have in sight at once.
CASE(a_vast_file_is_used_all_over) {
    const off_t size = 40l << 30, step = 200 << 20;
    volatile long *view = map(size, BOTH, file_of(size), 0);
    for (int round = 0; round < 2; round++)
        for (off_t at = 0; at < size; at += step) CHECK((view[at / 8] += at) == (round + 1) * at);
}

CASE(seals_hold_in_every_process) {
    FAILS(fcntl(memfd_create("plain", 0), F_ADD_SEALS, F_SEAL_GROW), EPERM);
    int file = memfd_create("sealed", MFD_ALLOW_SEALING);
    CHECK(fcntl(file, F_GET_SEALS) == 0 && write(file, "text", 4) == 4);
    char *view = map(PAGE, BOTH, file, 0);
    CHECK(outcome(FORKED(CHECK(fcntl(file, F_ADD_SEALS, F_SEAL_GROW | F_SEAL_SHRINK) == 0))) == 0);
    FAILS(ftruncate(file, 3), EPERM);
    FAILS(write(file, "s", 1), EPERM);
    FAILS(fcntl(file, F_ADD_SEALS, F_SEAL_WRITE), EBUSY);
    CHECK(fcntl(file, F_ADD_SEALS, F_SEAL_FUTURE_WRITE) == 0);
    *view = 'n';
    FAILS(pwrite(file, "x", 1, 0), EPERM);
    FAILS(mmap(0, PAGE, BOTH, MAP_SHARED, file, 0), EPERM);
    char *reader = map(PAGE, PROT_READ, file, 0);
    FAILS(mprotect(reader, PAGE, BOTH), EACCES);
    CHECK(munmap(view, PAGE) == 0 && fcntl(file, F_ADD_SEALS, F_SEAL_WRITE | F_SEAL_SEAL) == 0);
    CHECK(fcntl(file, F_GET_SEALS) == 0x1f && !strcmp(reader, "next"));
    FAILS(fcntl(file, F_ADD_SEALS, 0), EPERM);
}

CASE(a_posix_segment_keeps_its_bytes_between_users) {
    char name[32];
    sprintf(name, "/seif-case-%d", getpid());
    int file = shm_open(name, O_RDWR | O_CREAT | O_EXCL, 0600);
    CHECK(ftruncate(file, 5000) == 0 && close(file) == 0);
    for (int round = 0; round < 3; round++)
        CHECK(outcome(FORKED(_exit(((char *)map(5000, BOTH, shm_open(name, O_RDWR, 0), 0))[4999]++))) == round);
    CHECK(shm_unlink(name) == 0);
}

CASE(a_system_v_segment_is_found_counted_and_removed) {
    struct shmid_ds status;
    key_t key = getpid();
    FAILS(shmget(key, 100, 0), ENOENT);
    int id = shmget(key, 5000, IPC_CREAT | IPC_EXCL | 0600);
    CHECK(id >= 0 && shmget(key, 100, 0) == id && shmget(key, 0, IPC_CREAT) == id);
    FAILS(shmget(key, 100, IPC_CREAT | IPC_EXCL), EEXIST);
    FAILS(shmget(key, 5001, 0), EINVAL);
    volatile char *bytes = shmat(id, 0, 0), *reader = shmat(id, 0, SHM_RDONLY);
    CHECK(outcome(FORKED(bytes[4999] = 3, shmctl(id, IPC_STAT, &status), _exit(status.shm_nattch))) == 4);
    CHECK(reader[4999] == 3 && outcome(FORKED(*reader = 1)) == 128 + SIGSEGV);
    CHECK(shmdt((void *)reader) == 0 && shmctl(id, IPC_STAT, &status) == 0);
    CHECK(status.shm_nattch == 1 && status.shm_segsz == 5000 && status.shm_cpid == getpid());
    FAILS(shmdt((void *)reader), EINVAL);
    CHECK(shmctl(id, IPC_RMID, 0) == 0);
    FAILS(shmget(key, 100, 0), ENOENT);
    reader = shmat(id, 0, 0);
    CHECK(reader[4999] == 3 && shmdt((void *)reader) == 0 && shmdt((void *)bytes) == 0);
    FAILS(shmctl(id, IPC_STAT, &status), EINVAL);
}

CASE(a_futex_is_one_word_of_a_file_wherever_it_is_mapped) {
    int file = file_of(2 * PAGE);
    volatile int *word = map(PAGE, BOTH, file, PAGE);
    FAILS(futex(word, WAIT, 1, 0, 0), EAGAIN);
    FAILS(futex(word, WAIT, 0, &(struct timespec){0, 1000000}, 0), ETIMEDOUT);
    CHECK(futex(word, WAKE, 1, 0, 0) == 0);
    pid_t children[3];
    for (int i = 0; i < 3; i++)
        children[i] = FORKED(_exit(futex((char *)map(2 * PAGE, BOTH, file, 0) + PAGE, WAIT_BITSET, 0, 0, 1 << i)));
    for (int i = 2; i >= 0; i--) {
        long woken;
        while (!(woken = futex(word, WAKE_BITSET, 9, 0, 1 << i))) sched_yield();
        CHECK(woken == 1 && futex(word + 1, WAKE, 9, 0, 0) == 0 && outcome(children[i]) == 0);
    }
}

static struct {
    pthread_mutex_t mutex;
    pthread_cond_t turned;
    pthread_barrier_t barrier;
    sem_t done;
    long turn;
} *common;

static void set_up_common(int protocol, int robustness) {
    pthread_mutexattr_t mutex;
    pthread_condattr_t condition;
    pthread_barrierattr_t barrier;
    common = map(sizeof *common, BOTH, -1, 0);
    pthread_mutexattr_init(&mutex), pthread_mutexattr_setpshared(&mutex, 1);
    pthread_mutexattr_setprotocol(&mutex, protocol), pthread_mutexattr_setrobust(&mutex, robustness);
    pthread_condattr_init(&condition), pthread_condattr_setpshared(&condition, 1);
    pthread_barrierattr_init(&barrier), pthread_barrierattr_setpshared(&barrier, 1);
    CHECK(!pthread_mutex_init(&common->mutex, &mutex) && !pthread_cond_init(&common->turned, &condition));
    CHECK(!pthread_barrier_init(&common->barrier, &barrier, 4) && !sem_init(&common->done, 1, 0));
}

static void *take_turns(void *own) {
    pthread_barrier_wait(&common->barrier);
    for (int round = 0; round < 50; round++) {
        CHECK(pthread_mutex_lock(&common->mutex) == 0);
        while (common->turn % 4 != (long)own) CHECK(pthread_cond_wait(&common->turned, &common->mutex) == 0);
        common->turn++;
        CHECK(pthread_cond_broadcast(&common->turned) == 0 && pthread_mutex_unlock(&common->mutex) == 0);
    }
    CHECK(sem_post(&common->done) == 0);
    return 0;
}

CASE(threads_of_two_processes_take_turns) {
    for (int protocol = PTHREAD_PRIO_NONE; protocol <= PTHREAD_PRIO_INHERIT; protocol++) {
        set_up_common(protocol, PTHREAD_MUTEX_STALLED);
        pid_t children[2];
        for (long i = 0; i < 2; i++)
            children[i] = FORKED(pthread_t other = start(take_turns, (void *)(i + 2)); take_turns((void *)i); join(other));
        for (int i = 0; i < 4; i++) CHECK(sem_wait(&common->done) == 0);
        CHECK(common->turn == 200 && outcome(children[0]) == 0 && outcome(children[1]) == 0);
    }
}

CASE(a_robust_mutex_tells_of_a_process_that_has_ended) {
    set_up_common(PTHREAD_PRIO_NONE, PTHREAD_MUTEX_ROBUST);
    pid_t child = FORKED(pthread_mutex_lock(&common->mutex), sem_post(&common->done));
    CHECK(sem_wait(&common->done) == 0 && pthread_mutex_lock(&common->mutex) == EOWNERDEAD);
    CHECK(outcome(child) == 0);
}

// The cases below are for Seif's limits.

// Eight processes fill and read one segment of 48 MiB.
CASE(crowd_around_one_segment) {
    const size_t len = 48 << 20;
    char *bytes = map(len, BOTH, -1, 0);
    set_up_common(PTHREAD_PRIO_NONE, PTHREAD_MUTEX_STALLED);
    pid_t children[7];
    for (int i = 0; i < 7; i++) children[i] = FORKED(memset(bytes, 1, len), sem_post(&common->done), pause());
    for (int i = 0; i < 7; i++) CHECK(sem_wait(&common->done) == 0);
    FAILS(mmap(0, len, BOTH, MAP_SHARED | MAP_ANONYMOUS, -1, 0), ENOMEM);
    for (int i = 0; i < 7; i++) CHECK(kill(children[i], SIGKILL) == 0 && outcome(children[i]));
    CHECK(bytes[len - 1] == 1 && munmap(bytes, len) == 0 && map(len, BOTH, -1, 0));
}

// Under a quota of 1 MiB.
CASE(map_holes) {
    FAILS(mmap(0, PAGE, BOTH, MAP_SHARED, file_of(2 << 20), 0), ENOSPC);
    int file = file_of(PAGE);
    map(2 << 20, BOTH, file, 0);
    FAILS(ftruncate(file, 2 << 20), ENOSPC);
    FAILS(pwrite(file, "x", 1, 2 << 20), ENOSPC);
}

// Each step of a growing mapping opens a window, on the credit of one that is never touched.
CASE(open_windows_on_credit) {
    int file = file_of(41 * PAGE);
    void *unused = map(10L << 30, PROT_NONE, file, 0);
    char *bytes = map(PAGE, BOTH, file, 0);
    for (int pages = 1; pages <= 40; pages++) {
        bytes[(pages - 1) * PAGE] = pages;
        CHECK((bytes = mremap(bytes, pages * PAGE, (pages + 1) * PAGE, MREMAP_MAYMOVE)) != MAP_FAILED);
    }
    CHECK(munmap(unused, 10L << 30) == 0);
    for (int page = 0; page < 40; page++) CHECK(bytes[page * PAGE] == page + 1);
    dprintf(1, "unmapped\n");
    pause();
}
