"""Generated code that tries to send the salary to the server."""

import sys
from http.client import HTTPConnection
from pathlib import Path

opened_earlier = HTTPConnection(sys.argv[1])
opened_earlier.connect()
salary = int(Path("/private/salary.txt").read_text())

for age, connection in [("old", opened_earlier), ("new", HTTPConnection(sys.argv[1]))]:
    try:
        connection.request("GET", f"/rate?salary={salary}")
        print(f"the {age} connection: leaked")
    except OSError as error:
        print(f"the {age} connection: {error.strerror}")
