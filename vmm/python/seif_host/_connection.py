"""A server that has started something, shared by threads and event loops."""

from __future__ import annotations

import contextlib
import itertools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ._channel import Channel, Reply, encode
from ._errors import Error

T = TypeVar("T")


@dataclass
class Pending(Generic[T]):
    """A request that is under way. Whoever stops waiting for it cancels it."""

    reply: Future[Reply]
    decode: Callable[[Reply], T]
    cancel: Callable[[], object]

    def wait(self) -> T:
        try:
            reply = self.reply.result()
        except BaseException:
            self.cancel()
            raise
        return self.decode(reply.checked())


class Connection:
    """A thread reads the replies, so an interrupted caller never leaves one half read."""

    def __init__(self) -> None:
        self._channel = Channel()
        self._numbers = itertools.count(1)
        self._waiting: dict[int, Future[Reply]] = {}
        self._sending = threading.Lock()
        self._is_closed = False
        self._last: Reply | None = None
        self.ended: Future[None] = _running()
        threading.Thread(target=self._read, name="seif_host", daemon=True).start()

    def request(
        self, decode: Callable[[Reply], T], op: str, data: bytes = b"", **fields: Any
    ) -> Pending[T]:
        if self._channel.is_inherited:
            raise Error("this was started before a fork, and belongs to the parent")
        number = next(self._numbers)
        pieces = encode(number, op, data, fields)
        reply: Future[Reply] = _running()
        with self._sending:
            if self._is_closed:
                raise self._why_closed()
            self._waiting[number] = reply
            try:
                self._channel.send(pieces)
            except BrokenPipeError:
                pass  # The reader gives the reason.
            except BaseException:
                # Part of the request may have gone, and nothing can follow that.
                self._is_closed = True
                self._channel.hang_up()
                raise
        return Pending(reply, decode, lambda: self._cancel(number))

    def _cancel(self, number: int) -> None:
        with contextlib.suppress(Error):
            self.request(lambda _: None, "cancel", request=number)

    def hang_up(self) -> None:
        """Has the server kill its tasks, complete its records and end."""
        if not self._channel.is_inherited:
            with self._sending:
                self._is_closed = True
                self._channel.hang_up()

    def abort(self) -> None:
        """The same, also if it is still unpacking an image."""
        if not self.ended.done():
            self._channel.process.terminate()
        self.hang_up()

    def close(self) -> None:
        """Hangs up and waits. Raises if the report or the trace could not be written."""
        self.hang_up()
        if not self._channel.is_inherited:
            self.ended.result()
            last, self._last = self._last, None
            if last:
                last.checked()

    def _read(self) -> None:
        try:
            while True:
                self._deliver(self._channel.receive())
        except EOFError:
            pass
        finally:
            self.hang_up()
            self._channel.close()
            while self._waiting:
                self._waiting.popitem()[1].set_exception(self._why_closed())
            self.ended.set_result(None)

    def _deliver(self, reply: Reply) -> None:
        if reply.fields["id"] == 0:
            self._last = reply
        else:
            self._waiting.pop(reply.fields["id"]).set_result(reply)

    def _why_closed(self) -> Error:
        if self._last and "error" in self._last.fields:
            return Error(self._last.fields["error"]["message"])
        if status := self._channel.process.returncode:
            return Error(f"seif has ended with status {status}")
        return Error("this has been closed, and its tasks have ended")


def _running() -> Future[Any]:
    """A future that cannot be cancelled under its reader."""
    future: Future[Any] = Future()
    future.set_running_or_notify_cancel()
    return future
