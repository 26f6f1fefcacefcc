import errno
import os
import select
import socket
import struct
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from socket import (
    AF_INET,
    AF_UNIX,
    SO_ERROR,
    SOCK_DGRAM,
    SOCK_SEQPACKET,
    SOCK_STREAM,
    SOL_SOCKET,
)

from checks import fails, in_child, main, same, soon


def pairs(kind: int) -> Iterator[tuple[socket.socket, socket.socket]]:
    yield socket.socketpair(AF_UNIX, kind)
    pair = socket.socketpair(AF_UNIX, kind)
    in_child(lambda: None)()
    yield pair


def check_streams() -> None:
    for near, far in pairs(SOCK_STREAM):
        near.sendmsg([b"ab", b"cd"])
        same((far.recv(3, socket.MSG_PEEK), far.recv(1)), (b"abc", b"a"))
        soon(near.send, b"ef")
        same(far.recv(5, socket.MSG_WAITALL), b"bcdef")
        far.setsockopt(SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("2q", 0, 10_000))
        with fails(errno.EAGAIN):
            far.recv(1)
        near.shutdown(socket.SHUT_WR)
        far.send(b"back")
        same((far.recv(1), near.recv(9)), (b"", b"back"))
        with fails(errno.EPIPE):
            near.send(b"x", socket.MSG_NOSIGNAL)


def check_packets_keep_their_bounds() -> None:
    for near, far in [*pairs(SOCK_DGRAM), *pairs(SOCK_SEQPACKET)]:
        for packet in b"first", b"", b"third":
            near.send(packet)
        data, _, flags, _ = far.recvmsg(2)
        same(
            (data, flags, far.recv(9), far.recv(9)),
            (b"fi", socket.MSG_TRUNC, b"", b"third"),
        )
        with fails(errno.EMSGSIZE):
            near.send(bytes(16 << 20))


def check_a_new_program_inherits_a_socket() -> None:
    near, far = socket.socketpair()
    near.send(b"echo")
    near.shutdown(socket.SHUT_WR)
    subprocess.run(["cat"], stdin=far, stdout=far, check=True)
    same(near.recv(9), b"echo")


def check_descriptors_travel() -> None:
    (near, far), (reader, writer) = socket.socketpair(), os.pipe()
    socket.send_fds(near, [b"x"], [writer])
    os.close(writer)
    data, [copy], _, _ = socket.recv_fds(far, 9, 4)
    os.write(copy, data)
    os.close(copy)
    same((os.read(reader, 9), os.read(reader, 9)), (b"x", b""))


def check_listeners() -> None:
    addresses = [(AF_UNIX, "name"), (AF_UNIX, ""), (AF_INET, ("127.0.0.1", 0))]
    for family, address in addresses:
        server, client = socket.socket(family), socket.socket(family)
        server.bind(address)
        address = server.getsockname()
        with fails(errno.ECONNREFUSED):
            socket.socket(family).connect(address)
        server.listen()
        with fails(errno.EADDRINUSE):
            socket.socket(family).bind(address)
        thread = soon(client.connect, address)
        accepted, peer = server.accept()
        thread.join()
        same((peer, client.getpeername()), (client.getsockname(), address))
        client.send(b"hello")
        client.close()
        same((accepted.recv(9), accepted.recv(9)), (b"hello", b""))


def listeners() -> Iterator[socket.socket]:
    addresses = [
        (AF_UNIX, "name"),
        (AF_UNIX, ""),
        (AF_INET, ("127.0.0.1", 0)),
        (AF_INET, ("", 0)),
    ]
    for family, address in addresses:
        with socket.socket(family) as server:
            server.bind(address)
            server.listen()
            yield server


def dial(family: int, address: str | bytes | tuple[str, int]) -> socket.socket:
    client = socket.socket(family)
    client.connect(address)
    return client


def visit(server: socket.socket, bulk: bytes) -> None:
    family, address = server.family, server.getsockname()
    server.close()
    with fails(errno.EADDRINUSE):
        socket.socket(family).bind(address)
    client = dial(family, address)
    ends = client.getsockname(), client.getpeername()
    client.sendall(bulk)
    client.shutdown(socket.SHUT_WR)
    same(client.makefile().read(), repr(ends))
    dial(family, address).close()


