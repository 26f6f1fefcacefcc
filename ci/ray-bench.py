#!/usr/bin/env python3
"""Measures seif_host.ray against the same Ray job with plain subprocesses, and its growth.

It needs a release build of seif_host[ray], and starts a local Ray, so run it under ci/loopback.
"""

import argparse
import logging
import os
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import ray
import seif_host.ray
from seif_host import Labeled

COMMAND = ["sleep", "0.1"]


def inputs(count: int) -> Iterator[Labeled[bytes]]:
    return (Labeled(bytes(16 << 10), f"owner-{index}") for index in range(count))


def plain(data: bytes) -> int:
    return subprocess.run(
        COMMAND, input=data, capture_output=True, check=False
    ).returncode


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def throughput(count: int, rounds: int) -> None:
    task = ray.remote(plain)

    def with_subprocess() -> None:
        assert not any(ray.get([task.remote(bytes(16 << 10)) for _ in range(count)]))

    def with_seif() -> None:
        results = seif_host.ray.map(COMMAND, inputs(count), progress=False)
        assert not any(it.reveal(it.label).returncode for it in results)

    # The first round starts the workers.
    times = [(timed(with_subprocess), timed(with_seif)) for _ in range(1 + rounds)][1:]
    base, own = (count / statistics.median(it) for it in zip(*times, strict=True))
    ratio = statistics.median(base / own for base, own in times)
    print(
        f"sleep 0.1: {own:.1f} a second, {base:.1f} with subprocess, ratio {ratio:.2f}"
    )


def stream(count: int) -> float:
    """Prints the driver's most resident memory, and gives the time."""
    start, most = time.perf_counter(), 0
    for result in seif_host.ray.imap(["cat"], inputs(count), progress=False):
        assert len(result.reveal(result.label).stdout) == 16 << 10
        most = max(most, int(Path("/proc/self/statm").read_text().split()[1]))
    seconds = time.perf_counter() - start
    print(
        f"{count} inputs: {seconds:.1f} s, {most * os.sysconf('SC_PAGESIZE') >> 20} MiB"
    )
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--inputs", type=int, default=1000, help="of the shorter stream"
    )
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    ray.init("local", include_dashboard=False, logging_level=logging.ERROR)
    throughput(40 * len(os.sched_getaffinity(0)), options.rounds)
    short, long = stream(options.inputs), stream(10 * options.inputs)
    print(f"ten times the inputs take {long / short:.1f} times as long")


if __name__ == "__main__":
    main()
