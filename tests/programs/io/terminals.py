import errno
import fcntl
import os
import pty
import select
import signal
import struct
import subprocess
import termios
import tty

from checks import fails, main, same, soon


def read(fd: int, count: int) -> bytes:
    data = b""
    while len(data) < count:
        data += os.read(fd, count - len(data))
    return data


def check_lines_are_edited() -> None:
    master, slave = os.openpty()
    same(os.ttyname(slave)[:9], "/dev/pts/")
    os.write(master, b"gone\x15one two\x17ab\x7fc")
    same(select.select([slave], [], [], 0.02)[0], [])
    soon(os.write, master, b"\rpart\x04\x04")
    reads = [os.read(slave, room) for room in (5, 99, 99, 99)]
    same(reads, [b"one a", b"c\n", b"part", b""])


def check_echo_and_output() -> None:
    master, slave = os.openpty()
    os.write(master, b"ab\x7f\x01\r")
    same(read(master, 9), b"ab\b \b^A\r\n")
    os.write(slave, b"x\n" * 2000)
    same(read(master, 6000), b"x\r\n" * 2000)
    os.close(slave)
    with fails(errno.EIO):
        os.read(master, 1)


def check_raw_mode() -> None:
    master, slave = os.openpty()
    tty.setraw(slave)
    os.write(master, b"\x03\r\x7f")
    os.write(slave, b"\n")
    same((read(slave, 3), os.read(master, 9)), (b"\x03\r\x7f", b"\n"))
    modes = termios.tcgetattr(master)
    modes[6][termios.VMIN] = 0
    termios.tcsetattr(slave, termios.TCSANOW, modes)
    same(os.read(slave, 1), b"")
    os.close(master)
    with fails(errno.EIO):
        os.write(slave, b"x")


def check_a_new_program_sees_the_size() -> None:
    master, slave = os.openpty()
    fcntl.ioctl(master, termios.TIOCSWINSZ, struct.pack("4H", 30, 100, 0, 0))
    subprocess.run(["stty", "size"], stdin=slave, stdout=slave, check=True)
    same(read(master, 8), b"30 100\r\n")


def check_a_key_signals_the_foreground() -> None:
    child, master = pty.fork()
    if child == 0:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        os.execlp("sh", "sh", "-c", "exec cat /dev/tty")
    os.write(master, b"a\n")
    same(read(master, 6), b"a\r\na\r\n")
    os.write(master, b"\x03")
    same(os.waitpid(child, 0)[1], signal.SIGINT)


main(globals())
