/* The paper's blockingRecv: a loop around a recv that never waits. It spins, so real programs
 * pass a timeout to seif_recv() instead. */

#include "check.h"

static void blocking_recv(struct seif_message *message) {
    int error;
    do error = seif_recv_with(message, 0, 0, SEIF_DROP_HIDDEN);
    while (error == SEIF_EWOULD_BLOCK);
    check(error);
}

int main(void) {
    char text[64], label[64];
    struct seif_message message = seif_message_in(text, sizeof text, label, sizeof label);
    seif_task other;
    int is_child;

    check(seif_sandbox(NULL, &other, &is_child));
    if (is_child) {
        blocking_recv(&message);
        printf("received \"%.*s\" at %s\n", (int)message.data_len, text, label);
    } else {
        check(seif_send(other, "alice", "a secret", 8));
        check(seif_send(other, "public", "hello", 5));
    }
}
