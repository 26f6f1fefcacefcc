"""The command line, which is all that the operator decides."""

from __future__ import annotations

import argparse
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn, cast

from .._errors import Invalid
from .._label import Label, ask
from .._options import Mount, Options, seconds

# Those that go to the session as they are.
_PASSED_ON = {
    "--image": ("REF", "a container image as the root file system"),
    "--cwd": ("DIR", "the working directory"),
    "--memory": ("SIZE", "limit the session's memory, and each private command's"),
    "--cpu-time": ("T", "limit their CPU time"),
    "--max-tasks": ("N", "limit their processes"),
    "--cpus": ("N", "limit the vCPUs of each process"),
    "--disk": ("SIZE", "limit how much the writable mounts at each label grow"),
}


@dataclass(frozen=True)
class Declassifier:
    privilege: str
    command: list[str]
    files: list[Mount]
    """The host files that its arguments name."""


@dataclass(frozen=True)
class Settings:
    label: Label
    clearance: Label
    mounts: list[Mount]
    endpoints: list[str]
    declassifiers: dict[str, Declassifier]
    timeout: float | None
    private_duration: float | None
    python: str | None
    options: Options

    @staticmethod
    def parse(arguments: list[str]) -> Settings:
        given = _parser().parse_args(arguments)
        mounts = [_mount(text) for text in given.mount]
        names = [flag[2:].replace("-", "_") for flag in (*_PASSED_ON, "--env")]
        return Settings(
            label=Label(given.label),
            clearance=Label(given.clearance),
            mounts=mounts,
            endpoints=given.net,
            declassifiers={
                name: _declassifier(privilege, command, mounts)
                for name, privilege, command in given.declassifier
            },
            timeout=seconds(given.timeout),
            private_duration=seconds(given.private_duration),
            python=given.python,
            options=cast(Options, {name: getattr(given, name) for name in names}),
        )


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise Invalid(f"{message}; see --help")


def _parser() -> argparse.ArgumentParser:
    about = "Serves a Seif session to a language model, by MCP on stdio."
    parser = _Parser(prog="seif-mcp", description=about, allow_abbrev=False)

    def repeated(*flags: str, metavar: str, help: str) -> None:
        parser.add_argument(
            *flags, action="append", default=[], metavar=metavar, help=help
        )

    parser.add_argument(
        "--clearance",
        default="public",
        metavar="L",
        help="the most that the model may be shown [default: public]",
    )
    parser.add_argument(
        "--label",
        default="public",
        metavar="L",
        help="what the model has been shown already [default: public]",
    )
    repeated("-v", "--mount", metavar="SRC:DST:ro|rw:LABEL", help="as for seif run")
    repeated("--net", metavar="HOST:PORT=LABEL", help="as for seif run")
    repeated("-e", "--env", metavar="K=V", help="as for seif run")
    parser.add_argument(
        "--declassifier",
        action="append",
        nargs=3,
        default=[],
        metavar=("NAME", "PRIVILEGE", "COMMAND"),
        help="a program that `release` may pass a result through; what it prints is released",
    )
    parser.add_argument(
        "--private-duration",
        metavar="T",
        help="have each of run_private, release and deliver take exactly this long",
    )
    parser.add_argument(
        "--timeout", default="2m", metavar="T", help="limit each call [default: 2m]"
    )
    parser.add_argument(
        "--python", metavar="PATH", help="work in this one's environment"
    )
    for flag, (metavar, help) in _PASSED_ON.items():
        parser.add_argument(flag, metavar=metavar, help=help)
    return parser


def _mount(text: str) -> Mount:
    fields = ask("mount", mount=text)
    paths = fields["source"], fields["target"]
    return Mount(*paths, label=Label(fields["label"]), writable=fields["writable"])


def _declassifier(privilege: str, command: str, mounts: list[Mount]) -> Declassifier:
    Label("public").downgrade(privilege)
    try:
        name, *args = shlex.split(command)
    except ValueError:
        raise Invalid(f"{command!r} is not a program and its arguments") from None
    if (program := shutil.which(name)) is None:
        raise Invalid(f"the declassifier {name!r} was not found")
    files = {arg: Path(arg).absolute() for arg in args if Path(arg).is_file()}
    for path in (Path(program).absolute(), *files.values()):
        _refuse_if_writable(path, mounts)
    words = [str(Path(program).absolute()), *(str(files.get(it, it)) for it in args)]
    return Declassifier(privilege, words, [Mount(path) for path in files.values()])


def _refuse_if_writable(path: Path, mounts: list[Mount]) -> None:
    """The model could otherwise put a program of its own behind the privilege."""
    places = [place.resolve() for place in (path, *path.parents)]
    for mount in mounts:
        source = Path(mount.source).resolve()
        if mount.writable and any(place.is_relative_to(source) for place in places):
            raise Invalid(
                f"the declassifier's {path} lies in the writable mount {mount.source}, "
                "where the model could change it; move it out"
            )
