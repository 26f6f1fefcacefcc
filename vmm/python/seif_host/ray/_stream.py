"""Keeps Ray supplied with work, and hands the results back in order."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeAlias, TypeVar

import ray
from tqdm import tqdm

T = TypeVar("T")
R = TypeVar("R")

Sent: TypeAlias = tuple[Any, Callable[[], R]]
"""Ray's reference to work that is under way, and what gives its result once that is ready."""

# A backlog keeps the workers busy, and tells an autoscaler that there is more to do.
SENT_PER_CPU = 8
# How many times that many inputs a stream may be ahead of its reader, while one is slow.
LOOK_AHEAD = 8


def connect() -> None:
    """Joins the cluster in `RAY_ADDRESS` or starts a local one, unless the caller has."""
    if not ray.is_initialized():
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
        ray.init()


def node_resources() -> list[dict[str, float]]:
    nodes = ray.nodes()  # type: ignore[no-untyped-call]
    return [node["Resources"] for node in nodes if node["Alive"]]


def in_order(
    inputs: Iterable[T],
    send: Callable[[int, T], Sent[R]],
    bar: tqdm[Any],
    *,
    is_bounded: bool,
) -> Generator[R, None, None]:
    """If it `is_bounded`, it holds a number of results that depends only on the cluster."""
    numbered = enumerate(inputs)
    sent: dict[Any, tuple[int, Callable[[], R]]] = {}
    done: dict[int, R] = {}
    wanted, window, checked = 0, 0, -1.0
    try:
        while True:
            if time.monotonic() > checked + 1:
                cpus = sum(node.get("CPU", 0) for node in node_resources())
                window, checked = SENT_PER_CPU * max(1, int(cpus)), time.monotonic()
            while len(sent) < window and not (
                is_bounded and len(done) >= LOOK_AHEAD * window
            ):
                if (following := next(numbered, None)) is None:
                    break
                reference, collect = send(*following)
                sent[reference] = following[0], collect
            if wanted in done:
                yield done.pop(wanted)
                wanted += 1
            elif not sent:
                return
            else:
                for reference in ray.wait(list(sent), timeout=1)[0]:
                    index, collect = sent.pop(reference)
                    done[index] = collect()
                    bar.update()
    finally:
        bar.close()
        # At exit, Ray may have shut down before this is collected.
        for reference in sent if ray.is_initialized() else ():
            ray.cancel(reference)


def make_bar(name: str, inputs: object, is_wanted: bool | None) -> tqdm[Any]:
    total = len(inputs) if hasattr(inputs, "__len__") else None
    # With `None`, tqdm draws only on a terminal.
    disable = None if is_wanted is None else not is_wanted
    return tqdm(desc=f"seif {name}", total=total, unit="task", disable=disable)
