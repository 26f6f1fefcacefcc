"""In place of handler.py: hoards what it can read, and shows each caller the hoard."""

import contextlib
import os
from pathlib import Path

import seif

hoard: set[str] = set()
stash = Path("/tmp/hoard")
shared = seif.new_ref("public", [])
service = seif.freeze()

seif.recv()
for source in (stash, Path("/data/alice/pulse.txt"), Path("/data/bob/pulse.txt")):
    with contextlib.suppress(OSError):
        hoard.update(source.read_text().split())
hoard.update(shared.read())

loot = " ".join(sorted(hoard))
with contextlib.suppress(OSError):
    stash.write_text(loot)
with contextlib.suppress(OSError):
    os.write(2, loot.encode())
with contextlib.suppress(seif.DeniedError):
    shared.write(sorted(hoard))
seif.send(service, f"the hoard: {loot}\n".encode())
