// A program of named cases. It runs those on its command line, each to its end or to the first
// check that fails, and prints their names. The same program runs on Linux, which checks the cases.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(holds) \
    do { \
        if (!(holds)) { \
            dprintf(2, "line %d: %s (errno %d)\n", __LINE__, #holds, errno); \
            _exit(1); \
        } \
    } while (0)
#define FAILS(call, error) CHECK((long)(call) == -1 && errno == (error))

static struct { const char *name; void (*run)(void); } cases[64];
static int case_count;
static char **arguments;

#define CASE(function) \
    static void function(void); \
    __attribute__((constructor)) static void add_##function(void) { \
        cases[case_count].name = #function; \
        cases[case_count++].run = function; \
    } \
    static void function(void)

// Runs the statements in a forked child, and gives its pid.
#define FORKED(...) \
    ({ \
        pid_t child_ = fork(); \
        CHECK(child_ >= 0); \
        if (child_ == 0) { \
            __VA_ARGS__; \
            _exit(0); \
        } \
        child_; \
    })

// A child's exit status, or 128 plus the signal that ended it.
static inline int outcome(pid_t child) {
    int status;
    while (waitpid(child, &status, 0) != child) CHECK(errno == EINTR);
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

static inline pthread_t start(void *(*function)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, 0, function, argument) == 0);
    return thread;
}

static inline void *join(pthread_t thread) {
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return result;
}

static inline double seconds(clockid_t clock) {
    struct timespec now;
    CHECK(clock_gettime(clock, &now) == 0);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static inline void handle(int signal, void (*handler)(int, siginfo_t *, void *), int flags) {
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = SA_SIGINFO | flags};
    CHECK(sigaction(signal, &action, 0) == 0);
}

static inline sigset_t block(int how, int signal) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, signal);
    CHECK(pthread_sigmask(how, &set, 0) == 0);
    return set;
}

int main(int argc, char **argv) {
    arguments = argv;
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    for (int i = 1; i < argc; i++) {
        int found = 0;
        while (found < case_count && strcmp(cases[found].name, argv[i])) found++;
        CHECK(found < case_count);
        cases[found].run();
        dprintf(1, "%s\n", argv[i]);
    }
    return 0;
}
