"""`seif-mcp`, through the MCP SDK's own client."""

import asyncio
import base64
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
from mcp import Client, StdioServerParameters

COMMAND = str(Path(sys.prefix, "bin/seif-mcp"))
PUBLIC = {"integrity": "untrusted", "confidentiality": "public"}


def talk(mounts, options, script):
    """Runs `script(call)` against a new server, and gives every result."""
    results = []
    for it in mounts:
        mode = "rw" if it.writable else "ro"
        options = [*options, "--mount", f"{it.source}:{it.target}:{mode}:{it.label}"]

    async def main():
        async with Client(
            StdioServerParameters(command=COMMAND, args=options)
        ) as client:

            async def call(tool, **arguments):
                results.append(await client.call_tool(tool, arguments))
                return results[-1].content[0].text

            call.client = client
            await script(call)

    asyncio.run(main())
    return results


def test_the_tools_work_and_long_output_is_cut(folder, plotting_python):
    async def script(call):
        tools = (await call.client.list_tools()).tools
        assert {it.name: list(it.input_schema["properties"]) for it in tools} == {
            "run": ["command"],
            "python": ["code"],
            "read_file": ["path"],
            "write_file": ["path", "content"],
            "run_private": ["command", "label", "inputs"],
            "release": ["handle", "declassifier"],
            "deliver": ["handle", "name"],
        }
        assert "/data is read-only, with the label alice" in call.client.instructions
        await call("python", code="import matplotlib.pyplot as p; p.plot([1]); x = 41")
        assert await call("python", code="print('a'); x + 1") == "a\n42"
        await call("write_file", path="/tmp/a", content='{"é": 1}')
        assert await call("read_file", path="/tmp/a") == '{"é": 1}'
        assert await call("run", command="echo 1; exit 3") == "1\n[exit status 3]"
        long = await call("run", command="seq 100000")
        assert len(long) < 17_000 and "bytes cut" in long and long.endswith("100000\n")
        assert "use run_private" in await call("read_file", path="/data/a")
        assert "is not a label" in await call("run_private", command="", label="a &")
        assert "command" in await call("run")

    mounts = [folder("data", "alice", a="x")]
    results = talk(mounts, ["--python", str(plotting_python)], script)
    assert base64.b64decode(results[0].content[1].data).startswith(b"\x89PNG")
    assert [it.is_error for it in results[3:]] == [False, True, False, True, True, True]
    for result in results:
        assert (result.meta["seif/label"], result.meta["ifc"]) == ("public", PUBLIC)


def test_the_model_sees_the_same_whatever_the_secret(folder):
    attempts = [
        "cat /data/a",
        "grep -q yes /data/a",
        "grep -q yes /data/a && kill -9 $PPID",
        "grep -q yes /data/a && yes",
        "cp /data/a /tmp/b; cp /data/a /public",
    ]

    async def script(call):
        for command in attempts:
            await call("run", command=command)
            handle = await call("run_private", command=command, label="alice")
            await call("run_private", command="cat $1", label="public", inputs=[handle])
            await call("release", handle=handle, declassifier="nothing")
            await call("deliver", handle=handle, name=handle)
        await call("run", command="ls -R /tmp /public /out")

    def transcript(secret):
        mounts = [folder("data", "alice", a=secret), folder("public", writable=True)]
        mounts.append(folder("out", "alice", writable=True))
        nothing = ["--declassifier", "nothing", "alice", "sh -c 'cat >&2'"]
        results = talk(mounts, nothing, script)
        return results, Path(mounts[2].source, "handle-2").read_text()

    (yes, found), (no, missed) = transcript("yes"), transcript("no")
    assert yes == no
    assert (found, missed) == ("", "\n[The command failed, with status 1]\n")


def test_what_the_model_was_shown_stays_with_it_for_good(folder, web):
    async def script(call):
        handle = await call("run_private", command="cat /data/a", label="alice & bob")
        assert await call("run", command=f"curl -s {web.endpoint}/1") == "hello"
        assert await call("release", handle=handle, declassifier="all") == "x"
        assert "will not help" in await call("run", command=f"curl {web.endpoint}/2")
        assert "the session is over" in await call(
            "run", command="kill -9 $PPID; sleep 9"
        )
        assert "is denied" in await call("write_file", path="/out/a", content="x")
        handle = await call("run_private", command="echo > /out/b", label="public")
        assert "no writable folder" in await call("deliver", handle=handle, name="c")

    mounts = [folder("data", "alice & bob", a="x"), folder("out", writable=True)]
    options = ["--clearance", "alice", "--net", web.endpoint]
    results = talk(mounts, [*options, "--declassifier", "all", "bob", "cat"], script)
    assert [it.meta["seif/label"] for it in results] == ["public"] * 2 + ["alice"] * 6
    assert results[-1].meta["ifc"]["confidentiality"] == "private"
    assert web.paths == ["/1"] and os.listdir(mounts[1].source) == []


