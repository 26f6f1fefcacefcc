"""Run untrusted Linux programs on sensitive data, and control where the results can go.

    result = run(["sort", "/data/a.csv"], mounts=[Mount("records", "/data", label="alice")])
    result.reveal("alice").stdout
    result.reveal("public")         # raises Denied

`seif_host.aio` has the same calls for asyncio.
"""

from ._errors import (
    Denied,
    Error,
    Failed,
    Invalid,
    LabelTooLarge,
    NotFound,
    Unavailable,
)
from ._label import Label
from ._labeled import Completed, Labeled
from ._options import Mount, Options
from ._run import run
from ._session import Process, Session
from ._session_requests import Cell, Chunk
from ._template import Template

__all__ = [
    "Cell",
    "Chunk",
    "Completed",
    "Denied",
    "Error",
    "Failed",
    "Invalid",
    "Label",
    "LabelTooLarge",
    "Labeled",
    "Mount",
    "NotFound",
    "Options",
    "Process",
    "Session",
    "Template",
    "Unavailable",
    "run",
]
