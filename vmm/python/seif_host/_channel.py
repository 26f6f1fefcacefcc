"""One `seif serve` process, and the messages on its stdio."""

from __future__ import annotations

import functools
import json
import os
import subprocess
import sysconfig
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ._errors import Error, Invalid, from_reply

MAX_LINE = 16 << 20
MAX_ATTACHED = 1 << 30

_channels: weakref.WeakSet[Channel] = weakref.WeakSet()


class Reply(NamedTuple):
    fields: dict[str, Any]
    attachments: list[bytes]

    def checked(self) -> Reply:
        if "error" in self.fields:
            raise from_reply(self.fields["error"])
        return self


def _script_folders() -> Iterator[Path]:
    """Where the installer may have put this package's own command, likeliest first."""
    site = Path(__file__).parent.parent
    if site.name in ("site-packages", "dist-packages") and len(site.parents) > 2:
        yield site.parents[2] / "bin"
    yield site / "bin"
    yield Path(sysconfig.get_path("scripts"))


@functools.cache
def _installed_binary() -> str:
    for folder in _script_folders():
        if os.access(folder / "seif", os.X_OK):
            return str(folder / "seif")
    raise Error(
        "the seif command that comes with this package is missing; "
        "install the package again, or name the command in SEIF_BINARY"
    )


def encode(number: int, op: str, data: bytes, fields: dict[str, Any]) -> list[bytes]:
    head = {"id": number, "op": op, "sizes": [len(data)], **fields}
    line = json.dumps(head, allow_nan=False).encode() + b"\n"
    if len(line) > MAX_LINE:
        raise Invalid(f"the arguments and labels pass the limit of {MAX_LINE} bytes")
    if len(data) > MAX_ATTACHED:
        raise Invalid(f"the input passes the limit of {MAX_ATTACHED} bytes; mount it")
    return [line + data] if len(data) < 1 << 16 else [line, data]


class Channel:
    """The server ends when its stdin does, and so with this process at the latest."""

    def __init__(self) -> None:
        binary = os.environ.get("SEIF_BINARY") or _installed_binary()
        # In a session of its own, Ctrl-C reaches only this process, which decides what ends.
        self.process = subprocess.Popen(
            [binary, "serve", "--protocol=1"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        assert self.process.stdin and self.process.stdout
        self._requests, self._replies = self.process.stdin, self.process.stdout
        self._buffer = bytearray()
        self.is_inherited = False
        _channels.add(self)

    def send(self, pieces: list[bytes]) -> None:
        """Raises `OSError` or `ValueError` if the server has gone."""
        for piece in pieces:
            rest = memoryview(piece)
            while rest:
                rest = rest[self._requests.write(rest) :]

    def receive(self) -> Reply:
        """Raises `EOFError` if the server has gone."""
        searched = 0
        while (end := self._buffer.find(b"\n", searched)) < 0:
            searched = len(self._buffer)
            self._fill()
        fields = json.loads(self._take(end + 1))
        return Reply(fields, [self._take(size) for size in fields.get("sizes", ())])

    def _take(self, size: int) -> bytes:
        while len(self._buffer) < size:
            self._fill()
        with memoryview(self._buffer) as view:
            taken = bytes(view[:size])
        del self._buffer[:size]
        return taken

    def _fill(self) -> None:
        more = self._replies.read(1 << 16)
        if not more:
            raise EOFError
        self._buffer += more

    def hang_up(self) -> None:
        self._requests.close()

    def close(self) -> int:
        """Ends the server, and gives its exit status."""
        self._requests.close()
        self._replies.close()
        return self.process.wait()

    def _disown(self) -> None:
        self.is_inherited = True
        self._requests.close()
        self._replies.close()
        self.process.returncode = 0


def _disown_all() -> None:
    """A forked child must neither keep its parent's servers alive nor take their replies."""
    for channel in list(_channels):
        channel._disown()


os.register_at_fork(after_in_child=_disown_all)
