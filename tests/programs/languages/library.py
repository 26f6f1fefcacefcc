"""Uses the parts of the standard library that lean on the system."""

import asyncio
import concurrent.futures
import json
import os
import signal
import sqlite3
import subprocess
import tempfile
import threading

print(json.dumps(json.loads('{"b": [1, 2.5, null], "a": "é"}'), sort_keys=True))

with tempfile.TemporaryDirectory() as folder:
    database = sqlite3.connect(f"{folder}/numbers.db")
    database.execute("pragma journal_mode = wal")
    with database:
        database.execute("create table numbers (n)")
        database.executemany(
            "insert into numbers values (?)", ([n] for n in range(1000))
        )
    database.close()
    print(
        sqlite3.connect(f"{folder}/numbers.db")
        .execute("select sum(n) from numbers")
        .fetchone()
    )

with concurrent.futures.ThreadPoolExecutor(4) as pool:
    print(list(pool.map(lambda n: sum(range(n)), range(0, 80_000, 10_000))))

stop = []
threading.Timer(0.02, stop.append, [True]).start()
while not stop:
    pass

print(
    subprocess.run(
        ["sh", "-c", "rev; exit 3"],
        input="abc\n",
        text=True,
        capture_output=True,
        check=False,
    )
)
try:
    subprocess.run(["no-such-program"], check=False)
except FileNotFoundError as error:
    print(error)
if (child := os.fork()) == 0:
    signal.raise_signal(signal.SIGTERM)
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


async def main() -> None:
    echo = await asyncio.create_subprocess_exec("echo", "async", stdout=subprocess.PIPE)
    work = [
        asyncio.sleep(0.01, "slept"),
        echo.communicate(),
        asyncio.to_thread(pow, 2, 10),
    ]
    print(await asyncio.gather(*work))


asyncio.run(main())
