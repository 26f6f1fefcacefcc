#!/usr/bin/env python3
"""Times whole commands natively, in Seif, under bubblewrap and under gVisor.

Build Seif first, with `cargo build --release`. bubblewrap and gVisor (`runsc`) are left out if they
are not installed.
"""

import argparse
import math
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from html import escape
from pathlib import Path

import everyday

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = {"PATH": "/usr/local/bin:/usr/bin:/bin", "HOME": "/tmp"}
COLOURS = {"Seif": "#c2570c", "bubblewrap": "#7f93a8", "gVisor": "#3d4c5c"}


@dataclass
class Row:
    name: str
    command: list[str]
    rounds: int
    target: float
    base: str = "native"
    is_everyday: bool = False
    seconds: dict[str, list[float]] = field(default_factory=dict)

    def median(self, runner: str) -> float:
        return statistics.median(self.seconds[runner])

    def ratio(self, runner: str, base: str = "native") -> float:
        """The median over rounds, in each of which both ran back to back."""
        pairs = zip(self.seconds[runner], self.seconds[base], strict=False)
        return statistics.median(own / other for own, other in pairs)


def make_rows(data: Path) -> list[Row]:
    generator = random.Random(1)
    numbers = "".join(f"{generator.randrange(10**9)}\n" for _ in range(2_000_000))
    (data / "numbers").write_text(numbers)
    (data / "text").write_text(numbers[:15_000_000])
    compiler = ["gcc", "-O2", "-static", "-xc", "-", "-o", f"{data}/empty"]
    subprocess.run(compiler, input=b"int main(void) { return 0; }", check=True)
    everyday.prepare(data)
    loop = "i=0; while [ $i -lt 100 ]; do /bin/true; i=$((i + 1)); done"
    sort = ["sort", "-n", "--parallel=1", f"{data}/numbers"]
    return [
        Row("empty static program", [f"{data}/empty"], 200, 1.1, "bubblewrap"),
        Row("python3 -c pass", ["/usr/bin/python3", "-c", "pass"], 60, 1.6),
        Row("sha256sum of 15 MB", ["sha256sum", f"{data}/text"], 40, 1.4),
        Row("gzip of 15 MB", ["gzip", "-c", f"{data}/text"], 11, 1.03),
        Row("sort -n of 2 million lines", sort, 11, 1.1),
        Row("sh running /bin/true 100 times", ["sh", "-c", loop], 21, 2.5),
        *(
            Row(name, ["sh", "-ec", f"cd {data}; {script}"], 5, 2.2, is_everyday=True)
            for name, script in everyday.COMMANDS.items()
        ),
    ]


def make_runners(seif: Path, data: Path) -> dict[str, list[str]]:
    writable = ["--dev", "/dev", "--tmpfs", "/tmp", "--bind", str(data), str(data)]
    runners = {
        "native": [],
        "Seif": [str(seif), "run", "--mount", f"{data}:{data}:rw", "--"],
        "bubblewrap": ["bwrap", "--ro-bind", "/", "/", "--unshare-all", *writable],
        "gVisor": ["runsc", "--rootless", "--platform=ptrace", "--network=none", "do"],
    }
    for name, prefix in list(runners.items()):
        if prefix and not shutil.which(prefix[0]):
            print(
                f"{prefix[0]} is not installed, so {name} is left out", file=sys.stderr
            )
            del runners[name]
    return runners


def run(command: list[str], output: int) -> bytes:
    done = subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        stdout=output,
        env=ENVIRONMENT,
        cwd="/",
        check=True,
    )
    return done.stdout


def measure(row: Row, runners: dict[str, list[str]], scale: float) -> None:
    def timed(name: str, output: int) -> bytes:
        start = time.perf_counter()
        printed = run(runners[name] + row.command, output)
        row.seconds.setdefault(name, []).append(time.perf_counter() - start)
        return printed

    if len({timed(name, subprocess.PIPE) for name in runners}) > 1:
        sys.exit(f"{row.name}: the outputs differ")
    # That was the warm-up. gVisor is slow enough for few rounds to tell, and on everyday work for one.
    most = {"gVisor": 0 if row.is_everyday else 5}
    for name in runners:
        if most.get(name) != 0:
            row.seconds[name].clear()
    for index in range(math.ceil(row.rounds * scale)):
        if sys.stderr.isatty():
            print(f"\r\x1b[K{row.name}, round {index + 1}", end="", file=sys.stderr)
        for name in runners:
            if index < most.get(name, math.inf):
                timed(name, subprocess.DEVNULL)


if sys.stderr.isatty():
    print("\r\x1b[K", end="", file=sys.stderr)


