"""The trusted declassifier: releases one total for each category, and nothing else."""

import re
import sys

totals = {b"food": 0, b"travel": 0, b"other": 0}
for line in sys.stdin.buffer:
    match = re.fullmatch(rb"([a-z]+) ([0-9]{1,7})\n", line)
    if not match or match[1] not in totals:
        sys.exit("nothing is released: a line is not a category and an amount")
    totals[match[1]] += int(match[2])
for category, cents in totals.items():
    print(f"{category.decode()} {cents / 100:.2f}")
