#!/usr/bin/env python3
"""Builds a suite of C tests, runs each case on the host and in Seif, and compares the two.

SOURCE is the suite's unpacked source. Programs, logs and the host's verdicts stay in FOLDER, so a
second run builds nothing and runs only Seif's side.
"""

import argparse
import shutil
import signal
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from suites import in_seif, on_host, run_logged

TARGET = 98.0
COMPILE = ["gcc", "-O0", "-w", "-D_GNU_SOURCE", "-pthread"]
LIBUV_ON_LINUX = """async core dl epoll fs getaddrinfo getnameinfo linux-core linux-inotify
    linux-syscalls loop loop-watcher pipe poll process procfs-exepath proctitle random-devurandom
    random-getrandom random-sysctl-linux signal stream tcp thread tty udp"""

# Each case's name, and its command in a sandbox that has the programs in /suite.
Cases = dict[str, list[str]]


def libuv(source: Path, programs: Path) -> Cases:
    """The cases of one program, which needs its fixtures in the working directory."""
    program = programs / "uv_run_tests"
    if not program.exists():
        files = [*source.glob("src/*.c"), *source.glob("test/test-*.c")]
        # These are included by their tests.
        files = [it for it in files if it.stem not in ("idna", "strscpy", "strtok")]
        files += [source / f"src/unix/{name}.c" for name in LIBUV_ON_LINUX.split()]
        helpers = "blackhole-server echo-server run-tests runner runner-unix"
        files += [source / f"test/{name}.c" for name in helpers.split()]
        folders = [f"-I{source}/include", f"-I{source}/src"]
        subprocess.run([*COMPILE, *folders, *files, "-o", program], check=True)
        shutil.copytree(source / "test/fixtures", programs / "test/fixtures")
    sandbox = on_host("--ro-bind", str(programs), "/suite")
    listing = subprocess.check_output(
        [*sandbox, "/suite/uv_run_tests", "--list"], text=True
    )
    script = (
        'cp -r /suite/test . && UV_TEST_TIMEOUT_MULTIPLIER=2 /suite/uv_run_tests "$0"'
    )
    names = [line.split()[0] for line in listing.splitlines()]
    return {name: ["sh", "-c", script, name] for name in names}


def posix(source: Path, programs: Path) -> Cases:
    """A program for each case of the interfaces. Some are for other systems, and do not build."""
    if not any(programs.iterdir()):
        for file in sorted(source.glob("conformance/interfaces/*/[0-9]*-[0-9]*.c")):
            program = programs / f"{file.parent.name}-{file.stem}"
            command = [*COMPILE, f"-I{source}/include", str(file), "-lm"]
            subprocess.run([*command, "-o", program], check=False, capture_output=True)
    return {it.name: [f"/suite/{it.name}"] for it in sorted(programs.iterdir())}


SUITES: dict[str, Callable[[Path, Path], Cases]] = {"libuv": libuv, "posix": posix}


def verdict(command: list[str], log: Path, timeout: float) -> str:
    """The word `passes`, or the reason why the case does not."""
    log.unlink(missing_ok=True)
    status = run_logged(command, log, timeout)
    if status is None:
        return "timed out"
    if b"# SKIP" in log.read_bytes():
        return "skipped"
    return f"status {status}" if status else "passes"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("source", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="by default all")
    parser.add_argument(
        "--seif", help="the binary to test; without it only the host's side runs"
    )
    parser.add_argument("--jobs", type=int, default=8)
    parser.add_argument(
        "--timeout", type=float, default=60, help="seconds for each case"
    )
    options = parser.parse_intermixed_args()

    if not options.source.is_dir():
        parser.error(f"{options.source} is not a folder")
    if options.seif and not shutil.which(options.seif):
        parser.error(f"{options.seif} is not a program")
    # A shell's background job ignores SIGINT, and the suite would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    folder = options.folder.resolve() / options.suite
    programs = folder / "programs"
    programs.mkdir(parents=True, exist_ok=True)
    cases = SUITES[options.suite](options.source, programs)
    if unknown := set(options.cases) - set(cases):
        parser.error(f"not in the suite: {' '.join(sorted(unknown))}")

    def passes_on_host(name: str) -> bool:
        baseline = Path(folder, f"{name}.host")
        if not baseline.exists():
            command = [*on_host("--ro-bind", str(programs), "/suite"), *cases[name]]
            baseline.write_text(
                verdict(command, folder / f"{name}.host.log", options.timeout)
            )
        return baseline.read_text() == "passes"

    def passes_in_seif(name: str) -> bool:
        command = [*in_seif(options.seif, f"--mount={programs}:/suite"), *cases[name]]
        reason = verdict(command, folder / f"{name}.seif.log", options.timeout)
        if reason != "passes":
            print(f"{name}: {reason}", flush=True)
        return reason == "passes"

    with ThreadPoolExecutor(options.jobs) as pool:
        names = options.cases or list(cases)
        expected = [
            name
            for name, passes in zip(names, pool.map(passes_on_host, names))
            if passes
        ]
        print(f"Of {len(names)} cases, {len(expected)} pass on the host.", flush=True)
        if not options.seif:
            return 0
        passed = sum(pool.map(passes_in_seif, expected))
    rate = 100 * passed / max(len(expected), 1)
    print(f"Of those, {passed} pass in Seif: {rate:.2f} %")
    return 0 if rate >= TARGET else 1


if __name__ == "__main__":
    raise SystemExit(main())
