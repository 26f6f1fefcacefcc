// The loopback interface. A host may have others.
#include "cases.h"
#include <arpa/inet.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <netdb.h>
#include <sys/ioctl.h>

CASE(loopback_is_listed_with_its_address) {
    struct ifaddrs *all;
    int links = 0, addresses = 0;
    CHECK(getifaddrs(&all) == 0);
    for (struct ifaddrs *it = all; it; it = it->ifa_next) {
        if (strcmp(it->ifa_name, "lo")) continue;
        CHECK(it->ifa_flags & IFF_LOOPBACK);
        links += it->ifa_addr->sa_family == AF_PACKET;
        struct sockaddr_in *ip = (void *)it->ifa_addr, *mask = (void *)it->ifa_netmask;
        if (ip->sin_family != AF_INET || ip->sin_addr.s_addr != inet_addr("127.0.0.1")) continue;
        CHECK(mask->sin_addr.s_addr == inet_addr("255.0.0.0"));
        addresses++;
    }
    CHECK(links == 1 && addresses == 1);
}

CASE(loopback_is_found_by_name_and_by_index) {
    char name[IF_NAMESIZE];
    CHECK(if_nametoindex("lo") == 1 && if_indextoname(1, name) && !strcmp(name, "lo"));
    CHECK(if_nametoindex("lo2") == 0 && !if_indextoname(1 << 30, name));
    struct if_nameindex *all = if_nameindex();
    CHECK(all && all->if_index == 1 && !strcmp(all->if_name, "lo"));
    struct ifreq request = {.ifr_name = "lo"};
    int any = socket(AF_INET, SOCK_DGRAM, 0);
    CHECK(ioctl(any, SIOCGIFFLAGS, &request) == 0 && request.ifr_flags & IFF_LOOPBACK);
    CHECK(ioctl(any, SIOCGIFMTU, &request) == 0 && request.ifr_mtu == 65536);
}

// Sends a request with an empty body, and gives the error that it is answered with.
static int refusal(uint16_t kind, uint32_t index) {
    struct { uint32_t len; uint16_t kind, flags; uint32_t sequence, port, body[4]; }
        message = {sizeof message, kind, 1, 7, 0, {0, index}};
    int route = socket(AF_NETLINK, SOCK_RAW, 0);
    CHECK(send(route, &message, sizeof message, 0) == sizeof message);
    CHECK(recv(route, &message, sizeof message, 0) == sizeof message);
    CHECK(message.kind == 2 && message.sequence == 7);
    return -(int)message.body[0];
}

CASE(a_request_about_no_interface_is_refused) {
    CHECK(refusal(18, 1 << 30) == ENODEV);
}

// The next two hold in Seif alone.
CASE(nothing_can_be_changed) {
    CHECK(refusal(17, 1) == EPERM);
}

CASE(both_families_count_as_configured_and_each_address_can_be_bound) {
    for (int i = 0; i < 2; i++) {
        struct addrinfo *found, hints = {.ai_flags = AI_ADDRCONFIG, .ai_family = i ? AF_INET6 : AF_INET};
        CHECK(getaddrinfo("localhost", 0, &hints, &found) == 0);
    }
    struct ifaddrs *it;
    CHECK(getifaddrs(&it) == 0);
    for (; it; it = it->ifa_next) {
        int family = it->ifa_addr->sa_family, len = family == AF_INET ? 16 : 28;
        CHECK(family == AF_PACKET || bind(socket(family, SOCK_STREAM, 0), it->ifa_addr, len) == 0);
    }
}
