// memory RESERVED TOUCHED: reserves so many MiB, and fills so many of them, spread evenly.
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

int main(int argc, char **argv) {
    size_t reserved = atol(argv[1]), touched = atol(argv[2]), stride = reserved / touched << 20;
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    volatile char *base = mmap(0, reserved << 20, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (base == MAP_FAILED) return 1;
    puts("reserved");
    fflush(stdout);
    for (size_t i = 0; i < touched; i++)
        for (size_t at = 0; at < 1 << 20; at += 4096) base[i * stride + at] = (char)(i + 1);
    for (size_t i = 0; i < touched; i++)
        for (size_t at = 0; at < 1 << 20; at += 4096)
            if (base[i * stride + at] != (char)(i + 1) || base[i * stride + at + 1]) return 2;
    puts("filled");
    return 0;
}