def describe(row: Row) -> str:
    cells = [f"{row.median(runner) * 1e3:.1f} ms" for runner in row.seconds]
    base = row.base if row.base in row.seconds else "native"
    ratio = row.ratio("Seif", base)
    verdict = f"≤ {row.target} ×{', missed' if ratio > row.target else ''}"
    cells += [f"{ratio:.2f} × {base}", verdict if base == row.base else ""]
    return f"| {row.name} | {' | '.join(cells)} |"


def summarize(rows: list[Row]) -> str:
    """Each sandbox's mean and worst time over native."""
    lines = ["| Everyday work, over native | Geometric mean | Worst |", "|---|--:|--:|"]
    for name in filter(COLOURS.__contains__, rows[0].seconds):
        ratios = [row.ratio(name) for row in rows]
        mean = statistics.geometric_mean(ratios)
        lines.append(f"| {name} | {mean:.2f} × | {max(ratios):.2f} × |")
    return "\n".join(lines)


def chart(rows: list[Row]) -> str:
    """Bars of each sandbox's time over the native time, on a logarithmic scale."""
    names = [name for name in COLOURS if name in rows[0].seconds]
    left, width, bar, top = 230, 440, 15, 62
    step = bar * len(names) + 14
    bottom = top + step * len(rows)
    most = max(row.ratio(name) for row in rows for name in names)
    ticks = [1, *(t for t in (2, 5, 10, 20, 50, 100, 200, 500) if t < most * 2)]

    def x(ratio: float) -> float:
        return left + width * math.log(max(ratio, 1)) / math.log(
            max(most, ticks[-1], 2)
        )

    def text(at: float, y: float, words: str, anchor: str = "start") -> str:
        return (
            f'<text x="{at:.0f}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'
        )

    def box(at: float, y: float, length: float, height: int, colour: str) -> str:
        return f'<rect x="{at:.0f}" y="{y}" width="{length:.0f}" height="{height}" fill="{colour}"/>'

    size = left + width + 60, bottom + 28
    parts = [box(0, 0, size[0], size[1], "#fff")]
    parts.append(
        text(left, 20, "Time of the whole process over native; shorter is better")
    )
    for index, name in enumerate(names):
        parts += [box(left + index * 120, 32, 12, 12, COLOURS[name])]
        parts += [text(left + index * 120 + 17, 43, name)]
    for tick in ticks:
        parts += [box(x(tick), top - 6, 1, bottom - top, "#dde2e7")]
        parts += [text(x(tick), bottom + 12, f"{tick} ×", "middle")]
    for index, row in enumerate(rows):
        y = top + index * step
        parts.append(text(left - 10, y + bar * len(names) // 2 + 4, row.name, "end"))
        for name in names:
            ratio = row.ratio(name)
            parts.append(box(left, y, max(x(ratio) - left, 2), bar - 2, COLOURS[name]))
            parts.append(
                text(x(ratio) + 6, y + 11, f"{ratio:.{2 if ratio < 10 else 0}f}")
            )
            y += bar
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{size[0]}" height="{size[1]}" '
        'font-family="sans-serif" font-size="13" fill="#1d2733">'
    )
    return "\n".join([opening, *parts, "</svg>", ""])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "only", nargs="*", help="measure only rows with one of these in the name"
    )
    parser.add_argument("--seif", type=Path, default=ROOT / "target/release/seif")
    parser.add_argument(
        "--without",
        action="append",
        default=[],
        choices=["bubblewrap", "gVisor"],
        help="skip it",
    )
    parser.add_argument("--chart", type=Path, help="write an SVG chart to this file")
    parser.add_argument(
        "--scale", type=float, default=1, help="multiply the number of rounds"
    )
    options = parser.parse_args()
    if not options.seif.is_file():
        sys.exit(f"{options.seif} is missing; run `cargo build --release`")

    if missing := everyday.missing():
        sys.exit(f"install these first: {', '.join(missing)}")

    # gVisor hides the host's /tmp.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        runners = make_runners(options.seif.resolve(), Path(folder))
        runners = {
            name: it for name, it in runners.items() if name not in options.without
        }
        rows = make_rows(Path(folder))
        rows = [
            row
            for row in rows
            if any(word in row.name for word in options.only or [""])
        ]
        if not rows or options.scale <= 0:
            sys.exit("there is nothing to measure")
        print(f"| Work | {' | '.join(runners)} | Seif's ratio | Target |")
        print("|---" * (len(runners) + 3) + "|")
        for row in rows:
            measure(row, runners, options.scale)
            print(describe(row), flush=True)
    if daily := [row for row in rows if row.is_everyday]:
        print(f"\n{summarize(daily)}")
    if options.chart:
        options.chart.write_text(chart(rows))


if __name__ == "__main__":
    main()
