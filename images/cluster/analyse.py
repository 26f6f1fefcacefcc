"""Runs an untrusted tool on each tenant's payments, and releases only the totals."""

import argparse
import logging
from pathlib import Path

import ray
import seif_host.ray
from seif_host import Denied, Labeled

PAYEES = ["Hilltop Rail", "Corner Bakery", "Lakeside Clinic"]


def program(name: str) -> list[str]:
    """The source travels in the command, so the nodes need no shared storage."""
    source = (Path(__file__).parent.parent / "tenants" / name).read_text()
    return ["/usr/bin/python3", "-S", "-c", source, "/dev/stdin"]


def payments(tenant: int) -> Labeled[str]:
    rows = [f"{payee},{tenant * times}\n" for times, payee in enumerate(PAYEES, 1)]
    return Labeled("".join(["payee,cents\n", *rows]), f"tenant-{tenant}")


def analyse(tool: list[str], inputs: list[Labeled[str]]) -> None:
    amounts = seif_host.ray.map(tool, inputs, timeout=60)
    print(f"{len(amounts)} results, from {amounts[0]} to {amounts[-1]}")
    joined = seif_host.ray.reduce(["cat"], amounts)
    try:
        joined.reveal("public")
    except Denied as denial:
        print(f"not released yet: {denial}")

    everyone = " & ".join(str(it.label) for it in inputs)
    totals = seif_host.ray.release(program("release.py"), joined, privilege=everyone)
    shown = totals.reveal("public")
    print((shown.stdout + shown.stderr).decode())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--address", default="local", help="of a Ray cluster")
    parser.add_argument("--tenants", type=int, default=1000, help="from 1 to 1,000")
    options = parser.parse_args()
    if not 1 <= options.tenants <= 1000:
        parser.error("docs/ray.md shows how to join more than 1,000 owners' results")
    ray.init(options.address, logging_level=logging.WARNING)
    inputs = [payments(tenant) for tenant in range(1, options.tenants + 1)]

    print(
        "# Each tenant's payments go through a task of their own. Only totals come out."
    )
    analyse(program("tool.py"), inputs)
    print("# Cheating: a tool that passes on raw records.")
    analyse(["cat"], inputs[:10])


if __name__ == "__main__":
    main()
