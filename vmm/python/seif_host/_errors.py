"""The exceptions. None holds any of a task's output."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._labeled import Labeled


class Error(Exception):
    """A failure of Seif, or a mistake in what it was asked."""


class Denied(Error):
    """The labels do not allow it. The message may be shown at the label that was asked for."""

    first_above: str | None = None
    """The first label in the value's history that does not flow there, if it may be named."""


class Failed(Error):
    """A task gave no value. `reveal` raises it, since that is as secret as the value."""

    stderr: Labeled[bytes] | None = None
    """What a template wrote to stderr, if it ended before it called `freeze`."""


class Invalid(Error, ValueError):
    """A label or an option is malformed."""


class LabelTooLarge(Error):
    """Labels combine to one that passes the limits."""


class NotFound(Error, FileNotFoundError):
    """There is no such program."""


class Unavailable(Error):
    """This host cannot run guests. The message says how to mend that."""


_KINDS: dict[str, type[Error]] = {
    "denied": Denied,
    "invalid": Invalid,
    "label_too_large": LabelTooLarge,
    "not_found": NotFound,
    "no_kvm": Unavailable,
}


def from_reply(fields: dict[str, Any]) -> Error:
    error = _KINDS.get(fields["kind"], Error)(fields["message"])
    if isinstance(error, Denied):
        error.first_above = fields.get("label")
    return error
