// Makes file calls with bad arguments, and prints each one's error.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#define TRY(name, ...) \
    printf(#name ": %s\n", syscall(SYS_##name, __VA_ARGS__) < 0 ? strerror(errno) : "ok")

int main(void) {
    static char room[8192], name[8192];
    char *bad = (char *)16;
    for (int inherited = 3; inherited < 64; inherited++) close(inherited);
    int file = open("/bin/sh", O_RDONLY), folder = open("/usr", O_RDONLY), ends[2], pair[2];
    int counter = syscall(SYS_eventfd2, 1, 0), epoll = syscall(SYS_epoll_create1, 0);
    struct iovec huge[2] = {{room, LONG_MAX}, {room, -1}};
    if (pipe(ends) || socketpair(AF_UNIX, SOCK_STREAM, 0, pair)) return 1;
    memset(name, 'a', sizeof name - 1);

    TRY(read, file, bad, 10);
    TRY(lseek, file, -1L, SEEK_CUR);
    TRY(lseek, file, 0L, 9);
    TRY(read, -1, room, 1);
    TRY(read, folder, room, 1);
    TRY(read, counter, room, 7);
    TRY(pread64, file, room, 1, -1L);
    TRY(pread64, ends[0], room, 1, 0L);
    TRY(readv, file, huge, 2);
    TRY(readv, file, huge, 1025);
    TRY(readv, file, bad, 1);
    TRY(write, ends[1], bad, 10);
    TRY(write, ends[0], room, 1);
    TRY(write, ends[1], room, 1);
    TRY(read, ends[0], bad, 1);
    TRY(open, bad, O_RDONLY);
    TRY(open, name, O_RDONLY);
    TRY(openat, file, "x", O_RDONLY);
    TRY(openat, ends[0], "x", O_RDONLY);
    TRY(openat, 999, "x", O_RDONLY);
    TRY(fstat, file, bad);
    TRY(newfstatat, folder, "bin", room, 1);
    TRY(getdents64, folder, room, 1);
    TRY(getdents64, file, room, sizeof room);
    TRY(getcwd, room, 1);
    TRY(readlink, "/proc/self/exe", room, 0);
    TRY(readlink, "/dev/null", room, 9);
    TRY(mkdir, "/dev/null", 0);
    TRY(chdir, "/dev/null");
    TRY(ftruncate, file, 0L);
    TRY(dup2, file, -1);
    TRY(dup3, file, file, 0);
    TRY(fcntl, file, F_DUPFD, -1);
    TRY(fcntl, file, 9999, 0);
    TRY(close_range, 9, 8, 0);
    TRY(pipe2, bad, 0);
    TRY(poll, bad, 1, 0);
    TRY(poll, room, INT_MAX, 0);
    TRY(select, -1, 0, 0, 0, 0);
    TRY(epoll_ctl, epoll, 1, epoll, room);
    TRY(epoll_wait, epoll, room, 0, 0);
    TRY(epoll_wait, file, room, 1, 0);
    TRY(socket, AF_UNIX, 99, 0);
    TRY(bind, pair[0], room, 9999);
    TRY(listen, file, 1);
    TRY(sendmsg, pair[0], bad, 0);
    TRY(setsockopt, pair[0], SOL_SOCKET, SO_RCVTIMEO, room, 1);
    TRY(shutdown, pair[0], 9);
    printf("the next descriptor is %d more\n", dup(file) - file);
    return 0;
}
