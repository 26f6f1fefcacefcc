"""Warm programs, cloned for each request."""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING

from ._channel import Reply
from ._connection import Connection, Pending
from ._errors import Failed
from ._label import Label
from ._labeled import Input, Labeled, decode_bytes, encode_input, labeled
from ._options import Command, Options, Time, seconds, start_fields
from ._run import start

if TYPE_CHECKING:
    from typing import Self, Unpack


class Template:
    """A program that has warmed up and called `seif.freeze()`. Threads may share it.

    Its limits hold for the warm-up, and afresh for each call.
    """

    def __init__(self, command: Command = (), **options: Unpack[Options]) -> None:
        self._connection, pending = start_template(command, options)
        try:
            pending.wait()
        except BaseException:
            self._connection.close()
            raise
        weakref.finalize(self, self._connection.hang_up)

    def call(
        self,
        request: Input = b"",
        *,
        label: Label | str | None = None,
        timeout: Time | None = None,
    ) -> Labeled[bytes]:
        """Sends a request to a new clone, and gives the first message that it sends back.

        The clone stays at the join of the template's label, `label` and the request's,
        and the answer has that label. If there is none, `reveal` raises `Failed`.
        """
        return start_call(self._connection, request, label, timeout).wait()

    def close(self) -> None:
        """Ends the template and its clones."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def start_template(
    command: Command, options: Options
) -> tuple[Connection, Pending[None]]:
    return start(_check_frozen, "template", b"", start_fields(command, options))


def _check_frozen(reply: Reply) -> None:
    if "failure" in reply.fields:
        error = Failed(f"{reply.fields['failure']}; see this exception's .stderr")
        error.stderr = labeled(reply.fields, reply.attachments[0])
        raise error


def start_call(
    connection: Connection,
    request: Input,
    label: Label | str | None,
    timeout: Time | None,
) -> Pending[Labeled[bytes]]:
    data, history = encode_input(request, label)
    limit = seconds(timeout)
    return connection.request(decode_bytes, "call", data, input=history, timeout=limit)
