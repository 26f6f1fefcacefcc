"""What the model reads."""

from __future__ import annotations

from .._label import Label
from .._labeled import Completed
from .settings import Settings

MAX_SHOWN = 16_000
"""The most bytes of one stream or file."""

TOO_SECRET = (
    "You may not be shown that data, and trying again will not help. To work on it unseen, "
    "use run_private with its label, and then release or deliver."
)
TOO_LOW = (
    "This session has read secret data, so it cannot write to less secret folders or servers, "
    "and trying another way will not help. Write under /tmp or to a folder at {label}, "
    "or tell the user."
)


def instructions(settings: Settings) -> str:
    lines = [
        (
            "These tools run in a Linux sandbox that tracks where data goes. Folders and servers "
            f"have labels. You may be shown data up to the label {settings.clearance}. Once the "
            "session reads a secret, less secret folders and servers close to it for good, so "
            "fetch what you need first. Work on data above your label with run_private."
        )
    ]
    for mount in settings.mounts:
        mode = "writable" if mount.writable else "read-only"
        lines.append(f"{mount.target} is {mode}, with the label {mount.label}.")
    lines.append(f"Servers: {', '.join(settings.endpoints) or 'none'}.")
    lines.append(f"Declassifiers: {', '.join(settings.declassifiers) or 'none'}.")
    return "\n".join(lines)


def cut(data: bytes) -> str:
    """Its start and its end, if it is long."""
    half = MAX_SHOWN // 2
    if len(data) > MAX_SHOWN:
        note = f"\n[{len(data) - MAX_SHOWN} bytes cut here; use grep or sed to see a part]\n"
        data = data[:half] + note.encode() + data[-half:]
    return data.decode(errors="replace")


def result(done: Completed, label: Label, value: str | None = None) -> str:
    """A command's output, and then whatever else there is to say."""
    parts = [cut(done.stdout), cut((value or "").encode())]
    if done.stderr:
        parts.append(f"[stderr]\n{cut(done.stderr)}")
    if done.truncated:
        parts.append("[The output was too long, so the command was stopped]")
    if done.outcome == "timed_out":
        parts.append("[The command reached its time limit]")
    elif done.returncode:
        parts.append(f"[exit status {done.returncode}]")
    parts += [f"[{notice}]" for notice in done.notices]
    parts += advice(" ".join(done.notices), label)
    *earlier, last = [part for part in parts if part] or ["[no output]"]
    return "".join(part.removesuffix("\n") + "\n" for part in earlier) + last


def advice(notices: str, label: Label) -> list[str]:
    """What to do about each kind of denial."""
    denials, too_secret = (
        notices.count(" is denied: "),
        notices.count("to the clearance "),
    )
    kinds = [
        (too_secret, TOO_SECRET),
        (denials - too_secret, TOO_LOW.format(label=label)),
    ]
    return [sentence for count, sentence in kinds if count > 0]


def delivery(done: Completed) -> bytes:
    """What the user gets. Only they can be told that the command failed."""
    if done.returncode == 0:
        return done.stdout
    how = "reached its time limit" if done.outcome == "timed_out" else "failed"
    note = f"\n[The command {how}, with status {done.returncode}]\n"
    return done.stdout + note.encode() + done.stderr
