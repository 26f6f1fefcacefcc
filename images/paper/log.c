/* A log files labeled values without reading them, and so stays public. With an argument, it
 * peeks at them. */

#include "check.h"

static const char *const entries[][2] = {
    {"public", "started"}, {"alice", "alice earns 52000"}, {"bob", "bob earns 48000"},
};
enum { COUNT = sizeof entries / sizeof *entries };

static void client(seif_task log) {
    for (int i = 0; i < COUNT; i++) {
        seif_handle value;
        check(seif_label(entries[i][0], entries[i][1], strlen(entries[i][1]) + 1, 0, &value));
        check(seif_send_with(log, NULL, NULL, 0, &value, 1, 0, 0));
    }
}

static void keep_log(int peek) {
    seif_handle filed[COUNT];
    char label[64], text[64] = "unread";
    for (int i = 0; i < COUNT; i++) {
        struct seif_message message = seif_message_in(NULL, 0, label, sizeof label);
        struct seif_contents contents;
        message.handles = &filed[i];
        message.handle_room = 1;
        check(seif_recv(&message, SEIF_FOREVER));
        check(seif_label_of(filed[i], label, sizeof label));
        if (peek) check(seif_unlabel(filed[i], text, sizeof text, 0, 0, &contents));
        printf("filed a value labeled %s: %s\n", label, text);
        fflush(stdout);
    }
    check(seif_get_label(label, sizeof label));
    printf("the log is still %s\n", label);
}

int main(int argc, char **argv) {
    seif_task other;
    int is_child;
    (void)argv;
    check(seif_sandbox(NULL, &other, &is_child));
    if (is_child) client(other);
    else keep_log(argc > 1);
}
