/* Clones in the middle of a syscall, which must keep every register, and has both tasks check. */

#define _GNU_SOURCE
#include <assert.h>
#include <fcntl.h>
#include <seif.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { ARCH_SET_GS = 0x1001 };

struct state {
    uint64_t general[9];
    uint32_t mxcsr;
    uint64_t x87;
    unsigned char vectors[32][64];
};

struct state before, after;
static __thread int local;
static uint64_t behind_gs = 0x6565;

#define LOW "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15"
#define HIGH "16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31"
#define EACH(list, line) ".set at, 0\n.irp r," list "\n" line "\n.set at, at + 1\n.endr\n"
#define GENERAL "rbx,rbp,r8,r9,r10,r12,r13,r14,r15"

/* write(2) between a load of all of `before` and a store to `after`. */
#define WRITE_WITH(name, move, vector, list)                                                       \
    long name(int fd, const char *bytes, size_t len);                                              \
    __asm__(".text\n" #name ":\n" EACH(GENERAL, "push %\\r")                                       \
            EACH(GENERAL, "mov before+8*at(%rip), %\\r")                                           \
            EACH(list, move " before+88+64*at(%rip), %" vector "\\r")                              \
            "ldmxcsr before+72(%rip)\n fildq before+80(%rip)\n"                                    \
            "mov $1, %eax\n syscall\n"                                                             \
            "stmxcsr after+72(%rip)\n fistpq after+80(%rip)\n"                                     \
            EACH(list, move " %" vector "\\r, after+88+64*at(%rip)")                               \
            EACH(GENERAL, "mov %\\r, after+8*at(%rip)")                                            \
            EACH("r15,r14,r13,r12,r10,r9,r8,rbp,rbx", "pop %\\r") "ret")

WRITE_WITH(write_sse, "movdqu", "xmm", LOW);
WRITE_WITH(write_avx, "vmovdqu", "ymm", LOW);
WRITE_WITH(write_avx512, "vmovdqu64", "zmm", LOW "," HIGH);

int main(void) {
    static const char request[] = "{\"op\":\"sandbox\",\"result\":\"public\"}\n";
    int wide = __builtin_cpu_supports("avx512f"), avx = __builtin_cpu_supports("avx");
    int device = open("/dev/seif", O_RDWR);
    char reply[99] = "";
    uint64_t found;

    for (int i = 0; i < 9; i++) before.general[i] = 0x0123456789abcdefu * (i + 1u);
    before.mxcsr = 0x7f80; /* rounds toward zero */
    before.x87 = 0x1122334455667788;
    for (int i = 0; i < (wide ? 32 : 16); i++)
        for (int j = 0; j < (wide ? 64 : avx ? 32 : 16); j++) before.vectors[i][j] = 7 * i + j + 1;
    local = 42;
    assert(syscall(SYS_arch_prctl, ARCH_SET_GS, &behind_gs) == 0);

    (wide ? write_avx512 : avx ? write_avx : write_sse)(device, request, sizeof request - 1);

    assert(memcmp(&before, &after, sizeof before) == 0);
    assert(*(volatile int *)&local == 42);
    __asm__ volatile("mov %%gs:0, %0" : "=r"(found));
    assert(found == behind_gs);

    assert(read(device, reply, sizeof reply - 1) > 0);
    if (sscanf(reply, "{\"ok\":true,\"task\":\"%lx", &found) == 1) {
        struct seif_contents child;
        assert(seif_unlabel(found, NULL, 0, SEIF_FOREVER, 0, &child) == 0);
        printf("parent, after outcome %d and status %d\n", child.outcome, child.code);
    } else {
        puts("child");
    }
}
