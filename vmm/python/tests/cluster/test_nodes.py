import subprocess
import sys

import pytest
import ray
import seif_host.ray as sr
from seif_host import Error, Failed, Labeled, Unavailable

HANDLER = """
import os, seif
calls = 0
host = seif.freeze()
calls += 1
number = seif.recv().raw.decode()
seif.send(host, f"{100 // int(number)} {calls} {os.environ['NODE']}".encode())
"""
TEMPLATE = ["/usr/bin/python3", "-c", HANDLER]


def until_a_node_ends(stream, node_of, end_second_node):
    """Takes all results, and ends the second node as soon as both have given one."""
    results, nodes = [], set()
    for result in stream:
        results.append(result)
        nodes.add(node_of(result.reveal(result.label)))
        if nodes == {b"head", b"second"}:
            end_second_node()
            return results, list(stream)
    raise AssertionError(f"only {nodes} did work")


def test_every_input_has_one_result_though_a_node_ends(end_second_node):
    inputs = [Labeled(f"{n}\n", f"owner-{n}") for n in range(100)]
    stream = sr.imap("read n; sleep 0.1; echo $n $NODE", inputs, env=["NODE"])
    before, after = until_a_node_ends(
        stream, lambda it: it.stdout.split()[1], end_second_node
    )
    assert [it.label for it in before + after] == [it.label for it in inputs]
    shown = [it.reveal(it.label).stdout.split() for it in before + after]
    assert [int(number) for number, _ in shown] == list(range(100))
    assert after and shown[-1][1] == b"head"


def test_warm_templates_answer_at_each_label_and_outlive_a_node(
    end_second_node, tmp_path
):
    with sr.TemplatePool(TEMPLATE, size=2, env=["NODE"], trace=tmp_path) as pool:
        failed, fine = pool.map([Labeled("0", "alice"), Labeled("50", "bob")])
        with pytest.raises(Failed):
            failed.reveal("alice")
        assert fine.reveal("bob").startswith(b"2 1 ")
        # The pool leaves room for other work.
        assert (
            sr.reduce(["wc", "-w"], [failed, fine]).reveal("alice & bob").stdout
            == b"3\n"
        )

        inputs = [Labeled(str(n), f"owner-{n}") for n in range(1, 400)]
        parts = until_a_node_ends(
            pool.imap(inputs), lambda it: it.split()[2], end_second_node
        )
    answers = [
        (it.label, it.reveal(it.label).split()[:2]) for part in parts for it in part
    ]
    assert answers == [
        (f"owner-{n}", [b"%d" % (100 // n), b"1"]) for n in range(1, 400)
    ]
    assert sorted(it.name for it in tmp_path.iterdir()) == [
        "template-0.jsonl",
        "template-1.jsonl",
    ]
    with pytest.raises(Error, match="closed"):
        pool.map([b"1"])


def test_a_template_that_fails_to_warm_up_keeps_its_output_out_of_the_exception():
    with pytest.raises(Failed, match="before it called freeze") as caught:
        sr.TemplatePool("echo hunter$((1 + 1)) >&2", size=1)
    assert "hunter2" not in str(caught.value)
    assert caught.value.stderr.reveal("public") == b"hunter2\n"


def test_a_secret_template_that_fails_to_warm_up_says_so_in_its_answers_alone():
    with sr.TemplatePool("false", size=1, label="alice") as pool:
        (answer,) = pool.map([b""])
    with pytest.raises(Failed, match="before it called freeze"):
        answer.reveal("alice")


def test_a_node_without_kvm_is_named_with_its_remedy(cluster):
    hide = 'mount --bind /dev/null /dev/kvm && exec "$@"'
    start = [
        sys.executable,
        "-m",
        "ray.scripts.scripts",
        "start",
        "--block",
        "--num-cpus=1",
    ]
    start += [
        f"--address={cluster.address}",
        "--labels=name=bare",
        "--disable-usage-stats",
    ]
    start += [f"--object-store-memory={100 << 20}", f"--memory={2 << 30}"]
    command = ["unshare", "--mount", "sh", "-c", hide, "sh", *start]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as node:
        try:
            with pytest.raises(
                Unavailable, match="(?s)/dev/kvm.*--num-cpus=0"
            ) as caught:
                sr.map(["cat"], [b""], ray_options={"label_selector": {"name": "bare"}})
        finally:
            node.terminate()
    [bare] = [it["NodeID"] for it in ray.nodes() if it["Labels"]["name"] == "bare"]
    assert bare in str(caught.value)
