// Pipes, sockets and their kin, between processes.
#include "cases.h"
#include <netinet/in.h>
#include <poll.h>
#include <spawn.h>
#include <stddef.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/timerfd.h>
#include <sys/un.h>

static void put(int fd, const char *text) { CHECK(write(fd, text, strlen(text)) == strlen(text)); }

// One read must give exactly this.
static void get(int fd, const char *text) {
    char bytes[64] = {0};
    CHECK(read(fd, bytes, sizeof bytes - 1) == strlen(text) && !strcmp(bytes, text));
}

static void make_pair(int kind, int pair[2]) { CHECK(socketpair(AF_UNIX, kind, 0, pair) == 0); }

// Sends a byte with a descriptor, which it then closes.
static void give(int socket, int fd) {
    char control[CMSG_SPACE(sizeof fd)] = {0};
    struct msghdr message = {.msg_iov = &(struct iovec){"!", 1}, .msg_iovlen = 1,
                             .msg_control = control, .msg_controllen = sizeof control};
    struct cmsghdr *head = CMSG_FIRSTHDR(&message);
    *head = (struct cmsghdr){.cmsg_len = CMSG_LEN(sizeof fd), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    memcpy(CMSG_DATA(head), &fd, sizeof fd);
    CHECK(sendmsg(socket, &message, 0) == 1 && close(fd) == 0);
}

// Receives a byte, and the first word of the control message that must come with it.
static int take_control(int socket, int type) {
    char byte, control[256];
    struct msghdr message = {.msg_iov = &(struct iovec){&byte, 1}, .msg_iovlen = 1,
                             .msg_control = control, .msg_controllen = sizeof control};
    CHECK(recvmsg(socket, &message, 0) == 1 && !message.msg_flags);
    struct cmsghdr *head = CMSG_FIRSTHDR(&message);
    CHECK(head && head->cmsg_type == type);
    return *(int *)CMSG_DATA(head);
}

static int take(int socket) { return take_control(socket, SCM_RIGHTS); }

static int is_ready(int fd, int events, int wait) {
    struct pollfd watched = {fd, events};
    return poll(&watched, 1, wait) == 1 && watched.revents & events;
}

typedef struct {
    union { struct sockaddr any; struct sockaddr_storage room; };
    socklen_t len;
} Address;

// A socket at a free address on loopback, or at an abstract one.
static int bound(int family, int kind, Address *address) {
    int fd = socket(family, kind, 0);
    struct sockaddr_in wanted = {.sin_family = family, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    CHECK(bind(fd, (void *)&wanted, family == AF_UNIX ? sizeof(sa_family_t) : sizeof wanted) == 0);
    address->len = sizeof address->room;
    CHECK(getsockname(fd, &address->any, &address->len) == 0);
    return fd;
}

static int connected(int kind, Address *address) {
    int fd = socket(address->any.sa_family, kind, 0);
    CHECK(connect(fd, &address->any, address->len) == 0);
    return fd;
}

static int watching(int fd, uint32_t events) {
    int epoll = epoll_create1(0);
    CHECK(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &(struct epoll_event){events, {.fd = fd}}) == 0);
    return epoll;
}

static int count_events(int epoll, int wait) { return epoll_wait(epoll, (struct epoll_event[4]){0}, 4, wait); }

CASE(each_kind_of_descriptor_reaches_another_process) {
    int pair[2], piped[2], inner[2];
    Address address;
    uint64_t count = 0;
    make_pair(SOCK_STREAM, pair);
    pid_t child = FORKED({
        int file = take(pair[1]);
        get(file, "rest");
        put(take(pair[1]), "pipe");
        put(take(pair[1]), "socket");
        CHECK(eventfd_write(take(pair[1]), 5) == 0);
        CHECK(read(take(pair[1]), &count, 8) == 8 && count == 1);
        put(accept(take(pair[1]), 0, 0), "accepted");
        CHECK(faccessat(take(pair[1]), "passwd", R_OK, 0) == 0);
        get(take(pair[1]), "");
        put(take(pair[1]), "typed\n");
        int signals = take(pair[1]);
        block(SIG_BLOCK, SIGUSR1);
        CHECK(raise(SIGUSR1) == 0 && is_ready(signals, POLLIN, 0));
        // The terminal lasts until the parent has read it.
        get(pair[1], "done");
    });
    int file = memfd_create("file", 0), counter = eventfd(0, 0), timer = timerfd_create(CLOCK_MONOTONIC, 0);
    CHECK(pwrite(file, "all rest", 8, 0) == 8 && lseek(file, 4, SEEK_SET) == 4 && pipe(piped) == 0);
    give(pair[0], dup(file));
    give(pair[0], piped[1]);
    get(piped[0], "pipe");
    CHECK(lseek(file, 0, SEEK_CUR) == 8);
    make_pair(SOCK_SEQPACKET, inner);
    give(pair[0], inner[1]);
    get(inner[0], "socket");
    give(pair[0], dup(counter));
    CHECK(eventfd_read(counter, &count) == 0 && count == 5);
    give(pair[0], dup(timer));
    CHECK(timerfd_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 1000}, 0) == 0);
    int listener = bound(AF_INET, SOCK_STREAM, &address);
    CHECK(listen(listener, 1) == 0);
    int client = connected(SOCK_STREAM, &address);
    give(pair[0], listener);
    get(client, "accepted");
    give(pair[0], open("/etc", O_PATH));
    give(pair[0], open("/dev/null", O_RDONLY));
    int master = posix_openpt(O_RDWR | O_NOCTTY);
    CHECK(unlockpt(master) == 0);
    int slave = open(ptsname(master), O_RDWR | O_NOCTTY);
    give(pair[0], master);
    get(slave, "typed\n");
    sigset_t set = block(SIG_UNBLOCK, SIGUSR1);
    give(pair[0], signalfd(-1, &set, 0));
    put(pair[0], "done");
    CHECK(outcome(child) == 0);
}

