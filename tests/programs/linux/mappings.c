#include "cases.h"

#include <setjmp.h>

#define PAGE 4096
#define BOTH (PROT_READ | PROT_WRITE)

static char *zeros(size_t len, int sharing) {
    char *start = mmap(0, len, BOTH, sharing | MAP_ANONYMOUS, -1, 0);
    CHECK(start != MAP_FAILED);
    return start;
}

static int file_of(const char *text) {
    int file = fileno(tmpfile());
    CHECK(write(file, text, strlen(text)) > 0);
    return file;
}

static char byte_at(int file, off_t offset) {
    char byte;
    CHECK(pread(file, &byte, 1, offset) == 1);
    return byte;
}

// Enough rounds, each over several page tables, for the host to use those tables again.
CASE(a_range_that_is_mapped_anew_keeps_nothing_of_the_old_one) {
    const size_t table = 2 << 20, len = 6 * table;
    char *room = zeros(3 * len, MAP_PRIVATE);
    for (int round = 0; round < 60; round++) {
        char *start = room + round % 5 * table;
        int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
        CHECK(mmap(start, len, BOTH, flags, -1, 0) == start);
        for (size_t at = 0; at < len; at += table / 2) {
            CHECK(start[at] == 0);
            start[at] = 1 + at / (table / 2);
        }
        for (size_t at = 0; at < len; at += table / 2) CHECK(start[at] == 1 + at / (table / 2));
        CHECK(munmap(start, len) == 0);
    }
}

static int reading_ends_with(volatile char *at) { return outcome(FORKED(_exit(*at * 0))); }

static sigjmp_buf after_fault;
static void on_fault(int signal, siginfo_t *info, void *context) { siglongjmp(after_fault, 1); }

// Whether an access faults in this very process, whose translations a fork would not have.
static int faults(volatile char *at, int writes) {
    handle(SIGSEGV, on_fault, 0);
    int has_faulted = sigsetjmp(after_fault, 1);
    if (!has_faulted) writes ? (void)(*at = *at) : (void)*at;
    signal(SIGSEGV, SIG_DFL);
    return has_faulted;
}

// The host flushes a few pages in one way, and many in another.
CASE(a_right_that_is_taken_away_is_gone_at_once_and_the_bytes_stay) {
    for (int pages = 1; pages <= 128; pages *= 2) {
        char *start = zeros(pages * PAGE, MAP_PRIVATE), *last = start + (pages - 1) * PAGE;
        memset(start, pages - 1, pages * PAGE);
        CHECK(mprotect(start, pages * PAGE, PROT_READ) == 0);
        CHECK(faults(start, 1) && faults(last, 1) && *start == pages - 1 && last[99] == pages - 1);
        CHECK(mprotect(start, pages * PAGE, PROT_NONE) == 0 && faults(last, 0));
        CHECK(mprotect(start, pages * PAGE, BOTH) == 0 && !faults(last, 1) && *last == pages - 1);
        CHECK(munmap(start, pages * PAGE) == 0 && faults(start, 0) && faults(last, 0));
    }
}

// Maps the start of a large program as a loader would, and compares it with the file.
static char *load_and_check(int file, size_t len, size_t hole) {
    char *start = mmap(0, len, PROT_READ, MAP_PRIVATE, file, 0), *data = start + len - PAGE;
    CHECK(start != MAP_FAILED && (!hole || mprotect(start + hole, PAGE, PROT_NONE) == 0));
    CHECK(mmap(data, PAGE, BOTH, MAP_PRIVATE | MAP_FIXED, file, len - PAGE) == data);
    for (size_t at = 0; at < len; at += 16 * PAGE)
        CHECK(hole && at == hole ? faults(start + at, 0) : start[at] == byte_at(file, at));
    CHECK(*data == byte_at(file, len - PAGE) && faults(start, 1));
    ++*data;
    return start;
}

