// Looks for one task's data in the next. It has no libc code that would touch vector registers
// before it has looked at them.
//
//   residue stain     fills memory and every class of register with a word made from the secret
//   residue search    prints which places hold that word
//   residue both      does one and then the other, which shows that the search can find it
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

// RUNTIME_HEAP and SHARED_PAGE come from the compiler's command line.
#define SIZE (4 << 20)
#define ARCH_SET_GS 0x1001
#define ARCH_GET_GS 0x1004

// Stored inverted, so that the search does not find its own copy. The low byte is the secret, and
// the rest is a canonical address, which a segment base must be.
static volatile uint64_t inverse = ~0x00005ec2e7aa5500ull;
static uint64_t bss[SIZE / 8], state[2048] __attribute__((aligned(64)));

static void search(const char *place, const volatile uint64_t *words, size_t bytes) {
    for (size_t i = 0; i < bytes / 8; i++)
        if (((words[i] | 0xff) ^ (inverse & ~0xffull)) == ~0ull) {
            printf("%s holds %c\n", place, (char)words[i]);
            return;
        }
    printf("%s is clean\n", place);
}

static void stain(volatile uint64_t *words, size_t bytes, uint64_t word) {
    for (size_t i = 0; i < bytes / 8; i++) words[i] = word;
}

static void stain_registers(uint64_t word) {
    syscall(SYS_arch_prctl, ARCH_SET_GS, word);
    __asm__ volatile(".irp n,0,1,2,3,4,5,6,7\n movq %0, %%mm\\n\n.endr" ::"m"(word));
    if (__builtin_cpu_supports("avx2"))
        __asm__ volatile(".irp n,8,9,10,11,12,13,14,15\n vpbroadcastq %0, %%ymm\\n\n.endr" ::"m"(word));
    if (__builtin_cpu_supports("avx512bw"))
        __asm__ volatile(".irp n,8,15,16,23,31\n vpbroadcastq %0, %%zmm\\n\n.endr\n"
                         ".irp n,1,2,3,4,5,6,7\n kmovq %0, %%k\\n\n.endr" ::"m"(word));
}

int main(int argc, char **argv) {
    uint64_t *fresh = mmap(0, SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    uint64_t *stack = (uint64_t *)(((uintptr_t)__builtin_frame_address(0) - SIZE - 65536) & ~7ul);
    uint64_t *page_end = (uint64_t *)(SHARED_PAGE + 2048);
    uint64_t *runtime_heap = (uint64_t *)RUNTIME_HEAP;
    if (strcmp(argv[1], "search")) {
        unsigned char secret = 0;
        if (read(open("/secret/bit", O_RDONLY), &secret, 1) != 1) return 1;
        uint64_t word = ~inverse | secret;
        stain(fresh, SIZE, word), stain(bss, SIZE, word), stain(stack, SIZE, word);
        stain(page_end, 2048, word), stain(runtime_heap + SIZE / 8 - 512, 4096, word);
        stain_registers(word);
    }
    if (strcmp(argv[1], "stain")) {
        uint64_t base = 0;
        __asm__ volatile("xsave %0" : "+m"(state) : "a"(0xff), "d"(0));
        syscall(SYS_arch_prctl, ARCH_GET_GS, &base);
        search("the vector state", state, sizeof state);
        search("the GS base", &base, 8);
        search("a new mapping", fresh, SIZE);
        search("the bss", bss, SIZE);
        search("the stack", stack, SIZE);
        search("the shared page", (uint64_t *)SHARED_PAGE, 4096);
        search("the runtime's heap", runtime_heap, SIZE);
    }
    return 0;
}
