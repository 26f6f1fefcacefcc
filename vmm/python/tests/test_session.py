import hashlib
import json
import os
import pickle
import signal
import subprocess
import sys
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from seif_host import Denied, Error, Failed, Invalid, Label, Labeled, Session


@pytest.fixture
def session(folder):
    mounts = [folder("data", "alice", a="x\ny\n"), folder("out", writable=True)]
    with Session(mounts=mounts) as session:
        yield session


def out(result, at="public"):
    done = result.reveal(at)
    assert (done.returncode, done.stderr) == (0, b""), done
    return done.stdout


def test_files_and_background_processes_last(session):
    out(session.run("echo 1 > /tmp/n; mkfifo /tmp/f"))
    out(session.run("(read word < /tmp/f; echo ignored; echo $word > /tmp/f) &"))
    assert out(session.run("cat /tmp/n; echo 2 > /tmp/f; cat /tmp/f")) == b"1\n2\n"
    done = session.run(["sh", "-c", "echo e >&2; exit 3"]).reveal("public")
    assert (done.returncode, done.stderr) == (3, b"e\n")
    done = session.run(["no-such-program"]).reveal("public")
    assert done.returncode == 127 and b"no-such-program" in done.stderr


def test_a_rise_closes_the_network_and_lower_folders_for_good(folder, web):
    mounts = [folder("data", "alice", a="x"), folder("out", writable=True)]
    with Session(mounts=mounts, net=[web.endpoint]) as session:
        assert out(session.run(f"curl -s {web.endpoint}/1 | tee /tmp/page")) == b"hello"
        assert session.label == Label("public")
        assert out(session.run("cat /data/a | cat"), "alice") == b"x"
        refused = session.run(f"curl -s {web.endpoint}/2; echo > /out/a")
        assert session.label == refused.label == "alice"
        notices = refused.reveal("alice").notices
        assert ["alice does not flow to public" in it for it in notices] == [True] * 2
        assert out(session.run("cat /tmp/page"), "alice") == b"hello"
        with pytest.raises(Denied, match="cat rose there by opening /data/a"):
            session.run("true").reveal("public")
    assert web.paths == ["/1"] and os.listdir(mounts[1].source) == []


def test_a_private_command_sees_the_files_and_changes_nothing(session):
    session.write_file("/tmp/n", "1\n")
    script = "cat /tmp/n /tmp/in/b -; wc -l < /data/a; echo 9 > /tmp/n"
    files = {"/tmp/in/b": Labeled("b\n", "alice")}
    rows = session.private(script, label="alice", files=files, input="c\n")
    assert (rows.label, out(rows, "alice")) == ("alice", b"1\nb\nc\n2\n")
    out(session.private("rm /tmp/n", label="public"))
    assert session.label == "public"
    assert out(session.run("cat /tmp/n; ls /tmp")) == b"1\nn\n"
    assert session.private("cat /data/a", label="bob").reveal("bob").returncode == 1
    with pytest.raises(Denied, match="alice does not flow to bob"):
        session.private("cat", label="bob", input=rows)
    session.rise("bob")
    assert session.private("true", label="alice").label == "alice & bob"


def test_private_commands_use_up_nothing_of_the_session():
    with Session(max_tasks=6, memory="64M") as session:
        for owner in range(20):
            out(session.private("true | true", label=f"o{owner}"), f"o{owner}")
        assert out(session.run("echo 1 | cat | cat")) == b"1\n"


def test_the_clearance_bounds_inputs_and_private_commands(folder):
    mounts = [folder("data", "alice", a="x")]
    with Session(mounts=mounts, clearance="public", private_clearance="alice") as it:
        done = it.run("cat /data/a").reveal("public")
        assert done.returncode == 1 and "the clearance public" in done.notices[0]
        assert out(it.private("cat /data/a", label="alice"), "alice") == b"x"
        with pytest.raises(Denied):
            it.private("true", label="bob")
        with pytest.raises(Denied):
            it.write_file("/tmp/a", Labeled("x", "alice"))
        assert it.label == "public"


