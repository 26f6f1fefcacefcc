#include "cases.h"
#include <dirent.h>
#include <poll.h>
#include <sched.h>
#include <semaphore.h>
#include <spawn.h>
#include <sys/auxv.h>
#include <sys/random.h>
#include <sys/stat.h>

static int ends[2];

static pid_t spawn(const char *script, posix_spawn_file_actions_t *actions, posix_spawnattr_t *how) {
    pid_t child;
    char *argv[] = {"sh", "-c", (char *)script, 0}, *env[] = {"WORD=kept", 0};
    CHECK(posix_spawn(&child, "/bin/sh", actions, how, argv, env) == 0);
    return child;
}

static char *program(const char *text) {
    char *path = strdup("/tmp/seif-script-XXXXXX");
    int file = mkstemp(path);
    CHECK(write(file, text, strlen(text)) >= 0 && fchmod(file, 0755) == 0 && close(file) == 0);
    return path;
}

CASE(a_forked_child_has_its_own_memory_and_random_stream) {
    static volatile int variable = 1;
    long ours, theirs;
    pid_t parent = getpid();
    CHECK(pipe(ends) == 0);
    pid_t child = FORKED({
        CHECK(variable++ == 1 && getppid() == parent && getpid() == syscall(SYS_gettid));
        CHECK(getrandom(&theirs, 8, 0) == 8 && write(ends[1], &theirs, 8) == 8);
        _exit(outcome(FORKED(_exit(variable + 5))));
    });
    CHECK(outcome(child) == 7 && variable == 1);
    CHECK(getrandom(&ours, 8, 0) == 8 && read(ends[0], &theirs, 8) == 8 && ours != theirs);
}

CASE(a_vfork_child_shares_memory_but_not_descriptors) {
    volatile int variable = 0;
    CHECK(pipe(ends) == 0);
    pid_t child = vfork();
    if (child == 0) {
        variable = getpid();
        close(ends[1]);
        _exit(3);
    }
    CHECK(variable == child && outcome(child) == 3 && write(ends[1], "x", 1) == 1);
    if ((child = vfork()) == 0) __builtin_trap();
    CHECK(outcome(child) == 128 + SIGILL);
}

CASE(a_vfork_child_may_fork) {
    pid_t child = vfork();
    if (child == 0) {
        pid_t grandchild = syscall(SYS_fork);
        _exit(grandchild == 0 ? 5 : outcome(grandchild) + 1);
    }
    CHECK(outcome(child) == 6);
}

CASE(a_spawned_child_inherits_what_execve_keeps) {
    char text[64] = {0};
    posix_spawn_file_actions_t actions;
    CHECK(pipe2(ends, O_CLOEXEC) == 0 && posix_spawn_file_actions_init(&actions) == 0);
    posix_spawn_file_actions_adddup2(&actions, ends[1], 1);
    signal(SIGUSR1, SIG_IGN);
    umask(027);
    CHECK(chdir("/usr") == 0 && setrlimit(RLIMIT_NOFILE, &(struct rlimit){99, 99}) == 0);
    pid_t child = spawn("kill -USR1 $$; echo $WORD $(pwd -P) $(umask) $(ulimit -n)", &actions, 0);
    CHECK(close(ends[1]) == 0 && outcome(child) == 0 && read(ends[0], text, sizeof text) > 0);
    CHECK(!strcmp(text, "kept /usr 0027 99\n") && read(ends[0], text, 1) == 0);
    signal(SIGUSR1, SIG_DFL);
}

CASE(execve_fails_as_on_linux) {
    char *none[] = {"none", 0}, *plain = program("echo"), *lost = program("#!/no/such\n");
    pid_t child;
    CHECK(posix_spawn(&child, "/no/such", 0, 0, none, none) == ENOENT);
    FAILS(execv("/usr", none), EACCES);
    FAILS(execv("/etc/passwd", none), EACCES);
    FAILS(execv(plain, none), ENOEXEC);
    FAILS(execv(lost, none), ENOENT);
    FAILS(syscall(SYS_execve, "/bin/sh", 8, 0), EFAULT);
    char *huge[] = {memset(calloc(1, 200001), 'x', 200000), 0};
    FAILS(execv("/bin/sh", huge), E2BIG);
    unlink(plain), unlink(lost);
    FAILS(wait(0), ECHILD);
}

