import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import ray
import seif_host.ray as sr
from seif_host import (
    Denied,
    Error,
    Invalid,
    Labeled,
    LabelTooLarge,
    Mount,
    NotFound,
    run,
)
from seif_host._channel import _installed_binary
from seif_host.ray import _inputs, _job, _node

SUM = ["awk", "{s += $1} END {print s}"]
ROOT = Path(__file__).parents[4]


def own(result):
    return result.reveal(result.label)


def numbers(count):
    return (Labeled(f"{n}\n", f"owner-{n}") for n in range(count))


def test_totals_come_out_only_through_a_declassifier():
    counts = sr.map(["wc", "-l"], [Labeled(b"a\n", "alice"), Labeled(b"b\nb\n", "bob")])
    assert [(it.label, own(it).stdout) for it in counts] == [
        ("alice", b"1\n"),
        ("bob", b"2\n"),
    ]
    total = sr.reduce(SUM, sr.map(["cat"], counts))
    assert total.label == "alice & bob"
    with pytest.raises(Denied):
        total.reveal("alice")
    assert sr.release(["cat"], total, privilege="alice").label == "bob"
    assert (
        sr.release(["cat"], total, priv="alice & bob").reveal("public").stdout == b"3\n"
    )
    for call in (sr.map, sr.imap, sr.reduce):
        with pytest.raises(Invalid, match="only release"):
            call(["cat"], counts, privilege="alice")
    with pytest.raises(Invalid, match="needs a privilege"):
        sr.release(["cat"], total)


def test_files_and_folders_are_mounted_for_their_own_task_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("alice", "bob"):
        Path(name).mkdir()
        Path(name, "file").write_text(name)
    folders = [Mount(name, "/in", label=name) for name in ("alice", "bob")]
    results = sr.map(["sh", "-c", f"cat $0/file {tmp_path}/*/file", "{}"], folders)
    assert [(it.label, own(it).stdout) for it in results] == [
        ("alice", b"alice"),
        ("bob", b"bob"),
    ]

    missing, file = sr.map(
        ["cat"], [Mount(f"bob/{it}", label="bob") for it in ("none", "file")]
    )
    assert (missing.label, own(missing).returncode) == ("bob", 125)
    assert "bob/none" in own(missing).notices[0]
    assert file.reveal("bob").stdout == b"bob"


def test_an_input_is_not_read_through_a_link_that_a_task_made(folder, monkeypatch):
    work = folder("work", writable=True, file="plain")
    file = Path(work.source, "file")
    secret = Path(folder("bob", "bob", secret="yes").source, "secret")
    run(["ln", "-sf", secret, "/work/file"], mounts=[work])

    def run_after_a_swap(*args, **options):
        """As a task of another input could, at this very moment."""
        file.unlink()
        file.write_text("plain")
        return run(*args, **options)

    monkeypatch.setattr(_node, "run", run_after_a_swap)
    job = _job.make_job(["cat"], {"mounts": [work]})
    result = _node.run_here(job, _inputs.one(Mount(file, "/in"), job.label), {})
    assert result.reveal("public").stdout == b"plain"

    link = secret.with_name("link")
    link.symlink_to(secret)
    assert own(sr.map(["cat"], [Mount(link, label="bob")])[0]).stdout == b"yes"


def test_a_task_has_no_say_in_its_label(folder):
    shared = folder("model", "vendor", weights="w")
    command = "read wish; [ $wish = no ] || exec cat /model/weights"
    wishes = [Labeled(it, "alice") for it in ("yes\n", "no\n")]
    results = sr.map(command, wishes, mounts=[shared])
    assert [(it.label, own(it).stdout) for it in results] == [("alice", b"")] * 2
    results = sr.map(command, wishes, mounts=[shared], label="vendor")
    assert [it.reveal("alice & vendor").stdout for it in results] == [b"w", b""]


def test_a_crash_a_limit_or_a_flood_stays_in_its_own_result():
    scripts = [
        "kill -SEGV $$",
        "while :; do :; done",
        "exec yes",
        "exec tail /dev/zero",
        "echo 5",
    ]
    inputs = [Labeled(script, f"owner-{n}") for n, script in enumerate(scripts)]
    results = sr.map(["sh"], inputs, cpu_time=1, memory="32M", max_output=1000)
    assert [it.label for it in results] == [it.label for it in inputs]
    crash, loop, flood, hog, fine = map(own, results)
    assert (crash.returncode, loop.outcome, hog.returncode) == (139, "timed_out", 137)
    assert flood.truncated and flood.stdout == b"y\n" * 500
    assert (fine.returncode, fine.stdout, fine.notices) == (0, b"5\n", ())

    total = sr.reduce(SUM, results)
    assert own(total).notices == ("inputs that had failed or were cut short: 4 of 5",)
    assert own(sr.release(["cat"], results[0], privilege="owner-0")).notices == ()


def test_a_mistake_in_the_job_is_an_exception():
    with pytest.raises(NotFound, match="on the Ray node"):
        sr.map(["no-such-program"], numbers(50))
    with pytest.raises(Error, match="no-such-folder"):
        sr.map(["cat"], numbers(1), mounts=[Mount("/no-such-folder")])
    with pytest.raises(TypeError, match="memroy"):
        sr.map(["cat"], [], memroy=1)
    with pytest.raises(TypeError, match="in a list"):
        sr.map(["cat"], b"text")
    assert sr.map(["cat"], []) == []