def test_files_pass_unchanged_and_failures_say_why(session):
    data = os.urandom(3_000_001)
    out(session.write_file("/tmp/a/b/c", data))
    assert session.read_file(Path("/tmp/a/b/c")).reveal("public") == data
    with pytest.raises(Failed, match="cannot read /tmp/none: No such file"):
        session.read_file("/tmp/none").reveal("public")
    assert b"Read-only" in session.write_file("/usr/a/b", "").reveal("public").stderr
    assert session.read_file("/data/a").label == "alice"


def test_a_labeled_input_raises_the_session_first(session):
    done = session.run("tee /out/a", input=Labeled("x", "bob")).reveal("bob")
    assert (done.stdout, done.returncode, session.label) == (b"x", 1, "bob")


def test_a_limit_ends_one_command_and_keeps_the_rest():
    with Session(max_output=100_000) as session:
        out(session.run("echo 1 > /tmp/n"))
        done = session.run("sleep 100 | sleep 100", timeout=0.05).reveal("public")
        assert (done.returncode, done.outcome) == (124, "timed_out")
        done = session.run(["yes"]).reveal("public")
        assert (len(done.stdout), done.truncated) == (100_000, True)
        done = session.private("sleep 100", "alice", timeout=0.2).reveal("alice")
        assert done.outcome == "timed_out"
        assert out(session.run("cat /tmp/n")) == b"1\n"


def test_ctrl_c_interrupts_one_command_and_keeps_the_rest(session):
    def press_when_ready():
        out(session.run("cat /tmp/ready"))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    out(session.run("mkfifo /tmp/ready /tmp/caught"))
    threading.Thread(target=press_when_ready).start()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        session.run(
            "trap 'echo yes > /tmp/caught; exit' INT; : > /tmp/ready; while :; do :; done"
        )
    signal.signal(signal.SIGINT, before)
    assert out(session.run("cat /tmp/caught")) == b"yes\n"


def test_the_end_of_the_session_is_inside_its_results(session):
    session.run("read x < /data/a; kill -9 $PPID; sleep 100")
    later = [session.run("true"), session.python("1"), session.private("true", "alice")]
    assert [it.reveal("alice").returncode for it in later] == [137] * 3
    assert "the session is over" in later[0].reveal("alice").notices[-1]
    assert session.has_ended().reveal("alice")
    session.close()
    with pytest.raises(Error, match="closed"):
        session.run("true")


def test_streams_pass_as_they_come_until_the_session_rises(session):
    script = "read a; echo $a; read b; echo e >&2; read c; cat /data/a; read d; echo $d"
    with session.start(script) as process:
        chunks = process.stream("public")
        for expected in [("stdout", b"1\n"), ("stderr", b"e\n")]:
            process.write("1\n")
            chunk = next(chunks)
            assert (chunk.stream, chunk.data) == expected
        process.write("\n")
        with pytest.raises(Denied):
            next(chunks)
        assert next(process.stream("alice")).data == b"x\ny\n"
        process.write("end\n")
        assert out(process.wait(), "alice") == b"end\n"


def test_an_unread_stream_holds_up_only_its_own_command(session):
    with (
        session.start("head -c 9000000 /dev/zero") as big,
        session.start(["yes"]) as yes,
    ):
        assert out(session.run("echo 1")) == b"1\n"
        assert sum(len(chunk.data) for chunk in big.stream("public")) == 9_000_000
        yes.send_signal(signal.SIGTERM)
        assert yes.wait().reveal("public").returncode == 128 + signal.SIGTERM


def test_threads_share_a_session(session):
    with ThreadPoolExecutor(8) as threads:
        results = threads.map(lambda n: session.run("cat", input=f"{n}"), range(64))
        assert [int(out(result)) for result in results] == list(range(64))


