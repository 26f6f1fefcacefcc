import asyncio

import pytest
from seif_host import Labeled, NotFound, aio
from test_template import COMMAND


def test_runs_and_calls_go_side_by_side():
    async def main():
        async with aio.Template(COMMAND) as template:
            calls = [template.call(f"{n} + 1", label="bob") for n in range(20)]
            runs = [aio.run(["cat"], input=Labeled(f"{n}", "bob")) for n in range(4)]
            return await asyncio.gather(asyncio.gather(*calls), asyncio.gather(*runs))

    calls, runs = asyncio.run(main())
    assert [int(it.reveal("bob")) for it in calls] == list(range(1, 21))
    assert [int(it.reveal("bob").stdout) for it in runs] == list(range(4))


def test_a_session_has_every_call_of_its_twin(folder):
    async def main():
        session = await aio.Session(mounts=[folder("data", "alice", a="x")])
        await session.write_file("/tmp/n", "1")
        assert (await session.read_file("/tmp/n")).reveal("public") == b"1"
        assert (await session.python("6 * 7")).reveal("public").value == "42"
        private = await session.private("cat /data/a", label="alice")
        assert private.reveal("alice").stdout == b"x"
        async with await session.start(["cat"]) as process:
            await process.write("hi")
            await process.close_stdin()
            assert [it.data async for it in process.stream("public")] == [b"hi"]
            assert (await process.wait()).reveal("public").returncode == 0
        await session.rise(private)
        assert session.label == "alice"
        assert not (await session.has_ended()).reveal("alice")
        await session.close()

    asyncio.run(main())


def test_cancelling_interrupts_only_that_command():
    script = "trap 'echo yes > /tmp/b; exit' INT; : > /tmp/a; while :; do :; done"

    async def main():
        async with aio.Session() as session:
            await session.run("mkfifo /tmp/a /tmp/b")
            waiting = asyncio.create_task(session.run(script))
            await session.run("cat /tmp/a")
            waiting.cancel()
            return await session.run("cat /tmp/b")

    assert asyncio.run(main()).reveal("public").stdout == b"yes\n"


def test_a_cancelled_or_failed_start_leaves_no_server(servers):
    async def main():
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(aio.run(["sleep", "1000"]), 0.2)
        with pytest.raises(NotFound):
            await aio.Template(["no-such-program"])

    asyncio.run(main())
    assert servers() == []
