"""What all the tasks of one call have in common, in a form that means the same on every node."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

from .._errors import Invalid
from .._label import Label
from .._options import Command, Mount, Options, start_fields

# The defaults of `run` would let one task take most of its node, and flood the driver.
DEFAULTS: Options = {"cpus": 1, "memory": 1 << 30, "max_output": 16 << 20}

_UNITS = {"": 1, "B": 1}
for _power, _letter in enumerate("KMGT", 1):
    _UNITS |= dict.fromkeys([_letter, f"{_letter}I", f"{_letter}IB"], 1024**_power)
    _UNITS[f"{_letter}B"] = 1000**_power


class JobOptions(Options, total=False):
    """The options of `run`, which hold for each task. `report` and `trace` name folders."""

    progress: bool | None
    """Whether to draw a bar on stderr. The default is to do so on a terminal."""
    ray_options: Mapping[str, Any] | None
    """Options of Ray's own for each task or actor, such as `label_selector`."""


@dataclass(frozen=True)
class Job:
    command: Command
    options: Options
    """Without `report` and `trace`, which differ from task to task."""
    label: Label
    records: Mapping[str, str]
    """The driver's folders for `report` and `trace`."""
    progress: bool | None
    ray_options: dict[str, Any]

    @property
    def is_privileged(self) -> bool:
        return "privilege" in self.options

    @property
    def mounts(self) -> list[Mount]:
        return cast("list[Mount]", self.options["mounts"])


def make_job(
    command: Command, options: JobOptions, *, is_privileged: bool = False
) -> Job:
    given: dict[str, Any] = {k: v for k, v in options.items() if v is not None}
    progress, ray_options = given.pop("progress", None), given.pop("ray_options", {})
    records: dict[str, str] = {
        kind: os.path.abspath(os.fsdecode(given.pop(kind)))
        for kind in ("report", "trace")
        if kind in given
    }
    if "priv" in given:
        given["privilege"] = given.pop("priv")
    if "privilege" in given and not is_privileged:
        raise Invalid("only release takes a privilege; pass the result to that")
    if is_privileged and "privilege" not in given:
        raise Invalid("release needs a privilege, such as privilege='alice & bob'")
    label = Label(given.pop("label", "public"))

    given = {**DEFAULTS, **given}
    given["memory"] = _bytes(given["memory"])
    given["mounts"] = [_mount(it) for it in _listed(given.get("mounts", ()))]
    for name in ("env", "net"):
        if name in given and not isinstance(given[name], Mapping):
            given[name] = _listed(given[name])
    if "image" in given:
        given["image"] = _absolute_image(given["image"])
    elif not isinstance(command, (str, bytes)):
        command = [*map(_absolute_program, command[:1]), *command[1:]]
    # This finds a misspelled option before any task is sent.
    start_fields(command, cast(Options, given))

    resources = {"memory": given["memory"], **ray_options}
    if options.get("cpus"):
        resources = {"num_cpus": given["cpus"], **resources}
    return Job(command, cast(Options, given), label, records, progress, resources)


def absolute(mount: Mount) -> Mount:
    """A worker has a working directory of its own."""
    source = os.path.join(os.getcwd(), mount.source)
    return replace(mount, source=source, target=mount.target or os.path.abspath(source))


def _listed(values: Any) -> list[Any]:
    return [values] if isinstance(values, (str, os.PathLike, Mount)) else list(values)


def _mount(given: object) -> Mount:
    if not isinstance(given, Mount):
        raise TypeError(
            "on a cluster, give each mount as Mount(source, target, label=...)"
        )
    return absolute(given)


def _absolute_program(program: Any) -> Any:
    path = os.fsdecode(program)
    is_file = "/" in path and os.path.exists(path)
    return os.path.join(os.getcwd(), path) if is_file else program


def _absolute_image(image: str) -> str:
    kind, _, path = image.partition(":")
    is_file = kind in ("oci", "oci-archive", "docker-archive")
    return f"{kind}:{os.path.join(os.getcwd(), path)}" if is_file else image


def _bytes(size: int | str) -> int:
    """Ray takes only a number."""
    parts = re.fullmatch(r"([0-9]+\.?[0-9]*) *([A-Z]*)", str(size).upper())
    if not parts or parts[2] not in _UNITS:
        raise Invalid(f"{size!r} is not a size, such as 512M or 2G")
    return int(float(parts[1]) * _UNITS[parts[2]])
