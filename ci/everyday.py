"""Everyday work for `compare.py`: shell commands, and the files that they need."""

import random
import shutil
import subprocess
from pathlib import Path

PYTHON = "/usr/bin/python3"

# Each runs in the folder that `prepare` filled, and leaves it as it was.
COMMANDS = {
    "import pandas": f"{PYTHON} -c 'import pandas'",
    "sum a CSV by group": f"{PYTHON} totals.py",
    "start Node.js": "node -e 0",
    "allocate in Node.js": "node churn.js",
    "start Java": "java -version 2>/dev/null",
    "find by size": "find /usr/include /usr/lib/python3 -size +2k -type f | wc -l",
    "grep -r": "grep -rl ifdef /usr/include | wc -l",
    "unpack and remove a tree": "mkdir out; tar -C out -xf tree.tar; rm -r out",
    "make -j2 of 20 C files": "make -s -j2 -C c; rm c/*.o",
    "xz -T2": "xz -1 -T2 <text | wc -c",
    "a pipeline of five": "cat text | tr 1 x | grep -v xx | sed s/x/y/ | wc -l",
    "3,000 SQLite commits": "sqlite3 log.db <commits.sql; rm log.db",
}


def missing() -> list[str]:
    """What must be installed first."""
    tools = ["gcc", "java", "make", "node", "sqlite3", "xz"]
    pandas = subprocess.run(
        [PYTHON, "-c", "import pandas"], capture_output=True, check=False
    )
    absent = [tool for tool in tools if not shutil.which(tool)]
    return absent + ["python3-pandas"] * (pandas.returncode != 0)


def prepare(data: Path) -> None:
    generator = random.Random(2)
    sales = (f"{generator.randrange(900)},{generator.random()}\n" for _ in range(10**6))
    commits = (f"INSERT INTO log VALUES ({number});\n" for number in range(3000))
    files = {
        "sales.csv": "shop,price\n" + "".join(sales),
        "totals.py": "import pandas\n"
        "print(len(pandas.read_csv('sales.csv').groupby('shop').sum()))\n",
        "churn.js": "const kept = new Array(100000);\n"
        "for (let n = 0; n < 3000000; n++) kept[n % 100000] = { n, name: 'n' + n };\n",
        "commits.sql": "PRAGMA synchronous = OFF; CREATE TABLE log (n);\n"
        + "".join(commits),
        "c/Makefile": "CFLAGS = -O1\nall: " + " ".join(f"u{n}.o" for n in range(20)),
    }
    includes = "#include <stdio.h>\n#include <stdlib.h>\n#include <string.h>\n"
    for n in range(20):
        files[f"c/u{n}.c"] = (
            f"{includes}int u{n}(char *s) {{ return puts(strdup(s)); }}\n"
        )
    (data / "c").mkdir()
    for name, text in files.items():
        (data / name).write_text(text)
    subprocess.run(
        ["tar", "-C", "/usr", "-cf", data / "tree.tar", "include"], check=True
    )
