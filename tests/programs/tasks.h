// What the programs that test schedulers and budgets share.
#define _GNU_SOURCE
#include <errno.h>
#include <seif.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define MUST(holds) ((holds) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #holds), exit(1)))
#define SAY(...) dprintf(1, __VA_ARGS__)
#define MODE(name) if (argc > 1 && !strcmp(argv[1], #name)) return name(), 0

// The task that made this one.
static seif_task parent;

// Runs `body` in a clone.
static inline seif_task start_with(struct seif_options options, void (*body)(void)) {
    seif_task other;
    int is_child;
    MUST(seif_sandbox(&options, &other, &is_child) == 0);
    if (!is_child) return other;
    parent = other;
    body();
    _exit(0);
}

// The same, with a result that has this label unless that is null.
static inline seif_task start(const char *result, void (*body)(void)) {
    return start_with((struct seif_options){.result = seif_text_of(result)}, body);
}

// Waits for a task, and gives its outcome.
static inline int outcome_of(seif_task task) {
    struct seif_contents contents;
    MUST(seif_unlabel(task, 0, 0, SEIF_FOREVER, 0, &contents) == 0);
    MUST(seif_free(task, 0, 0) == 0);
    return contents.outcome;
}

// The first byte of the next message, or -1 at the timeout.
static inline int receive(uint64_t timeout) {
    unsigned char byte = 0;
    struct seif_message message = seif_message_in(&byte, 1, 0, 0);
    return seif_recv_with(&message, timeout, 0, SEIF_TRUNCATE) ? -1 : byte;
}

static inline void spin(void) {
    for (;;) __asm__ volatile("");
}

static inline void park(void) {
    for (;;) receive(SEIF_FOREVER);
}
