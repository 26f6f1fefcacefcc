//! Reports, traces and `seif explain`. The files in `tests/samples/v1` are as version 1 wrote them.

use std::fs;
use std::os::unix::fs::symlink;

use seif_tests::{Cmd, Scratch, Signal, Value, json, json_lines, repo_path, run, seif};

fn sample(name: &str) -> String {
    fs::read_to_string(repo_path(&format!("tests/samples/v1/{name}"))).unwrap()
}

fn explain(dir: &Scratch, trace: &str) -> Cmd {
    seif(["explain", &dir.write("trace", trace)])
}

/// Checks that `new` has all that `old` has. Only measurements, ids and wording may differ.
#[track_caller]
fn keeps(old: &Value, new: &Value) {
    for (key, value) in old.as_object().unwrap() {
        let now = &new[key];
        let is_free = ["task", "parent", "cause", "time_us"].contains(&&**key)
            || key.ends_with("_seconds")
            || key.ends_with("_bytes")
            || key == "unimplemented_syscalls";
        if key == "tasks" {
            value
                .as_array()
                .unwrap()
                .iter()
                .enumerate()
                .for_each(|(at, task)| keeps(task, &now[at]));
        } else if is_free || value.as_str().is_some_and(|id| id.len() == 16) {
            assert_eq!(
                std::mem::discriminant(value),
                std::mem::discriminant(now),
                "{key} in {new}"
            );
        } else {
            assert_eq!(value, now, "{key} in {new}");
        }
    }
}

#[test]
fn a_run_writes_what_version_1_wrote() {
    let dir = Scratch::new();
    dir.write("records/a.csv", "bob,7\n");
    dir.folder("out");
    dir.write("story.toml", sample("story.toml"));
    seif(["up", "story.toml", "--report", "report", "--trace", "trace"]).cwd(&dir.root()).exits(0);
    keeps(&sample("report.json").parse().unwrap(), &dir.read("report").parse().unwrap());

    let (old, new) = (json_lines(&sample("trace.jsonl")), json_lines(&dir.read("trace")));
    for event in [
        "run",
        "task",
        "program",
        "rise",
        "denial",
        "privilege",
        "message",
        "receive",
        "exit",
        "end",
    ] {
        let first =
            |trace: &[Value]| trace.iter().find(|it| it["event"] == event).expect(event).clone();
        keeps(&first(&old), &first(&new));
    }
}

#[test]
fn a_denial_is_traced_back_to_the_read_of_an_ancestor() {
    explain(&Scratch::new(), &sample("trace.jsonl"))
        .exits(0)
        .shows("alice does not flow to public: the secrecy clause (alice) is in the way")
        .shows("rose from public to alice by opening /data/a.csv  ← (alice) came in here")
        .shows("declassified alice to public");
}

#[test]
fn what_a_later_release_adds_is_skipped_and_a_later_version_is_refused() {
    let (dir, trace) = (Scratch::new(), sample("trace.jsonl"));
    let expected = explain(&dir, &trace).exits(0).stdout;
    let added = trace.replacen('\n', "\n{\"time_us\":1,\"event\":\"new\"}\n", 1);
    explain(&dir, &added.replace("\"cause\"", "\"new\":[],\"cause\"")).prints(&expected);
    explain(&dir, &format!("\u{feff}{}", trace.replace('\n', "\r\n"))).prints(&expected);
    explain(&dir, &trace.replace("\"version\":1", "\"version\":2")).exits(125).says("upgrade");
}

#[test]
fn a_damaged_trace_is_named_as_that() {
    let (dir, trace) = (Scratch::new(), sample("trace.jsonl"));
    explain(&dir, &trace[..trace.len() - 10]).exits(0).shows("cut short").shows("denied");
    explain(&dir, &trace.replacen('\n', "\nnonsense\n", 1)).exits(125).says("trace:2: this is not");
    explain(&dir, &trace.repeat(2)).exits(125).says("a second run");
    explain(&dir, &sample("report.json")).exits(125).says("not a trace");
    explain(&dir, &trace).args(["--html", &dir.path("trace")]).exits(125).says("overwritten");
    assert_eq!(dir.read("trace"), trace);
}

