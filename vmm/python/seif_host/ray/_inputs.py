"""Turns what the caller gives into the input of one task."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from .._channel import MAX_ATTACHED
from .._errors import LabelTooLarge
from .._label import Label, ask
from .._labeled import Completed, Labeled, Piece, Result, encode_input, labeled
from .._options import Mount
from ._job import absolute

Source: TypeAlias = Piece | Mount

# So many of the longest histories fit in one request.
_HISTORIES_AT_ONCE = 24

_TOO_MANY_OWNERS = (
    "the join of these results' labels is too large ({}). Either reduce at one label that "
    "all of them flow to, as with label='top', whose release takes privilege='false'; or "
    "reduce in groups with by=, release each group to a common label, and reduce those"
)


@dataclass(frozen=True, repr=False)
class TaskInput:
    history: Any
    """Of the label that the task starts at."""
    label: str
    data: bytes = b""
    mount: Mount | None = None
    notices: tuple[str, ...] = ()
    """For the result. They are as secret as the data."""
    obstacle: str | None = None
    """Why the task cannot run, which is as secret too."""

    def labeled(self, value: Any) -> Labeled[Any]:
        return labeled({"label": self.label, "history": self.history}, value)

    def failure(self, why: str) -> Result:
        """The result of a task that did not run, with the status of Seif's own errors."""
        return self.labeled(Completed(125, b"", b"", "exited", False, (why,)))


def one(source: Source, lowest: Label) -> TaskInput:
    if isinstance(source, Mount):
        joined = ask("join", histories=[str(lowest), str(Label(source.label))])
        return TaskInput(joined["history"], joined["label"], mount=absolute(source))
    group = Group(lowest)
    group.add(source)
    return group.finish()


def each(sources: Iterable[Source], lowest: Label) -> Iterable[TaskInput]:
    if isinstance(sources, (str, bytes, Labeled, Mount)):
        raise TypeError(
            "the inputs are a list or an iterator; put a single one in a list"
        )
    return (one(source, lowest) for source in sources)


class Group:
    """Several inputs, one after another, at the join of their labels."""

    def __init__(self, lowest: Label) -> None:
        self._histories: list[Any] = [str(lowest)]
        self._labels = {lowest}
        self._data: list[bytes] = []
        self._size = self._count = self._failed = 0

    def add(self, piece: Piece) -> None:
        if isinstance(piece, (list, tuple)) or piece is None:
            raise TypeError(
                f"an input is bytes, text or a result, not {type(piece).__name__}"
            )
        data, history = encode_input(piece)
        self._size += len(data)
        self._count += 1
        if self._size <= MAX_ATTACHED:
            self._data.append(data)
        if isinstance(piece, Labeled):
            self._failed += _has_failed(piece)
            if piece.label not in self._labels:
                self._labels.add(piece.label)
                self._histories.append(history)
        if len(self._histories) == _HISTORIES_AT_ONCE:
            self._histories = [self._join()["history"]]

    def finish(self) -> TaskInput:
        joined = self._join()
        history, label = joined["history"], joined["label"]
        if self._size > MAX_ATTACHED:
            why = f"the input passes the limit of {MAX_ATTACHED} bytes; reduce in smaller groups"
            return TaskInput(history, label, obstacle=why)
        notice = (
            f"inputs that had failed or were cut short: {self._failed} of {self._count}"
        )
        notices = (notice,) if self._failed else ()
        return TaskInput(history, label, b"".join(self._data), notices=notices)

    def _join(self) -> dict[str, Any]:
        try:
            return ask("join", histories=self._histories)
        except LabelTooLarge as error:
            raise LabelTooLarge(_TOO_MANY_OWNERS.format(error)) from None


def _has_failed(piece: Labeled[Any]) -> bool:
    value = piece._value
    is_bad = isinstance(value, Completed) and (value.returncode != 0 or value.truncated)
    return is_bad or piece._failure is not None
