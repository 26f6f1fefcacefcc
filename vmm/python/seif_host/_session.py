"""A process tree that lasts, and the commands in it."""

from __future__ import annotations

import contextlib
import signal
import weakref
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from ._errors import Error
from ._label import Label
from ._labeled import Input, Labeled, Result
from ._options import Command, Options, Word
from ._session_requests import Cell, Chunk, ProcessRequests, Requests, Timeout

if TYPE_CHECKING:
    from typing import Self, Unpack


class Session:
    """A process tree whose `/tmp`, background processes and label last.

    A read by any of its processes raises them all, for good. Each result has the label that
    the session has by then. Ctrl-C interrupts one command and keeps the rest. Threads may
    share a session.

    `python` names an interpreter whose environment to work in. `private_clearance` is the
    highest label of a private command, and by default `clearance`. The limits are for the
    whole session, and afresh for each private command.
    """

    def __init__(
        self,
        *,
        python: Word | None = None,
        private_clearance: Label | str | None = None,
        **options: Unpack[Options],
    ) -> None:
        self._requests = Requests(python, private_clearance, options)
        try:
            self._requests.started.wait()
        except BaseException:
            self.close()
            raise
        weakref.finalize(self._requests, self._requests.connection.hang_up)

    @property
    def label(self) -> Label:
        """Its label now. Like a result's, it may depend on a secret."""
        return self.has_ended().label

    def has_ended(self) -> Labeled[bool]:
        """Whether a limit or a command has ended it, so that it can run nothing more."""
        return self._requests.state().wait()

    def run(
        self, command: Command, *, input: Input | None = None, timeout: Timeout = None
    ) -> Result:
        """Runs a program and its arguments, or text for `sh`, until its first process ends.

        The session first rises to the label of `input`.
        """
        return self._requests.run(command, input, timeout).wait()

    def python(self, code: str, *, timeout: Timeout = None) -> Labeled[Cell]:
        """Runs code in the session's interpreter, which keeps its variables."""
        return self._requests.python(code, timeout).wait()

    def private(
        self,
        command: Command,
        label: Label | str,
        *,
        input: Input | None = None,
        files: Mapping[str, Input] | None = None,
        timeout: Timeout = None,
    ) -> Result:
        """Runs a command in a throwaway copy of the session, after writing `files` there.

        The copy and the result are at the join of `label` and the session's label, whatever
        is read. The session stays as it was.
        """
        return self._requests.private(command, label, input, files, timeout).wait()

    def read_file(self, path: Word, *, timeout: Timeout = None) -> Labeled[bytes]:
        """Reads a file as a command would. If that fails, `reveal` raises `Failed`."""
        return self._requests.read_file(path, timeout).wait()

    def write_file(self, path: Word, data: Input, *, timeout: Timeout = None) -> Result:
        """Writes a file, and makes the folders above it. The result says how that went."""
        return self._requests.write_file(path, data, timeout).wait()

    def rise(self, to: Label | str | Labeled[object]) -> None:
        """Raises it to a label, or as if it had read a value.

        Do so before giving it a command that was chosen with a secret in mind.
        """
        self._requests.rise(to).wait()

    def start(self, command: Command) -> Process:
        """Starts a command whose input and output pass as they come."""
        return Process(self._requests.start(command).wait())

    def close(self) -> None:
        """Ends all its processes."""
        self._requests.connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Process:
    """A command that runs in a session. It is held up while its output is not read."""

    def __init__(self, requests: ProcessRequests) -> None:
        self._requests = requests

    def write(self, data: Input) -> None:
        """Raises the session to the label of `data`, and writes that to stdin."""
        self._requests.write(data).wait()

    def close_stdin(self) -> None:
        """Closes stdin, after all that has been written."""
        self._requests.tell("close_stdin").wait()

    def stream(self, at: Label | str) -> Iterator[Chunk]:
        """Its output until it ends, to be shown at `at`.

        Raises `Denied` once the session rises above that. The rest can still be read at a
        higher label.
        """
        while chunk := self._requests.read(at).wait():
            yield chunk

    def send_signal(self, number: int = signal.SIGINT) -> None:
        """Signals its process group."""
        self._requests.tell("signal", signal=number).wait()

    def wait(self, *, timeout: Timeout = None) -> Result:
        """Closes stdin and waits for its end. The result has the output that was not read."""
        return self._requests.wait(timeout).wait()

    def close(self) -> None:
        """Kills it if it still runs, and drops its output."""
        with contextlib.suppress(Error):
            self._requests.tell("forget").wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
