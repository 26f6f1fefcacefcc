"""One command in a run of its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from ._channel import Reply
from ._connection import Connection, Pending
from ._labeled import Input, Result, decode_result, encode_input
from ._options import Command, Options, start_fields

if TYPE_CHECKING:
    from typing import Unpack

T = TypeVar("T")


def start(
    decode: Callable[[Reply], T], op: str, data: bytes, fields: dict[str, Any]
) -> tuple[Connection, Pending[T]]:
    """Has a new server start something. To cancel that is to end the server."""
    connection = Connection()
    try:
        pending = connection.request(decode, op, data, **fields)
    except BaseException:
        connection.abort()
        raise
    pending.cancel = connection.abort
    return connection, pending


def start_run(
    command: Command, input: Input | None, options: Options
) -> tuple[Connection, Pending[Result]]:
    data, history = encode_input(input)
    fields = {**start_fields(command, options), "input": history}
    return start(decode_result, "run", data, fields)


def run(
    command: Command = (), *, input: Input | None = None, **options: Unpack[Options]
) -> Result:
    """Runs a program and its arguments, or text for `sh`, to its end.

    It starts at the join of `label` and the label of `input`, which it reads on stdin.
    The result's label covers all that the run has read, less what `privilege` releases.
    How the program ends is inside the result, and never an exception.
    """
    connection, pending = start_run(command, input, options)
    try:
        return pending.wait()
    finally:
        connection.close()