def test_python_keeps_variables_and_gives_values_and_tracebacks(session):
    assert session.python("x = 41").reveal("public").value is None
    assert out(session.python("print(x + 1)")) == b"42\n"
    cell = session.python("import os; os.system('echo sub'); print(end='a')\n[x, 'é']")
    cell = pickle.loads(pickle.dumps(cell)).reveal("public")
    assert (cell.stdout, cell.value, cell.error) == (b"sub\na", "[41, 'é']", None)
    cell = session.python("def f():\n    return 1 / 0\nf()").reveal("public")
    assert cell.returncode == 1 and cell.stderr.decode() == cell.error
    assert "return 1 / 0" in cell.error and "interpreter.py" not in cell.error
    assert "SyntaxError" in session.python("x +").reveal("public").error
    assert len(session.python("'é' * 100_000").reveal("public").value) == 100_002
    assert session.python("open('/data/a').read(), x").reveal("alice").value == (
        r"('x\ny\n', 41)"
    )


def test_python_survives_a_timeout_and_starts_again_after_an_exit(session):
    session.python("x = 1")
    cell = session.python("while True: pass", timeout=0.3).reveal("public")
    assert cell.outcome == "timed_out" and "KeyboardInterrupt" in cell.error
    assert session.python("x").reveal("public").value == "1"
    cell = session.python("import os; print('bye'); os._exit(4)").reveal("public")
    assert (cell.returncode, cell.stdout) == (4, b"bye\n")
    assert "variables are lost" in cell.notices[-1]
    assert "NameError" in session.python("x").reveal("public").error


def test_python_gives_figures(plotting_python):
    code = "import matplotlib.pyplot as plt; plt.plot([1, 2]); plt.figure(); plt.show()"
    with Session(python=plotting_python) as session:
        cell = session.python(code).reveal("public")
        assert [it[:4] + it[-8:-4] for it in cell.figures] == [b"\x89PNGIEND"] * 2
        assert session.python("1").reveal("public").figures == ()


def test_a_session_needs_nothing_of_its_image(tmp_path):
    with tarfile.open(tmp_path / "layer", "w") as layer:
        layer.add(Path("/bin/busybox").resolve(), "bin/busybox")
    digest = "sha256:" + hashlib.sha256((tmp_path / "layer").read_bytes()).hexdigest()
    config = {"architecture": "amd64", "os": "linux", "rootfs": {"diff_ids": [digest]}}
    manifest = [{"Config": "config", "Layers": ["layer"]}]
    (tmp_path / "config").write_text(json.dumps(config))
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with tarfile.open(tmp_path / "image.tar", "w") as image:
        for name in ("manifest.json", "config", "layer"):
            image.add(tmp_path / name, name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        session = Session(image=f"docker-archive:{tmp_path}/image.tar")
    with session:
        out(session.write_file("/tmp/a", "hi"))
        assert out(session.private(["busybox", "cat", "/tmp/a"], "a"), "a") == b"hi"
        assert session.python("1").reveal("public").returncode == 127


def test_mistakes_name_their_cause(session):
    with pytest.raises(Invalid, match="rises together"):
        Session(rise="alone")
    with pytest.raises(Error, match="zero byte"):
        session.run("echo \0")
    with pytest.raises(Error, match="limit of 1048576 bytes"):
        session.run("#" * (1 << 20))
    assert out(session.run("echo ok #" + "#" * 100_000)) == b"ok\n"


def test_descriptors_and_threads_do_not_grow_with_commands(session, servers):
    def counts(commands):
        for _ in range(commands):
            out(session.run(["true"]))
        return [len(os.listdir(f"/proc/{servers()[0]}/{it}")) for it in ("fd", "task")]

    early, late = counts(20), counts(300)
    # A guest that is still being wiped is replaced by a new one, up to the pool's size.
    assert all(after < before + 100 for before, after in zip(early, late))


def test_a_program_may_exit_with_its_session_open():
    code = (
        "import seif_host; s = seif_host.Session(); print(s.run('sleep 999 &').label)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert (done.stdout, done.stderr) == (b"public\n", b"")
