"""What runs in a Ray worker.

Errors go back as values. Ray would log an exception, and wrap it in a type of its own.
"""

from __future__ import annotations

import contextlib
import os
import socket
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import ray

from .._channel import MAX_ATTACHED
from .._errors import Denied, Error, Invalid, Unavailable
from .._label import Label
from .._labeled import Labeled, Result
from .._options import Mount, Options
from .._run import run
from .._template import Template
from ._inputs import TaskInput
from ._job import Job
from ._records import Scratch

PLACEHOLDER = "{}"


@dataclass(frozen=True, repr=False)
class Outcome:
    value: Any = None
    error: Error | None = None
    records: dict[str, bytes] = field(default_factory=dict)

    def checked(self) -> Any:
        if self.error:
            raise self.error
        return self.value


def run_task(job: Job, given: TaskInput) -> Outcome:
    with Scratch(job) as scratch:
        try:
            return Outcome(run_here(job, given, scratch.options), None, scratch.read())
        except Error as error:
            return Outcome(error=_with_node(error))


def run_here(job: Job, given: TaskInput, records: Options) -> Result:
    """Raises only for a mistake in the job. What is wrong with the input is in its result."""
    if given.obstacle:
        return given.failure(given.obstacle)
    command = job.command
    # A task that cannot rise has no say in its result's label.
    options: Options = {
        "clearance": Label(given.label).secrecy,
        **job.options,
        **records,
    }
    if mount := given.mount:
        options["mounts"] = [*job.mounts, mount]
        if not isinstance(command, (str, bytes)) and PLACEHOLDER in command:
            command = [
                mount.target or it if it == PLACEHOLDER else it for it in command
            ]
            mount = None
    try:
        data = _read(mount) if mount else given.data
        result = run(command, input=given.labeled(data), **options)
    except _Unreadable as error:
        return given.failure(str(error))
    except Error as error:
        if type(error) is not Error:
            raise
        _check_job(job)
        return given.failure(str(error))
    if job.is_privileged:
        # Only what the declassifier chooses to tell may be released.
        return result
    return result.map(lambda it: replace(it, notices=given.notices + it.notices))


class _Unreadable(Exception):
    """An input's file cannot go to stdin."""


def _read(mount: Mount) -> bytes:
    """What the mount holds, if it is a file.

    Another input's task may make a link there and take it away again before this one starts.
    So only Seif follows links, which knows those that tasks have made.
    """
    too_large = f"{mount.source} is too large for stdin; name it in the command as {{}}"
    with contextlib.suppress(OSError), _pinned(mount.source) as path:
        if os.readlink(path) == os.path.normpath(mount.source):
            if not os.path.isfile(path):
                return b""
            if (size := os.path.getsize(path)) > MAX_ATTACHED:
                raise _Unreadable(too_large)
            with open(path, "rb") as file:
                return file.read(size)
    copied = run(
        '[ ! -f "$INPUT" ] || exec cat "$INPUT"',
        env={"INPUT": os.fspath(mount.target or ""), "PATH": "/usr/bin:/bin"},
        mounts=[mount],
        label=mount.label,
        max_output=MAX_ATTACHED // 2,  # The most that a stream may have.
    )
    done = copied.reveal(copied.label)
    if done.truncated or done.returncode:
        why = done.stderr.decode(errors="replace").strip()
        raise _Unreadable(too_large if done.truncated else why)
    return done.stdout


@contextlib.contextmanager
def _pinned(path: str | os.PathLike[str]) -> Iterator[str]:
    """A name for the file that `path` leads to now, whatever becomes of that."""
    descriptor = os.open(path, os.O_PATH)
    try:
        yield f"/proc/self/fd/{descriptor}"
    finally:
        os.close(descriptor)


def _check_job(job: Job) -> None:
    """Raises if the job cannot start even without an input. It is ended at once."""
    options: Options = {**job.options, "label": job.label, "timeout": "1us"}
    run(job.command, **options)


def _with_node(error: Error) -> Error:
    if not isinstance(error, (Denied, Invalid)):
        node = ray.get_runtime_context().get_node_id()
        text = f"on the Ray node {socket.gethostname()} ({node}): {error}"
        if isinstance(error, Unavailable):
            selector = {"label_selector": {"ray.io/node-id": f"!{node}"}}
            text += f"\nOr start that node with --num-cpus=0, or pass ray_options={selector}"
        error.args = (text,)
    return error


class TemplateActor:
    """Holds one warm template. After a restart it warms up again."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._scratch = Scratch(job)
        self._template: Template | None = None

    def warm_up(self) -> Outcome:
        job = self._job
        options: Options = {**job.options, **self._scratch.options, "label": job.label}
        try:
            self._template = self._template or Template(job.command, **options)
        except Error as error:
            return Outcome(error=_with_node(error))
        return Outcome()

    def call(self, request: Labeled[bytes]) -> Outcome:
        warmed = self.warm_up()
        try:
            return Outcome(self._template.call(request)) if self._template else warmed
        except Error as error:
            return Outcome(error=_with_node(error))

    def close(self) -> Outcome:
        with self._scratch:
            if self._template:
                self._template.close()
            return Outcome(records=self._scratch.read())
