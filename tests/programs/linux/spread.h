// Has the guest use all of its vCPUs before `main`, so that a case runs as in a busy program.
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <unistd.h>

static _Atomic unsigned long cpus_seen;

static void *spin_until_all_cpus_are_seen(void *count) {
    while (__builtin_popcountl(cpus_seen |= 1ul << sched_getcpu()) < (long)count) {}
    return 0;
}

__attribute__((constructor)) static void spread(void) {
    cpu_set_t allowed;
    pthread_t threads[64];
    sched_getaffinity(0, sizeof allowed, &allowed);
    long count = CPU_COUNT(&allowed);
    for (int i = 1; i < count; i++) pthread_create(&threads[i], 0, spin_until_all_cpus_are_seen, (void *)count);
    spin_until_all_cpus_are_seen((void *)count);
    for (int i = 1; i < count; i++) pthread_join(threads[i], 0);
}
