// The time stamp counter, and the clock that is made from it.
//
//   counter shared    says whether the counter of a new task goes on from its parent's
//   counter running   says whether the clock still runs after a long time without a call
#include "tasks.h"
#include <x86intrin.h>

static void shared(void) {
    // The children stay, so each has a guest that was made after the parent's.
    int ends[2], parent_lives[2];
    MUST(pipe(ends) == 0 && pipe(parent_lives) == 0);
    for (int i = 0; i < 3; i++) {
        unsigned long long before = __rdtsc(), seen;
        if (fork() == 0) {
            seen = __rdtsc();
            MUST(write(ends[1], &seen, sizeof seen) == sizeof seen);
            close(parent_lives[1]);
            _exit(read(parent_lives[0], &seen, 1));
        }
        MUST(read(ends[0], &seen, sizeof seen) == sizeof seen);
        SAY("%s\n", before < seen && seen < __rdtsc() ? "goes on" : "differs");
    }
}

static long long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000ll + time.tv_nsec;
}

static void count_to(unsigned long long end) {
    while (__rdtsc() < end) {}
}

static void running(void) {
    count_to(__rdtsc() + (1 << 30));
    now();
    // A call that may wait always leaves the guest, and so shows it the host's clock.
    receive(1);
    long long before = now();
    count_to(__rdtsc() + (1 << 26));
    SAY("%s\n", now() > before ? "runs" : "stands still");
}

int main(int argc, char **argv) {
    MODE(shared);
    MODE(running);
    return 2;
}
