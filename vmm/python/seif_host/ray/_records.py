"""Carries reports and traces from the workers to the driver's folders."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, cast

from .._errors import Invalid
from .._options import Mount, Options
from ._job import Job

if TYPE_CHECKING:
    from typing import Self

_ENDINGS = {"report": "json", "trace": "jsonl"}


class Scratch:
    """Where a worker has Seif write one run's records."""

    def __init__(self, job: Job) -> None:
        self._folder = (
            tempfile.TemporaryDirectory(prefix="seif-") if job.records else None
        )
        self._paths = {
            it: Path(self._folder.name, it) for it in job.records if self._folder
        }
        self.options = cast(Options, self._paths)

    def read(self) -> dict[str, bytes]:
        return {
            kind: it.read_bytes() for kind, it in self._paths.items() if it.exists()
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._folder:
            self._folder.cleanup()


def prepare(job: Job) -> None:
    """Makes the folders before any work is done."""
    refuse_overlap(job, job.mounts)
    for folder in job.records.values():
        os.makedirs(folder, 0o700, exist_ok=True)


def refuse_overlap(job: Job, mounts: Iterable[Mount]) -> None:
    """Records tell what happened at every label, so no task may see them."""
    for mount in mounts:
        for kind, folder in job.records.items():
            source, path = Path(mount.source).resolve(), Path(folder)
            if any(it.resolve().is_relative_to(source) for it in (path, *path.parents)):
                raise Invalid(
                    f"the {kind} folder lies in the mount {source}; choose another"
                )


def save(job: Job, name: str, records: dict[str, bytes]) -> None:
    for kind, data in records.items():
        folder = job.records[kind]
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(data)
        os.replace(file.name, Path(folder, f"{name}.{_ENDINGS[kind]}"))
