"""Two processes write to one SQLite database in WAL mode, and one of them reads argv[2] midway."""

import os
import sqlite3
import sys


def connect():
    return sqlite3.connect(sys.argv[1], timeout=60, isolation_level=None)


def insert(database, numbers):
    for number in numbers:
        database.execute("insert into t values (?)", [number])


first = connect()
print(first.execute("pragma journal_mode=wal").fetchone(), flush=True)
first.execute("create table t (n)")
first.close()
child = os.fork()
database = connect()
database.execute("pragma synchronous=off")
insert(database, range(100))
if child == 0:
    with open(sys.argv[2]) as file:
        insert(database, map(int, file))
insert(database, range(100))
if child:
    print(os.wait()[1], database.execute("select count(*), sum(n) from t").fetchone())
    print(database.execute("pragma integrity_check").fetchone())
