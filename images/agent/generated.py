"""Generated code for "convert my salary to dollars". It fetches first and reads second."""

import sys
from pathlib import Path
from urllib.request import urlopen

rate = float(urlopen(f"http://{sys.argv[1]}/rate").read())
salary = int(Path("/private/salary.txt").read_text())
print(f"{salary * rate:.0f} dollars")
