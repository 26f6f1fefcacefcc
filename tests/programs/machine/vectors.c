// Fills the vector registers of each class that the processor has, and checks that they survive
// a syscall that the runtime answers, one that reaches the host, and a page fault.
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>

static unsigned char before[32 * 64], after[32 * 64];

#define LOW "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15"
#define ALL LOW ",16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31"
#define CHECK(name, move, class, numbers, count, size)                                         \
    do {                                                                                       \
        char *fresh = mmap(0, 64 << 20, 3, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);                \
        memset(after, 0, sizeof after);                                                        \
        __asm__ volatile(".irp n," numbers "\n" move " \\n*" #size "(%0), %%" class "\\n\n.endr\n" \
                         "mov %3, %%eax; syscall\n"                                            \
                         "mov %4, %%eax; syscall\n"                                            \
                         "movb $1, (%2)\n"                                                     \
                         ".irp n," numbers "\n" move " %%" class "\\n, \\n*" #size "(%1)\n.endr" \
                         :                                                                     \
                         : "r"(before), "r"(after), "r"(fresh + (33 << 20)), "i"(SYS_getppid), \
                           "i"(SYS_write), "D"(1), "S"(name), "d"(sizeof name - 1)             \
                         : "rax", "rcx", "r11", "memory");                                     \
        puts(memcmp(before, after, count * size) ? " lost" : " kept");                         \
        fflush(stdout);                                                                        \
    } while (0)

int main(void) {
    for (size_t i = 0; i < sizeof before; i++) before[i] = i % 251 + 1;
    CHECK("sse", "movdqu", "xmm", LOW, 16, 16);
    if (__builtin_cpu_supports("avx2")) CHECK("avx2", "vmovdqu", "ymm", LOW, 16, 32);
    if (__builtin_cpu_supports("avx512f")) CHECK("avx512", "vmovdqu64", "zmm", ALL, 32, 64);
    return 0;
}