#[test]
fn names_that_a_task_chose_stay_text() {
    let dir = Scratch::new();
    let name = "<img src=x onerror=\"a()\">\u{1b}[2J\nseif: forged";
    dir.write(&format!("records/{name}"), "");
    let (mount, path) = (dir.mount("records", "/data:ro:alice"), format!("/data/{name}"));
    let outputs = [
        run(["--trace", &dir.path("trace"), "--mount", &mount, "cat", &path]).exits(123).errors(),
        seif(["explain", &dir.path("trace")]).exits(0).text(),
        seif(["explain", "--html", &dir.path("trace")])
            .exits(0)
            .hides("<img")
            .hides("\"a()")
            .text(),
    ];
    for output in outputs {
        assert!(
            output.contains(r"\u{1b}[2J\nseif: forged") && !output.contains('\u{1b}'),
            "{output}"
        );
    }
}

#[test]
fn the_page_has_every_part_and_fetches_nothing() {
    let dir = Scratch::new();
    explain(&dir, &sample("trace.jsonl")).args(["--html", &dir.path("page")]).prints("");
    let page = dir.read("page");
    for part in [
        "class=rise d=",
        "class=denial d=",
        "class=privilege d=",
        "class=message d=",
        "came in here",
    ] {
        assert!(page.contains(part), "{part}");
    }
    assert!(!["<script", "src=", "url(", "//"].iter().any(|it| page.contains(it)));
}

#[test]
fn a_run_that_cannot_start_has_a_report() {
    let (output, report) = run(["no-such-program"]).with_report();
    output.exits(127);
    keeps(&json!({ "version": 1, "outcome": "not_started", "exit_code": 127 }), &report);
}

#[test]
fn an_interrupted_run_completes_its_records() {
    let dir = Scratch::new();
    let seif =
        run(["--report", "report", "--trace", "trace", "sh", "-c", "echo started; read line"]);
    let mut seif = seif.cwd(&dir.root()).spawn();
    seif.wait_for("started");
    seif.signal(Signal::INT);
    assert_eq!(seif.wait().signal, Some(Signal::INT.as_raw()));
    assert_eq!(dir.read("report").parse::<Value>().unwrap()["outcome"], "killed");
    assert_eq!(json_lines(&dir.read("trace")).last().unwrap()["event"], "end");
}

#[test]
fn a_task_cannot_read_the_trace_of_its_own_run() {
    let dir = Scratch::new();
    let (mount, trace) = (dir.mount("work", "/work"), dir.path("work/trace"));
    run(["--mount", &mount, "--trace", &trace, "cat", "/work/trace"]).prints("");
    assert_eq!(json_lines(&dir.read("work/trace"))[1]["name"], "cat");
}

#[test]
fn a_link_that_a_task_could_have_left_is_not_written_through() {
    let dir = Scratch::new();
    let mount = dir.mount("out", "/out:rw");
    symlink(dir.write("other/file", "kept"), dir.path("out/link")).unwrap();
    symlink(dir.path("other"), dir.path("out/folder")).unwrap();
    for (option, path) in [("--report", "out/link"), ("--trace", "out/folder/file")] {
        run(["--mount", &mount, option, &dir.path(path), "true"]).exits(125).says("symbolic link");
    }
    assert_eq!(dir.read("other/file"), "kept");
}

#[test]
fn a_flood_of_denials_is_cut_short_on_stderr_and_counted_in_the_report() {
    let dir = Scratch::new();
    let script = "i=0; while [ $i -lt 50 ]; do true 2>&- >/out/$i; i=$((i+1)); done";
    let mount = dir.mount("out", "/out:rw");
    let (output, report) =
        run(["--label", "alice", "--mount", &mount, "sh", "-c", script]).with_report();
    assert_eq!(output.exits(0).says("further denials are not shown").errors().lines().count(), 21);
    assert_eq!(report["denials"], 50);
}
