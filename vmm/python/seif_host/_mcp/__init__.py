"""`seif-mcp`: a session as tools for a language model, over stdio."""

from __future__ import annotations

import asyncio
import importlib.util
import sys

from .._errors import Error
from .settings import Settings


def main() -> int:
    try:
        settings = Settings.parse(sys.argv[1:])
        if importlib.util.find_spec("mcp") is None:
            raise Error("it needs the extra `mcp`: pip install './vmm/python[mcp]'")
        from .server import serve

        asyncio.run(serve(settings))
    except Error as error:
        print(f"seif-mcp: {error}", file=sys.stderr)
        return 125
    except KeyboardInterrupt:
        return 130
    return 0
