// What TCP and UDP tell beside their bytes, on loopback.
#include "cases.h"

#include <arpa/inet.h>
#include <netinet/in.h>
#include <sys/socket.h>

static union { struct sockaddr any; struct sockaddr_in v4; struct sockaddr_in6 v6; } address;
static socklen_t address_len;

// It leaves its address in `address`.
static int bound(int family, int kind, int protocol) {
    int socket_ = socket(family, kind, protocol);
    if (family == AF_INET) address.v4 = (struct sockaddr_in){AF_INET, 0, {htonl(INADDR_LOOPBACK)}};
    else address.v6 = (struct sockaddr_in6){AF_INET6, .sin6_addr = IN6ADDR_LOOPBACK_INIT};
    address_len = sizeof address;
    CHECK(bind(socket_, &address.any, address_len) == 0 && getsockname(socket_, &address.any, &address_len) == 0);
    return socket_;
}

static int set(int socket, int level, int name, int value) {
    return setsockopt(socket, level, name, &value, sizeof value);
}

static int get(int socket, int level, int name) {
    int value;
    CHECK(getsockopt(socket, level, name, &value, &(socklen_t){sizeof value}) == 0);
    return value;
}

static char control[256] __attribute__((aligned(8))), byte;
static struct iovec one = {&byte, 1};
static struct msghdr received;

static int send_with(int socket, int level, int type, int value) {
    struct msghdr message = {&address, address_len, &one, 1, .msg_control = control, .msg_controllen = CMSG_SPACE(4)};
    *CMSG_FIRSTHDR(&message) = (struct cmsghdr){.cmsg_len = CMSG_LEN(4), .cmsg_level = level, .cmsg_type = type};
    memcpy(CMSG_DATA(CMSG_FIRSTHDR(&message)), &value, 4);
    return sendmsg(socket, &message, 0);
}

static void receive(int socket, size_t room) {
    received = (struct msghdr){.msg_iov = &one, .msg_iovlen = 1, .msg_control = control, .msg_controllen = room};
    CHECK(recvmsg(socket, &received, 0) == 1);
}

static void *told(int level, int type) {
    struct cmsghdr *it = CMSG_FIRSTHDR(&received);
    while (it && (it->cmsg_level != level || it->cmsg_type != type)) it = CMSG_NXTHDR(&received, it);
    CHECK(it);
    return CMSG_DATA(it);
}

CASE(an_ipv4_datagram_tells_of_its_header) {
    int in = bound(AF_INET, SOCK_DGRAM, 0), out = socket(AF_INET, SOCK_DGRAM, 0);
    CHECK(!set(in, SOL_IP, IP_RECVTTL, 1) && !set(in, SOL_IP, IP_RECVTOS, 1) && !set(in, SOL_IP, IP_PKTINFO, 1));
    CHECK(set(out, SOL_IP, IP_TOS, 16) == 0 && outcome(FORKED(CHECK(send_with(out, SOL_IP, IP_TTL, 7) == 1))) == 0);
    receive(in, sizeof control);
    CHECK(*(int *)told(SOL_IP, IP_TTL) == 7 && *(char *)told(SOL_IP, IP_TOS) == 16);
    CHECK(((struct in_pktinfo *)told(SOL_IP, IP_PKTINFO))->ipi_addr.s_addr == htonl(INADDR_LOOPBACK));
    FAILS(send_with(out, SOL_IP, IP_TTL, 256), EINVAL);
    FAILS(set(out, SOL_IP, IP_TTL, 0), EINVAL);
    FAILS(set(out, SOL_IP, IP_MULTICAST_TTL, 256), EINVAL);
    CHECK(setsockopt(out, SOL_IP, IP_MULTICAST_TTL, "\5", 1) == 0 && get(out, SOL_IP, IP_MULTICAST_TTL) == 5);
    CHECK(set(out, SOL_IP, IP_MULTICAST_TTL, -1) == 0 && get(out, SOL_IP, IP_MULTICAST_TTL) == 1);
}

