// `inotify` and `F_NOTIFY`. Each change is read before the next is made.
#include "cases.h"
#include <poll.h>
#include <sys/inotify.h>
#include <sys/stat.h>

#define CHANGES (IN_CREATE | IN_MODIFY | IN_ATTRIB | IN_MOVE | IN_DELETE | IN_DELETE_SELF | IN_MOVE_SELF)

static char folder[] = "/tmp/watches.XXXXXX";
static int events;

static int watch_new_folder(int flags) {
    CHECK(mkdtemp(folder) && chdir(folder) == 0 && (events = inotify_init1(flags)) >= 0);
    return inotify_add_watch(events, ".", CHANGES);
}

// Reads one event, which must be this one, and gives its cookie.
static uint32_t expect(int watch, uint32_t mask, const char *name) {
    struct { struct inotify_event head; char name[16]; } event = {0};
    size_t size = *name ? sizeof event : sizeof event.head;
    CHECK(read(events, &event, size) == size);
    if (event.head.wd == watch && event.head.mask == mask && !strcmp(event.name, name)) return event.head.cookie;
    dprintf(2, "%d %#x %s, not %d %#x %s\n", event.head.wd, event.head.mask, event.name, watch, mask, name);
    _exit(1);
}

CASE(a_folder_tells_of_each_change_to_its_entries) {
    int watch = watch_new_folder(IN_NONBLOCK), file = open("a", O_CREAT | O_WRONLY, 0600);
    expect(watch, IN_CREATE, "a");
    CHECK(write(file, "text", 4) == 4 && close(file) == 0);
    expect(watch, IN_MODIFY, "a");
    CHECK(chmod("a", 0644) == 0);
    expect(watch, IN_ATTRIB, "a");
    CHECK(mkdir("inner", 0700) == 0);
    expect(watch, IN_CREATE | IN_ISDIR, "inner");
    int inner = inotify_add_watch(events, "inner", CHANGES);
    CHECK(inner != watch && inotify_add_watch(events, folder, CHANGES) == watch);
    CHECK(rename("a", "inner/b") == 0);
    uint32_t cookie = expect(watch, IN_MOVED_FROM, "a");
    CHECK(cookie != 0 && expect(inner, IN_MOVED_TO, "b") == cookie);
    CHECK(unlink("inner/b") == 0);
    expect(inner, IN_DELETE, "b");
    CHECK(inotify_rm_watch(events, inner) == 0);
    expect(inner, IN_IGNORED, "");
    CHECK(rmdir("inner") == 0);
    expect(watch, IN_DELETE | IN_ISDIR, "inner");
    FAILS(read(events, &(char[64]){0}, 64), EAGAIN);
    CHECK(chdir("/") == 0 && rmdir(folder) == 0);
    expect(watch, IN_DELETE_SELF, "");
    expect(watch, IN_IGNORED, "");
}

CASE(a_wait_ends_when_another_process_makes_a_change) {
    int watch = watch_new_folder(0), go[2];
    CHECK(pipe(go) == 0);
    pid_t child = FORKED(CHECK(read(go[0], go, 1) == 1 && symlink("nowhere", "a") == 0));
    struct pollfd wanted = {events, POLLIN};
    CHECK(poll(&wanted, 1, 60) == 0 && write(go[1], "", 1) == 1 && poll(&wanted, 1, -1) == 1);
    expect(watch, IN_CREATE, "a");
    CHECK(outcome(child) == 0);
    child = FORKED(CHECK(unlink("a") == 0));
    expect(watch, IN_DELETE, "a");
    CHECK(outcome(child) == 0 && rmdir(folder) == 0);
}

CASE(bad_watches_get_linuxs_errors) {
    int watch = watch_new_folder(0);
    FAILS(inotify_add_watch(events, "missing", CHANGES), ENOENT);
    FAILS(inotify_add_watch(events, "/etc/passwd", CHANGES | IN_ONLYDIR), ENOTDIR);
    FAILS(inotify_add_watch(events, ".", 0), EINVAL);
    FAILS(inotify_add_watch(1, ".", CHANGES), EINVAL);
    FAILS(inotify_rm_watch(events, watch + 1), EINVAL);
    CHECK(inotify_add_watch(events, ".", IN_CREATE | IN_ONESHOT) == watch && mkdir("a", 0700) == 0);
    FAILS(read(events, &watch, 1), EINVAL);
    expect(watch, IN_CREATE | IN_ISDIR, "a");
    expect(watch, IN_IGNORED, "");
    CHECK(rmdir("a") == 0 && rmdir(folder) == 0);
}

CASE(a_folder_signals_a_change) {
    sigset_t wanted = block(SIG_BLOCK, SIGIO);
    CHECK(mkdtemp(folder) && chdir(folder) == 0);
    int opened = open(".", O_RDONLY);
    FAILS(fcntl(open("/etc/passwd", O_RDONLY), F_NOTIFY, DN_CREATE), ENOTDIR);
    CHECK(fcntl(opened, F_NOTIFY, DN_CREATE) == 0 && mkdir("a", 0700) == 0);
    CHECK(sigwaitinfo(&wanted, 0) == SIGIO);
    // Without `DN_MULTISHOT` that was the only one.
    CHECK(mkdir("b", 0700) == 0);
    FAILS(sigtimedwait(&wanted, 0, &(struct timespec){0, 100000000}), EAGAIN);
    CHECK(rmdir("a") == 0 && rmdir("b") == 0 && rmdir(folder) == 0);
}