CASE(take_from_descriptor_50) { put(take(50), "late"); }

CASE(a_descriptor_in_flight_outlasts_its_sender_a_fork_and_an_exec) {
    for (int is_forked = 0; is_forked < 2; is_forked++) {
        int pair[2], piped[2];
        pid_t child;
        make_pair(SOCK_DGRAM | SOCK_CLOEXEC, pair);
        CHECK(pipe2(piped, O_CLOEXEC) == 0 && dup2(pair[1], 50) == 50);
        if (is_forked) CHECK(outcome(FORKED(give(pair[0], piped[1]))) == 0 && close(piped[1]) == 0);
        else give(pair[0], piped[1]);
        CHECK(!is_ready(piped[0], POLLHUP, 0));
        CHECK(posix_spawn(&child, arguments[0], 0, 0, (char *[]){"", "take_from_descriptor_50", 0}, 0) == 0);
        get(piped[0], "late");
        get(piped[0], "");
        CHECK(outcome(child) == 0);
    }
}

CASE(a_descriptor_that_nobody_can_receive_is_closed) {
    for (int is_read = 0; is_read < 2; is_read++) {
        int pair[2], inner[2], piped[2];
        char path[] = "/tmp/streams.XXXXXX";
        make_pair(SOCK_STREAM, pair);
        CHECK(outcome(FORKED()) == 0 && pipe(piped) == 0);
        int locked = mkstemp(path), other = open(path, O_RDONLY);
        CHECK(unlink(path) == 0 && flock(locked, LOCK_EX) == 0);
        make_pair(SOCK_STREAM, inner);
        give(inner[0], piped[1]);
        give(inner[0], locked);
        give(pair[0], inner[1]);
        CHECK(!is_ready(piped[0], POLLHUP, 0));
        FAILS(flock(other, LOCK_EX | LOCK_NB), EWOULDBLOCK);
        if (is_read) get(pair[1], "!");
        else close(pair[1]);
        get(piped[0], "");
        CHECK(flock(other, LOCK_EX) == 0);
    }
}

CASE(a_socket_may_be_in_flight_in_itself) {
    int pair[2];
    make_pair(SOCK_STREAM, pair);
    give(pair[0], dup(pair[1]));
    CHECK(outcome(FORKED(put(take(pair[1]), "back"))) == 0);
    get(pair[0], "back");
}

CASE(a_socket_knows_its_peer_and_each_sender) {
    Address address;
    struct ucred peer;
    int listener = bound(AF_UNIX, SOCK_SEQPACKET, &address);
    CHECK(listen(listener, 1) == 0);
    pid_t child = FORKED({
        int client = connected(SOCK_SEQPACKET, &address);
        CHECK(getsockopt(client, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}) == 0);
        CHECK(peer.pid == getppid() && peer.uid == getuid());
        get(client, "go");
        put(client, "1");
    });
    int server = accept(listener, 0, 0);
    CHECK(getsockopt(server, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}) == 0 && peer.pid == child);
    CHECK(setsockopt(server, SOL_SOCKET, SO_PASSCRED, &(int){1}, sizeof(int)) == 0);
    put(server, "go");
    CHECK(take_control(server, SCM_CREDENTIALS) == child && outcome(child) == 0);
}

