"""The requests of a session. `Session` and its asyncio twin only wait for them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypeVar

from ._channel import Reply
from ._connection import Connection, Pending
from ._label import Label
from ._labeled import (
    Completed,
    Input,
    Labeled,
    Result,
    completed_fields,
    decode_result,
    encode_input,
    labeled,
)
from ._options import Command, Options, Time, Word, seconds, start_fields, word, words
from ._run import start

T = TypeVar("T")
Timeout: TypeAlias = Time | None

# Seif shows the environment of each program that a shell's text names.
_FINDS_PYTHON = "python3"


@dataclass(frozen=True)
class Cell(Completed):
    """What some Python code did. After an exception, `returncode` is 1."""

    value: str | None
    """The `repr` of its last expression, unless that is `None`."""
    error: str | None
    """The traceback of its exception, which also ends `stderr`."""
    figures: tuple[bytes, ...]
    """The Matplotlib figures that it left open, as PNG files."""


@dataclass(frozen=True)
class Chunk:
    """Some of a command's output."""

    stream: Literal["stdout", "stderr"]
    data: bytes


class Requests:
    def __init__(
        self,
        python: Word | None,
        private_clearance: Label | str | None,
        options: Options,
    ) -> None:
        fields = start_fields(_FINDS_PYTHON if python is None else [python], options)
        if private_clearance is not None:
            fields["private_clearance"] = str(Label(private_clearance))
        self.connection: Connection
        self.connection, self.started = start(_nothing, "session", b"", fields)

    def ask(
        self, decode: Callable[[Reply], T], do: str, data: bytes = b"", **fields: Any
    ) -> Pending[T]:
        return self.connection.request(decode, "in_session", data, do=do, **fields)

    def state(self) -> Pending[Labeled[bool]]:
        return self.ask(lambda it: labeled(it.fields, it.fields["ended"]), "state")

    def run(
        self, command: Command, input: Input | None, timeout: Timeout
    ) -> Pending[Result]:
        return self._run(decode_result, input, timeout, args=words(command))

    def read_file(self, path: Word, timeout: Timeout) -> Pending[Labeled[bytes]]:
        return self._run(_decode_file, None, timeout, read_file=word(path))

    def write_file(self, path: Word, data: Input, timeout: Timeout) -> Pending[Result]:
        return self._run(decode_result, data, timeout, write_file=word(path))

    def _run(
        self,
        decode: Callable[[Reply], T],
        input: Input | None,
        timeout: Timeout,
        **program: object,
    ) -> Pending[T]:
        data, command = _command(input, **program)
        return self.ask(decode, "run", data, command=command, timeout=seconds(timeout))

    def private(
        self,
        command: Command,
        label: Label | str,
        input: Input | None,
        files: Mapping[str, Input] | None,
        timeout: Timeout,
    ) -> Pending[Result]:
        steps = [_command(it, write_file=word(at)) for at, it in (files or {}).items()]
        steps.append(_command(input, args=words(command)))
        return self.ask(
            decode_result,
            "private",
            b"".join(data for data, _ in steps),
            commands=[fields for _, fields in steps],
            label=str(Label(label)),
            timeout=seconds(timeout),
        )

    def python(self, code: str, timeout: Timeout) -> Pending[Labeled[Cell]]:
        return self.ask(_decode_cell, "python", code.encode(), timeout=seconds(timeout))

    def rise(self, to: Label | str | Labeled[object]) -> Pending[None]:
        history = to._history if isinstance(to, Labeled) else str(Label(to))
        return self.ask(_nothing, "raise", history=history)

    def start(self, command: Command) -> Pending[ProcessRequests]:
        def decode(reply: Reply) -> ProcessRequests:
            return ProcessRequests(self, reply.fields["process"])

        return self.ask(decode, "start", args=words(command))


@dataclass
class ProcessRequests:
    session: Requests
    number: int

    def tell(self, do: str, data: bytes = b"", **fields: Any) -> Pending[None]:
        return self.session.ask(_nothing, do, data, process=self.number, **fields)

    def write(self, input: Input) -> Pending[None]:
        data, history = encode_input(input)
        return self.tell("write", data, input=history)

    def read(self, at: Label | str) -> Pending[Chunk | None]:
        text = str(Label(at))
        return self.session.ask(_decode_chunk, "read", process=self.number, at=text)

    def wait(self, timeout: Timeout) -> Pending[Result]:
        fields: dict[str, Any] = {"process": self.number, "timeout": seconds(timeout)}
        return self.session.ask(decode_result, "wait", **fields)


def _command(input: Input | None, **program: object) -> tuple[bytes, dict[str, object]]:
    data, history = encode_input(input)
    return data, {**program, "size": len(data), "input": history}


def _nothing(_: Reply) -> None:
    pass


def _decode_chunk(reply: Reply) -> Chunk | None:
    stream = reply.fields.get("stream")
    return None if stream is None else Chunk(stream, reply.attachments[0])


def _decode_file(reply: Reply) -> Labeled[bytes]:
    done, failure = Completed(**completed_fields(reply)), None
    if done.truncated:
        failure = "the file is longer than max_output"
    elif done.returncode:
        lines = [*done.stderr.decode(errors="replace").splitlines(), *done.notices]
        failure = "; ".join(lines) or f"reading it ended with status {done.returncode}"
    return labeled(reply.fields, done.stdout, failure)


def _decode_cell(reply: Reply) -> Labeled[Cell]:
    fields, (_, _, value, error, *figures) = reply
    cell = Cell(
        **completed_fields(reply),
        value=value.decode() if fields["has_value"] else None,
        error=error.decode() if fields["has_error"] else None,
        figures=tuple(figures),
    )
    return labeled(fields, cell)
