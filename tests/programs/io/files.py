import errno
import fcntl
import os
import random
import resource
import stat
import subprocess
import sys

from checks import fails, in_child, main, same, soon

STABLE = os.path.realpath(sys.executable)


def new(name: str, data: bytes = b"", flags: int = 0) -> int:
    fd = os.open(name, os.O_RDWR | os.O_CREAT | flags, 0o666)
    os.pwrite(fd, data, 0)
    return fd


def check_descriptors_take_the_lowest_number_and_share_an_offset() -> None:
    a, b = new("a", b"0123456789"), new("b")
    os.close(b)
    same(os.dup(a), b)
    same(os.read(a, 2) + os.read(b, 2), b"0123")
    same(fcntl.fcntl(a, fcntl.F_DUPFD, 100), 100)
    same((os.get_inheritable(a), os.get_inheritable(100)), (False, True))
    os.closerange(100, 200)
    with fails(errno.EBADF):
        os.close(100)
    with fails(errno.EBADF):
        os.write(os.open("a", os.O_RDONLY), b"x")
    with fails(errno.EBADF):
        os.read(os.open("a", os.O_PATH), 1)


def check_a_full_table_creates_no_file() -> None:
    def child() -> None:
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, 3))
        with fails(errno.EMFILE):
            new("never")

    in_child(child)()
    same(os.listdir(), [])