def check_another_process_connects() -> None:
    bulk = bytes(range(256)) * 1000
    for server in listeners():
        wait = in_child(partial(visit, server, bulk))
        same(select.select([server], [server], []), ([server], [], []))
        accepted, peer = server.accept()
        same(accepted.recv(1, socket.MSG_PEEK), b"\0")
        same(accepted.recv(len(bulk) + 1, socket.MSG_WAITALL), bulk)
        accepted.send(repr((peer, accepted.getsockname())).encode())
        accepted.close()
        wait()
        abandoned, _ = server.accept()
        same(
            (select.select([abandoned], [], [])[0], abandoned.recv(1)),
            ([abandoned], b""),
        )


def shout(server: socket.socket) -> None:
    accepted, _ = server.accept()
    accepted.send(accepted.recv(9).upper())


def check_a_child_accepts_and_a_new_program_talks() -> None:
    for server in listeners():
        wait = in_child(partial(shout, server))
        client = dial(server.family, server.getsockname())
        subprocess.run(["printf", "word"], stdout=client, check=True)
        same(client.recv(9), b"WORD")
        wait()


def check_a_new_program_inherits_a_listener() -> None:
    server = socket.create_server(("127.0.0.1", 0))
    serve = "import socket; socket.socket(fileno=0).accept()[0].send(b'served')"
    with subprocess.Popen([sys.executable, "-Sc", serve], stdin=server):
        same(dial(AF_INET, server.getsockname()).recv(9), b"served")


def check_a_listener_that_closes_resets_and_then_refuses() -> None:
    server = socket.create_server(("127.0.0.1", 0))
    in_child(lambda: None)()
    address = server.getsockname()
    client = dial(AF_INET, address)
    soon(server.close)
    with fails(errno.ECONNRESET):
        client.recv(1)
    with fails(errno.ECONNREFUSED):
        dial(AF_INET, address)


def check_tcp_takes_one_write_after_its_peer_has_closed() -> None:
    server = socket.create_server(("127.0.0.1", 0))
    client = dial(AF_INET, server.getsockname())
    server.accept()[0].close()
    same((client.recv(1), client.send(b"lost")), (b"", 4))
    with fails(errno.EPIPE):
        while True:
            client.send(b"x", socket.MSG_NOSIGNAL)


def check_a_long_write_to_a_closed_peer_fails() -> None:
    server = socket.create_server(("127.0.0.1", 0))
    client = dial(AF_INET, server.getsockname())
    client.setsockopt(SOL_SOCKET, socket.SO_SNDBUF, 4096)
    server.accept()[0].close()
    with fails(errno.EPIPE):
        client.recv(1)
        client.sendall(bytes(200_000), socket.MSG_NOSIGNAL)


def check_an_edge_comes_with_all_that_holds() -> None:
    (near, far), watcher = socket.socketpair(), select.epoll()
    watcher.register(near, select.EPOLLIN | select.EPOLLOUT | select.EPOLLET)
    same(watcher.poll(0), [(near.fileno(), select.EPOLLOUT)])
    far.send(b"x")
    same(watcher.poll(0), [(near.fileno(), select.EPOLLIN | select.EPOLLOUT)])


def check_a_refusal_reaches_a_socket_that_did_not_wait() -> None:
    unheard, client = socket.socket(), socket.socket()
    unheard.bind(("127.0.0.1", 0))
    client.setblocking(False)
    same(client.connect_ex(unheard.getsockname()), errno.EINPROGRESS)
    select.select([], [client], [])
    same(
        [client.getsockopt(SOL_SOCKET, SO_ERROR) for _ in "12"], [errno.ECONNREFUSED, 0]
    )


def check_datagrams_between_addresses() -> None:
    for family, addresses in (AF_UNIX, ["a", "b"]), (AF_INET, [("127.0.0.1", 0)] * 2):
        first, second = (socket.socket(family, SOCK_DGRAM) for _ in addresses)
        first.bind(addresses[0])
        second.bind(addresses[1])
        first.sendto(b"ping", second.getsockname())
        same(second.recvfrom(9), (b"ping", first.getsockname()))


main(globals())
