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

// Fills `text` with a label of many short names, which takes far more room parsed than printed.
static void write_label(char *text, const char *between, int count) {
    for (int i = 0; i < count; i++) text += sprintf(text, "%sp%x", i ? between : "", i);
}

static int send_labeled(void) {
    seif_task self;
    MUST(seif_task_id(&self, 0) == 0);
    return seif_send(self, block, "", 0);
}

static int make_labeled(void) {
    seif_handle value;
    return seif_label(block, "", 0, 0, &value);
}

static void labels(void) {
    write_label(block, "|", 2000);
    attempt = send_labeled, exhaust();
    attempt = make_labeled, exhaust();
    // The test looks at the host while all of it is held.
    read(0, block, 1);
}

// One call that has many seconds of work for the host.
static void long_batch(void) {
    static struct seif_call calls[1024];
    static struct seif_reply replies[1024];
    static char clauses[8192], met[1 << 16];
    write_label(clauses, "&", 1000);
    for (int i = 0; i < 12; i++) sprintf(block + strlen(block), "%s(%s)", i ? "&" : "", clauses);
    uintptr_t text = (uintptr_t)block, len = strlen(block), out = (uintptr_t)met;
    for (int i = 0; i < 1024; i++) {
        struct seif_call meet = {SEIF_OP_LABEL_MEET, 0, SEIF_FOREVER, {text, len, text, len, out, sizeof met}};
        calls[i] = meet;
    }
    size_t done;
    SAY("%d\n", seif_batch(calls, replies, 1024, 0, &done));
}

int main(int argc, char **argv) {
    MODE(children);
    MODE(flood);
    MODE(bomb);
    MODE(secret_bomb);
    MODE(no_bomb);
    MODE(labels);
    MODE(long_batch);
    return 2;
}
