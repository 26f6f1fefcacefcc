/* A secret task diverges if a secret bit is set. Whether the public task goes on must not tell. */

#include "check.h"

int main(int argc, char **argv) {
    struct seif_options secret = {.label = seif_text_of("alice")};
    seif_task other;
    int is_child;

    if (argc != 2) return 2;
    check(seif_sandbox(&secret, &other, &is_child));
    if (is_child) {
        FILE *file = fopen(argv[1], "r");
        volatile int diverge = file && fgetc(file) == '1';
        while (diverge) continue;
    } else {
        puts("the public task goes on");
    }
}
