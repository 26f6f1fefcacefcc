// Programs that use something up. See tests/tests/e2e/budgets.rs.
#include "tasks.h"

static char block[1 << 16];

// The child of `within` does this until it fails.
static int (*attempt)(void);

static int send_block(void) {
    seif_task self;
    MUST(seif_task_id(&self, 0) == 0);
    return seif_send(self, 0, block, sizeof block);
}

static int make_reference(void) {
    return seif_new_ref(0, "", 0, 0, 0);
}

static int make_task(void) {
    seif_task other;
    int is_child, error = seif_sandbox(0, &other, &is_child);
    if (is_child) park();
    return error;
}

static void exhaust(void) {
    int count = 0, error;
    char reason[SEIF_MAX_REASON + 1];
    while (!(error = attempt())) count++;
    MUST(error == SEIF_EBUDGET && seif_reason(reason, sizeof reason) == 0);
    SAY("%d, then %s\n", count, reason);
}

static int within(struct seif_budget budget, void (*body)(void)) {
    return outcome_of(start_with((struct seif_options){.result = seif_text_of("public"), .budget = budget}, body));
}

static void touch_memory(void) {
    volatile char *heap = malloc(1 << 30);
    for (long at = 0; at < 1 << 30; at += 4096) heap[at] = 1;
}

static void fill_disk(void) {
    FILE *file = tmpfile();
    long total = 0, written;
    while ((written = write(fileno(file), block, sizeof block)) > 0) total += written;
    MUST(errno == ENOSPC && total > 1 << 19 && total <= 1 << 20);
}

static void children(void) {
    attempt = send_block;
    MUST(within((struct seif_budget){.queued = 1 << 20}, exhaust) == 0);
    attempt = make_reference;
    MUST(within((struct seif_budget){.handles = 10}, exhaust) == 0);
    attempt = make_task;
    MUST(within((struct seif_budget){.tasks = 3}, exhaust) == 0);
    MUST(within((struct seif_budget){.disk = 1 << 20}, fill_disk) == 0);
    MUST(within((struct seif_budget){.cpu = 50000000}, spin) == SEIF_OUTCOME_CPU_LIMIT);
    MUST(within((struct seif_budget){.memory = 16 << 20}, touch_memory) == SEIF_OUTCOME_OUT_OF_MEMORY);
    MUST(send_block() == 0 && make_reference() == 0 && make_task() == 0);
    SAY("the parent goes on\n");
}

static void flood(void) {
    attempt = send_block;
    exhaust();
    while (receive(0) != -1) {}
    MUST(send_block() == 0);
    SAY("the price came back\n");
}

// Every process forks until it cannot, then waits for the run to end.
static void bomb(void) {
    while (fork() >= 0) {}
    MUST(errno == EAGAIN);
    SAY("refused\n");
    park();
}

// The public task sleeps while the bomb goes off, then counts the tasks that it can make.
static void beside(void (*body)(void)) {
    start_with((struct seif_options){.label = seif_text_of("alice")}, body);
    MUST(usleep(200000) == 0);
    attempt = make_task;
    exhaust();
}

static void secret_bomb(void) {
    beside(bomb);
}

static void no_bomb(void) {
    beside(park);
}

int main(int argc, char **argv) {
    MODE(children);
    MODE(flood);
    MODE(bomb);
    MODE(secret_bomb);
    MODE(no_bomb);
    return 2;
}