CASE(datagrams_go_to_another_process_and_back) {
    for (int family = AF_UNIX; family <= AF_INET; family++) {
        Address address, from = {.len = sizeof from.room};
        int server = bound(family, SOCK_DGRAM, &address);
        pid_t child = FORKED({
            close(server);
            FAILS(bind(socket(family, SOCK_DGRAM, 0), &address.any, address.len), EADDRINUSE);
            int client = bound(family, SOCK_DGRAM, &from);
            CHECK(connect(client, &address.any, address.len) == 0);
            put(client, "one");
            put(client, "");
            put(client, "three");
            get(client, "answer");
        });
        get(server, "one");
        get(server, "");
        CHECK(recvfrom(server, (char[2]){0}, 2, MSG_TRUNC, &from.any, &from.len) == 5);
        CHECK(sendto(server, "answer", 6, 0, &from.any, from.len) == 6 && outcome(child) == 0);
    }
}

CASE(a_client_may_send_and_leave_before_it_is_accepted) {
    for (int family = AF_UNIX; family <= AF_INET; family++) {
        Address address;
        int listener = bound(family, SOCK_STREAM, &address);
        CHECK(listen(listener, 1) == 0 && outcome(FORKED(put(connected(SOCK_STREAM, &address), "early"))) == 0);
        int server = accept(listener, 0, 0);
        get(server, "early");
        get(server, "");
    }
}

CASE(a_shutdown_holds_for_all_who_have_the_socket) {
    Address address;
    int listener = bound(AF_INET, SOCK_STREAM, &address);
    CHECK(listen(listener, 1) == 0 && outcome(FORKED()) == 0);
    int client = connected(SOCK_STREAM, &address), server = accept(listener, 0, 0);
    CHECK(outcome(FORKED(shutdown(client, SHUT_WR), shutdown(listener, SHUT_RD))) == 0);
    get(server, "");
    put(server, "still");
    get(client, "still");
    FAILS(accept(listener, 0, 0), EINVAL);
}

CASE(a_full_pair_keeps_every_packet_through_a_fork) {
    int pair[2], sent = 0;
    make_pair(SOCK_DGRAM | SOCK_NONBLOCK, pair);
    while (write(pair[0], "x", 1) == 1) sent++;
    CHECK(outcome(FORKED(while (sent--) get(pair[1], "x"))) == 0);
    CHECK(!is_ready(pair[1], POLLIN, 0));
}

CASE(a_fifo_waits_for_its_other_end) {
    char folder[] = "/tmp/streams.XXXXXX";
    CHECK(mkdtemp(folder) && chdir(folder) == 0 && mkfifo("fifo", 0600) == 0);
    FAILS(open("fifo", O_WRONLY | O_NONBLOCK), ENXIO);
    int early = open("fifo", O_RDONLY | O_NONBLOCK);
    CHECK(!is_ready(early, POLLHUP, 0) && close(early) == 0);
    pid_t child = FORKED(put(open("fifo", O_WRONLY), "named"));
    int reader = open("fifo", O_RDONLY);
    get(reader, "named");
    CHECK(outcome(child) == 0 && is_ready(reader, POLLHUP, 0) && unlink("fifo") == 0 && rmdir(folder) == 0);
}

CASE(each_write_is_an_edge_and_a_read_is_none) {
    for (int is_shared = 0; is_shared < 2; is_shared++) {
        int piped[2];
        CHECK(pipe(piped) == 0 && (!is_shared || outcome(FORKED()) == 0));
        int epoll = watching(piped[0], EPOLLIN | EPOLLET);
        for (int round = 0; round < 200; round++) {
            put(piped[1], "ab");
            CHECK(count_events(epoll, 0) == 1 && count_events(epoll, 0) == 0);
            CHECK(read(piped[0], (char[1]){0}, 1) == 1 && count_events(epoll, 0) == 0);
        }
        pid_t child = FORKED(put(piped[1], "c"));
        CHECK(count_events(epoll, -1) == 1 && outcome(child) == 0);
    }
}

CASE(status_flags_are_shared_with_a_child) {
    int piped[2], file = memfd_create("file", 0);
    CHECK(pipe(piped) == 0 && pwrite(file, "old", 3, 0) == 3);
    CHECK(outcome(FORKED(fcntl(piped[0], F_SETFL, O_NONBLOCK), fcntl(file, F_SETFL, O_APPEND))) == 0);
    FAILS(read(piped[0], (char[1]){0}, 1), EAGAIN);
    put(file, "new");
    CHECK(lseek(file, 0, SEEK_END) == 6);
    CHECK(outcome(FORKED(ioctl(piped[0], FIONBIO, &(int){0}))) == 0 && !(fcntl(piped[0], F_GETFL) & O_NONBLOCK));
}

