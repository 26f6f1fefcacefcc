// Carries a secret past the labels by timing alone; ci/timing-channel measures how well.
//
//   timing cpu|monitor BITS MICROSECONDS
//
// In each time slot the sender, which has read /secret/bits, loads a core or the monitor for a
// one and leaves it alone for a zero. The public receiver prints how much it got done in each.
#include <fcntl.h>
#include <seif.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

static long long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_REALTIME, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static long work_until(long long end, int calls) {
    long done = 0;
    for (char label[64]; now() < end; done++)
        if (calls) seif_get_label(label, sizeof label);
    return done;
}

static void sleep_until(long long end) {
    struct timespec time = {end / 1000000000, end % 1000000000};
    if (now() < end) clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, &time, 0);
}

int main(int argc, char **argv) {
    int calls = !strcmp(argv[1], "monitor"), bits = atoi(argv[2]), is_sender;
    long long slot = atol(argv[3]) * 1000, start = now() + 200000000;
    long *done = calloc(bits, sizeof *done);
    seif_task other;
    if (seif_sandbox(0, &other, &is_sender)) return 1;
    if (is_sender) {
        char *secret = malloc(bits);
        if (read(open("/secret/bits", O_RDONLY), secret, bits) != bits) return 1;
        sleep_until(start);
        for (int i = 0; i < bits; i++)
            if (secret[i] == '1') work_until(start + (i + 1) * slot, calls);
            else sleep_until(start + (i + 1) * slot);
        return 0;
    }
    sleep_until(start);
    for (int i = 0; i < bits; i++) done[i] = work_until(start + (i + 1) * slot, calls);
    for (int i = 0; i < bits; i++) printf("%ld\n", done[i]);
    return 0;
}
