/* Adds up a JSON array of counts. */

#include <seif.h>
#include <stdio.h>
#include <stdlib.h>

int main(void) {
    static char data[1 << 16], label[64];
    struct seif_message counts = seif_message_in(data, sizeof data - 1, label, sizeof label);
    seif_task release;
    long total = 0;

    if (seif_lookup("release", &release) || seif_recv(&counts, SEIF_FOREVER)) return 1;
    for (char *count = strtok(data, "[,]"); count; count = strtok(NULL, "[,]"))
        total += atol(count);
    return seif_send(release, NULL, data, (size_t)sprintf(data, "%ld", total)) != 0;
}
