#!/usr/bin/env python3
"""Measures seif_host beside what a Python program would otherwise do.

It needs a release build of seif_host, bubblewrap, and NumPy for /usr/bin/python3.
"""

import argparse
import functools
import os
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from seif_host import Session, Template

PYTHON = "/usr/bin/python3"
BUBBLEWRAP = ["bwrap", "--ro-bind", "/", "/", "--unshare-all", "true"]
OUTPUT = ["head", "-c", "16M", "/dev/zero"]
HANDLER = """
import numpy, seif
host = seif.freeze()
seif.send(host, b"%d" % numpy.arange(int(seif.recv().raw)).sum())
"""
FORKER = """
import numpy, os
while request := os.read(0, 100):
    if os.fork() == 0:
        os.write(1, b"%d" % numpy.arange(int(request)).sum())
        os._exit(0)
    os.wait()
"""

Work = Callable[[], object]


def timed(work: Work) -> float:
    """What the work returns is closed outside the time."""
    start = time.perf_counter()
    made = work()
    seconds = time.perf_counter() - start
    if isinstance(made, Session):
        made.close()
    return seconds


def compare(name: str, own: Work, base: Work, rounds: int) -> None:
    warm_up = rounds // 10
    times = [(timed(own), timed(base)) for _ in range(warm_up + rounds)][warm_up:]
    first, second = (1000 * statistics.median(it) for it in zip(*times, strict=True))
    ratio = statistics.median(own / base for own, base in times)
    print(f"{name}: {first:.2f} ms beside {second:.2f} ms, ratio {ratio:.2f}")


def run_true(session: Session) -> Session:
    assert session.run("true").reveal("public").returncode == 0
    return session


def commands(rounds: int) -> None:
    def bubblewrap() -> object:
        return subprocess.run(BUBBLEWRAP, check=True)

    def shell() -> object:
        return subprocess.run("true", shell=True, check=True)

    compare("a session's start", lambda: run_true(Session()), bubblewrap, rounds)
    with Session() as session:
        compare("a command", lambda: bool(run_true(session)), shell, 5 * rounds)
        own = functools.partial(session.run, OUTPUT)
        base = functools.partial(subprocess.check_output, OUTPUT)
        compare("16 MiB of output", own, base, rounds // 10)


def calls(rounds: int) -> None:
    pipe = subprocess.PIPE
    with (
        Template([PYTHON, "-c", HANDLER]) as template,
        subprocess.Popen([PYTHON, "-c", FORKER], stdin=pipe, stdout=pipe) as forker,
    ):

        def call() -> None:
            assert template.call(b"100", label="alice").reveal("alice") == b"4950"

        def fork() -> None:
            assert forker.stdin and forker.stdout
            os.write(forker.stdin.fileno(), b"100")
            assert os.read(forker.stdout.fileno(), 100) == b"4950"

        compare("a template's call", call, fork, 5 * rounds)


def growth(count: int) -> None:
    def children() -> set[str]:
        return set(Path("/proc/thread-self/children").read_text().split())

    def usage(process: str) -> str:
        pages = int(Path(f"/proc/{process}/statm").read_text().split()[1])
        descriptors = len(os.listdir(f"/proc/{process}/fd"))
        return f"{pages * 4096 / 2**20:.1f} MiB, {descriptors} descriptors"

    before = children()
    with Session() as session:
        (server,) = children() - before
        for done in range(1, count + 1):
            run_true(session)
            if done in (count // 10, count // 2, count):
                print(f"{done} commands: seif {usage(server)}; Python {usage('self')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--commands", type=int, default=10_000)
    options = parser.parse_args()
    commands(options.rounds)
    calls(options.rounds)
    growth(options.commands)


if __name__ == "__main__":
    main()