CASE(a_counter_a_timer_and_an_epoll_are_shared_with_a_child) {
    int counter = eventfd(0, EFD_SEMAPHORE), timer = timerfd_create(CLOCK_MONOTONIC, 0);
    int epoll = watching(counter, EPOLLIN);
    uint64_t count;
    pid_t children[2];
    for (int i = 0; i < 2; i++) children[i] = FORKED(for (int j = 0; j < 100; j++) eventfd_write(counter, 1));
    for (int i = 0; i < 200; i++) CHECK(count_events(epoll, -1) == 1 && eventfd_read(counter, &count) == 0);
    CHECK(outcome(children[0]) == 0 && outcome(children[1]) == 0 && count_events(epoll, 0) == 0);
    pid_t child = FORKED({
        CHECK(epoll_ctl(epoll, EPOLL_CTL_DEL, counter, 0) == 0 && eventfd_write(counter, 1) == 0);
        CHECK(epoll_ctl(epoll, EPOLL_CTL_ADD, timer, &(struct epoll_event){EPOLLIN, {.fd = 7}}) == 0);
        CHECK(timerfd_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 1000}, 0) == 0);
    });
    struct epoll_event events[2];
    CHECK(outcome(child) == 0 && epoll_wait(epoll, events, 2, -1) == 1 && events[0].data.fd == 7);
    CHECK(outcome(FORKED(CHECK(read(timer, &count, 8) == 8))) == 0 && count_events(epoll, 0) == 0);
}

// The cases below keep a stream busy, so that it goes through shared memory.

// Writes or checks a run of words that count up, in pieces of many sizes.
static void stream(int fd, int writes, uint32_t from, uint32_t to) {
    static uint32_t words[40000];
    while (from < to) {
        size_t count = 1 + (from * 2654435761u >> 8) % (from % 7 ? 900 : 40000), done = 0;
        if (count > to - from) count = to - from;
        for (size_t i = 0; writes && i < count; i++) words[i] = from + i;
        while (done < 4 * count) {
            ssize_t moved = (writes ? (ssize_t(*)(int, void *, size_t))write : read)(fd, (char *)words + done, 4 * count - done);
            if (moved < 0 && errno == EAGAIN) CHECK(is_ready(fd, writes ? POLLOUT : POLLIN, -1));
            else CHECK(moved > 0 && (done += moved));
        }
        for (size_t i = 0; i < count; i++) CHECK(words[i] == from + i);
        from += count;
    }
}

CASE(a_busy_stream_keeps_its_order_as_its_users_change) {
    enum { PART = 2000000 };
    for (int round = 0; round < 2; round++) {
        int ends[2];
        if (round) make_pair(SOCK_STREAM | SOCK_NONBLOCK, ends);
        else CHECK(pipe(ends) == 0);
        pid_t writer = FORKED({
            stream(ends[1], 1, 0, PART);
            CHECK(outcome(FORKED(stream(ends[1], 1, PART, 2 * PART))) == 0);
            stream(ends[1], 1, 2 * PART, 3 * PART);
        });
        close(ends[1]);
        stream(ends[0], 0, 0, PART / 2);
        CHECK(outcome(FORKED(stream(ends[0], 0, PART / 2, PART))) == 0);
        stream(ends[0], 0, PART, 3 * PART);
        CHECK(outcome(writer) == 0);
        get(ends[0], "");
    }
}

CASE(a_busy_socket_answers_each_message_and_still_carries_descriptors) {
    int pair[2], piped[2];
    make_pair(SOCK_STREAM, pair);
    pid_t child = FORKED({
        for (int i = 0; i < 3000; i++) get(pair[1], "ping"), put(pair[1], "pong");
        put(take(pair[1]), "passed");
    });
    for (int i = 0; i < 3000; i++) put(pair[0], "ping"), get(pair[0], "pong");
    CHECK(pipe(piped) == 0);
    give(pair[0], piped[1]);
    get(piped[0], "passed");
    CHECK(outcome(child) == 0);
}

CASE(a_killed_writer_leaves_whole_writes_and_a_closed_reader_ends_the_next) {
    int piped[2];
    static char record[3000], got[sizeof record];
    CHECK(pipe(piped) == 0);
    pid_t writers[2];
    for (int round = 0; round < 2; round++) {
        writers[round] = FORKED({
            close(piped[0]);
            for (char letter = 0;; letter++) write(piped[1], memset(record, letter, sizeof record), sizeof record);
        });
        for (int i = 0; i < 2000; i++) {
            for (size_t done = 0; done < sizeof got;) done += read(piped[0], got + done, sizeof got - done);
            CHECK(!memcmp(got, got + 1, sizeof got - 1));
        }
        if (!round) CHECK(kill(writers[0], SIGKILL) == 0 && outcome(writers[0]) == 128 + SIGKILL);
    }
    CHECK(close(piped[0]) == 0 && outcome(writers[1]) == 128 + SIGPIPE);
}
