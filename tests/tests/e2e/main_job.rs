//! The main job: an unmodified program on labeled files, and who gets to see its results.

use std::fs;

use seif_tests::{Cmd, Scratch, run};

const SORTED: &str = "ann,3\nbob,7\n";

/// Alice's records at `/data`, Bob's at `/bob`, and writable folders at `/out` and `/alice-out`.
struct Records(Scratch);

impl Records {
    fn new() -> Self {
        let dir = Scratch::new();
        dir.write("records/a.csv", "bob,7\nann,3\n");
        dir.write("bob/b.csv", "cat,9\n");
        Self(dir)
    }

    fn run(&self, options: &[&str], command: &[&str]) -> Cmd {
        let mounts = [
            ("records", "/data:ro:alice"),
            ("bob", "/bob:ro:bob"),
            ("out", "/out:rw:public"),
            ("alice-out", "/alice-out:rw:alice"),
        ];
        let mounts = mounts.map(|(name, rest)| format!("--mount={}", self.0.mount(name, rest)));
        run(options).args(mounts).args(["--"]).args(command)
    }

    fn sort(&self, options: &[&str]) -> Cmd {
        self.run(options, &["sort", "/data/a.csv"])
    }

    fn shell(&self, options: &[&str], script: &str) -> Cmd {
        self.run(options, &["sh", "-c", script])
    }
}

#[test]
fn a_task_at_the_files_label_prints_it() {
    let output = Records::new().sort(&["--label", "alice"]).prints(SORTED);
    assert_eq!(output.errors(), "");
}

#[test]
fn a_public_task_rises_prints_nothing_and_says_why() {
    let output = Records::new().sort(&[]).exits(123).prints("").hides("ann");
    output.says("seif: sort rose from public to alice by").says("--stdio-label alice");
}

#[test]
fn a_mount_is_relative_to_the_working_directory() {
    let records = Records::new();
    run(["--label", "alice", "--mount", "records:/data:ro:alice", "--", "sort", "/data/a.csv"])
        .cwd(&records.0.root())
        .prints(SORTED);
}

#[test]
fn a_higher_stdio_label_shows_a_task_that_rose() {
    let records = Records::new();
    for label in ["alice", "alice & bob", "top"] {
        records.sort(&["--stdio-label", label]).prints(SORTED);
    }
}

#[test]
fn a_stdio_label_that_the_task_does_not_flow_to_shows_nothing() {
    let records = Records::new();
    for label in ["bob", "alice | bob"] {
        records.sort(&["--stdio-label", label]).exits(123).prints("");
    }
}

#[test]
fn two_reads_join_their_labels() {
    let records = Records::new();
    let both = ["sort", "/data/a.csv", "/bob/b.csv"];
    records.run(&["--label", "alice"], &both).exits(123).prints("").says("alice & bob");
    let (output, report) = records.run(&["--stdio-label", "bob & alice"], &both).with_report();
    output.exits(0).prints("ann,3\nbob,7\ncat,9\n");
    assert_eq!(report["label"], "alice & bob");
}

#[test]
fn output_from_before_a_rise_is_shown() {
    let script = "echo before; read line </data/a.csv; echo $line; echo $line >&2";
    Records::new().shell(&[], script).exits(123).prints("before\n").hides("bob,7");
}

#[test]
fn a_mount_that_is_not_read_raises_nobody() {
    Records::new().shell(&[], "test -d /data && echo there").prints("there\n");
}

#[test]
fn the_status_is_the_programs_own_where_it_may_be_shown() {
    let records = Records::new();
    let script = "read line </data/a.csv; exit 42";
    records.shell(&["--label", "alice"], script).exits(42);
    let (output, report) = records.shell(&[], script).with_report();
    output.exits(123);
    assert_eq!(report["code"], 42);
}

#[test]
fn stdin_has_the_stdio_label_unless_given_its_own() {
    run(["--label", "alice", "--", "cat"]).stdin("typed").prints("typed");
    run(["--stdin-label", "alice", "--", "cat"]).stdin("typed").exits(123).prints("");
    let (output, report) = run(["--stdio-label", "alice", "cat"]).stdin("typed").with_report();
    output.exits(0).prints("typed");
    assert_eq!(report["label"], "alice");
}

#[test]
fn the_clearance_refuses_a_read_and_the_task_stays_visible() {
    let records = Records::new();
    records.sort(&["--clearance", "bob"]).exits(2).prints("").says("Permission denied");
    records.sort(&["--clearance", "alice", "--stdio-label", "alice"]).prints(SORTED);
}

#[test]
fn a_privilege_releases_its_own_data_and_no_other() {
    let records = Records::new();
    records.sort(&["--priv", "alice"]).prints(SORTED);
    records.sort(&["--priv", "alice & bob"]).prints(SORTED);
    records.sort(&["--priv", "bob"]).exits(123).prints("");
    records.sort(&["--priv", "alice | bob"]).exits(123).prints("");
    records.run(&["--priv", "alice"], &["sort", "/data/a.csv", "/bob/b.csv"]).exits(123).prints("");
}

#[test]
fn results_go_only_to_a_mount_at_their_label() {
    let records = Records::new();
    let sort_to = |options, to| records.run(options, &["sort", "-o", to, "/data/a.csv"]);
    sort_to(&["--label", "alice"], "/alice-out/sorted").exits(0);
    assert_eq!(records.0.read("alice-out/sorted"), SORTED);

    sort_to(&["--label", "alice"], "/out/sorted").exits(2).says("Permission denied");
    assert_eq!(fs::read_dir(records.0.path("out")).unwrap().count(), 0);

    sort_to(&["--priv", "alice"], "/out/sorted").exits(0);
    assert_eq!(records.0.read("out/sorted"), SORTED);
}

#[test]
fn a_file_opened_before_a_rise_takes_nothing_after_it() {
    let records = Records::new();
    let script = "exec 3>/out/log; echo before >&3; read line </data/a.csv; echo $line >&3";
    records.shell(&[], script).exits(123);
    assert_eq!(records.0.read("out/log"), "before\n");
}

#[test]
fn a_mount_with_integrity_takes_writes_only_from_a_task_that_has_it() {
    let dir = Scratch::new();
    let mount = dir.mount("config", "/config:rw:true %% admin");
    let write = ["--mount", &mount, "--", "sh", "-c", "echo new >/config/file"];
    run(write).exits(2).says("Permission denied");
    run(["--priv", "admin"]).args(write).exits(0);
    assert_eq!(dir.read("config/file"), "new\n");
}

#[test]
fn a_task_sees_none_of_the_hosts_environment_or_other_files() {
    let dir = Scratch::new();
    let file = dir.write("private", "host only");
    let env = run(["--env", "GIVEN=a=b", "--", "env"]).env("HOST_ONLY", "1").exits(0);
    env.shows("GIVEN=a=b\n").hides("HOST_ONLY");
    run(["cat", &file, "/etc/shadow"]).exits(1).prints("");
}
