"""Labels, messages and sandboxes for Python programs that run in Seif.

    import seif

    lines = seif.to_labeled("alice", lambda: len(open("/data/a.csv").readlines()))
    assert seif.get_label() == "public"  # a clone did the reading
    print(lines.unlabel())  # this raises the task to alice

Labels and task ids are strings. A payload is anything that `json` can write, or
`bytes`, which go as they are. The module talks to /dev/seif, and outside Seif every
call raises `OutsideError`.
"""

from __future__ import annotations

import binascii
import json
import os
import sys

# Importing `typing` would take as long as all the rest.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Mapping, Sequence
    from typing import Any, NoReturn, TypedDict

    from typing_extensions import Unpack

    class Budget(TypedDict, total=False):
        """Set aside for a child: `cpu` in seconds, counts, and otherwise bytes."""

        memory: int
        tasks: int
        handles: int
        queued: int
        cpu: float
        disk: int

    class Options(TypedDict, total=False):
        """How a child differs from its parent."""

        label: str
        clearance: str
        privilege: Privilege
        budget: Budget


class Error(Exception):
    """A request failed. `code` is the device's name for the cause."""

    def __init__(self, code: str, reason: str) -> None:
        super().__init__(code, reason)
        self.code = code
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.code}: {self.reason}"


class OutsideError(Error):
    """The program is not running in Seif."""


class DeniedError(Error):
    """The labels do not allow it."""


class FailedError(Error):
    """A labeled value holds the failure of a task. `code` is the task's outcome."""


class Handle:
    """Names an object that the host keeps.

    It works only for a task that made it, inherited it, or received it attached to a
    message. The task holds it until it ends or calls `free`.
    """

    def __init__(self, handle: str) -> None:
        self.handle = handle

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.handle!r})"

    @property
    def label(self) -> str:
        """Its label, or a privilege's formula. Asking does not raise the task."""
        return str(_ask("label_of", handle=self)["label"])

    def free(
        self, *, destroy: bool = False, privilege: Privilege | None = None
    ) -> None:
        """Gives it up. To destroy it, which is a write, empties it for all holders."""
        _ask("free", handle=self, destroy=destroy, privilege=privilege)


class Labeled(Handle):
    """A value under a label, or the result of the task whose id is `handle`."""

    def unlabel(
        self,
        *,
        timeout: float | None = None,
        privilege: Privilege | None = None,
        raw: bool = False,
    ) -> Any:
        """Raises the task to the label, waits for the value, and returns it.

        With `raw` it is not read as JSON. If the task that was to compute it failed,
        this raises `FailedError`.
        """
        reply = _ask("unlabel", handle=self, timeout=timeout, privilege=privilege)
        return _contents(reply, raw)

    join = unlabel


class Reference(Handle):
    """A cell under a fixed label, shared by the tasks that hold it."""

    def read(self, *, privilege: Privilege | None = None, raw: bool = False) -> Any:
        """Raises the task to the label and returns what the cell holds."""
        return _contents(_ask("read_ref", handle=self, privilege=privilege), raw)

    def write(self, value: object, *, privilege: Privilege | None = None) -> None:
        """Replaces what the cell holds. The task's label must flow to the cell's."""
        _ask("write_ref", handle=self, privilege=privilege, **_encode(value))


class Privilege(Handle):
    """The right to speak for some principals. No call uses one it was not passed."""

    def delegate(self, formula: str) -> Privilege:
        """A privilege for a formula that this one implies."""
        return Privilege(_ask("delegate", privilege=self, formula=formula)["privilege"])

    def combine(self, other: Privilege) -> Privilege:
        """A privilege for both at once."""
        return Privilege(_ask("combine", a=self, b=other)["privilege"])

    def declassify(self, value: Labeled) -> Labeled:
        """A copy without the secrecy that this covers. The task rises by the rest."""
        return self._relabel(value, "true %% true")

    def endorse(self, value: Labeled) -> Labeled:
        """A copy that this privilege's principals vouch for."""
        return self._relabel(value, "false %% false")

    def _relabel(self, value: Labeled, mask: str) -> Labeled:
        # A meet with the mask leaves the half of the label that must not change.
        old = value.label
        new = label_join(label_downgrade(old, self), label_meet(old, mask))
        return label(new, value.unlabel(privilege=self, raw=True), privilege=self)


