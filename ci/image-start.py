#!/usr/bin/env python3
"""Times the start of an empty program from a cached image, and from the host.

Build Seif first, with `cargo build --release`. The image is made by podman.
"""

import argparse
import os
import statistics
import subprocess
import tarfile
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FORMATS = {
    "oci": "oci-dir",
    "oci-archive": "oci-archive",
    "docker-archive": "docker-archive",
}


def make_images(folder: Path) -> None:
    compiler = ["gcc", "-O2", "-static", "-xc", "-", "-o", f"{folder}/empty"]
    subprocess.run(compiler, input=b"int main(void) { return 0; }", check=True)
    with tarfile.open(folder / "layer.tar", "w") as layer:
        layer.add(folder / "empty", "bin/empty")
    podman = ["podman", "--storage-driver=vfs", "--events-backend=none"]
    podman += [f"--root={folder}/store", f"--runroot={folder}/run"]
    subprocess.run(
        [*podman, "import", "-q", folder / "layer.tar", "empty"],
        check=True,
        stdout=subprocess.DEVNULL,
    )
    for name, form in FORMATS.items():
        subprocess.run(
            [*podman, "save", "-q", f"--format={form}", "-o", folder / name, "empty"],
            check=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seif", type=Path, default=ROOT / "target/release/seif")
    parser.add_argument("--rounds", type=int, default=300)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        make_images(Path(folder))
        os.environ["XDG_CACHE_HOME"] = folder
        commands = {"host": [f"{folder}/empty"]}
        commands |= {
            name: [f"--image={name}:{folder}/{name}", "empty"] for name in FORMATS
        }
        times: dict[str, list[float]] = {name: [] for name in commands}
        for _ in range(1 + options.rounds):
            for name, command in commands.items():
                start = time.perf_counter()
                subprocess.run([options.seif, "run", *command], check=True)
                times[name].append((time.perf_counter() - start) * 1e3)
    for name, own in times.items():
        # The first round fills the cache.
        added = [it - host for it, host in zip(own[1:], times["host"][1:], strict=True)]
        print(
            f"{name:16}{statistics.median(own[1:]):6.1f} ms{statistics.median(added):+7.2f} ms"
        )


if __name__ == "__main__":
    main()
