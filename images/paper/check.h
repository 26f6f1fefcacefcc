#include <seif.h>
#include <stdio.h>
#include <stdlib.h>

/* Ends the task if a call failed. */
static void check(int error) {
    if (!error) return;
    fprintf(stderr, "%s\n", seif_strerror(error));
    exit(1);
}
