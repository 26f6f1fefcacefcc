from concurrent.futures import ThreadPoolExecutor

import pytest
from seif_host import Denied, Error, Failed, Labeled, Template, run

HANDLER = """
import seif
calls = 0
host = seif.freeze()
calls += 1
seif.send(host, str(eval(seif.recv().raw)).encode())
"""
COMMAND = ["/usr/bin/python3", "-c", HANDLER]


@pytest.fixture
def template(folder):
    with Template(COMMAND, mounts=[folder("data", "alice", a="7")]) as template:
        yield template


def test_each_call_gets_a_fresh_clone_at_its_label(template):
    for label in ["alice", "bob", "alice"]:
        answer = template.call(b"calls, seif.get_label()", label=label)
        assert answer.label == label
        assert answer.reveal(label) == f"(1, '{label}')".encode()
    assert template.call("1 + 1").reveal("public") == b"2"
    assert template.call(Labeled(b"3", "bob"), label="alice").label == "alice & bob"


def test_a_failure_is_as_secret_as_an_answer(template):
    read = b"open('/data/a').read()"
    assert template.call(read, label="alice").reveal("alice") == b"7"
    failed = template.call(read, label="bob")
    with pytest.raises(Denied):
        failed.reveal("public")
    with pytest.raises(Failed, match="exited with status 1 before it answered"):
        failed.reveal("bob")
    assert run(["wc", "-c"], input=failed).reveal("bob").stdout == b"0\n"


def test_a_slow_call_holds_up_no_other(template):
    with ThreadPoolExecutor(5) as threads:
        slow = threads.submit(template.call, b"seif.recv()")
        answers = threads.map(lambda n: template.call(f"{n} * 2"), range(40))
        assert [int(it.reveal("public")) for it in answers] == list(range(0, 80, 2))
        with pytest.raises(Failed, match="time limit"):
            template.call(b"seif.recv()", timeout=0.05).reveal("public")
        assert not slow.done()
        template.close()


def test_a_warm_up_that_fails_says_why():
    with pytest.raises(Failed, match="exited with status 1 before it called") as raised:
        Template(["/usr/bin/python3", "-c", "import nothing_like_it"])
    assert b"nothing_like_it" in raised.value.stderr.reveal("public")


def test_whether_a_warm_up_fails_is_as_secret_as_what_it_read(folder):
    program = "assert open('/data/a').read() == '1'" + HANDLER
    command = ["/usr/bin/python3", "-c", program]
    seen = {}
    for secret in "01":
        with Template(command, mounts=[folder("data", "alice", a=secret)]) as template:
            for label in ["public", "alice"]:
                try:
                    seen[secret, label] = template.call(b"7", label=label).reveal(label)
                except Failed as failure:
                    seen[secret, label] = str(failure)
    assert seen["0", "public"] == seen["1", "public"]
    assert "exited with status 1 before it called freeze" in seen["0", "alice"]
    assert seen["1", "alice"] == b"7"


def test_closing_or_dropping_it_ends_the_server(servers, tmp_path):
    with Template(COMMAND, report=tmp_path / "report") as template:
        assert len(servers()) == 1
    assert servers() == [] and '"exit_code": 0' in (tmp_path / "report").read_text()
    with pytest.raises(Error, match="closed"):
        template.call(b"1")
    connection = Template(COMMAND)._connection
    connection.ended.result(timeout=60)