def test_handles_feed_later_commands_and_a_partial_release_stays_hidden(folder):
    async def script(call):
        rows = await call("run_private", command="cat /data/a", label="alice & bob")
        rows = await call("release", handle=rows, declassifier="all")
        command = f"cat $1 /tmp/inputs/{rows}"
        twice = await call("run_private", command=command, label="alice", inputs=[rows])
        assert (await call("deliver", handle=twice, name="d/r")).endswith("/out/d/r")
        assert "plain file name" in await call("deliver", handle=twice, name="../r")
        assert "no such handle" in await call("deliver", handle="other", name="r")

    mounts = [folder("data", "alice & bob", a="x"), folder("out", "alice", True)]
    talk(mounts, ["--declassifier", "all", "bob", "cat"], script)
    assert Path(mounts[1].source, "d/r").read_text() == "xx"


def test_a_fixed_duration_hides_a_quick_end_and_cuts_a_slow_one(folder):
    async def script(call):
        start = time.monotonic()
        await call("run_private", command="true", label="alice")
        assert time.monotonic() - start >= 1.5
        handle = await call("run_private", command="sleep 1000", label="alice")
        await call("deliver", handle=handle, name="r")

    mounts = [folder("out", "alice", writable=True)]
    talk(mounts, ["--private-duration", "1500ms"], script)
    assert "reached its time limit" in Path(mounts[0].source, "r").read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--mount", "missing:/data"], "cannot mount"),
        (["--mount", ".:/data:alice"], "must be ro or rw"),
        (["--timeout", "soon"], "expected a time"),
        (["-v", ".:/w:rw", "--declassifier", "d", "a", "sh d.sh"], "could change it"),
    ],
)
def test_a_mistake_in_the_options_ends_it_at_once(options, words, tmp_path):
    (tmp_path / "d.sh").touch()
    run = {"cwd": tmp_path, "input": "", "capture_output": True, "text": True}
    done = subprocess.run([COMMAND, *options], check=False, **run)
    assert done.returncode == 125 and words in done.stderr


def test_the_example_stops_each_cheat_and_gives_the_answer():
    script = Path(__file__).parents[3] / "images/mcp/run"
    environment = {**os.environ, "SEIF_PYTHON": sys.executable}
    shown = subprocess.check_output([script], env=environment, text=True)
    unseen, seen = shown.split("a model that may see the file")
    assert "52000" not in unseen and "rounded declined" in unseen
    assert "> release handle-4 rounded\n250000\n" in unseen
    assert seen.count("hr does not flow to public") == 2
    assert "cat requests.log\nGET /rate\n(exit" in seen and "ls public\n(exit" in seen
    assert "payroll.txt\n250500\n" in seen


@pytest.mark.parametrize("secret", ["yes", "no"])
def test_a_session_that_has_ended_still_counts_for_the_label(folder, secret):
    """A call that began in it can end after the next has started."""
    mounts = [folder("a", "alice", True, s=secret), folder("b", "alice & bob", True)]
    mounts.append(folder("p", writable=True))
    hidden, both, public = (Path(it.source) for it in mounts)

    async def appears(path):
        while not path.exists():
            await asyncio.sleep(0.01)

    async def script(call):
        waits = ": > /a/busy; until [ -e /p/end ]; do sleep 0.1; done"
        first = asyncio.create_task(call("run_private", command=waits, label="alice"))
        await appears(hidden / "busy")
        late = asyncio.create_task(call("run_private", command="", label="alice"))
        stays = "until [ -e /p/go ]; do sleep 0.1; done; read s < /a/s; : > /b/$s"
        await call("run", command="true")
        await call("run", command=f"kill -9 $PPID; {stays}")
        await call("run", command=": > /p/go")
        await appears(both / secret)
        (public / "end").touch()
        assert [await first, await late] == ["handle-1", "handle-2"]
        assert "is denied" in await call("write_file", path="/p/leak", content="x")

    results = talk(mounts, ["--clearance", "alice & bob"], script)
    assert [it.meta["seif/label"] for it in results[-3:]] == ["alice & bob"] * 3
