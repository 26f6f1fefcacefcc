"""`map`, `reduce` and `release`: one Ray task for each run."""

from __future__ import annotations

from collections.abc import Callable, Generator, Hashable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar, cast, overload

import ray
from ray.exceptions import (
    NodeDiedError,
    ObjectLostError,
    OutOfMemoryError,
    WorkerCrashedError,
)

from .._labeled import Piece, Result
from .._options import Command
from . import _inputs, _records, _stream
from ._inputs import Group, Source, TaskInput
from ._job import Job, JobOptions, make_job
from ._node import run_task

if TYPE_CHECKING:
    from typing import Unpack

K = TypeVar("K", bound=Hashable)

_run_task = ray.remote(run_task)
# Ray raises these only once its retries are used up.
_LOST = (NodeDiedError, ObjectLostError, OutOfMemoryError, WorkerCrashedError)


def map(
    command: Command, inputs: Iterable[Source], **options: Unpack[JobOptions]
) -> list[Result]:
    """Runs a command once for each input, at that input's label, and lists the results in order.

    Labeled bytes and earlier results go to stdin. A `Mount` is mounted; an argument `{}`
    stands for its path, and without one a file goes to stdin too.
    """
    job = make_job(command, options)
    return list(_run_each("map", job, _inputs.each(inputs, job.label), inputs))


def imap(
    command: Command, inputs: Iterable[Source], **options: Unpack[JobOptions]
) -> Generator[Result, None, None]:
    """`map` in bounded memory. Closing the generator cancels the tasks that are under way."""
    job = make_job(command, options)
    return _run_each(
        "map", job, _inputs.each(inputs, job.label), inputs, is_bounded=True
    )


@overload
def reduce(
    command: Command,
    results: Iterable[Piece],
    *,
    by: None = None,
    **options: Unpack[JobOptions],
) -> Result: ...


@overload
def reduce(
    command: Command,
    results: Iterable[Piece],
    *,
    by: Iterable[K] | Callable[[Any], K],
    **options: Unpack[JobOptions],
) -> dict[K, Result]: ...


def reduce(
    command: Command,
    results: Iterable[Piece],
    *,
    by: Iterable[K] | Callable[[Any], K] | None = None,
    **options: Unpack[JobOptions],
) -> Result | dict[K, Result]:
    """Runs a command with all the results on stdin, at the join of their labels and `label`.

    `by` has a key for each result, or is a function that gives it. The command then runs
    once for each key, and the answer is a dictionary.
    """
    job = make_job(command, options)
    groups: dict[Any, Group] = {}
    keyed: Iterable[tuple[Any, Piece]]
    if by is None:
        groups[None], keyed = Group(job.label), ((None, it) for it in results)
    elif callable(by):
        keyed = ((by(it), it) for it in results)
    else:
        keyed = zip(by, results, strict=True)
    for key, result in keyed:
        if key not in groups:
            groups[key] = Group(job.label)
        groups[key].add(result)
    # No group runs if the labels of another are too large.
    inputs = [group.finish() for group in groups.values()]
    answers = dict(zip(groups, _run_each("reduce", job, inputs, inputs), strict=True))
    return answers[None] if by is None else answers


def release(command: Command, result: Source, **options: Unpack[JobOptions]) -> Result:
    """Passes a result through a declassifier, which runs with `privilege`.

    All that it writes, and its status, lose the secrecy that the privilege speaks for.
    They keep `label`, so that a part can be released to a label that is not public.
    """
    job = make_job(command, options, is_privileged=True)
    inputs = [_inputs.one(result, job.label)]
    [released] = _run_each("release", job, inputs, inputs)
    return released


def _run_each(
    name: str,
    job: Job,
    inputs: Iterable[TaskInput],
    counted: object,
    is_bounded: bool = False,
) -> Generator[Result, None, None]:
    _records.prepare(job)
    _stream.connect()
    task = _run_task.options(**{"name": f"seif {name}", **job.ray_options})

    def send(index: int, given: TaskInput) -> _stream.Sent[Result]:
        _records.refuse_overlap(job, [given.mount] if given.mount else [])
        reference = task.remote(job, given)

        def collect() -> Result:
            try:
                outcome = ray.get(reference)
            except _LOST as error:
                return given.failure(
                    f"Ray lost its worker each time: {type(error).__name__}"
                )
            _records.save(job, f"{name}-{index}", outcome.records)
            return cast(Result, outcome.checked())

        return reference, collect

    bar = _stream.make_bar(name, counted, job.progress)
    return _stream.in_order(inputs, send, bar, is_bounded=is_bounded)
