"""Runs a session's Python code, a cell at a time, in one namespace.

A cell comes on stdin, as a line with its length and then its text. What it prints goes
to stdout and stderr as usual. Between that go frames: the marker from the command line,
a tag, two bytes of length and that many bytes. Each fits in one atomic write.
"""

import ast
import io
import linecache
import os
import signal
import sys
import traceback
import types
import warnings

MAX_FRAME = 4000
VALUE, ERROR, NEW_FIGURE, FIGURE, END = b"v", b"e", b"n", b"f", b"."


class Interpreter:
    def __init__(self, marker: bytes) -> None:
        self.marker = marker
        # The cells may close or redirect the standard descriptors.
        self.cells, self.outputs = os.fdopen(os.dup(0), "rb"), (os.dup(1), os.dup(2))
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        self.main = types.ModuleType("__main__")
        self.is_running = False

    def serve(self) -> None:
        own = os.getpid()
        signal.signal(signal.SIGINT, self.interrupt)
        for number, line in enumerate(self.cells, 1):
            code = self.cells.read(int(line)).decode(errors="replace")
            frames = self.run(code, f"<cell {number}>")
            for stream in (sys.stdout, sys.stderr):
                try:
                    stream.flush()
                except (AttributeError, OSError, ValueError):
                    pass
            if os.getpid() != own:
                os._exit(0)
            for tag, data in [*frames, (END, b"")]:
                for start in range(0, len(data) or 1, MAX_FRAME):
                    self.send(0, tag, data[start : start + MAX_FRAME])
            self.send(1, END, b"")

    def send(self, stream: int, tag: bytes, data: bytes) -> None:
        frame = self.marker + tag + len(data).to_bytes(2, "little") + data
        os.write(self.outputs[stream], frame)

    def interrupt(self, *_: object) -> None:
        if self.is_running:
            raise KeyboardInterrupt

    def run(self, code: str, name: str) -> "list[tuple[bytes, bytes]]":
        linecache.cache[name] = (len(code), None, code.splitlines(True), name)
        frames = []
        try:
            try:
                self.is_running = True
                value = self.evaluate(code, name)
                if value is not None:
                    frames.append((VALUE, encode(repr(value))))
            finally:
                try:
                    for png in take_figures():
                        frames += [(NEW_FIGURE, b""), (FIGURE, png)]
                finally:
                    self.is_running = False
        except BaseException as error:  # noqa: BLE001
            frames.append((ERROR, encode(describe(error))))
        return frames

    def evaluate(self, code: str, name: str) -> object:
        tree = compile(code, name, "exec", ast.PyCF_ONLY_AST)
        assert isinstance(tree, ast.Module)
        last = tree.body[-1] if tree.body else None
        if isinstance(last, ast.Expr):
            tree.body.pop()
        exec(compile(tree, name, "exec"), vars(self.main))  # noqa: S102
        if isinstance(last, ast.Expr):
            expression = compile(ast.Expression(last.value), name, "eval")
            return eval(expression, vars(self.main))
        return None


def take_figures() -> "list[bytes]":
    pyplot = sys.modules.get("matplotlib.pyplot")
    if pyplot is None:
        return []
    files = [(io.BytesIO(), number) for number in pyplot.get_fignums()]
    try:
        for file, number in files:
            pyplot.figure(number).savefig(file, format="png", bbox_inches="tight")
    finally:
        pyplot.close("all")
    return [file.getvalue() for file, _ in files]


def describe(error: BaseException) -> str:
    """A traceback, without the frames of this file."""
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [frame for frame in report.stack if frame.filename != __file__]
    return "".join(report.format())


def encode(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


def main() -> None:
    interpreter = Interpreter(sys.argv[1].encode())
    sys.argv, sys.path[0] = [""], ""
    # Without a reference, this module's globals could be cleared.
    sys.modules["_seif_interpreter"] = sys.modules["__main__"]
    sys.modules["__main__"] = interpreter.main
    os.environ.setdefault("MPLBACKEND", "agg")
    warnings.filterwarnings("ignore", ".*(non-interactive|non-GUI backend)")
    interpreter.serve()


main()