class Message:
    """A message that was received."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.sender: str = fields["from"]
        self.label: str = fields["label"]
        self.raw: bytes = _decode(fields)
        self.handles: list[Any] = [_typed(it) for it in fields.get("handles", ())]

    @property
    def data(self) -> Any:
        """The payload, read as JSON."""
        return json.loads(self.raw)

    def __repr__(self) -> str:
        return f"<Message from {self.sender} at {self.label}, {len(self.raw)} bytes>"


def task_id() -> str:
    """This task's id."""
    return str(_ask("task_id")["task"])


def parent() -> str | None:
    """The task that made this one, if one did."""
    task: str | None = _ask("parent")["parent"]
    return task


def lookup(name: str) -> str | None:
    """The task that the manifest or the embedding program gave this name."""
    task: str | None = _ask("lookup", name=name)["task"]
    return task


def get_label() -> str:
    """The current label."""
    return str(_ask("get_label")["label"])


def set_label(label: str, *, privilege: Privilege | None = None) -> None:
    """Raises the label, or with a privilege releases all that the task knows."""
    _flush()
    _ask("set_label", label=label, privilege=privilege)


def get_clearance() -> str:
    """The highest that the task may rise."""
    return str(_ask("get_clearance")["clearance"])


def set_clearance(clearance: str) -> None:
    """Lowers the clearance for good."""
    _ask("set_clearance", clearance=clearance)


def label_flows(a: str, b: str, privilege: Privilege | None = None) -> bool:
    """Whether label `a` flows to `b`."""
    return bool(_ask("label_flows", a=a, b=b, privilege=privilege)["flows"])


def label_join(a: str, b: str) -> str:
    """The least label that both flow to."""
    return str(_ask("label_join", a=a, b=b)["label"])


def label_meet(a: str, b: str) -> str:
    """The greatest label that flows to both."""
    return str(_ask("label_meet", a=a, b=b)["label"])


def label_downgrade(label: str, privilege: Privilege | None = None) -> str:
    """The least label that it flows to; with no privilege, its canonical spelling."""
    return str(_ask("label_downgrade", label=label, privilege=privilege)["label"])


def send(
    to: str,
    value: object,
    *,
    label: str | None = None,
    handles: Iterable[Handle] = (),
    privilege: Privilege | None = None,
    lossy: bool = False,
) -> None:
    """Queues a message, by default at the current label. It never waits."""
    options = {"handles": list(handles), "privilege": privilege, "lossy": lossy}
    _ask("send", to=to, label=label, **options, **_encode(value))


def recv(*, privilege: Privilege | None = None, drop_hidden: bool = False) -> Message:
    """Waits for the oldest message that the task may see. It never raises the task."""
    reply = _ask("recv", wait=True, privilege=privilege, drop_hidden=drop_hidden)
    return Message(reply["message"])


def try_recv(
    timeout: float = 0, *, privilege: Privilege | None = None, drop_hidden: bool = False
) -> Message | None:
    """The oldest message that the task may see, if one comes within `timeout` seconds."""
    reply = _ask("recv", timeout=timeout, privilege=privilege, drop_hidden=drop_hidden)
    return Message(reply["message"]) if reply["message"] else None


def send_recv(
    to: str, value: object, *, label: str | None = None, handles: Iterable[Handle] = ()
) -> Message:
    """Sends a message and waits for the next one, from anyone."""
    reply = _ask(
        "send_recv", to=to, label=label, handles=list(handles), **_encode(value)
    )
    return Message(reply["message"])


def sandbox(body: Callable[[], object], **options: Unpack[Options]) -> str:
    """Calls `body` in a clone of this task, which then ends. Returns the clone's id.

    As after `os.fork`, only the calling thread goes along.
    """
    return _clone(body, None, options)


def to_labeled(
    result: str, body: Callable[[], object], **options: Unpack[Options]
) -> Labeled:
    """Calls `body` in a clone, and returns at once with its value under label `result`.

    This task does not rise. An exception, a crash or a limit stays inside the value.
    """
    return Labeled(_clone(lambda: set_result(body()), result, options))


def boot(
    argv: Sequence[str],
    *,
    env: Mapping[str, str] | None = None,
    result: str | None = None,
    **options: Unpack[Options],
) -> str:
    """Starts a program in a fresh guest, and returns its id.

    With a `result` label, `Labeled(id)` has its outcome and what it gave `set_result`.
    """
    variables = None if env is None else dict(env)
    return str(
        _ask("sandbox", argv=list(argv), env=variables, result=result, **options)[
            "task"
        ]
    )


def set_result(value: object) -> None:
    """Sets what this task's result will hold when the task has ended."""
    _ask("set_result", **_encode(value))