CASE(scripts_nest_and_get_their_arguments) {
    char line[99], *inner = program("#! /bin/sh -e\ntest \"$1\" = 'a  b'; test $3 = c; exit $#\n");
    sprintf(line, "#!%s\ta  b \n", inner);
    char *outer = program(line);
    CHECK(outcome(FORKED(execl(outer, "name", "c", NULL))) == 3);
    unlink(inner), unlink(outer);
    char *argv[] = {"sh", "-c", "exit 4", 0};
    CHECK(outcome(FORKED(fexecve(open("/bin/sh", O_RDONLY | O_CLOEXEC), argv, argv + 3))) == 4);
}

CASE(execve_keeps_the_pid_and_the_alarm) {
    CHECK(outcome(FORKED({
        char script[64];
        sprintf(script, "test $$ = %d && exec sleep 100", getpid());
        setitimer(ITIMER_REAL, &(struct itimerval){{0, 0}, {0, 200000}}, 0);
        execl("/bin/sh", "sh", "-c", script, NULL);
    })) == 128 + SIGALRM);
}

CASE(waiting_can_poll_and_peek) {
    char byte;
    siginfo_t info;
    CHECK(pipe(ends) == 0);
    sigset_t set = block(SIG_BLOCK, SIGCHLD);
    pid_t child = FORKED(_exit(read(ends[0], &byte, 1) + 10));
    CHECK(waitpid(child, 0, WNOHANG) == 0 && write(ends[1], "x", 1) == 1);
    CHECK(sigwaitinfo(&set, &info) == SIGCHLD && info.si_pid == child && info.si_status == 11);
    CHECK(waitid(P_ALL, 0, &info, WEXITED | WNOWAIT) == 0 && info.si_code == CLD_EXITED);
    CHECK(info.si_pid == child && kill(child, 0) == 0 && outcome(child) == 11);
    FAILS(kill(child, 0), ESRCH);
    block(SIG_UNBLOCK, SIGCHLD);
    signal(SIGCHLD, SIG_IGN);
    FORKED();
    FAILS(wait(0), ECHILD);
    signal(SIGCHLD, SIG_DFL);
}

CASE(a_descriptor_names_a_process) {
    enum { OPEN = 434, SEND_SIGNAL = 424, BY_PIDFD = 3, WITH_PIDFD = 0x1000 };
    siginfo_t info;
    struct pollfd watch = {.events = POLLIN};
    pid_t child = syscall(SYS_clone, WITH_PIDFD | SIGCHLD, 0, &watch.fd, 0, 0);
    if (child == 0) _exit(pause());
    CHECK(child > 0 && poll(&watch, 1, 0) == 0);
    pid_t sibling = FORKED(watch.fd = syscall(OPEN, child, 0); CHECK(watch.fd >= 0);
                           CHECK(syscall(SEND_SIGNAL, watch.fd, SIGTERM, 0, 0) == 0);
                           CHECK(poll(&watch, 1, -1) == 1));
    CHECK(poll(&watch, 1, -1) == 1 && waitid(BY_PIDFD, watch.fd, &info, WEXITED) == 0);
    CHECK(info.si_pid == child && info.si_status == SIGTERM && outcome(sibling) == 0);
    FAILS(syscall(SEND_SIGNAL, watch.fd, 0, 0, 0), ESRCH);
    FAILS(syscall(SEND_SIGNAL, 1, 0, 0, 0), EBADF);
    FAILS(syscall(OPEN, child, 0), ESRCH);
}

CASE(the_parent_always_exists) {
    CHECK(syscall(SYS_sched_getscheduler, getppid()) >= 0);
    CHECK(kill(getppid(), 0) == 0 || errno == EPERM);
    FAILS(syscall(SYS_sched_getaffinity, -1, 1024, (char[1024]){0}), ESRCH);
}

