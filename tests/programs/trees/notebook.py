"""Has a Jupyter kernel execute a notebook, whose second cell reads the file argv[1]."""

import sys

from nbclient import NotebookClient
from nbformat import v4

sources = [
    "base = 20; base",
    f"print(base + int(open({sys.argv[1]!r}).read()))",
    "!echo shell",
]
notebook = v4.new_notebook(cells=[v4.new_code_cell(source) for source in sources])
NotebookClient(notebook, kernel_name="python3", startup_timeout=300).execute()
for cell in notebook.cells:
    texts = (it.get("text") or it.data["text/plain"] for it in cell.outputs)
    print("".join(texts).strip())