// The host keeps its translations for the next time, in huge pages and in tables.
CASE(a_program_that_is_loaded_again_has_only_what_it_maps) {
    const size_t len = 5 << 20;
    int file = open("/usr/bin/python3", O_RDONLY);
    for (int round = 0; round < 9; round++) {
        size_t hole = round % 3 == 2 ? (round == 2 ? 1 << 20 : 9 << 19) : 0;
        char *start = load_and_check(file, len, hole), first = start[len / 2];
        if (round % 2) {
            CHECK(mprotect(start + len / 2, PAGE, BOTH) == 0 && ++start[len / 2] == (char)(first + 1));
            CHECK(start[len / 2 + PAGE] == byte_at(file, len / 2 + PAGE));
        }
        CHECK(reading_ends_with(start) == 0);
        // In Seif nothing else is in the last huge page, which can then go as a whole.
        int vacant = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
        int is_alone = mmap(start + len, 1 << 20, PROT_NONE, vacant, -1, 0) == start + len;
        CHECK(munmap(start, len + (is_alone << 20)) == 0 && faults(start + (9 << 19), 0));
    }
}

CASE(bad_requests_get_linuxs_errors) {
    char *page = zeros(2 * PAGE, MAP_PRIVATE);
    int private = MAP_PRIVATE | MAP_ANONYMOUS, passwd = open("/etc/passwd", O_RDONLY);
    FAILS(mmap(0, 0, BOTH, private, -1, 0), EINVAL);
    FAILS(mmap(0, 1L << 50, BOTH, private, -1, 0), ENOMEM);
    FAILS(mmap(0, PAGE, BOTH, MAP_PRIVATE, 99, 0), EBADF);
    FAILS(mmap(page + 1, PAGE, BOTH, private | MAP_FIXED, -1, 0), EINVAL);
    FAILS(mmap(page, PAGE, BOTH, private | MAP_FIXED_NOREPLACE, -1, 0), EEXIST);
    FAILS(mmap(0, PAGE, BOTH, MAP_SHARED, passwd, 0), EACCES);
    FAILS(mprotect(mmap(0, PAGE, PROT_READ, MAP_SHARED, passwd, 0), PAGE, BOTH), EACCES);
    FAILS(munmap(page + 1, PAGE), EINVAL);
    CHECK(munmap(page + PAGE, PAGE) == 0);
    FAILS(mprotect(page, 2 * PAGE, PROT_READ), ENOMEM);
    FAILS(msync(page, 2 * PAGE, MS_SYNC), ENOMEM);
    FAILS(write(file_of("x"), page + PAGE, 1), EFAULT);
}

CASE(a_mapping_moves_with_its_contents) {
    char *old = zeros(3 * PAGE, MAP_PRIVATE);
    strcpy(old + PAGE, "moved");
    FAILS(mremap(old, 2 * PAGE, 9 * PAGE, 0), ENOMEM);
    char *new = mremap(old, 2 * PAGE, 8 << 20, MREMAP_MAYMOVE);
    CHECK(new != MAP_FAILED && !strcmp(new + PAGE, "moved") && new[(8 << 20) - 1] == 0);
    CHECK(mremap(new, 8 << 20, 2 * PAGE, 0) == new);
    CHECK(mremap(new, 2 * PAGE, 2 * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, old) == old);
    CHECK(!strcmp(old + PAGE, "moved"));
}

CASE(the_break_grows_and_shrinks) {
    char *start = (char *)syscall(SYS_brk, 0);
    CHECK((char *)syscall(SYS_brk, start + 9 * PAGE) == start + 9 * PAGE);
    start[8 * PAGE] = 1;
    CHECK((char *)syscall(SYS_brk, start) == start && (char *)syscall(SYS_brk, 1) == start);
    CHECK((char *)syscall(SYS_brk, start + 9 * PAGE) > start && start[8 * PAGE] == 0);
    syscall(SYS_brk, start);
}

CASE(advice_drops_private_pages_and_hides_them_from_children) {
    char *private = zeros(3 * PAGE, MAP_PRIVATE), *shared = zeros(PAGE, MAP_SHARED);
    memset(private, 1, 3 * PAGE), *shared = 1;
    CHECK(madvise(private, PAGE, MADV_DONTNEED) == 0 && private[0] == 0 && private[PAGE] == 1);
    CHECK(madvise(shared, PAGE, MADV_DONTNEED) == 0 && *shared == 1);
    CHECK(madvise(private + PAGE, PAGE, MADV_WIPEONFORK) == 0);
    CHECK(madvise(private + 2 * PAGE, PAGE, MADV_DONTFORK) == 0);
    CHECK(outcome(FORKED(_exit(private[PAGE] + 2))) == 2 && private[PAGE] == 1);
    CHECK(outcome(FORKED(_exit(private[2 * PAGE]))) == 128 + SIGSEGV);
}

