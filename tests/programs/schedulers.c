// Programs whose outcome depends on the scheduler. See tests/tests/e2e/schedulers.rs.
#include "tasks.h"

#include <pthread.h>
#include <sched.h>
#include <sys/random.h>

static char name;
static unsigned jitter;

// Takes a real time that depends on the command line, and makes no call.
static void dawdle(void) {
    jitter = jitter * 1103515245 + 12345 + name;
    for (volatile unsigned turns = jitter >> 8 & 0x1ffff; turns; turns--) {}
}

static void sender(void) {
    receive(SEIF_FOREVER);
    for (int i = 0; i < 20; i++) {
        dawdle();
        MUST(seif_send(parent, 0, &name, 1) == 0);
    }
    SAY("%c has finished\n", name);
}

static void race(void) {
    seif_task senders[3];
    for (name = 'a'; name < 'd'; name++) senders[name - 'a'] = start(0, sender);
    for (int i = 0; i < 3; i++) MUST(seif_send(senders[i], 0, "", 0) == 0);
    char order[61] = "";
    for (int i = 0; i < 60; i++) order[i] = receive(SEIF_FOREVER);
    SAY("%s\n", order);
}

static void *take_turns(void *letter) {
    for (int i = 0; i < 10; i++) {
        dawdle();
        SAY("%s", (char *)letter);
        sched_yield();
    }
    return 0;
}

// All else that a task could tell two runs apart by.
static void surroundings(void) {
    pthread_t threads[2];
    for (int i = 0; i < 2; i++) MUST(pthread_create(threads + i, 0, take_turns, i ? "x" : "y") == 0);
    for (int i = 0; i < 2; i++) MUST(pthread_join(threads[i], 0) == 0);
    MUST(usleep(1000) == 0);
    clockid_t clocks[] = {CLOCK_MONOTONIC, CLOCK_REALTIME, CLOCK_PROCESS_CPUTIME_ID};
    for (int i = 0; i < 3; i++) {
        struct timespec now;
        MUST(clock_gettime(clocks[i], &now) == 0);
        SAY(" %ld.%09ld", now.tv_sec, now.tv_nsec);
    }
    seif_task self;
    unsigned long random;
    MUST(seif_task_id(&self, 0) == 0 && getrandom(&random, sizeof random, 0) == sizeof random);
    SAY(" %lx %d %lx %p %p\n", self, getpid(), random, (void *)&self, malloc(1 << 20));
}

static void secret_spinner(void) {
    MUST(seif_set_label("alice", 0) == 0);
    spin();
}

static void diverge(void) {
    SAY("before\n");
    seif_task child = start(0, secret_spinner);
    MUST(usleep(20000) == 0);
    SAY("after\n");
    MUST(seif_kill(child, 0) == 0);
}

static void hold_up(void) {
    start(0, spin);
    MUST(usleep(20000) == 0);
    SAY("after\n");
}

static void grandchild(void) {
    SAY("3");
}

static void child(void) {
    SAY("2");
    start(0, grandchild);
    dawdle();
    SAY("4");
    SAY("%c", receive(SEIF_FOREVER));
}

static void nested(void) {
    SAY("1");
    seif_task task = start("public", child);
    SAY("5");
    MUST(seif_send(task, 0, "7", 1) == 0);
    dawdle();
    SAY("6");
    outcome_of(task);
    SAY("8\n");
}

static void crash(void) {
    __builtin_trap();
}

static void casualties(void) {
    start(0, park);
    MUST(outcome_of(start("public", crash)) == SEIF_OUTCOME_FAULTED);
    SAY("still here\n");
}

static void stuck(void) {
    start(0, park);
    park();
}

static void idle(void) {
    for (int i = 0; i < 8; i++) start(0, park);
    MUST(receive(2000000000) == -1);
}

static void offend(void) {
    MUST(seif_send(parent, "bottom", "", 0) == SEIF_EDENIED);
    SAY("refused\n");
}

static void offending_child(void) {
    int outcome = outcome_of(start("public", offend));
    SAY("%s\n", outcome == SEIF_OUTCOME_VIOLATION ? "removed" : outcome ? "failed" : "exited");
}

int main(int argc, char **argv) {
    jitter = argc > 2 ? atoi(argv[2]) : 0;
    MODE(race);
    MODE(surroundings);
    MODE(diverge);
    MODE(hold_up);
    MODE(nested);
    MODE(casualties);
    MODE(stuck);
    MODE(idle);
    MODE(offend);
    MODE(offending_child);
    return 2;
}
