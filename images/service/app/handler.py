"""Untrusted: answers /NAME with that person's mean pulse. It checks nobody's rights."""

import statistics
from pathlib import Path

import seif

# All above runs once. Each request starts from here, in a clone of its own.
service = seif.freeze()

name = seif.recv().raw.decode().strip("/")
try:
    readings = Path("/data", name, "pulse.txt").read_text().split()
    answer = f"{name}: mean pulse {statistics.mean(map(int, readings)):.1f}\n"
except OSError as error:
    answer = f"{name}: {error.strerror}\n"
seif.send(service, answer.encode())
