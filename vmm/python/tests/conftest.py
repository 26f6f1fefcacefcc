"""These tests run against the installed wheel, and make real guests."""

import os
from pathlib import Path

import pytest
from seif_host import Mount


@pytest.fixture
def folder(tmp_path):
    """Makes a mount at /NAME that holds some files."""

    def make(name, label="public", writable=False, **files):
        path = tmp_path / name
        path.mkdir(exist_ok=True)
        for file, text in files.items():
            (path / file).write_text(text)
        return Mount(path, f"/{name}", label=label, writable=writable)

    return make


@pytest.fixture
def servers():
    """Lists a process's children that hold guests."""

    def find(parent=None):
        lists = Path(f"/proc/{parent or os.getpid()}/task").glob("*/children")
        children = [int(pid) for it in lists for pid in it.read_text().split()]
        return [pid for pid in children if holds_guests(pid)]

    def holds_guests(pid):
        return "kvm-vcpu" in Path(f"/proc/{pid}/maps").read_text()

    return find
