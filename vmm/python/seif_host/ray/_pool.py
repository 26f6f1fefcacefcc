"""Warm templates, one in each of several actors."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterable
from typing import TYPE_CHECKING, Any, cast

import ray
from ray.exceptions import RayActorError

from .._errors import Error
from .._labeled import Labeled, Piece, _restore
from .._options import Command
from . import _inputs, _records, _stream
from ._inputs import TaskInput
from ._job import Job, JobOptions, make_job
from ._node import TemplateActor

if TYPE_CHECKING:
    from typing import Self, Unpack

# Without `num_cpus`, Ray places an actor where there is a CPU but reserves none. A pool that
# held them all would keep its caller's other tasks, and its own restarts, waiting for ever.
# A call is tried again for as long as its actor may yet restart.
_Actor: Any = ray.remote(
    max_restarts=3, max_task_retries=-1, scheduling_strategy="SPREAD"
)(TemplateActor)


class TemplatePool:
    """A `Template` in each of `size` actors; by default one for each CPU, as memory allows."""

    def __init__(
        self,
        command: Command,
        *,
        size: int | None = None,
        **options: Unpack[JobOptions],
    ) -> None:
        if size is not None and size < 1:
            raise ValueError("a pool needs at least one actor")
        self._job = job = make_job(command, options)
        _records.prepare(job)
        _stream.connect()
        actor = _Actor.options(**job.ray_options)
        self._actors = [actor.remote(job) for _ in range(size or _fitting(job))]
        try:
            for warming in [it.warm_up.remote() for it in self._actors]:
                _get(warming).checked()
        except BaseException:
            self._kill()
            raise

    def map(self, inputs: Iterable[Piece]) -> list[Labeled[bytes]]:
        """Gives each input to a clone of its own, as `Template.call` does."""
        return list(self._call_each(inputs, is_bounded=False))

    def imap(self, inputs: Iterable[Piece]) -> Generator[Labeled[bytes], None, None]:
        """`map` in bounded memory."""
        return self._call_each(inputs, is_bounded=True)

    def close(self) -> None:
        """Ends the actors, and saves their reports and traces."""
        try:
            for index, closing in enumerate([it.close.remote() for it in self._actors]):
                with contextlib.suppress(RayActorError):
                    _records.save(
                        self._job, f"template-{index}", ray.get(closing).records
                    )
        finally:
            self._kill()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *exception: object) -> None:
        # After an error or Ctrl-C, a call may still be running, and may never end.
        self._kill() if kind else self.close()

    def _kill(self) -> None:
        while self._actors:
            ray.kill(self._actors.pop())

    def _call_each(
        self, inputs: Iterable[Piece], is_bounded: bool
    ) -> Generator[Labeled[bytes], None, None]:
        loads = [0] * len(self._actors)

        def send(_: int, given: TaskInput) -> _stream.Sent[Labeled[bytes]]:
            if not self._actors:
                raise Error("this pool has been closed")
            if given.mount:
                raise TypeError("a template's input is bytes or a result, not a Mount")
            request, chosen = given.labeled(given.data), loads.index(min(loads))
            if given.obstacle:
                failed = _restore(None, given.obstacle, request.label, given.history)
                return ray.put(None), lambda: failed
            loads[chosen] += 1
            reference = self._actors[chosen].call.remote(request)

            def collect() -> Labeled[bytes]:
                loads[chosen] -= 1
                return cast(Labeled[bytes], _get(reference).checked())

            return reference, collect

        given = _inputs.each(inputs, self._job.label)
        bar = _stream.make_bar("template", inputs, self._job.progress)
        return _stream.in_order(given, send, bar, is_bounded=is_bounded)


def _fitting(job: Job) -> int:
    """It leaves half of each node's memory to other work."""
    nodes = _stream.node_resources()
    cpus, memory = job.ray_options.get("num_cpus") or 1, job.ray_options["memory"] or 1
    counts = (
        min(it.get("CPU", 0) // cpus, it.get("memory", 0) // (2 * memory))
        for it in nodes
    )
    return max(1, int(sum(counts)))


def _get(reference: Any) -> Any:
    try:
        return ray.get(reference)
    except RayActorError as error:
        raise Error(
            "an actor of this pool is gone, and Ray does not restart it again"
        ) from error
