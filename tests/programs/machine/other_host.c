// Preloaded into seif, this makes the host behave as another does. $HOST names which:
//
//   landlock-1      the kernel knows the first Landlock only
//   no-tsc-offset   KVM has no attributes for a vCPU, as before Linux 5.16
//   no-kvm-thread   KVM cannot start its thread for any VM after the first $VMS that run
//   suspended       CLOCK_MONOTONIC misses most of the time that the time stamp counter counts
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <linux/kvm.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static int host_is(const char *name) {
    return !strcmp(getenv("HOST"), name);
}

long syscall(long number, long a, long b, long c, long d, long e, long f) {
    long result = REAL(syscall)(number, a, b, c, d, e, f);
    int asks_version = number == SYS_landlock_create_ruleset && (int)c == 1;
    return asks_version && result > 1 && host_is("landlock-1") ? 1 : result;
}

int ioctl(int fd, unsigned long request, void *argument) {
    static _Atomic int started;
    // Each guest is run by a thread of its own.
    static __thread int place;
    if (request == KVM_SET_DEVICE_ATTR && host_is("no-tsc-offset")) return errno = EINVAL, -1;
    if (request == KVM_RUN && host_is("no-kvm-thread")) {
        if (!place) place = ++started;
        if (place > atoi(getenv("VMS"))) return errno = EAGAIN, -1;
    }
    return REAL(ioctl)(fd, request, argument);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = REAL(clock_gettime)(clock, time);
    if (clock == CLOCK_MONOTONIC && host_is("suspended")) {
        long long slowed = (time->tv_sec * 1000000000ll + time->tv_nsec) / 16;
        *time = (struct timespec){slowed / 1000000000, slowed % 1000000000};
    }
    return result;
}
