import json
import os
import pickle
import select
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import seif_host
from seif_host import Denied, Invalid, Label, Labeled, Mount, NotFound, run


def test_the_package_is_installed_with_its_command_and_types():
    package = Path(seif_host.__file__).parent
    assert package.is_relative_to(sys.prefix) and (package / "py.typed").exists()
    command = [Path(sys.prefix, "bin/seif"), "label", "join", "b", "a"]
    assert subprocess.check_output(command) == b"a & b\n"


def test_a_result_has_the_label_of_what_was_read(folder):
    result = run(["sort", "/data/a"], mounts=[folder("data", "alice", a="b\na\n")])
    assert result.label == Label("alice")
    done = result.reveal("alice")
    assert (done.stdout, done.stderr, done.returncode) == (b"a\nb\n", b"", 0)
    with pytest.raises(Denied, match="sort rose there by looking at /data/a"):
        result.reveal("public")
    assert repr(result) == "<Labeled at alice or above>"
    assert pickle.loads(pickle.dumps(result)).reveal("alice") == done


def test_a_secret_that_was_not_read_leaves_the_result_public(folder):
    result = run("echo out; echo err >&2; exit 3", mounts=[folder("data", "alice")])
    done = result.reveal("public")
    assert (done.stdout, done.stderr, done.returncode) == (b"out\n", b"err\n", 3)


def test_inputs_pass_their_labels_on():
    lines = run(["wc", "-l"], input=Labeled(b"a\nb\n", "bob"))
    assert (lines.label, lines.reveal("bob").stdout) == ("bob", b"2\n")
    both = run("cat | sort", input=[lines, Labeled("1\n", "alice"), b"3\n"])
    assert both.reveal("alice & bob").stdout == b"1\n2\n3\n"
    assert both.label == "alice & bob"
    with pytest.raises(Denied, match="bob does not flow to alice"):
        run(["cat"], input=lines, clearance="alice")


def test_large_and_binary_data_pass_unchanged():
    data = os.urandom(5 << 20)
    assert run(["cat"], input=data).reveal("public").stdout == data
    assert run(["echo", b"\xff\n"]).reveal("public").stdout == b"\xff\n\n"


def test_a_privilege_releases_only_its_own_secret():
    def count(label):
        return run(["wc", "-c"], input=Labeled(b"abc", label), privilege="alice")

    assert count("alice").label == "public"
    assert count("alice").reveal("public").stdout == b"3\n"
    assert count("alice & bob").label == "bob"


def test_a_stdio_label_fixes_the_label_and_withholds_the_rest(folder):
    mounts = [folder("data", "alice", a="secret")]
    done = run(["cat", "/data/a"], mounts=mounts, stdio_label="bob").reveal("bob")
    assert (done.stdout, done.returncode, done.outcome) == (b"", 123, "withheld")


def test_limits_and_denials_are_inside_the_result(folder):
    done = run(["sleep", "100"], timeout=0.05).reveal("public")
    assert (done.returncode, done.outcome) == (124, "timed_out")
    done = run(["yes"], max_output=1000).reveal("public")
    assert (done.stdout, done.truncated, done.returncode) == (b"y\n" * 500, True, 137)
    out = folder("out", writable=True)
    done = run(["touch", "/out/x"], mounts=[out], label="alice").reveal("alice")
    assert done.returncode == 1 and "alice does not flow to public" in done.notices[0]


def test_the_options_are_those_of_the_command(tmp_path, monkeypatch):
    (place := tmp_path / "a:b").mkdir()
    monkeypatch.setenv("PASSED", "on")
    result = run(
        'echo "$A $PASSED $HIDDEN"; pwd; echo made > file',
        mounts=[Mount(place, writable=True)],
        env={"A": "-1=2", "PASSED": None},
        cwd=place,
        memory="64M",
        scheduler="lockstep",
        polling=False,
        report=tmp_path / "report",
        trace=tmp_path / "trace",
    )
    assert result.reveal("public").stdout == f"-1=2 on \n{place}\n".encode()
    assert (place / "file").read_text() == "made\n"
    assert json.loads((tmp_path / "report").read_text())["exit_code"] == 0
    assert "lockstep" in (tmp_path / "trace").read_text()


def test_mistakes_name_their_cause():
    with pytest.raises(NotFound, match="no-such-program"):
        run(["no-such-program"])
    with pytest.raises(Invalid, match="--memory"):
        run(["true"], memory="lots")
    with pytest.raises(TypeError, match="'time_out'"):
        run(["true"], time_out=1)
    with pytest.raises(seif_host.Error, match="cannot mount"):
        run(["true"], mounts=[Mount("/no/such/folder")])
    with pytest.raises(seif_host.Error, match="/no/such/image"):
        run(image="oci:/no/such/image")


def test_a_host_without_kvm_gets_the_doctors_advice():
    code = "import seif_host; seif_host.run(['true'])"
    hidden = ["bwrap", "--bind", "/", "/", "--dev", "/dev", sys.executable, "-c", code]
    stderr = subprocess.run(hidden, capture_output=True, text=True, check=False).stderr
    assert "Unavailable: Guests cannot run here" in stderr
    assert "docker run --device /dev/kvm" in stderr


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_the_server_ends_with_its_client(ending, servers):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        code = f"""if True:
            import signal, seif_host
            signal.signal(signal.SIGINT, signal.default_int_handler)
            script = "exec 3<>/dev/tcp/127.0.0.1/{port}; sleep 1000"
            seif_host.run(["bash", "-c", script], net=["127.0.0.1:{port}"])"""
        command = [sys.executable, "-c", code]
        with subprocess.Popen(command, stderr=subprocess.PIPE) as client:
            listener.settimeout(60)
            listener.accept()[0].close()
            (server,) = map(os.pidfd_open, servers(client.pid))
            client.send_signal(ending)
            assert select.select([server], [], [], 60)[0]
            os.close(server)
            stderr = client.stderr.read()
    assert (b"KeyboardInterrupt" in stderr) == (ending == signal.SIGINT)