def check_reading_ahead_gives_the_files_bytes() -> None:
    with open(STABLE, "rb", buffering=0) as file:
        whole = file.readall()
    fd, at, chance = os.open(STABLE, os.O_RDONLY), 0, random.Random(1)
    for _ in range(400):
        size = chance.choice([1, 100, 4095, 4096, 9000, 40_000, 300_000])
        match chance.randrange(12):
            case 0:
                at = os.lseek(fd, chance.randrange(len(whole) + 10), os.SEEK_SET)
            case 1:
                at = os.lseek(fd, -size, os.SEEK_END)
            case 2:
                same(os.pread(fd, size, at // 2), whole[at // 2 : at // 2 + size])
            case _:
                data = os.read(fd, size)
                assert data == whole[at : at + size], (at, size)
                at += len(data)
        same(os.lseek(fd, 0, os.SEEK_CUR), at)


def check_children_share_offsets() -> None:
    for fd in os.open(STABLE, os.O_RDONLY), new("a", bytes(100)):
        os.read(fd, 10)
        in_child(lambda fd=fd: os.read(fd, 5))()
        same(os.lseek(fd, 0, os.SEEK_CUR), 15)
    fd = os.open(STABLE, os.O_RDONLY)
    os.read(fd, 1)
    same(subprocess.check_output(["head", "-c3"], stdin=fd), b"ELF")
    same(os.lseek(fd, 0, os.SEEK_CUR), 4)


def check_a_new_program_inherits_the_folder_umask_and_open_descriptors() -> None:
    os.umask(0o027)
    kept, closed = new("a", b"kept"), new("b")
    script = f"umask; pwd -P; cat /dev/fd/{kept}; test ! -e /dev/fd/{closed}"
    output = subprocess.check_output(["sh", "-c", script], pass_fds=[kept], text=True)
    same(output, f"0027\n{os.getcwd()}\nkept")
    same(stat.S_IMODE(os.stat("a").st_mode), 0o640)


def check_vectors_appending_and_sizes() -> None:
    fd = new("a", flags=os.O_APPEND)
    same(os.writev(fd, [b"ab", b"", b"cde"]), 5)
    os.lseek(fd, 0, os.SEEK_SET)
    os.write(fd, b"f")
    parts = [bytearray(4), bytearray(4)]
    same((os.preadv(fd, parts, 0), b"".join(parts)), (6, b"abcdef\0\0"))
    large = random.randbytes(3 << 20)
    same(os.writev(fd, [large, b"!"]), len(large) + 1)
    assert os.pread(fd, 4 << 20, 6) == large + b"!"
    os.ftruncate(fd, 2)
    os.posix_fallocate(fd, 0, 10)
    same(os.pread(fd, 99, 0), b"ab" + bytes(8))


def check_names_links_and_attributes() -> None:
    os.makedirs("d/e")
    new("d/a", b"x")
    os.link("d/a", "b")
    os.symlink("d/a", "c")
    os.rename("d/e", "f")
    same(sorted(os.listdir()), ["b", "c", "d", "f"])
    same((os.readlink("c"), os.stat("c").st_nlink), ("d/a", 2))
    os.chmod("c", 0o600)
    os.utime("c", ns=(1, 2_000_000_003))
    same((os.stat("b").st_mode, os.stat("b").st_mtime_ns), (0o100600, 2_000_000_003))
    with fails(errno.ELOOP):
        os.open("c", os.O_NOFOLLOW)
    with fails(errno.ENOTEMPTY):
        os.rmdir("d")
    with fails(errno.ENOENT):
        os.stat("")
    folder = os.open("d", os.O_RDONLY)
    os.unlink("a", dir_fd=folder)
    os.fchdir(folder)
    same((os.path.basename(os.getcwd()), os.listdir()), ("d", []))


def check_copies_between_descriptors() -> None:
    data = random.randbytes(700_000)
    source, target = new("a", data), new("b")
    same(os.sendfile(target, source, 5, 600_000), 600_000)
    same(os.lseek(source, 0, os.SEEK_CUR), 0)
    same(os.copy_file_range(source, target, 1 << 30, 600_005), 99_995)
    assert os.pread(target, 1 << 20, 0) == data[5:]
    reader, writer = os.pipe()
    same(os.splice(source, writer, 10), 10)
    same(os.splice(reader, target, 4, offset_dst=0), 4)
    same((os.pread(target, 4, 0), os.read(reader, 99)), (data[:4], data[4:10]))


def check_memfd() -> None:
    fd = os.memfd_create("name")
    os.write(fd, b"text")
    same(os.readlink(f"/proc/self/fd/{fd}"), "/memfd:name (deleted)")
    same(os.read(os.open(f"/proc/self/fd/{fd}", os.O_RDONLY), 9), b"text")


def check_locks_exclude_and_wait() -> None:
    first, second = new("a"), new("a")
    fcntl.flock(first, fcntl.LOCK_EX)
    with fails(errno.EAGAIN):
        fcntl.flock(second, fcntl.LOCK_SH | fcntl.LOCK_NB)
    soon(os.close, first)
    fcntl.flock(second, fcntl.LOCK_EX)
    fcntl.lockf(second, fcntl.LOCK_EX, 10)

    def child() -> None:
        fcntl.lockf(second, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, 10)
        with fails(errno.EAGAIN):
            fcntl.lockf(second, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 9)

    in_child(child)()


def check_devices() -> None:
    same(os.read(os.open("/dev/null", os.O_RDWR), 9), b"")
    same(os.read(os.open("/dev/./zero", os.O_RDWR), 9000), bytes(9000))
    assert len(set(os.read(os.open("/dev/urandom", os.O_RDONLY), 9000))) > 200
    with fails(errno.ENOSPC):
        os.write(os.open("/dev/full", os.O_WRONLY), b"x")
    with fails(errno.ENOTDIR):
        os.stat("/dev/null/x")
    os.symlink("/dev/null", "link")
    same(os.stat("link").st_rdev, os.makedev(1, 3))
    same(os.stat("/dev/../usr"), os.stat("/usr"))


def check_a_file_without_a_name_can_be_given_one() -> None:
    fd, here = os.open(".", os.O_TMPFILE | os.O_RDWR, 0o600), os.open(".", os.O_PATH)
    os.write(fd, b"whole")
    same(os.listdir(), [])
    os.link(f"/proc/self/fd/{fd}", "a", dst_dir_fd=here, follow_symlinks=True)
    same(os.read(os.open("a", os.O_RDONLY), 9), b"whole")


def check_proc() -> None:
    same(os.readlink("/proc/self"), str(os.getpid()))
    same(os.readlink("/proc/self/exe"), STABLE)
    same(os.readlink("/proc/self/cwd"), os.getcwd())
    assert str(new("a")) in os.listdir("/proc/self/fd")
    same(os.listdir("/proc/self/cwd/"), ["a"])
    with open("/proc/self/cmdline") as file:
        same(file.read().split("\0")[:-1], sys.orig_argv)
    with open("/proc/self/stat") as file:
        fields = file.read().split()
    same((len(fields), int(fields[3])), (52, os.getppid()))
    with open("/proc/self/maps") as file:
        assert "libc.so" in file.read()
    with open("/proc/meminfo") as file:
        assert int(file.readline().split()[1]) > 0
    with open("/proc/cpuinfo") as file:
        assert " sse2" in file.read()


main(globals())
