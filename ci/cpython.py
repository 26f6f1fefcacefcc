#!/usr/bin/env python3
"""Runs CPython's test suite on the host and in Seif, and compares the two by test case.

The suite is Debian's libpython3.11-testsuite, run by /usr/bin/python3 where it is installed.
Results stay in FOLDER, and a module that has some is run again only if it is named.
"""

import argparse
import os
import shutil
import signal
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from suites import in_seif, on_host, run_logged

PYTHON = "/usr/bin/python3"
TARGET = 99.5
# These take minutes, mostly asleep, so they start first.
SLOW = (
    "asyncio",
    "concurrent_futures",
    "multiprocessing",
    "signal",
    "socket",
    "subprocess",
)
# The statuses of a regrtest that has come to its end.
FINISHED = (0, 2, 3, 4)

# Runs one module under regrtest, and records each case as it starts and as it passes.
DRIVER = """
from os import O_APPEND, O_WRONLY, close, open as os_open, write
from test.libregrtest import main
from test.support.testresult import RegressionTestResult as Result

def recording(method, path, spell):
    def record(result, case, *rest):
        fd = os_open(path, O_WRONLY | O_APPEND)
        write(fd, spell(case.id()).encode(errors="replace") + b"\\n")
        close(fd)
        method(result, case, *rest)
    return record

Result.startTest = recording(Result.startTest, "/results/started", str)
Result.addSuccess = recording(Result.addSuccess, "/results/passed", ascii)
Result.addExpectedFailure = recording(Result.addExpectedFailure, "/results/passed", ascii)
main()
"""


def run(module: str, folder: Path, seif: str | None, timeout: float) -> None:
    """After a case that hangs or crashes, the module goes on with the rest."""
    start, log, hangs = time.monotonic(), folder / f"{module}.log", 0
    log.unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as results:
        os.chmod(results, 0o777)
        started, passed = Path(results, "started"), Path(results, "passed")
        for record in started, passed:
            record.touch()
            record.chmod(0o666)
        if seif:
            sandbox = in_seif(seif, f"--mount={results}:/results:rw")
        else:
            sandbox = on_host("--bind", results, "/results")

        def progress() -> int:
            return started.stat().st_size

        while True:
            before = progress()
            resume = ["--ignorefile=/results/started"] if hangs else []
            command = [*sandbox, PYTHON, "-c", DRIVER, "-v", *resume, module]
            status = run_logged(command, log, timeout, progress)
            hangs += status not in FINISHED
            if status in FINISHED or progress() == before:
                break
        shutil.copyfile(passed, folder / f"{module}.passed")
    seconds = time.monotonic() - start
    print(
        f"{module}: status {status}, {hangs} hung or crashed, {seconds:.1f} s",
        flush=True,
    )


def cases(folder: Path, module: str) -> set[str]:
    return set((folder / f"{module}.passed").read_text().splitlines())


def has_results(folder: Path, module: str) -> bool:
    return (folder / f"{module}.passed").exists()


def compare(folder: Path, modules: list[str], verbose: bool) -> bool:
    host, seif = folder / "host", folder / "seif"
    both = [
        name for name in modules if has_results(host, name) and has_results(seif, name)
    ]
    expected = missing = 0
    for module in both:
        wanted = cases(host, module)
        lost = wanted - cases(seif, module)
        expected += len(wanted)
        missing += len(lost)
        if lost:
            print(f"{module}: {len(lost)} of {len(wanted)} do not pass")
            print(end="".join(f"  {case}\n" for case in sorted(lost) if verbose))
    rate = 100 * (expected - missing) / max(expected, 1)
    print(f"{len(both)} of {len(modules)} modules have run on both sides.")
    print(
        f"Of {expected} cases that pass on the host, {expected - missing} pass: {rate:.2f} %"
    )
    return len(both) == len(modules) and rate >= TARGET


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", choices=["host", "seif", "compare"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("modules", nargs="*", help="such as test_os; by default all")
    parser.add_argument(
        "--seif", default="target/release/seif", help="the binary to test"
    )
    parser.add_argument("--jobs", type=int, default=6, help="modules at once")
    parser.add_argument(
        "--timeout", type=float, default=120, help="seconds for each case"
    )
    parser.add_argument(
        "--verbose", action="store_true", help="name the cases that do not pass"
    )
    options = parser.parse_intermixed_args()

    if not Path("/usr/lib/python3.11/test/test_os.py").exists():
        parser.error("the suite is missing: install libpython3.11-testsuite")
    listing = [PYTHON, "-m", "test", "--list-tests"]
    modules = options.modules or subprocess.check_output(listing, text=True).split()
    if options.step == "compare":
        return 0 if compare(options.folder, modules, options.verbose) else 1

    # A shell's background job ignores SIGINT, and the suite would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    seif = None
    if options.step == "seif":
        seif = shutil.which(options.seif) or parser.error(
            f"{options.seif} is not a program"
        )
    folder = options.folder / options.step
    folder.mkdir(parents=True, exist_ok=True)
    wanted = [
        name for name in modules if options.modules or not has_results(folder, name)
    ]
    wanted.sort(key=lambda name: not name.removeprefix("test_").startswith(SLOW))
    with ThreadPoolExecutor(options.jobs) as pool:
        list(
            pool.map(lambda module: run(module, folder, seif, options.timeout), wanted)
        )
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
