import ctypes
import errno
import os
import select
import signal
import socket
import struct
import time
from collections.abc import Callable, Iterator
from select import EPOLLET, EPOLLHUP, EPOLLIN, EPOLLONESHOT, EPOLLOUT

from checks import fails, in_child, main, same, soon

libc = ctypes.CDLL(None)


def poll(fd: int, events: int, timeout: int | None = 0) -> int:
    poller = select.poll()
    poller.register(fd, events)
    return dict(poller.poll(timeout)).get(fd, 0)


def shared_or_not(make: Callable[[], tuple]) -> Iterator[tuple]:
    yield make()
    made = make()
    in_child(lambda: None)()
    yield made


def check_poll_and_select() -> None:
    for reader, writer in shared_or_not(os.pipe):
        same(select.select([reader], [writer], [reader], 0), ([], [writer], []))
        start = time.monotonic()
        same(poll(reader, select.POLLIN, 20), 0)
        assert time.monotonic() - start >= 0.02
        soon(os.write, writer, b"x")
        same(poll(reader, select.POLLIN, None), select.POLLIN)
        os.close(writer)
        same(poll(reader, select.POLLIN), select.POLLIN | select.POLLHUP)
        same(poll(writer, select.POLLIN), select.POLLNVAL)
        with fails(errno.EBADF):
            select.select([writer], [], [], 0)


def check_a_hang_up_that_select_ignores_hides_nothing_else() -> None:
    (dead, gone), (reader, writer) = os.pipe(), os.pipe()
    os.close(gone)
    wait = in_child(lambda: (time.sleep(0.05), os.write(writer, b"x")))
    same(select.select([reader], [], [dead]), ([reader], [], []))
    wait()


def check_levels_edges_and_single_shots() -> None:
    for reader, writer in shared_or_not(os.pipe):
        level, edge, once = select.epoll(), select.epoll(), select.epoll()
        level.register(reader, EPOLLIN)
        edge.register(reader, EPOLLIN | EPOLLET)
        once.register(reader, EPOLLIN | EPOLLONESHOT)
        os.write(writer, b"x")
        ready = [(reader, EPOLLIN)]
        same([each.poll(0) for each in (level, edge, once)], [ready, ready, ready])
        same([each.poll(0) for each in (level, edge, once)], [ready, [], []])
        soon(lambda r, w: (os.read(r, 1), os.write(w, b"y")), reader, writer)
        same(edge.poll(), ready)
        once.modify(reader, EPOLLIN | EPOLLONESHOT)
        same(once.poll(0), ready)
        os.read(reader, 1)
        os.close(writer)
        same((edge.poll(0), edge.poll(0)), ([(reader, EPOLLHUP)], []))
        os.close(reader)
        same(level.poll(0), [])


def check_room_to_write_is_an_edge_after_a_full_buffer() -> None:
    for near, far in shared_or_not(socket.socketpair):
        near.setblocking(False)
        edge = select.epoll()
        edge.register(near, EPOLLOUT | EPOLLET)
        same((edge.poll(0), edge.poll(0)), ([(near.fileno(), EPOLLOUT)], []))
        sent = near.send(bytes(4 << 20))
        same(edge.poll(0), [])
        far.recv(sent, socket.MSG_WAITALL)
        same(edge.poll(0), [(near.fileno(), EPOLLOUT)])


def check_epoll_nests_and_refuses_what_linux_does() -> None:
    inner, outer, counter = select.epoll(), select.epoll(), os.eventfd(0)
    inner.register(counter, EPOLLIN)
    outer.register(inner, EPOLLIN)
    soon(os.eventfd_write, counter, 1)
    same(outer.poll(), [(inner.fileno(), EPOLLIN)])
    with fails(errno.ELOOP):
        inner.register(outer, EPOLLIN)
    with fails(errno.EEXIST):
        inner.register(counter, EPOLLIN)
    with fails(errno.EPERM):
        inner.register(os.open("a", os.O_CREAT), EPOLLIN)


def check_no_ready_member_starves() -> None:
    epoll, counters = select.epoll(), [os.eventfd(1) for _ in range(3)]
    for counter in counters:
        epoll.register(counter, EPOLLIN)
    same(sorted(epoll.poll(0, 1)[0][0] for _ in counters), counters)


def check_eventfd() -> None:
    counter, semaphore = os.eventfd(2, os.EFD_NONBLOCK), os.eventfd(2, os.EFD_SEMAPHORE)
    edge = select.epoll()
    edge.register(counter, EPOLLIN | EPOLLET)
    for _ in range(2):
        os.eventfd_write(counter, 3)
        same((len(edge.poll(0)), len(edge.poll(0))), (1, 0))
    same((os.eventfd_read(counter), os.eventfd_read(semaphore)), (8, 1))
    with fails(errno.EAGAIN):
        os.eventfd_read(counter)


def check_timerfd() -> None:
    def arm(first: int, interval: int) -> None:
        same(
            libc.timerfd_settime(
                timer, 0, struct.pack("4q", 0, interval, 0, first), None
            ),
            0,
        )

    timer = libc.timerfd_create(time.CLOCK_MONOTONIC, 0)
    soon(arm, 1_000_000, 0)
    same(poll(timer, select.POLLIN, None), select.POLLIN)
    same((os.eventfd_read(timer), poll(timer, select.POLLIN)), (1, 0))
    arm(1_000_000, 1_000_000)
    time.sleep(0.01)
    assert os.eventfd_read(timer) >= 9
    assert os.eventfd_read(timer) >= 1


def check_signalfd() -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    mask = (1 << signal.SIGUSR1 - 1).to_bytes(128, "little")
    fd, parent = libc.signalfd(-1, mask, 0), os.getpid()
    same(poll(fd, select.POLLIN), 0)
    wait = in_child(lambda: os.kill(parent, signal.SIGUSR1))
    same(poll(fd, select.POLLIN, None), select.POLLIN)
    same(struct.unpack_from("I", os.read(fd, 1000)), (signal.SIGUSR1,))
    wait()


main(globals())
