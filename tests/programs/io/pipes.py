import errno
import fcntl
import os
import random
import signal
import subprocess
import termios
from collections.abc import Iterator

from checks import fails, in_child, main, same, soon


def pipes() -> Iterator[tuple[int, int]]:
    """A new pipe, and one that a child has shared."""
    yield os.pipe()
    ends = os.pipe()
    in_child(lambda: None)()
    yield ends


def check_the_end_comes_with_the_last_writer() -> None:
    for reader, writer in pipes():
        copy = os.dup(writer)
        os.write(writer, b"abc")
        os.close(writer)
        same(fcntl.ioctl(reader, termios.FIONREAD, bytes(4)), b"\3\0\0\0")
        same(os.read(reader, 2) + os.read(reader, 2), b"abc")
        soon(os.close, copy)
        same(os.read(reader, 1), b"")
        with fails(errno.ESPIPE):
            os.lseek(reader, 0, os.SEEK_CUR)


def check_a_full_pipe_splits_only_large_writes() -> None:
    for reader, writer in pipes():
        os.set_blocking(writer, False)
        same(os.write(writer, bytes(100_000)), 65_536)
        os.read(reader, 100)
        with fails(errno.EAGAIN):
            os.write(writer, bytes(4096))
        with fails(errno.EBUSY):
            fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, 4096)
        same(fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, 100_000), 131_072)
        same(os.write(writer, bytes(4096)), 4096)


def check_a_blocked_thread_holds_up_no_other() -> None:
    data = random.randbytes(300_000)
    for reader, writer in pipes():
        soon(lambda fd: (os.write(fd, data), os.close(fd)), writer)
        with open(reader, "rb") as file:
            assert file.read() == data


def check_what_was_written_before_a_fork_is_read_once() -> None:
    reader, writer = os.pipe()
    os.write(writer, b"abcd")
    os.close(writer)
    in_child(lambda: same(os.read(reader, 2), b"ab"))()
    same((os.read(reader, 9), os.read(reader, 9)), (b"cd", b""))


def check_a_waiting_reader_hears_a_child_forked_meanwhile() -> None:
    reader, writer = os.pipe()
    thread = soon(lambda: in_child(lambda: os.write(writer, b"x"))())
    same(os.read(reader, 1), b"x")
    thread.join()


def check_a_write_with_no_reader_raises_sigpipe() -> None:
    caught = []
    signal.signal(signal.SIGPIPE, lambda *_: caught.append(1))
    for reader, writer in pipes():
        os.close(reader)
        with fails(errno.EPIPE):
            os.write(writer, b"x")
    same(caught, [1, 1])
    with subprocess.Popen(["yes"], stdout=subprocess.PIPE) as child:
        same(child.stdout.read(2), b"y\n")
    same(child.returncode, -signal.SIGPIPE)


def check_a_signal_ends_a_wait() -> None:
    def interrupt(*_: object) -> None:
        raise OSError(errno.ETIME, "")

    signal.signal(signal.SIGALRM, interrupt)
    for reader, _ in pipes():
        with fails(errno.ETIME):
            signal.setitimer(signal.ITIMER_REAL, 0.02)
            os.read(reader, 1)


def check_a_fifo_opens_when_its_other_end_does() -> None:
    def write() -> None:
        with open("fifo", "w") as file:
            file.write("text")

    os.mkfifo("fifo")
    with fails(errno.ENXIO):
        os.open("fifo", os.O_WRONLY | os.O_NONBLOCK)
    wait = in_child(write)
    with open("fifo") as file:
        same(file.read(), "text")
    wait()


main(globals())
