"""These tests run against the installed wheel, and make real guests."""

import importlib.util
import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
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


@pytest.fixture
def web():
    """A server on loopback that answers `hello`, and lists the paths that it was asked for."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.paths.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b"hello")

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.paths, server.endpoint = [], f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def plotting_python():
    """The interpreter of the environment that has Matplotlib."""
    return Path(importlib.util.find_spec("matplotlib").origin).parents[4] / "bin/python"