def kill(task: str, *, privilege: Privilege | None = None) -> None:
    """Ends a task if this one's label flows to its label, and does not tell which."""
    _ask("kill", task=task, privilege=privilege)


def freeze() -> str:
    """Makes this task a template. Each clone of it returns with the host's id."""
    _flush()
    host = str(_ask("freeze")["parent"])
    _cloned()
    return host


def label(label: str, value: object, *, privilege: Privilege | None = None) -> Labeled:
    """Puts a value under a label between the current label and the clearance."""
    return Labeled(
        _ask("label", label=label, privilege=privilege, **_encode(value))["handle"]
    )


def new_ref(
    label: str, value: object, *, privilege: Privilege | None = None
) -> Reference:
    """Makes a cell under a label between the current label and the clearance."""
    reply = _ask("new_ref", label=label, privilege=privilege, **_encode(value))
    return Reference(reply["handle"])


def own_privilege() -> Privilege | None:
    """The privilege that the task was started with."""
    handle = _ask("own_privilege")["privilege"]
    return Privilege(handle) if handle else None


def new_principal() -> Privilege:
    """The privilege of a principal that never existed before; `label` is its name."""
    return Privilege(_ask("new_principal")["privilege"])


# Descriptors with no request under way. Each request has one to itself, so threads and
# signal handlers need no lock.
_idle: list[int] = []


def _ask(op: str, **fields: object) -> dict[str, Any]:
    request = {key: value for key, value in fields.items() if value is not None}
    line = json.dumps({"op": op, **request}, default=_handle_of, ensure_ascii=False)
    data = line.encode() + b"\n"
    device = _device()
    try:
        while data:
            data = data[os.write(device, data) :]
        pieces = [os.read(device, 4096)]
        while pieces[-1] and not pieces[-1].endswith(b"\n"):
            pieces.append(os.read(device, 1 << 20))
    except BaseException:
        # Closing withdraws a request that still waits.
        os.close(device)
        raise
    _idle.append(device)
    reply: dict[str, Any] = json.loads(b"".join(pieces))
    if not reply["ok"]:
        kind = DeniedError if reply["error"] == "denied" else Error
        raise kind(reply["error"], reply["reason"])
    return reply


def _device() -> int:
    try:
        return _idle.pop()
    except IndexError:
        pass
    try:
        return os.open("/dev/seif", os.O_RDWR)
    except FileNotFoundError:
        reason = "not running in Seif; start this program with `seif run`"
        raise OutsideError("outside", reason) from None


def _handle_of(value: object) -> str:
    if not isinstance(value, Handle):
        raise TypeError(f"{value!r} cannot be part of a request")
    return value.handle


def _typed(handle: str) -> Handle:
    kinds = {"value": Labeled, "reference": Reference, "privilege": Privilege}
    return kinds.get(_ask("label_of", handle=handle)["kind"], Handle)(handle)


def _encode(value: object) -> dict[str, str]:
    if isinstance(value, (bytes, bytearray, memoryview)):
        return {"base64": binascii.b2a_base64(value, newline=False).decode()}
    return {"data": json.dumps(value, allow_nan=False, separators=(",", ":"))}


def _decode(fields: dict[str, Any]) -> bytes:
    if "base64" in fields:
        return binascii.a2b_base64(fields["base64"])
    return str(fields["data"]).encode()


def _contents(reply: dict[str, Any], raw: bool) -> Any:
    data = _decode(reply)
    if reply["outcome"] != "exited" or reply["code"]:
        reason = data.decode(errors="replace") or f"code {reply['code']}"
        raise FailedError(reply["outcome"], reason)
    return data if raw else json.loads(data or b"null")


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except (AttributeError, OSError, ValueError):
            # It is missing or closed, or the task has risen above it.
            continue


def _clone(body: Callable[[], object], result: str | None, options: Options) -> str:
    _flush()
    reply = _ask("sandbox", result=result, **options)
    if "parent" in reply:
        _finish(body, quiet=result is not None)
    return str(reply["task"])


def _cloned() -> None:
    if "random" in sys.modules:
        sys.modules["random"].seed()


def _finish(body: Callable[[], object], *, quiet: bool) -> NoReturn:
    status = 1
    try:
        _cloned()
        body()
        status = 0
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except BaseException as error:  # noqa: BLE001 - nothing may unwind into the parent's code
        set_result(f"{type(error).__name__}: {error}".encode(errors="replace"))
        if not quiet:
            sys.excepthook(type(error), error, error.__traceback__)
    finally:
        _flush()
        os._exit(status)
