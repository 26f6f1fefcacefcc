"""Runs a command of an outside test suite, on the host or in Seif, under like conditions."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

ENVIRONMENT = {"PATH": "/usr/bin:/bin", "HOME": "/tmp", "LANG": "C.UTF-8"}


def on_host(*options: str) -> list[str]:
    """A sandbox with an ordinary user, the system's files and no network but its own loopback."""
    nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
    command = [*(nobody if os.geteuid() == 0 else []), "bwrap", "--unshare-all"]
    for folder in ("/usr", "/etc", "/bin", "/sbin", "/lib", "/lib64"):
        command += ["--ro-bind-try", folder, folder]
    command += [
        "--proc",
        "/proc",
        "--dev",
        "/dev",
        "--tmpfs",
        "/tmp",
        "--chdir",
        "/tmp",
    ]
    return [*command, "--die-with-parent", *options, "--"]


def in_seif(seif: str, *options: str) -> list[str]:
    variables = [f"--env={key}={value}" for key, value in ENVIRONMENT.items()]
    return [seif, "run", *variables, "--cwd=/tmp", *options, "--"]


def run_logged(
    command: list[str],
    log: Path,
    timeout: float,
    progress: Callable[[], int] = lambda: 0,
) -> int | None:
    """The command's status, or None if `progress` stood still for `timeout` seconds."""
    with log.open("ab") as output:
        child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=ENVIRONMENT,
            start_new_session=True,
        )
    try:
        done, since = progress(), time.monotonic()
        while time.monotonic() - since < timeout:
            with contextlib.suppress(subprocess.TimeoutExpired):
                return child.wait(1)
            if progress() != done:
                done, since = progress(), time.monotonic()
        return None
    finally:
        if child.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()
