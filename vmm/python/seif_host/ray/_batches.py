"""A callable for Ray Data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

from .._errors import Invalid
from .._label import Label
from .._labeled import Labeled
from .._options import Command, Options
from ._inputs import Group
from ._job import JobOptions, make_job
from ._node import run_task

if TYPE_CHECKING:
    from typing import Unpack


class BatchMapper:
    """For `Dataset.map_batches`: runs a command once for each label in a batch.

    The task reads that label's values of `column` as lines. It yields one row, with the label,
    `stdout`, `stderr`, `returncode` and `truncated`.
    """

    def __init__(
        self,
        command: Command,
        *,
        column: str = "data",
        label_column: str = "label",
        **options: Unpack[Options],
    ) -> None:
        # A column holds a label and not its history, so that label must not depend on a secret.
        for name in options.keys() & {"clearance", "report", "trace"}:
            raise Invalid(
                f"a BatchMapper takes no {name}; use seif_host.ray.map for that"
            )
        self._job = make_job(command, cast(JobOptions, options))
        self._columns = label_column, column

    def __call__(self, batch: Any) -> dict[str, Any]:
        groups: dict[Label, Group] = {}
        for text, value in zip(
            *(_values(batch, it) for it in self._columns), strict=True
        ):
            label = Label(text)
            if label not in groups:
                groups[label] = Group(self._job.label)
            groups[label].add(Labeled(_line(value), label))
        results = [run_task(self._job, it.finish()).checked() for it in groups.values()]
        shown = [it.reveal(it.label) for it in results]
        names = ("stdout", "stderr", "returncode", "truncated")
        columns = {name: [getattr(it, name) for it in shown] for name in names}
        return {self._columns[0]: [str(it.label) for it in results], **columns}


def _values(batch: Any, name: str) -> Any:
    """Of a batch in any of Ray Data's formats."""
    column = batch[name]
    return column.to_pylist() if hasattr(column, "to_pylist") else column


def _line(value: object) -> bytes:
    if not isinstance(value, bytes):
        value = ("" if value is None else str(value)).encode(errors="backslashreplace")
    return value if value.endswith(b"\n") else value + b"\n"