CASE(generated_code_runs_as_last_written) {
    unsigned char *code = (void *)zeros(PAGE, MAP_PRIVATE);
    for (int value = 1; value < 5; value++) {
        memcpy(code, (unsigned char[]){0xb8, value, 0, 0, 0, 0xc3}, 6);
        CHECK(mprotect(code, PAGE, PROT_READ | PROT_EXEC) == 0 && ((int (*)(void))code)() == value);
        CHECK(mprotect(code, PAGE, BOTH) == 0);
    }
}

static int descend(int depth) {
    volatile char frame[1 << 20];
    frame[0] = 1;
    return depth ? descend(depth - 1) + frame[0] : 0;
}

CASE(the_stack_follows_a_raised_limit) {
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_STACK, &limit) == 0);
    limit.rlim_cur = 32 << 20;
    CHECK(setrlimit(RLIMIT_STACK, &limit) == 0 && descend(24) == 24);
}

CASE(a_shared_file_and_its_mapping_agree) {
    int file = file_of("abcd");
    char *view = mmap(0, PAGE, BOTH, MAP_SHARED, file, 0);
    view[0] = 'A';
    CHECK(byte_at(file, 0) == 'A');
    view[1] = 'B';
    CHECK(pwrite(file, "CDE", 3, 2) == 3 && !strcmp(view, "ABCDE"));
    view[3] = 'd';
    CHECK(msync(view, PAGE, MS_SYNC) == 0 && view[3] == 'd');
    view[2] = 'c';
    CHECK(outcome(FORKED()) == 0 && view[2] == 'c');
    view[4] = 'e';
    CHECK(munmap(view, PAGE) == 0 && byte_at(file, 4) == 'e');
    CHECK(outcome(FORKED(*(char *)mmap(0, PAGE, BOTH, MAP_SHARED, file, 0) = 'z')) == 0);
    CHECK(byte_at(file, 0) == 'z');
    view = mmap(0, PAGE, BOTH, MAP_PRIVATE, file, 0);
    view[0] = 'p';
    CHECK(munmap(view, PAGE) == 0 && byte_at(file, 0) == 'z');
}

CASE(a_child_may_ignore_shared_memory_or_only_read_a_file) {
    char *passwd = mmap(0, PAGE, PROT_READ, MAP_SHARED, open("/etc/passwd", O_RDONLY), 0);
    *zeros(PAGE, MAP_SHARED) = 1;
    CHECK(outcome(FORKED(_exit(*passwd))) == *passwd);
}

// The cases below print what Seif does where it cannot do as Linux does.

CASE(share_with_a_child) {
    volatile char *shared = zeros(PAGE, MAP_SHARED);
    *shared = 1;
    int child = outcome(FORKED(_exit(++*shared)));
    dprintf(1, "child %d, parent sees %d\n", child, *shared);
}

CASE(map_a_file_twice) {
    int file = file_of("abcd");
    char *first = mmap(0, PAGE, BOTH, MAP_SHARED, file, 0);
    errno = 0, mmap(0, PAGE, PROT_READ, MAP_SHARED, file, 0);
    dprintf(1, "here: %m\n");
    outcome(FORKED(errno = 0, mmap(0, PAGE, BOTH, MAP_SHARED, file, 0), dprintf(1, "child: %m\n")));
    CHECK(munmap(first, PAGE) == 0);
    CHECK(outcome(FORKED(CHECK(mmap(0, PAGE, BOTH, MAP_SHARED, file, 0) != MAP_FAILED))) == 0);
}

CASE(a_limit_on_the_address_space_stops_growth) {
    const size_t limit = 1 << 30, part = limit / 8 * 5;
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS;
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    char *first = mmap(0, part, PROT_NONE, flags, -1, 0), *top = (char *)syscall(SYS_brk, 0);
    CHECK(first != MAP_FAILED && mmap(first, part, PROT_READ, flags | MAP_FIXED, -1, 0) == first);
    FAILS(mmap(0, part, PROT_NONE, flags, -1, 0), ENOMEM);
    FAILS(mremap(first, part, 2 * part, MREMAP_MAYMOVE), ENOMEM);
    CHECK((char *)syscall(SYS_brk, top + part) == top);
    CHECK(munmap(first, part) == 0 && mmap(0, part, PROT_NONE, flags, -1, 0) != MAP_FAILED);
}
