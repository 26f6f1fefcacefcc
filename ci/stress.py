#!/usr/bin/env python3
"""Runs stress-ng's stressors briefly with --verify, and compares Seif with the host.

A stressor passes if it runs, ends with status 0 and reports no failure. One that skips itself does
not pass. Logs and the host's verdicts stay in FOLDER.
"""

import argparse
import re
import shutil
from pathlib import Path

from suites import in_seif, on_host, run_logged

PROCESSORS = "/sys/devices/system/cpu"
OPERATIONS = 10
# stress-ng's own limit, for a stressor whose count lives in a child, and ours for one that hangs.
SECONDS = 1
PATIENCE = 15

STRESSORS = {
    "processor": """bsearch context cpu crypt fp-error hash heapsort hsearch judy list longjmp
        lsearch matrix memcpy mergesort qsort radixsort regs shellsort skiplist str tree tsearch
        vecmath wcs zlib""",
    "memory": """bigheap brk env malloc mincore mlock mmap mmapaddr mprotect mremap msync
        pagemove shm stack vm vm-addr""",
    "files": """access chdir chmod chown copy-file dentry dir dirdeep dup eventfd fallocate fcntl
        fifo filename flock full getdent getrandom hdd link locka lockf lockofd memfd mknod null
        open pipe poll readahead rename seek sendfile splice symlink sync-file tee touch urandom
        utime zero""",
    "signals": """alarm clock itimer kill nanosleep sigabrt sigchld sigfd sigfpe signal signest
        sigpending sigpipe sigq sigrt sigsegv sigsuspend sigtrap timer timerfd""",
    "processes": """affinity clone daemon exec exit-group fork futex get mutex pthread rlimit sem
        session set spawn switch sysinfo vfork wait yield zombie""",
    "queues": "mq msg sem-sysv shm-sysv",
}
# Smaller sizes than the defaults, which take much of a machine.
SIZES = {
    "copy-file": "--copy-file-bytes=128M",
    "dentry": "--dentries=256",
    "dir": "--dir-dirs=256",
    "dirdeep": "--dirdeep-inodes=256",
    "chdir": "--chdir-dirs=64",
    "exec": "--exec-max=4",
    "fallocate": "--fallocate-bytes=4M",
    "hdd": "--hdd-bytes=4M",
    "malloc": "--malloc-max=256",
    "mmap": "--mmap-bytes=4M",
    "mremap": "--mremap-bytes=4M",
    "msync": "--msync-bytes=1M",
    "pthread": "--pthread-max=16",
    "readahead": "--readahead-bytes=4M",
    "shm": "--shm-bytes=1M",
    "shm-sysv": "--shm-sysv-bytes=1M",
    "sync-file": "--sync-file-bytes=4M",
    "vm": "--vm-bytes=4M",
}
TROUBLE = re.compile(
    r"stress-ng: (fail|error):|skipp(ed|ing) stressor|will be skipped|^seif: "
)


def verdict(sandbox: list[str], name: str, log: Path) -> str:
    """The word `passes`, or the reason why the stressor does not."""
    command = ["stress-ng", "--verify", "--verbose", f"--timeout={SECONDS}"]
    command += [
        f"--{name}=1",
        f"--{name}-ops={OPERATIONS}",
        *SIZES.get(name, "").split(),
    ]
    log.unlink(missing_ok=True)
    status = run_logged([*sandbox, *command], log, PATIENCE)
    lines = log.read_text(errors="replace").splitlines()
    if status is None:
        return "timed out"
    if trouble := next(filter(TROUBLE.search, lines), None):
        return trouble
    if status != 0:
        return f"status {status}"
    return (
        "passes" if any(f"{name}: exited" in line for line in lines) else "did not run"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("stressors", nargs="*", help="such as fork; by default all")
    parser.add_argument(
        "--seif", default="target/release/seif", help="the binary to test"
    )
    options = parser.parse_intermixed_args()

    known = " ".join(STRESSORS.values()).split()
    if unknown := set(options.stressors) - set(known):
        parser.error(f"not in this script's list: {' '.join(sorted(unknown))}")
    if not shutil.which("stress-ng"):
        parser.error("stress-ng is missing: install it")
    seif = shutil.which(options.seif) or parser.error(
        f"{options.seif} is not a program"
    )
    options.folder.mkdir(parents=True, exist_ok=True)

    expected = passed = 0
    for name in options.stressors or known:
        baseline = options.folder / f"{name}.host"
        if not baseline.exists():
            sandbox = on_host("--ro-bind", PROCESSORS, PROCESSORS)
            baseline.write_text(
                verdict(sandbox, name, options.folder / f"{name}.host.log")
            )
        if (reason := baseline.read_text()) != "passes":
            print(f"{name}: left out, since on the host: {reason}", flush=True)
            continue
        sandbox = in_seif(seif, "--memory=1G")
        reason = verdict(sandbox, name, options.folder / f"{name}.seif.log")
        print(f"{name}: {reason}", flush=True)
        expected += 1
        passed += reason == "passes"
    print(f"Of {expected} stressors that pass on the host, {passed} pass.")
    return 0 if passed == expected else 1


if __name__ == "__main__":
    raise SystemExit(main())