def test_each_group_has_the_join_of_its_own_labels():
    sums = sr.reduce(SUM, numbers(4), by=["even", "odd"] * 2)
    assert {key: (it.label, own(it).stdout) for key, it in sums.items()} == {
        "even": ("owner-0 & owner-2", b"2\n"),
        "odd": ("owner-1 & owner-3", b"4\n"),
    }
    sums = sr.reduce(SUM, [*numbers(2), *numbers(2)], by=lambda it: it.label)
    assert sums["owner-1"].reveal("owner-1").stdout == b"2\n"


def test_a_total_over_100_000_owners_can_be_released():
    with pytest.raises(LabelTooLarge, match="label='top'.*by="):
        sr.reduce(SUM, numbers(100_000))
    total = sr.reduce(
        ["awk", '{s += $1} END {printf "%.0f", s}'], numbers(100_000), label="top"
    )
    with pytest.raises(Denied):
        total.reveal("owner-1")
    released = sr.release(["cat"], total, privilege="false")
    assert released.reveal("public").stdout == b"4999950000"


def test_many_owners_can_be_released_in_stages():
    parts = sr.reduce(SUM, numbers(1100), by=(n // 1000 for n in range(1100)))
    parts = [
        sr.release(["cat"], it, priv=it.label.secrecy, label="sums")
        for it in parts.values()
    ]
    total = sr.reduce(SUM, parts)
    assert (total.label, own(total).stdout) == ("sums", b"604450\n")


def test_a_stream_takes_only_the_inputs_that_it_needs():
    inputs = numbers(10**9)
    stream = sr.imap(["cat"], inputs)
    assert [own(next(stream)).stdout for _ in range(3)] == [b"0\n", b"1\n", b"2\n"]
    stream.close()
    assert int(own(next(inputs))) <= 4 * 80


def test_records_are_gathered_and_no_output_reaches_rays_logs(tmp_path, folder, capfd):
    secret = os.urandom(8).hex()
    options = {
        "trace": tmp_path / "records",
        "report": tmp_path / "records",
        "progress": True,
    }
    inputs = [Labeled(secret, name) for name in ("alice", "bob")]
    mounts = [folder("bob", "bob", file="")]
    sr.map("tee /dev/stderr; cat /bob/file", inputs, mounts=mounts, **options)
    reports = [
        json.loads((tmp_path / f"records/map-{n}.json").read_text()) for n in (0, 1)
    ]
    assert [(it["label"], it["code"]) for it in reports] == [("alice", 1), ("bob", 0)]
    seif = os.environ.get("SEIF_BINARY") or _installed_binary()
    story = subprocess.check_output(
        [seif, "explain", tmp_path / "records/map-0.jsonl"], text=True
    )
    assert "denied" in story and "/bob/file" in story

    printed = "".join(capfd.readouterr())
    assert "2/2" in printed and secret not in printed
    logs = list(
        Path(ray._private.worker.global_worker.node.get_logs_dir_path()).rglob("*.*")
    )
    assert logs and not any(secret.encode() in it.read_bytes() for it in logs)
    with pytest.raises(Invalid, match="lies in the mount"):
        sr.map(["cat"], [Mount(tmp_path)], **options)


@pytest.mark.parametrize("limit, cpus", [({"memory": "5G"}, 1), ({"cpus": 2}, 2)])
def test_limits_are_reserved_while_a_task_runs(limit, cpus):
    # A node has room for two tasks, but only for one of these.
    command = "date +%s.%N; sleep 0.5; date +%s.%N; nproc"
    only = {"label_selector": {"name": "head"}}
    results = sr.map(command, [b"", b""], ray_options=only, **limit)
    first, second = sorted([*map(float, own(it).stdout.split())] for it in results)
    assert first[1] <= second[0]
    assert first[2] == min(cpus, len(os.sched_getaffinity(0)))


def test_an_image_gives_every_node_the_same_tools(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = """set -e; mkdir -p root/bin; cp /bin/busybox root/bin; echo image >root/name
        tar -cf layer.tar -C root .; sum=$(sha256sum <layer.tar | cut -c-64)
        echo '{"os":"linux","architecture":"amd64","rootfs":{"diff_ids":["sha256:'$sum'"]}}' >c.json
        echo '[{"Config":"c.json","Layers":["layer.tar"]}]' >manifest.json
        tar -cf app.tar layer.tar *.json"""
    subprocess.run(["sh", "-c", script], check=True)
    for name in ("head", "second"):
        where = {"label_selector": {"name": name}}
        command = ["busybox", "cat", "/name"]
        [result] = sr.map(
            command, [b""], image="docker-archive:app.tar", ray_options=where
        )
        assert result.reveal("public").stdout == b"image\n"


def test_ray_data_never_mixes_two_labels_in_a_task():
    rows = [
        {"label": name, "data": f"{name[0]}{n}"}
        for n in (1, 2)
        for name in ("alice", "bob")
    ]
    rows.append({"label": "bob & bob", "data": "b3\n"})
    mapper = sr.BatchMapper("sort; printf '\\0'")
    for form in ("numpy", "pyarrow"):
        data = ray.data.from_items(rows, override_num_blocks=1)
        made = data.map_batches(mapper, batch_size=5, batch_format=form).take_all()
        assert [(it["label"], it["stdout"], it["returncode"]) for it in made] == [
            ("alice", b"a1\na2\n\0", 0),
            ("bob", b"b1\nb2\nb3\n\0", 0),
        ]


def test_the_example_starts_a_ray_and_releases_only_totals():
    command = [ROOT / "images/cluster/run", "--tenants", "20"]
    env = {**os.environ, "SEIF_PYTHON": sys.executable}
    text = subprocess.check_output(command, env=env, text=True)
    assert "food 4.20\ntravel 2.10\nother 6.30\n" in text
    assert "nothing is released" in text and "Clinic" not in text
