"""Offers the tools by MCP, and puts the label on every result."""

from __future__ import annotations

import functools
import importlib.metadata
from collections.abc import Awaitable, Callable
from typing import Any

from mcp.server.mcpserver import MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import CallToolResult, TextContent

from .._errors import Error
from . import words
from .settings import Settings
from .tools import Tools, reply

_Tool = Callable[..., Awaitable[CallToolResult]]


class _Server(MCPServer[None]):
    def __init__(self, tools: Tools) -> None:
        super().__init__(
            "seif",
            version=importlib.metadata.version("seif-host"),
            instructions=words.instructions(tools.settings),
            log_level="WARNING",
        )
        self.tools, self.told = tools, tools.label
        for name in [
            "run",
            "python",
            "read_file",
            "write_file",
            "run_private",
            "release",
            "deliver",
        ]:
            self.add_tool(_explained(getattr(tools, name)))

    async def call_tool(self, *args: Any, **kwargs: Any) -> CallToolResult:
        try:
            result = await super().call_tool(*args, **kwargs)
        except ToolError as error:
            result = reply(str(error), True)
        assert isinstance(result, CallToolResult)
        label = self.tools.label
        if label != self.told:
            self.told = label
            news = (
                f"[The session is now at {label}. Less secret places are closed to it.]"
            )
            result.content.append(TextContent(type="text", text=news))
        result.meta = {
            "seif/label": str(label),
            # As FIDES reads it. Nobody vouches for what an untrusted program prints.
            "ifc": {
                "integrity": "untrusted",
                "confidentiality": "public" if label.secrecy == "true" else "private",
            },
        }
        return result


def _explained(tool: _Tool) -> _Tool:
    """Turns Seif's errors into results that the model can act on."""

    @functools.wraps(tool)
    async def call(**arguments: Any) -> CallToolResult:
        try:
            return await tool(**arguments)
        except Error as error:
            return reply(words.cut(str(error).encode(errors="replace")), True)

    return call


async def serve(settings: Settings) -> None:
    tools = Tools(settings)
    try:
        # A mistake in the options ends the server at once.
        await tools.session()
        await _Server(tools).run_stdio_async()
    finally:
        for session in tools.sessions:
            await session.close()
