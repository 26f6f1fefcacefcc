//! Process trees, under `--rise together` and without.

use seif_tests::{Cmd, Program, Scratch, host, run, seif};

use crate::sharing::{self, WAYS};

const SCHEDULERS: [&str; 3] = ["rr", "seq", "lockstep"];

/// `seif run` with `/data/x` at `alice`.
fn with_secret(dir: &Scratch, text: &str) -> Cmd {
    dir.write("data/x", text);
    run(["--mount", &dir.mount("data", "/data:ro:alice")])
}

fn together(dir: &Scratch, text: &str) -> Cmd {
    with_secret(dir, text).args(["--rise", "together", "--stdio-label", "alice"])
}

#[test]
fn a_pipeline_reads_a_secret_under_each_scheduler() {
    for scheduler in SCHEDULERS {
        let dir = Scratch::new();
        let command = together(&dir, "b\na\n").args(["--scheduler", scheduler, "--"]);
        let output = command.args(["sh", "-c", "cat /data/x | sort | cat"]).prints("a\nb\n");
        assert_eq!(output.errors(), "");
    }
}

#[test]
fn a_child_that_reads_hides_the_whole_tree_and_that_is_said_once() {
    let dir = Scratch::new();
    let script = "echo early; cat /data/x >/dev/null; echo late; exit 3";
    let command = with_secret(&dir, "").args(["--rise", "together", "--", "sh", "-c", script]);
    let output = command.exits(123).says("cat, with its process tree, rose from public to alice");
    assert_eq!((output.text().as_str(), output.errors().lines().count()), ("early\n", 2));
}

#[test]
fn heavy_all_that_a_tree_shares_rises_with_it() {
    let dir = Scratch::new();
    let program = concat!(env!("CARGO_MANIFEST_DIR"), "/programs/trees/rising.py");
    let expected = host(["python3", program, &dir.write("x", "secret!")]).exits(0).text();
    for scheduler in SCHEDULERS {
        let command = together(&dir, "secret!").args(["--scheduler", scheduler, "-v", program]);
        command.args(["--", "python3", program, "/data/x"]).prints(&expected).hides("seif:");
    }
}

#[test]
fn queues_and_semaphores_follow_a_rise_with_those_who_wait_on_them() {
    let (dir, program) = (Scratch::new(), Program::file("linux/queues.c").build());
    together(&dir, "s").args([&program, "wait_across_a_rise"]).exits(0);
    with_secret(&dir, "s")
        .args(["--stdio-label", "alice", &program, "wait_across_a_lone_rise"])
        .exits(0);
}

#[test]
fn members_that_read_at_once_all_get_their_labels() {
    let dir = Scratch::new();
    let names = ["a", "b", "c", "d", "e", "f"];
    let mut command = run(["--rise", "together", "--stdio-label", &names.join(" & ")]);
    for name in names {
        dir.write(&format!("{name}/x"), format!("{name}\n"));
        command = command.args(["--mount", &dir.mount(name, &format!("/{name}:ro:{name}"))]);
    }
    let script = "(for it in a b c d e f; do (/bin/true; cat /$it/x) & done; wait) | sort";
    command.args(["--", "sh", "-c", script]).prints("a\nb\nc\nd\ne\nf\n");
}

#[test]
fn the_clearance_bounds_every_member() {
    let dir = Scratch::new();
    let command = together(&dir, "").args(["--clearance", "public", "--"]);
    let output = command.args(["sh", "-c", "cat /data/x; exit"]).exits(1);
    output.says("does not flow to the clearance public").hides("child process");
}

#[test]
fn alone_a_denied_child_is_told_of_the_flag() {
    let dir = Scratch::new();
    let command = with_secret(&dir, "").args(["--", "sh", "-c", "cat /data/x; exit"]);
    command.exits(1).says("pass --rise together");
}

#[test]
fn alone_a_rise_that_cuts_a_pipe_says_so_and_is_explained() {
    let dir = Scratch::new();
    let script = "exec 3> >(cat); read line </data/x";
    let command = with_secret(&dir, "row\n").args(["--stdio-label", "alice"]);
    let command = command.args(["--trace", &dir.path("trace"), "--", "bash", "-c", script]);
    let closed = "closed its pipes and sockets to other tasks";
    command.exits(0).says(&format!("by opening /data/x, which {closed}")).says("--rise together");
    seif(["explain", &dir.path("trace")]).exits(0).shows(&format!("that {closed}"));
}

#[test]
fn a_manifest_sets_the_rule_and_check_and_explain_know_it() {
    let dir = Scratch::new();
    dir.write("data/x", "row\n");
    let manifest = r#"
        rise = "together"
        trace = "trace"
        [task.shell]
        command = ["sh", "-c", "cat /data/x; exit"]
        mount = ["data:/data:ro:alice"]
    "#;
    let manifest = dir.write("app.toml", manifest);
    seif(["check", &manifest]).exits(0).shows("once shell or any of its processes reads");
    seif(["up", &manifest]).output().says("with its process tree").hides("row");
    seif(["explain", &dir.path("trace")]).exits(0).shows("rose from public to alice by cat [");
}

/// Runs one of `tests/programs/trees` on `/data/x`, started at its label and then rising to it.
fn in_both_ways(interpreter: &str, name: &str, secret: &str, expected: &str) {
    let dir = Scratch::new();
    for way in WAYS {
        let command = sharing::with_secret(&dir, secret, name).args(way);
        command
            .args([interpreter, &sharing::program(name), "/data/x"])
            .prints(expected)
            .hides("seif:");
    }
}

#[test]
fn heavy_a_jupyter_kernel_executes_a_notebook() {
    in_both_ways("/usr/bin/python3", "notebook.py", "22", "20\n42\nshell\n");
}

#[test]
fn heavy_tmux_serves_a_client_on_a_terminal() {
    in_both_ways("sh", "tmux.sh", "secret\n", "row:secret\n");
}

#[test]
fn heavy_node_watches_what_a_child_makes() {
    in_both_ways("node", "watch.js", "after", "rename before\nrename after\n");
}

#[test]
fn a_busy_pipeline_loses_nothing_when_its_tree_rises() {
    let script = "(seq 300000; cat /data/x; seq 300000) | tr 0-8 1-9 | cksum";
    let dir = Scratch::new();
    let expected =
        host(["sh", "-c", &script.replace("/data/x", &dir.write("x", "row\n"))]).exits(0).text();
    together(&dir, "row\n").args(["--", "sh", "-c", script]).prints(&expected);
}

#[test]
fn heavy_most_reads_and_writes_of_a_busy_pipe_make_no_hypercall() {
    let copy = "dd bs=4096 count=20000 iflag=fullblock status=none";
    let script = format!("{copy} </dev/zero | {copy} >/dev/null");
    let (output, report) = run(["sh", "-c", &script]).with_report();
    output.exits(0);
    assert!(report["hypercalls"].as_u64().unwrap() < 10_000, "of 40,000: {report}");
}