CASE(descriptors_can_be_closed_while_they_are_listed) {
    struct dirent entry;
    int folder = open("/proc/self/fd", O_RDONLY), first = fcntl(1, F_DUPFD, 100);
    for (int i = 1; i < 9; i++) CHECK(dup2(first, first + i) == first + i);
    while (syscall(SYS_getdents64, folder, &entry, 32) > 0)
        if (atoi(entry.d_name) >= first) close(atoi(entry.d_name));
    for (int i = 0; i < 9; i++) FAILS(close(first + i), EBADF);
}

CASE(a_process_tells_which_signals_it_ignores) {
    char text[4096] = {0};
    signal(SIGUSR1, SIG_IGN);
    CHECK(read(open("/proc/self/status", O_RDONLY), text, sizeof text - 1) > 0);
    CHECK(strtoull(strstr(text, "SigIgn:") + 7, 0, 16) >> (SIGUSR1 - 1) & 1);
}

static sem_t *semaphore(int value) {
    char name[32];
    snprintf(name, sizeof name, "/seif-test-%d", getpid());
    sem_t *made = sem_open(name, O_CREAT | O_EXCL, 0600, value);
    CHECK(made != SEM_FAILED && sem_unlink(name) == 0);
    return made;
}

static void add_in_turn(sem_t *turn, int file) {
    for (int i = 0, sum; i < 10; i++) {
        CHECK(sem_wait(turn) == 0 && pread(file, &sum, sizeof sum, 0) == sizeof sum);
        usleep(200);
        sum++;
        CHECK(pwrite(file, &sum, sizeof sum, 0) == sizeof sum && sem_post(turn) == 0);
    }
}

CASE(a_named_semaphore_excludes_and_counts_across_processes) {
    sem_t *turn = semaphore(1), *done = semaphore(0);
    int file = fileno(tmpfile()), sum;
    pid_t children[3];
    CHECK(ftruncate(file, sizeof sum) == 0);
    for (int i = 0; i < 3; i++) children[i] = FORKED(add_in_turn(turn, file); sem_post(done));
    for (int i = 0; i < 2; i++) CHECK(sem_wait(done) == 0);
    for (int i = 0; i < 3; i++) CHECK(outcome(children[i]) == 0);
    CHECK(pread(file, &sum, sizeof sum, 0) == sizeof sum && sum == 30);
    CHECK(sem_getvalue(done, &sum) == 0 && sum == 1 && sem_trywait(done) == 0);
    FAILS(sem_timedwait(done, &(struct timespec){time(0) - 1}), ETIMEDOUT);
    CHECK(sem_close(turn) == 0 && sem_close(done) == 0);
}

CASE(a_process_that_computes_lets_go_of_a_named_semaphore) {
    sem_t *ready = semaphore(0);
    pid_t child = FORKED(sem_post(ready); for (;;));
    while (sem_trywait(ready) != 0) CHECK(errno == EAGAIN);
    CHECK(kill(child, SIGKILL) == 0 && outcome(child) == 128 + SIGKILL);
}

CASE(a_group_is_signalled_as_one) {
    posix_spawnattr_t how;
    posix_spawnattr_init(&how);
    posix_spawnattr_setflags(&how, POSIX_SPAWN_SETPGROUP);
    pid_t leader = spawn("exec sleep 100", 0, &how), member = FORKED(pause());
    CHECK(getpgid(leader) == leader && setpgid(member, leader) == 0 && getpgrp() != leader);
    CHECK(kill(-leader, SIGTERM) == 0 && outcome(leader) == 143 && outcome(member) == 143);
    CHECK(outcome(FORKED(CHECK(setsid() == getpid() && getsid(0) == getpid() && setsid() < 0))) == 0);
}

CASE(an_orphan_sees_its_parent_change) {
    char byte;
    CHECK(pipe(ends) == 0);
    CHECK(outcome(FORKED({
        pid_t parent = getpid();
        FORKED(while (getppid() == parent) usleep(1000); CHECK(write(ends[1], "x", 1) == 1));
        usleep(5000);
    })) == 0);
    CHECK(close(ends[1]) == 0 && read(ends[0], &byte, 1) == 1);
}

