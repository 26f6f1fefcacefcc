"""Values that carry their label."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeAlias, TypeVar

from ._channel import Reply
from ._errors import Denied, Failed
from ._label import Label, ask, canonical

T_co = TypeVar("T_co", covariant=True)
U = TypeVar("U")


@dataclass(frozen=True)
class Completed:
    """What a command wrote, and how it ended."""

    returncode: int
    """As `seif run` would exit: 128 + the number of a signal, or 124 at a time limit."""
    stdout: bytes
    stderr: bytes
    outcome: Literal["exited", "signaled", "timed_out", "withheld"]
    """Tells those from a program that exits with the same number."""
    truncated: bool
    """Whether a stream passed `max_output`, and the rest was dropped."""
    notices: tuple[str, ...]
    """What Seif has to say of denials, crashes and limits."""


class Labeled(Generic[T_co]):
    """A value that is shown only through `reveal`.

    This guards a trusted program against its own mistakes. The value is in this process,
    and in a pickle, so keep both from whoever may not see it.
    """

    __slots__ = ("_failure", "_history", "_label", "_value")

    def __init__(self, value: T_co, label: Label | str) -> None:
        self._value = value
        self._failure: str | None = None
        self._label = Label(label)
        self._history: Any = str(self._label)

    @property
    def label(self) -> Label:
        """The final label. It may depend on a secret, so show it only where the value may go."""
        return self._label

    def reveal(self, at: Label | str) -> T_co:
        """The value, to be shown at `at`.

        Raises `Denied` unless its label flows there, and then `Failed` if a task gave none.
        """
        if at != self._label:
            ask("reveal", history=self._history, at=str(Label(at)))
        if self._failure is not None:
            raise Failed(self._failure)
        return self._value

    def map(self, function: Callable[[T_co], U]) -> Labeled[U]:
        """Applies a trusted function, and keeps the label."""
        value = function(self._value) if self._failure is None else None
        return _restore(value, self._failure, self._label, self._history)

    @staticmethod
    def gather(values: Iterable[Labeled[U]]) -> Labeled[list[U]]:
        """All the values, at the join of their labels. If any has failed, so has this."""
        values = list(values)
        failures = (it._failure for it in values if it._failure is not None)
        joined = ask("join", histories=[it._history for it in values])
        return labeled(joined, [it._value for it in values], next(failures, None))

    def __repr__(self) -> str:
        """Says only what is public."""
        try:
            ask("reveal", history=self._history, at="public")
        except Denied as denial:
            return f"<Labeled at {denial.first_above or 'a secret label'} or above>"
        return f"<Labeled at {self._label}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._value, self._failure, self._label, self._history)


Result: TypeAlias = Labeled[Completed]
Piece: TypeAlias = (
    bytes | bytearray | memoryview | str | Labeled[bytes | str | Completed]
)
Input: TypeAlias = Piece | Sequence[Piece]


def _restore(
    value: Any, failure: str | None, label: Label, history: Any
) -> Labeled[Any]:
    made: Labeled[Any] = object.__new__(Labeled)
    made._value, made._failure = value, failure
    made._label, made._history = label, history
    return made


def labeled(fields: dict[str, Any], value: U, failure: str | None = None) -> Labeled[U]:
    """A value at the label that a reply gives."""
    return _restore(value, failure, canonical(fields["label"]), fields["history"])


def completed_fields(reply: Reply) -> dict[str, Any]:
    fields, (stdout, stderr, *_) = reply
    return {
        "returncode": fields["code"],
        "stdout": stdout,
        "stderr": stderr,
        "outcome": fields["outcome"],
        "truncated": fields["truncated"],
        "notices": tuple(fields["notices"]),
    }


def decode_result(reply: Reply) -> Result:
    return labeled(reply.fields, Completed(**completed_fields(reply)))


def decode_bytes(reply: Reply) -> Labeled[bytes]:
    data = b"".join(reply.attachments)
    return labeled(reply.fields, data, reply.fields.get("failure"))


def encode_input(
    given: Input | None, label: Label | str | None = None
) -> tuple[bytes, Any]:
    """The bytes of an input, and their history. It starts with `label`, if there is one."""
    is_many = isinstance(given, (list, tuple))
    pieces: Any = () if given is None else given if is_many else (given,)
    histories = [] if label is None else [str(Label(label))]
    histories += [piece._history for piece in pieces if isinstance(piece, Labeled)]
    if len(histories) > 1:
        histories = [ask("join", histories=histories)["history"]]
    return b"".join(map(_as_bytes, pieces)), next(iter(histories), None)


def _as_bytes(piece: object) -> bytes:
    """A result stands for its stdout. A failure is secret too, and stands for nothing."""
    if isinstance(piece, Labeled):
        piece = piece._value if piece._failure is None else b""
    if isinstance(piece, Completed):
        return piece.stdout
    if isinstance(piece, str):
        # An encoding error would carry the text.
        return piece.encode(errors="backslashreplace")
    if isinstance(piece, (bytes, bytearray, memoryview)):
        return bytes(piece)
    raise TypeError(f"an input is bytes, text or a result, not {type(piece).__name__}")
