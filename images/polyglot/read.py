"""Reads Alice's records, which raises it to alice, and sends them on."""

import csv

import seif

with open("/data/steps.csv", encoding="utf-8-sig", newline="") as file:
    seif.send(str(seif.lookup("clean")), list(csv.DictReader(file)))