CASE(an_orphan_gets_the_signal_that_it_asked_for) {
    enum { SET_DEATH_SIGNAL = 1, GET_DEATH_SIGNAL = 2 };
    int ready[2], signal = 0;
    sigset_t set = block(SIG_BLOCK, SIGUSR1);
    CHECK(pipe(ends) == 0 && pipe(ready) == 0);
    CHECK(outcome(FORKED({
        FORKED({
            CHECK(syscall(SYS_prctl, SET_DEATH_SIGNAL, SIGUSR1) == 0 && write(ready[1], "x", 1) == 1);
            CHECK(sigwaitinfo(&set, 0) == SIGUSR1 && syscall(SYS_prctl, GET_DEATH_SIGNAL, &signal) == 0);
            CHECK(write(ends[1], &signal, sizeof signal) > 0);
        });
        CHECK(read(ready[0], &signal, 1) == 1);
    })) == 0);
    CHECK(close(ends[1]) == 0 && read(ends[0], &signal, sizeof signal) > 0 && signal == SIGUSR1);
}

CASE(the_auxiliary_vector_and_the_clocks_are_whole) {
    CHECK(getauxval(AT_PAGESZ) == 4096 && getauxval(AT_RANDOM) && getauxval(AT_UID) == getuid());
    CHECK(!strcmp((char *)getauxval(AT_EXECFN), arguments[0]));
    CHECK(!memcmp((void *)getauxval(AT_SYSINFO_EHDR), "\177ELF", 4));
    struct timespec asked;
    double before = seconds(CLOCK_MONOTONIC);
    CHECK(usleep(10000) == 0 && syscall(SYS_clock_gettime, CLOCK_MONOTONIC, &asked) == 0);
    double middle = asked.tv_sec + asked.tv_nsec / 1e9;
    CHECK(middle - before > 0.0099 && seconds(CLOCK_MONOTONIC) >= middle);
    CHECK(labs(time(0) - (long)seconds(CLOCK_REALTIME)) < 60);
    FAILS(clock_gettime(99, &asked), EINVAL);
    FAILS(syscall(SYS_clock_gettime, CLOCK_MONOTONIC, 8), EFAULT);
}

CASE(processor_time_never_goes_back_and_leaves_out_sleep) {
    double start = seconds(CLOCK_PROCESS_CPUTIME_ID), last = start, now;
    for (; last < start + 0.05; last = now) CHECK((now = seconds(CLOCK_PROCESS_CPUTIME_ID)) >= last);
    struct rusage usage;
    CHECK(getrusage(RUSAGE_SELF, &usage) == 0);
    struct timeval both;
    timeradd(&usage.ru_utime, &usage.ru_stime, &both);
    CHECK(both.tv_sec + both.tv_usec / 1e6 > last - 0.01);
    usleep(300000);
    CHECK(seconds(CLOCK_PROCESS_CPUTIME_ID) < last + 0.15);
    // A child starts from nothing, however recently its parent has looked.
    while (seconds(CLOCK_PROCESS_CPUTIME_ID) < 0.3) {}
    CHECK(outcome(FORKED(CHECK(seconds(CLOCK_PROCESS_CPUTIME_ID) < 0.25))) == 0);
}

static volatile int turn;

static int share_and_stay(void *descriptor) {
    while (turn != 1) sched_yield();
    CHECK(close((long)descriptor) == 0 && chdir("/usr") == 0 && signal(SIGUSR2, SIG_IGN) != SIG_ERR);
    turn = 2;
    for (;;) syscall(SYS_pause);
}

CASE(a_child_that_shares_memory_runs_beside_its_parent) {
    static char stack[65536] __attribute__((aligned(16)));
    char folder[16];
    long file = dup(1);
    int flags = CLONE_VM | CLONE_FS | CLONE_SIGHAND | SIGCHLD;
    pid_t child = clone(share_and_stay, stack + sizeof stack, flags, (void *)file);
    CHECK(child > 0);
    for (turn = 1; turn != 2;) sched_yield();
    CHECK(close(file) == 0 && !strcmp(getcwd(folder, sizeof folder), "/usr"));
    CHECK(signal(SIGUSR2, SIG_DFL) == SIG_IGN);
    CHECK(syscall(SYS_sched_setparam, child, &(int){0}) == 0);
    CHECK(kill(child, SIGUSR2) == 0 && outcome(child) == 128 + SIGUSR2);
}
