"""What a process tree shares goes on working after one member has read /data/x."""

import fcntl
import os
import pty
import socket
import sys
import tempfile


def is_locked(path, lock):
    with open(path, "w") as file:
        try:
            lock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return True
    return False


folder = tempfile.mkdtemp()
os.chdir(folder)
os.mkfifo("fifo")
fifo = os.open("fifo", os.O_RDWR)
offset = os.open("offset", os.O_RDWR | os.O_CREAT)
flocked, lockfed = open("flock", "w"), open("lockf", "w")  # noqa: SIM115
fcntl.flock(flocked, fcntl.LOCK_EX)
fcntl.lockf(lockfed, fcntl.LOCK_EX)
pair, pipe, terminal = socket.socketpair(), os.pipe(), pty.openpty()
servers = [
    socket.create_server(("127.0.0.1", 0)),
    socket.create_server("unix", family=socket.AF_UNIX),
]

if os.fork() == 0:
    clients = [socket.socket(server.family) for server in servers]
    for client, server in zip(clients, servers):
        client.connect(server.getsockname())
    ends = [
        pipe[1],
        pair[1].fileno(),
        fifo,
        terminal[1],
        *(it.fileno() for it in clients),
    ]
    for end in [*ends, offset]:
        os.write(end, b"before ")
    with open(sys.argv[1], "rb") as file:
        secret = file.read()
    for end in [*ends, offset]:
        os.write(end, secret)
    print(
        "locked:",
        is_locked("flock", fcntl.flock),
        is_locked("lockf", fcntl.lockf),
        flush=True,
    )
    with socket.socket(socket.AF_UNIX) as late:
        late.connect("unix")
        late.sendall(b"a new connection")
    os._exit(7)

accepted = [server.accept()[0] for server in servers]
late = servers[1].accept()[0].recv(99)
print("status:", os.waitstatus_to_exitcode(os.wait()[1]))
for end in [
    pipe[0],
    pair[0].fileno(),
    fifo,
    terminal[0],
    *(it.fileno() for it in accepted),
]:
    got = b""
    while not got.endswith(b"!"):
        got += os.read(end, 99)
    print(got)
print(late, os.lseek(offset, 0, os.SEEK_CUR))
