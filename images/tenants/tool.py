"""The untrusted tool: prints the category and the amount of each payment in a file."""

import csv
import sys

CATEGORIES = {"rail": "travel", "taxi": "travel", "bakery": "food", "cafe": "food"}

with open(sys.argv[1], encoding="utf-8-sig", newline="") as file:
    for row in csv.DictReader(file):
        trade = row["payee"].split()[-1].lower()
        sys.stdout.write(f"{CATEGORIES.get(trade, 'other')} {row['cents']}\n")
        sys.stdout.flush()
