/* Uses every function of seif.h. Run it with --priv alice. */

#include <assert.h>
#include <errno.h>
#include <seif.h>
#include <stdio.h>
#include <unistd.h>

#define OK(call) assert((call) == 0)
#define GIVES(call, expected) assert((call) == 0 && strcmp(text, expected) == 0)

static char text[SEIF_MAX_REASON + 1], data[8], label[32];
static seif_task me;
static seif_handle alice;

static void labels(void) {
    int flows;
    GIVES(seif_get_label(text, 7), "public");
    assert(seif_get_label(text, 6) == SEIF_ETOO_SMALL && !text[0]);
    OK(seif_set_clearance("bob & alice"));
    GIVES(seif_get_clearance(text, sizeof text), "alice & bob");
    assert(seif_set_label("carol", 0) == SEIF_EDENIED);
    assert(!seif_reason(text, sizeof text) && strstr(text, "carol"));
    GIVES(seif_label_join("b", "a", text, sizeof text), "a & b");
    GIVES(seif_label_meet("b", "a", text, sizeof text), "a | b");
    GIVES(seif_label_downgrade("alice & b", alice, text, sizeof text), "b %% alice");
    assert(!seif_label_flows("alice", "public", 0, &flows) && !flows);
    assert(!seif_label_flows("alice", "public", alice, &flows) && flows);
}

static void messages(void) {
    struct seif_message m = seif_message_in(data, sizeof data, label, sizeof label);
    seif_handle received;
    assert(seif_recv(&m, 0) == SEIF_EWOULD_BLOCK && seif_recv(&m, 1000) == SEIF_ETIMED_OUT);
    OK(seif_send(me, NULL, "0123456789", 10));
    assert(seif_recv(&m, 0) == SEIF_ETOO_SMALL && m.data_len == 10);
    assert(!seif_recv_with(&m, 0, 0, SEIF_TRUNCATE) && !memcmp(data, "01234567", 8));
    assert(seif_send(me, NULL, (void *)8, 1) == SEIF_EFAULT);
    OK(seif_send_with(me, "alice", "a", 1, &alice, 1, 0, 0));
    m.handles = &received;
    m.handle_room = 1;
    OK(seif_recv_with(&m, SEIF_FOREVER, alice, 0));
    assert(m.from == me && !strcmp(label, "alice") && m.handle_count == 1 && received == alice);
}

static void objects(void) {
    struct seif_contents contents;
    seif_handle value, cell, fresh, either, both;
    OK(seif_label("alice", "v", 1, 0, &value));
    GIVES(seif_label_of(value, text, sizeof text), "alice");
    assert(!seif_unlabel(value, data, sizeof data, 0, alice, &contents) && data[0] == 'v');
    OK(seif_free(value, 0, 0));
    assert(seif_label_of(value, text, sizeof text) == SEIF_EBAD_HANDLE);
    OK(seif_new_ref(NULL, "old", 3, 0, &cell));
    OK(seif_write_ref(cell, "n", 1, 0));
    assert(!seif_read_ref(cell, data, 1, 0, &contents) && contents.len == 1 && data[0] == 'n');
    OK(seif_new_principal(&fresh));
    OK(seif_delegate(alice, "bob | alice", &either));
    OK(seif_combine(fresh, either, &both));
    assert(!seif_label_of(both, text, sizeof text) && strstr(text, "(alice | bob)"));
}

static void tasks(void) {
    struct seif_message m = seif_message_in(data, sizeof data, label, sizeof label);
    struct seif_options options = {.result = seif_text_of("public")};
    struct seif_contents result;
    seif_task other;
    int is_child;
    OK(seif_sandbox(&options, &other, &is_child));
    if (is_child) {
        OK(seif_recv(&m, SEIF_FOREVER));
        OK(seif_send(other, NULL, "pong", 4));
        OK(seif_set_result(data, m.data_len));
        _exit(5);
    }
    assert(!seif_send_recv(other, NULL, "ping", 4, &m, SEIF_FOREVER) && !memcmp(data, "pong", 4));
    OK(seif_unlabel(other, data, sizeof data, SEIF_FOREVER, 0, &result));
    assert(result.outcome == SEIF_OUTCOME_EXITED && result.code == 5 && !memcmp(data, "ping", 4));

    assert(seif_sandbox_boot(NULL, "/nowhere", sizeof "/nowhere", NULL, 0, &other) == ENOENT);
    OK(seif_sandbox_boot(&options, "sleep\0" "999", sizeof "sleep 999", NULL, 0, &other));
    OK(seif_kill(other, 0));
    OK(seif_unlabel(other, NULL, 0, SEIF_FOREVER, 0, &result));
    assert(result.outcome == SEIF_OUTCOME_KILLED);
    assert(!seif_lookup("nobody", &other) && !other);
    assert(seif_freeze(&other) == SEIF_EINVALID);
}

int main(void) {
    int error = seif_task_id(&me, NULL);
    if (error) return fprintf(stderr, "%s\n", seif_strerror(error)), 1;
    OK(seif_own_privilege(&alice));
    labels();
    messages();
    objects();
    tasks();
    puts("ok");
}
