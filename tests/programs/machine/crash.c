// Prints the address that it is about to fault on, then faults in the way that argv[1] names.
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

static const char constant[] = "constant";
static char variable[] = "\xc3";

static char *announce(const void *address) {
    printf("%p\n", address);
    fflush(stdout);
    return (char *)address;
}

static void store(const void *address) { *(volatile char *)announce(address) = 1; }
static void load(const void *address) { (void)*(volatile char *)announce(address); }
static void call(const void *address) { ((void (*)(void))announce(address))(); }

// A page that the processor has already written to and run, so that its translation is cached.
static char *used_page(void) {
    int all = PROT_READ | PROT_WRITE | PROT_EXEC;
    char *page = mmap(0, 4096, all, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    *(volatile char *)page = '\xc3';
    ((void (*)(void))page)();
    return page;
}

static int recurse(volatile char *above) {
    volatile char frame[4096] = {above[0]};
    return above[1] ? 0 : recurse(frame) + frame[2];
}

int main(int argc, char **argv) {
    volatile char stack[2] = "\xc3";
    volatile int zero = 0;
    char *page = used_page();
#define WHEN(name) if (!strcmp(argv[1], name))
    WHEN("write-unmapped") store((void *)0x1234);
    WHEN("write-code") store(main);
    WHEN("write-constant") store(constant);
    WHEN("run-data") call(variable);
    WHEN("run-stack") call((char *)stack);
    WHEN("run-heap") call(strdup("\xc3"));
    WHEN("write-after-mprotect") mprotect(page, 4096, PROT_READ), store(page);
    WHEN("run-after-mprotect") mprotect(page, 4096, PROT_READ | PROT_WRITE), call(page);
    WHEN("read-after-mprotect") mprotect(page, 4096, PROT_NONE), load(page);
    WHEN("read-after-munmap") munmap(page, 4096), load(page);
    WHEN("read-kernel") load((void *)0xffffffff81000000);
    WHEN("read-at") load((void *)strtoul(argv[2], 0, 10));
    WHEN("overflow") return recurse(stack);
    WHEN("divide") return argc / zero;
    WHEN("abort") abort();
    WHEN("ud2") {
        void *here;
        __asm__ volatile("lea 1f(%%rip), %0" : "=r"(here));
        announce(here);
        __asm__ volatile("1: ud2");
    }
    WHEN("int3") __asm__ volatile("int3");
    WHEN("hlt") __asm__ volatile("hlt");
    WHEN("cli") __asm__ volatile("cli");
    WHEN("out") __asm__ volatile("outb %al, $0x80");
    WHEN("cr3") __asm__ volatile("mov %%cr3, %%rax" ::: "rax");
    WHEN("rdmsr") __asm__ volatile("rdmsr" ::"c"(0xc0000082) : "rax", "rdx");
    WHEN("swapgs") __asm__ volatile("swapgs");
    WHEN("int") __asm__ volatile("int $14");
    return 0;
}
