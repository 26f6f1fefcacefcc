"""Labeled jobs on a Ray cluster, whose nodes are trusted as the host is.

    counts = seif_host.ray.map(["wc", "-l"], [Labeled(b"a\\n", "alice"), Labeled(b"b\\n", "bob")])
    total = seif_host.ray.reduce(["awk", "{s += $1} END {print s}"], counts)
    seif_host.ray.release(["cat"], total, privilege="alice & bob").reveal("public").stdout

It needs the `ray` extra. Ray does the scheduling, the transport and the retries.
"""

from ._batches import BatchMapper
from ._calls import imap, map, reduce, release
from ._job import JobOptions
from ._pool import TemplatePool

__all__ = [
    "BatchMapper",
    "JobOptions",
    "TemplatePool",
    "imap",
    "map",
    "reduce",
    "release",
]
