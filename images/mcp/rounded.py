"""Trusted, with the privilege of `hr`: releases one sum, to the nearest 10,000."""

import sys

total = float(sys.stdin.read(100))
if not 0 <= total < 1_000_000:
    sys.exit(1)
print(round(total / 10_000) * 10_000)
