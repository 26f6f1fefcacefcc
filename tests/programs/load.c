// Load for the fault and load tests, and for ci/load.
//
//   load churn N       runs rounds of N short tasks, one round for each line on stdin
//   load alive N       keeps N tasks alive at once, and prints the seconds that making them took
//   load backlog N     prints the seconds for N receives that each pass over N hidden messages
//   load crowd         forks until that fails, and says why
//   load files         opens files until that fails, and says why
//   load fill FILE     appends numbered lines until that fails, printing each that was written
//   load mid-send N    kills N tasks that are sending large messages, and checks what arrived
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <seif.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(holds) ((holds) ? (void)0 : (fprintf(stderr, "failed: %s\n", #holds), exit(1)))

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

// Returns zero in the clone.
static seif_task clone_task(const char *result) {
    struct seif_options options = {.result = seif_text_of(result)};
    seif_task other;
    int in_child;
    CHECK(seif_sandbox(&options, &other, &in_child) == 0);
    return in_child ? 0 : other;
}

static void join(seif_task task) {
    struct seif_contents contents;
    CHECK(seif_unlabel(task, 0, 0, SEIF_FOREVER, 0, &contents) == 0);
    CHECK(seif_free(task, 0, 0) == 0);
}

// In turn: a fork, a fresh boot, a clone with a result, and a clone that is killed.
static void short_task(long number, char *self) {
    pid_t pid;
    seif_task task;
    int status;
    if (number % 4 < 2) {
        if (number % 4) CHECK(posix_spawn(&pid, self, 0, 0, (char *[]){self, "", 0}, environ) == 0);
        else if ((pid = fork()) == 0) _exit(0);
        CHECK(pid > 0 && waitpid(pid, &status, 0) == pid && status == 0);
        return;
    }
    if ((task = clone_task("public")) == 0) {
        if (number % 4 == 3) pause();
        _exit(0);
    }
    if (number % 4 == 3) CHECK(seif_kill(task, 0) == 0);
    join(task);
}

static void churn(long count, char *self) {
    char line[16];
    for (int round = 1; fgets(line, sizeof line, stdin); round++) {
        for (long i = 0; i < count; i++) short_task(i, self);
        printf("round %d\n", round);
    }
}

static void alive(long count) {
    int ends[2];
    char byte;
    CHECK(pipe(ends) == 0);
    double start = now();
    for (long i = 0; i < count; i++)
        if (!clone_task(0)) close(ends[1]), _exit(read(ends[0], &byte, 1));
    printf("%f\n", now() - start);
}

static void backlog(long count) {
    seif_task self;
    struct seif_message message = seif_message_in(0, 0, (char[64]){0}, 64);
    CHECK(seif_task_id(&self, 0) == 0);
    double start = now();
    for (long i = 0; i < count; i++) CHECK(seif_send(self, "alice", 0, 0) == 0);
    for (long i = 0; i < count; i++)
        CHECK(seif_send(self, "public", 0, 0) == 0 && seif_recv(&message, 0) == 0);
    printf("%f\n", now() - start);
}

static void crowd(void) {
    int ends[2], count = 0, status;
    char byte;
    pid_t pid;
    CHECK(pipe(ends) == 0);
    for (; (pid = fork()) > 0; count++) {}
    if (pid == 0) close(ends[1]), _exit(read(ends[0], &byte, 1));
    printf("fork: %s\n", errno == EAGAIN || errno == ENOMEM ? "no room" : strerror(errno));
    close(ends[1]);
    while (count--) CHECK(wait(&status) > 0);
    puts("recovered");
}

static void files(void) {
    int first = open("/data/file", O_RDONLY), last = first, next;
    while ((next = open("/data/file", O_RDONLY)) >= 0) last = next;
    printf("open: %s\n", errno == EMFILE || errno == ENFILE ? "no room" : strerror(errno));
    while (last >= first) CHECK(close(last--) == 0);
    CHECK(open("/data/file", O_RDONLY) >= 0);
    puts("recovered");
}

static void fill(const char *path) {
    int file = open(path, O_WRONLY | O_CREAT | O_APPEND, 0644);
    char line[17];
    for (long number = 0;; number++) {
        snprintf(line, sizeof line, "%015ld\n", number);
        if (write(file, line, 16) != 16) perror("write"), exit(1);
        fputs(line, stdout);
    }
}

static void mid_send(long count) {
    static char data[1 << 20];
    struct seif_message message = seif_message_in(data, sizeof data, (char[64]){0}, 64);
    seif_task self, sender;
    CHECK(seif_task_id(&self, 0) == 0);
    for (long i = 0; i < count; i++) {
        if ((sender = clone_task("public")) == 0)
            for (char number = 0;;) {
                memset(data, number, sizeof data);
                number += seif_send(self, 0, data, sizeof data) == 0;
            }
        // Each message is whole, and none is missing before the last.
        for (long taken = 0; seif_recv(&message, taken ? 0 : SEIF_FOREVER) == 0; taken++) {
            CHECK(message.from == sender && message.data_len == sizeof data && data[0] == (char)taken);
            CHECK(memcmp(data, data + 1, sizeof data - 1) == 0);
            if (taken == 0) CHECK(seif_kill(sender, 0) == 0), join(sender);
        }
    }
    puts("all whole");
}

int main(int argc, char **argv) {
    long count = argc > 2 ? atol(argv[2]) : 0;
    setvbuf(stdout, 0, _IOLBF, 0);
#define WHEN(name) if (!strcmp(argv[1], name))
    WHEN("churn") churn(count, argv[0]);
    WHEN("alive") alive(count);
    WHEN("backlog") backlog(count);
    WHEN("crowd") crowd();
    WHEN("files") files();
    WHEN("fill") fill(argv[2]);
    WHEN("mid-send") mid_send(count);
    return 0;
}
