/* A pointer sent to another task shares nothing: there it points into that task's own memory. */

#include "check.h"

int main(void) {
    int *cell = calloc(1, sizeof *cell), *received, is_child;
    char label[64];
    struct seif_message message = seif_message_in(&received, sizeof received, label, sizeof label);
    seif_task other;

    check(seif_sandbox(NULL, &other, &is_child));
    if (is_child) {
        check(seif_recv(&message, SEIF_FOREVER));
        printf("the child follows the pointer, finds %d, and stores 2\n", *received);
        *received = 2;
        fflush(stdout);
        check(seif_send(other, NULL, NULL, 0));
    } else {
        *cell = 1;
        puts("the parent stores 1, and sends the pointer");
        fflush(stdout);
        check(seif_send_recv(other, NULL, &cell, sizeof cell, &message, SEIF_FOREVER));
        printf("the parent still has %d\n", *cell);
    }
}
