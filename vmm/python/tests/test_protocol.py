"""`seif serve` as a client in another language would speak to it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

SERVE = [Path(sys.prefix, "bin/seif"), "serve"]


def line(**fields):
    return json.dumps(fields).encode() + b"\n"


def test_a_run_is_one_request_and_one_reply():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(SERVE, **pipes) as server:
        request = line(id=7, op="run", args=["rev"], input="bob", sizes=[4])
        server.stdin.write(request + b"abc\n")
        server.stdin.flush()
        reply = json.loads(server.stdout.readline())
        assert server.stdout.read() == b"cba\n"
    assert (reply["id"], reply["label"], reply["sizes"]) == (7, "bob", [4, 0])
    assert (reply["outcome"], reply["code"], server.returncode) == ("exited", 0, 0)


def test_a_request_that_is_not_understood_costs_only_itself():
    requests = [
        line(id=1, op="dance"),
        line(id=2, op="call", sizes=[2]) + b"hi",
        line(id=3, op="reveal", history=[{"label": "a &"}], at="a"),
        line(id=4, op="label", label="b&a", later_field=True),
    ]
    replies = subprocess.check_output(SERVE, input=b"".join(requests)).splitlines()
    *refused, answered = map(json.loads, replies)
    assert [reply["error"]["kind"] for reply in refused] == ["invalid"] * 3
    assert (answered["id"], answered["label"]) == (4, "a & b")


@pytest.mark.parametrize(
    ("options", "request_", "words"),
    [
        ([], b"hello\n", "must be a JSON object"),
        ([], b" " * (17 << 20), "longer than the limit"),
        ([], line(id=1, op="label", sizes=[1 << 63] * 2), "larger than the limit"),
        (["--protocol", "2"], b"", "possible values: 1"),
    ],
    ids=["text", "line", "attachments", "version"],
)
def test_a_broken_stream_ends_the_server_with_a_reason(options, request_, words):
    command = SERVE + options
    done = subprocess.run(command, input=request_, capture_output=True, check=False)
    assert (done.returncode, done.stdout) == (125, b"")
    assert words in done.stderr.decode()
