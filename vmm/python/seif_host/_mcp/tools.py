"""The tools. Their docstrings are what the model is told of them.

The model remembers all that it was shown, so it is one task with the session: it is shown only
what flows to the session's label, and its commands run there.
"""

from __future__ import annotations

import asyncio
import base64
import contextlib
import itertools
import sys
from collections.abc import Awaitable, Callable
from pathlib import PurePosixPath

from mcp.types import CallToolResult, ContentBlock, ImageContent, TextContent

from .. import aio
from .._errors import Denied, Error, Failed
from .._label import Label
from .._labeled import Completed, Labeled, Result
from .._options import Mount, Options
from . import words
from .settings import Settings

MAX_OUTPUT = 8 << 20
MAX_HANDLES = 256
MAX_INPUTS = 32
MAX_FIGURES = 8
MAX_SESSIONS = 32
INPUTS = PurePosixPath("/tmp/inputs")
TIMED_OUT = Completed(124, b"", b"", "timed_out", False, ())


def reply(text: str, is_error: bool = False) -> CallToolResult:
    content: list[ContentBlock] = [TextContent(type="text", text=text)]
    return CallToolResult(content=content, is_error=is_error)


class Tools:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        # One that has ended stays open: sandboxes that it left at a lower label must not
        # learn of its end.
        self.sessions: list[aio.Session] = []
        self.handles: dict[str, Result] = {}
        self.numbers = itertools.count(1)
        self.starting, self.hiding = asyncio.Lock(), asyncio.Lock()

    @property
    def label(self) -> Label:
        """Of all the sessions: one that has ended can still rise, and answer a late call."""
        return self.settings.label.join(*(it.label for it in self.sessions))

    async def session(self) -> aio.Session:
        """The session, or if that has ended a new one, at the server's label."""
        settings = self.settings
        async with self.starting:
            has_ended = await self.sessions[-1].has_ended() if self.sessions else None
            if has_ended is None or has_ended.reveal(settings.clearance):
                if len(self.sessions) == MAX_SESSIONS:
                    raise Error("The session has ended too often. Tell the user.")
                options: Options = {
                    **settings.options,
                    "label": self.label,
                    "clearance": settings.clearance,
                    "mounts": settings.mounts,
                    "net": settings.endpoints,
                    "max_output": MAX_OUTPUT,
                }
                new = aio.Session(
                    python=settings.python, private_clearance="top", **options
                )
                try:
                    self.sessions.append(await new)
                except Error as error:
                    if not self.sessions:
                        raise
                    # The cause may name a link that a private command has left.
                    print(f"seif-mcp: {error}", file=sys.stderr)
                    raise Error("No new session can start. Tell the user.") from None
            if len(self.sessions) > 1:
                await self.sessions[-1].rise(self.label)
            return self.sessions[-1]

    async def run(self, command: str) -> CallToolResult:
        """Runs a shell command. Files in /tmp and background processes last; the working
        directory and shell variables do not."""
        session = await self.session()
        return self.show(await session.run(command, timeout=self.settings.timeout))

    async def python(self, code: str) -> CallToolResult:
        """Runs Python code in an interpreter that keeps its variables. Gives what it prints,
        the value of its last expression, and its Matplotlib figures."""
        session = await self.session()
        result = await session.python(code, timeout=self.settings.timeout)
        cell = result.reveal(self.settings.clearance)
        text = words.result(cell, result.label, cell.value)
        if len(cell.figures) > MAX_FIGURES:
            text += f"\n[Only the first {MAX_FIGURES} figures are shown]"
        shown = reply(text, cell.returncode != 0)
        for png in cell.figures[:MAX_FIGURES]:
            data = base64.b64encode(png).decode()
            shown.content.append(
                ImageContent(type="image", data=data, mime_type="image/png")
            )
        return shown

    async def read_file(self, path: str) -> CallToolResult:
        """Reads a text file."""
        session = await self.session()
        result = await session.read_file(path, timeout=self.settings.timeout)
        try:
            return reply(words.cut(result.reveal(self.settings.clearance)))
        except Failed as failure:
            advice = words.advice(str(failure), result.label)
            return reply("\n".join([words.cut(str(failure).encode()), *advice]), True)

    async def write_file(self, path: str, content: str) -> CallToolResult:
        """Writes a text file, and makes the folders above it."""
        session = await self.session()
        result = await session.write_file(path, content, timeout=self.settings.timeout)
        shown = self.show(result)
        return shown if shown.is_error else reply(f"Wrote {path}")

    async def run_private(
        self, command: str, label: str, inputs: list[str] | None = None
    ) -> CallToolResult:
        """Runs a shell command that may read data at `label`, such as "alice" or
        "alice & bob", in a throwaway copy of the session. The session stays as it was.

        You get only a handle for its stdout, and are not told whether it worked, so try the
        command on made-up data first. Give the handle to release or deliver, or in `inputs`:
        each of those is the file /tmp/inputs/HANDLE, and they are also $1, $2 and so on.
        """
        at, names = Label(label), inputs or []
        if len(names) > MAX_INPUTS:
            raise Error(f"A command takes at most {MAX_INPUTS} inputs.")
        files = {str(INPUTS / name): self.find(name) for name in names}
        args = ["sh", "-c", command, "sh", *(str(INPUTS / name) for name in names)]
        session, timeout = await self.session(), self.settings.timeout
        try:
            result = await self.hidden(
                lambda: session.private(args, at, files=files, timeout=timeout)
            )
        except Denied:
            needed = at.join(*(result.label for result in files.values()))
            raise Error(f"The inputs need the label {needed}. Try that.") from None
        return reply(self.keep(result, at.join(self.label)))

    async def release(self, handle: str, declassifier: str) -> CallToolResult:
        """Passes a handle's contents through one of the user's declassifiers, which decides
        what to make less secret. Gives that, or a new handle if you still may not see it."""
        secret, program = (
            self.find(handle),
            self.settings.declassifiers.get(declassifier),
        )
        if program is None:
            known = ", ".join(self.settings.declassifiers) or "none"
            raise Error(f"There is no such declassifier. The user has set up: {known}.")
        at = Label(secret.label.downgrade(program.privilege).secrecy + " %% true")
        options: Options = {
            "privilege": program.privilege,
            "mounts": program.files,
            # An environment on the server's own PATH may lie in a writable mount.
            "env": {"PATH": "/usr/local/bin:/usr/bin:/bin"},
            "stdio_label": at,
            "timeout": self.settings.timeout,
            "max_output": MAX_OUTPUT,
        }
        result = await self.hidden(
            lambda: aio.run(program.command, input=secret, **options)
        )
        # A traceback on its stderr could hold what it was given.
        done = result.reveal(at) if result else TIMED_OUT
        kept = done.stdout if done.returncode == 0 else b""
        done = Completed(int(done.returncode != 0), kept, b"", "exited", False, ())
        if not at.flows_to(self.settings.clearance):
            return reply(self.keep(Labeled(done, at), at.join(self.label)))
        await (await self.session()).rise(at)
        if done.returncode:
            return reply(f"{declassifier} declined to release that.", True)
        return reply(words.cut(done.stdout))

    async def deliver(self, handle: str, name: str) -> CallToolResult:
        """Saves a handle's contents for the user, unseen by you, as the file `name` in a
        folder that is secret enough. To choose the folder, give a whole path."""
        secret = self.find(handle)
        folder, path = self.place(name, secret.label.join(self.label))
        files = {str(path): secret.map(words.delivery)}
        session, timeout = await self.session(), self.settings.timeout
        result = await self.hidden(
            lambda: session.private("", folder.label, files=files, timeout=timeout)
        )
        if result is None or result.reveal(result.label).returncode:
            print(f"seif-mcp: could not write {str(path)!r}", file=sys.stderr)
        return reply(f"Sent to the user as {path}")

    def show(self, result: Result) -> CallToolResult:
        done = result.reveal(self.settings.clearance)
        return reply(words.result(done, result.label), done.returncode != 0)

    async def hidden(self, work: Callable[[], Awaitable[Result]]) -> Result | None:
        """Does work whose course is secret. With a fixed duration, it may be cut short."""
        duration = self.settings.private_duration
        async with self.hiding:
            if duration is None:
                return await work()
            task = asyncio.ensure_future(work())
            try:
                await asyncio.sleep(duration)
                return task.result() if task.done() else None
            finally:
                task.cancel()

    def keep(self, result: Result | None, label: Label) -> str:
        """Gives a result a handle. The model knows its label, which is the only one it has."""
        name = f"handle-{next(self.numbers)}"
        self.handles[name] = Labeled(
            result.reveal(label) if result else TIMED_OUT, label
        )
        if len(self.handles) > MAX_HANDLES:
            del self.handles[next(iter(self.handles))]
        return name

    def find(self, handle: str) -> Result:
        with contextlib.suppress(KeyError):
            return self.handles[handle]
        raise Error(
            f"There is no such handle. Use one of run_private's last {MAX_HANDLES}."
        )

    def place(self, name: str, label: Label) -> tuple[Mount, PurePosixPath]:
        """The first writable mount that `label` flows to, and where `name` is in that."""
        given = PurePosixPath(name)
        if ".." in given.parts or not given.name:
            raise Error("Give a plain file name, such as report.txt.")
        for mount in self.settings.mounts:
            folder = PurePosixPath(mount.target or "")
            is_inside = (folder / given).parent.is_relative_to(folder)
            if mount.writable and is_inside and label.flows_to(mount.label):
                return mount, folder / given
        raise Error(
            f"That is at {label}, and no writable folder for {name} is as secret. "
            "Give a plain file name, release it first, or ask the user to add such a folder."
        )
