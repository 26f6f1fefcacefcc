"""`run`, `Template` and `Session` for asyncio. Each call is described at its blocking twin.

    async with aio.Session() as session:
        result = await session.run("echo hello")

To cancel a call is to interrupt it, as Ctrl-C does a blocking one.
"""

from __future__ import annotations

import asyncio
import contextlib
import signal
import weakref
from collections.abc import AsyncIterator, Generator, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from ._connection import Connection, Pending
from ._errors import Error
from ._label import Label
from ._labeled import Input, Labeled, Result
from ._options import Command, Options, Word
from ._run import start_run
from ._session_requests import Cell, Chunk, ProcessRequests, Requests, Timeout
from ._template import start_call, start_template

if TYPE_CHECKING:
    from typing import Self, Unpack

__all__ = ["Process", "Session", "Template", "run"]

T = TypeVar("T")


async def _wait(pending: Pending[T]) -> T:
    try:
        reply = await asyncio.wrap_future(pending.reply)
    except BaseException:
        pending.cancel()
        raise
    return pending.decode(reply.checked())


async def _close(connection: Connection) -> None:
    connection.hang_up()
    await asyncio.wrap_future(connection.ended)
    connection.close()


async def run(
    command: Command = (), *, input: Input | None = None, **options: Unpack[Options]
) -> Result:
    connection, pending = start_run(command, input, options)
    try:
        return await _wait(pending)
    finally:
        await _close(connection)


class _Server:
    """It is ready once it has been awaited, or entered with `async with`."""

    _connection: Connection
    _started: Pending[None]

    async def __aenter__(self) -> Self:
        try:
            await _wait(self._started)
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def close(self) -> None:
        await _close(self._connection)


class Template(_Server):
    def __init__(self, command: Command = (), **options: Unpack[Options]) -> None:
        self._connection, self._started = start_template(command, options)
        weakref.finalize(self, self._connection.hang_up)

    async def call(
        self,
        request: Input = b"",
        *,
        label: Label | str | None = None,
        timeout: Timeout = None,
    ) -> Labeled[bytes]:
        return await _wait(start_call(self._connection, request, label, timeout))


class Session(_Server):
    def __init__(
        self,
        *,
        python: Word | None = None,
        private_clearance: Label | str | None = None,
        **options: Unpack[Options],
    ) -> None:
        self._requests = requests = Requests(python, private_clearance, options)
        self._connection, self._started = requests.connection, requests.started
        weakref.finalize(requests, self._connection.hang_up)

    @property
    def label(self) -> Label:
        """It waits for no task, and so needs no `await`."""
        return self._requests.state().wait().label

    async def has_ended(self) -> Labeled[bool]:
        return await _wait(self._requests.state())

    async def run(
        self, command: Command, *, input: Input | None = None, timeout: Timeout = None
    ) -> Result:
        return await _wait(self._requests.run(command, input, timeout))

    async def python(self, code: str, *, timeout: Timeout = None) -> Labeled[Cell]:
        return await _wait(self._requests.python(code, timeout))

    async def private(
        self,
        command: Command,
        label: Label | str,
        *,
        input: Input | None = None,
        files: Mapping[str, Input] | None = None,
        timeout: Timeout = None,
    ) -> Result:
        return await _wait(
            self._requests.private(command, label, input, files, timeout)
        )

    async def read_file(self, path: Word, *, timeout: Timeout = None) -> Labeled[bytes]:
        return await _wait(self._requests.read_file(path, timeout))

    async def write_file(
        self, path: Word, data: Input, *, timeout: Timeout = None
    ) -> Result:
        return await _wait(self._requests.write_file(path, data, timeout))

    async def rise(self, to: Label | str | Labeled[object]) -> None:
        await _wait(self._requests.rise(to))

    async def start(self, command: Command) -> Process:
        return Process(await _wait(self._requests.start(command)))


class Process:
    def __init__(self, requests: ProcessRequests) -> None:
        self._requests = requests

    async def write(self, data: Input) -> None:
        await _wait(self._requests.write(data))

    async def close_stdin(self) -> None:
        await _wait(self._requests.tell("close_stdin"))

    async def stream(self, at: Label | str) -> AsyncIterator[Chunk]:
        while chunk := await _wait(self._requests.read(at)):
            yield chunk

    async def send_signal(self, number: int = signal.SIGINT) -> None:
        await _wait(self._requests.tell("signal", signal=number))

    async def wait(self, *, timeout: Timeout = None) -> Result:
        return await _wait(self._requests.wait(timeout))

    async def close(self) -> None:
        with contextlib.suppress(Error):
            await _wait(self._requests.tell("forget"))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
