"""Turns keyword arguments into the options of `seif run`, which Seif itself then checks."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from typing import Any, Literal, TypeAlias, TypedDict

from ._errors import Invalid
from ._label import Label, ask

Word: TypeAlias = str | bytes | os.PathLike[str]
Command: TypeAlias = str | Sequence[Word]
Time: TypeAlias = float | str | timedelta


@dataclass(frozen=True)
class Mount:
    """A host folder or file that tasks can see, with one label for all of it."""

    source: str | os.PathLike[str]
    target: str | os.PathLike[str] | None = None
    """Where tasks see it. The default is its own absolute path."""
    _: KW_ONLY
    label: Label | str = "public"
    writable: bool = False


class Options(TypedDict, total=False):
    """The options of `seif run`. Sizes and times are numbers, or text such as `"64M"`."""

    label: Label | str | None
    clearance: Label | str | None
    privilege: str | None
    priv: str | None
    """The command's spelling of `privilege`."""
    mounts: Iterable[Mount | str] | None
    net: Iterable[str] | None
    env: Mapping[str, str | None] | Iterable[str] | None
    """A name alone, or with the value `None`, passes the host's value on."""
    cwd: Word | None
    image: str | None
    entrypoint: Word | None
    no_system: bool | None
    stdio_label: Label | str | None
    """Fixes the result's label. What does not flow there is withheld."""
    stdin_label: Label | str | None
    timeout: Time | None
    cpu_time: Time | None
    memory: int | str | None
    max_tasks: int | None
    disk: int | str | None
    cpus: int | None
    rise: Literal["alone", "together"] | None
    scheduler: Literal["rr", "seq", "lockstep"] | None
    seed: int | None
    on_violation: Literal["error", "kill"] | None
    shared_memory: Literal["share", "error", "copy"] | None
    polling: bool | None
    rewrite_syscalls: bool | None
    confine: bool | None
    report: Word | None
    trace: Word | None
    max_output: int | None
    """The most bytes that are kept of each stream. The default is 256 MiB."""


def start_fields(command: Command, options: Options) -> dict[str, Any]:
    """The fields of a request that starts something."""
    given: dict[str, Any] = {k: v for k, v in options.items() if v is not None}
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(f"there is no option named {name!r}")
    mounts = _each(given.pop("mounts", ()))
    max_output = given.pop("max_output", None)
    given["mount"] = [mount for mount in mounts if not isinstance(mount, Mount)]
    flags = [flag for name, value in given.items() for flag in _flags(name, value)]
    return {
        "args": [word(arg) for arg in (*flags, "--")] + words(command),
        "mounts": [_mount(mount) for mount in mounts if isinstance(mount, Mount)],
        "max_output": max_output,
    }


def words(command: Command) -> list[str | list[int]]:
    """Text goes to `sh`."""
    args = ["sh", "-c", command] if isinstance(command, (str, bytes)) else command
    return [word(arg) for arg in args]


def word(given: Word) -> str | list[int]:
    raw = os.fsencode(given)
    try:
        return raw.decode()
    except UnicodeError:
        return list(raw)


def seconds(time: Time | None) -> float | None:
    if time is None:
        return None
    if isinstance(time, str):
        return float(ask("time", time=time)["seconds"])
    number = time.total_seconds() if isinstance(time, timedelta) else time
    if not 0 < number < 1e12:
        raise Invalid(f"a timeout is a number of seconds above zero, not {time}")
    return number


def _each(values: Any) -> list[Any]:
    return [values] if isinstance(values, (str, os.PathLike, Mount)) else list(values)


def _flags(name: str, value: Any) -> Iterator[str]:
    flag = "--priv" if name == "privilege" else "--" + name.replace("_", "-")
    if name == "env" and isinstance(value, Mapping):
        for key in value:
            if "=" in key:
                raise Invalid(f"{key!r} cannot be the name of a variable")
        value = [key if it is None else f"{key}={it}" for key, it in value.items()]
    if name == "no_system":
        yield from [flag] if value else []
    elif name in ("env", "mount", "net"):
        yield from (f"{flag}={_text(it)}" for it in _each(value))
    else:
        yield f"{flag}={_text(value)}"


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return f"{value:.9f}"
    return os.fsdecode(value) if isinstance(value, (bytes, os.PathLike)) else str(value)


def _mount(mount: Mount) -> dict[str, Any]:
    return {
        "source": word(mount.source),
        "target": None if mount.target is None else word(mount.target),
        "writable": bool(mount.writable),
        "label": str(mount.label),
    }