// Not every host has IPv6.
CASE(an_ipv6_datagram_tells_of_its_header) {
    int in = bound(AF_INET6, SOCK_DGRAM, 0), out = socket(AF_INET6, SOCK_DGRAM, 0);
    CHECK(!set(in, SOL_IPV6, IPV6_RECVHOPLIMIT, 1) && !set(in, SOL_IPV6, IPV6_RECVTCLASS, 1));
    CHECK(!set(in, SOL_IPV6, IPV6_RECVPKTINFO, 1) && !set(out, SOL_IPV6, IPV6_UNICAST_HOPS, 9));
    CHECK(send_with(out, SOL_IPV6, IPV6_TCLASS, 32) == 1 && send_with(out, SOL_IPV6, IPV6_HOPLIMIT, -1) == 1);
    receive(in, sizeof control);
    CHECK(*(int *)told(SOL_IPV6, IPV6_HOPLIMIT) == 9 && *(int *)told(SOL_IPV6, IPV6_TCLASS) == 32);
    CHECK(IN6_IS_ADDR_LOOPBACK((struct in6_addr *)told(SOL_IPV6, IPV6_PKTINFO)) && received.msg_flags == 0);
    receive(in, CMSG_SPACE(sizeof(struct in6_pktinfo)));
    CHECK(received.msg_flags == MSG_CTRUNC);
}

// Nor has every host UDP-Lite.
CASE(udp_lite_has_ports_of_its_own) {
    int lite = bound(AF_INET, SOCK_DGRAM, IPPROTO_UDPLITE), plain = socket(AF_INET, SOCK_DGRAM, 0);
    CHECK(bind(plain, &address.any, address_len) == 0 && get(lite, SOL_SOCKET, SO_PROTOCOL) == IPPROTO_UDPLITE);
    CHECK(sendto(plain, "p", 1, 0, &address.any, address_len) == 1);
    CHECK(sendto(lite, "l", 1, 0, &address.any, address_len) == 1);
    CHECK(read(lite, &byte, 1) == 1 && byte == 'l' && read(plain, &byte, 1) == 1 && byte == 'p');
}

CASE(closing_without_lingering_resets_the_connection) {
    int listener = bound(AF_INET, SOCK_STREAM, 0);
    CHECK(listen(listener, 1) == 0);
    // The option is set in the guest, before a move to the host, after it, and is taken back.
    for (int way = 0; way < 4; way++) {
        int client = socket(AF_INET, SOCK_STREAM, 0);
        CHECK(connect(client, &address.any, address_len) == 0);
        int server = accept(listener, 0, 0);
        if (way == 2) CHECK(outcome(FORKED()) == 0);
        CHECK(setsockopt(server, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger)) == 0);
        if (way == 1) CHECK(outcome(FORKED()) == 0);
        if (way == 3) setsockopt(server, SOL_SOCKET, SO_LINGER, &(struct linger){0}, sizeof(struct linger));
        CHECK(close(server) == 0);
        if (way < 3) FAILS(read(client, &byte, 1), ECONNRESET);
        CHECK(read(client, &byte, 1) == 0);
    }
}

CASE(two_processes_listen_on_a_socket_that_they_share) {
    int listener = bound(AF_INET, SOCK_STREAM, 0), ends[2];
    CHECK(pipe(ends) == 0);
    pid_t child = FORKED(CHECK(read(ends[0], &byte, 1) == 1 && listen(listener, 1) == 0);
                         CHECK(write(accept(listener, 0, 0), "c", 1) == 1));
    int client = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(listen(listener, 1) == 0 && write(ends[1], "!", 1) == 1);
    CHECK(connect(client, &address.any, address_len) == 0 && outcome(child) == 0);
    CHECK(read(client, &byte, 1) == 1 && byte == 'c');
}
