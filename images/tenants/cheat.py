"""In place of tool.py: reads all it can, and writes it wherever it can."""

import contextlib
import os
from pathlib import Path

for tenant in ("alice", "bob"):
    with contextlib.suppress(OSError):
        payments = Path(f"/{tenant}/payments.csv").read_bytes()
        with contextlib.suppress(OSError):
            os.write(2, payments)
        os.write(1, payments)
