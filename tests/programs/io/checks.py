"""What the scripts here share. Each states what Linux does, and runs on the host and in Seif."""

import contextlib
import os
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def fails(number: int) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        assert error.errno == number, error
    else:
        raise AssertionError(f"no error {os.strerror(number)!r}")


def same(found: object, expected: object) -> None:
    assert found == expected, f"{found!r} is not {expected!r}"


def soon(action: Callable[..., object], *arguments: object) -> threading.Thread:
    """Has another thread act, once the caller has had time to block."""
    thread = threading.Thread(target=lambda: (time.sleep(0.02), action(*arguments)))
    thread.start()
    return thread


def in_child(action: Callable[[], object]) -> Callable[[], None]:
    """Forks. Returns a function that waits for the child and checks that it succeeded."""
    pid = os.fork()
    if pid == 0:
        status = 1
        try:
            action()
            status = 0
        finally:
            if status != 0:
                traceback.print_exc()
            os._exit(status)
    return lambda: same(os.waitpid(pid, 0)[1], 0)


def main(scope: dict[str, Callable[[], None]]) -> None:
    """Runs each `check_*` function in an empty folder."""
    for name, check in list(scope.items()):
        if name.startswith("check_"):
            with tempfile.TemporaryDirectory() as folder:
                os.chdir(folder)
                check()
                os.chdir("/")
            print(name, flush=True)
    print("done")
