"""Labels. Seif's own code parses and compares them, in one helper process that runs no task."""

from __future__ import annotations

import atexit
import functools
import os
import threading
from typing import Any

from ._channel import Channel, encode
from ._errors import Error, Invalid

_lock = threading.Lock()
_helper: Channel | None = None


def ask(op: str, **fields: Any) -> dict[str, Any]:
    """The answer to a request about labels."""
    global _helper
    pieces = encode(1, op, b"", fields)
    with _lock:
        # One that is interrupted in mid-request is not used again.
        helper, _helper = _helper, None
        if helper and helper.process.poll() is not None:
            helper.close()
            helper = None
        helper = helper or Channel()
        try:
            helper.send(pieces)
            reply = helper.receive()
        except BaseException as cause:
            status = helper.close()
            if isinstance(cause, (EOFError, BrokenPipeError)):
                raise Error(f"seif has ended with status {status}") from None
            raise
        _helper = helper
    return reply.checked().fields


def _forget_helper() -> None:
    global _lock, _helper
    _lock, _helper = threading.Lock(), None


os.register_at_fork(after_in_child=_forget_helper)
atexit.register(lambda: _helper and _helper.close())


@functools.lru_cache(maxsize=1024)
def _parse(text: str) -> dict[str, Any]:
    try:
        text.encode()
        return ask("label", label=text)
    except (Invalid, UnicodeError) as error:
        cause = str(error).removeprefix("bad request: ")
        raise Invalid(f"{text[:100]!r} is not a label: {cause}") from None


class Label:
    """Who must consent before data is released, and who vouches for it.

    It is written as on the command line: `"public"`, `"alice & bob"`, `"alice %% admin"`.
    Wherever a label is expected, its text will do.
    """

    __slots__ = ("_text",)
    _text: str

    def __init__(self, text: Label | str) -> None:
        if not isinstance(text, (Label, str)):
            raise TypeError(f"a label is a Label or text, not {type(text).__name__}")
        self._text = text._text if isinstance(text, Label) else _parse(text)["label"]

    @property
    def secrecy(self) -> str:
        """The formula whose consent releases the data; `"true"` if it needs none."""
        return str(_parse(self._text)["secrecy"])

    @property
    def integrity(self) -> str:
        """The formula that vouches for the data; `"true"` if nobody does."""
        return str(_parse(self._text)["integrity"])

    def flows_to(self, other: Label | str, privilege: str | None = None) -> bool:
        """Whether data with this label may go where `other` is the label."""
        ends = {"from": self._text, "to": str(Label(other))}
        return bool(ask("flows", **ends, privilege=privilege)["flows"])

    def join(self, *others: Label | str) -> Label:
        """The lowest label that this one and all the others flow to."""
        labels = [str(Label(label)) for label in (self, *others)]
        return canonical(ask("join", histories=labels)["label"])

    def meet(self, other: Label | str) -> Label:
        """The highest label that flows to both."""
        return canonical(ask("meet", a=self._text, b=str(Label(other)))["label"])

    def downgrade(self, privilege: str) -> Label:
        """The lowest label that this one flows to with a privilege."""
        lowest = ask("downgrade", label=self._text, privilege=privilege)
        return canonical(lowest["label"])

    def __eq__(self, other: object) -> bool:
        """A label also equals its canonical text."""
        if not isinstance(other, (Label, str)):
            return NotImplemented
        return self._text == str(other)

    def __hash__(self) -> int:
        return hash(self._text)

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return f"Label({self._text!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return canonical, (self._text,)


def canonical(text: str) -> Label:
    """The label whose text Seif has printed."""
    label = object.__new__(Label)
    label._text = text
    return label
