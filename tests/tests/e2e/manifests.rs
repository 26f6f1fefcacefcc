//! `seif up` and `seif check`.

use std::fs;

use seif_tests::{Cmd, Scratch, Value, repo_path, seif};

const COUNT: &str = r#"stdio-label = "public"

[pipe.counts]
label = "alice"

[task.count]
command = ["wc", "-l", "/data/a.csv"]
label = "alice"
mount = ["records:/data:ro:alice"]
stdout = "counts"

[task.release]
command = ["cat"]
priv = "alice"
stdin = "counts"
"#;

/// A manifest with Alice's records beside it.
struct App(Scratch);

impl App {
    fn new(manifest: impl AsRef<[u8]>) -> Self {
        let dir = Scratch::new();
        dir.write("records/a.csv", "bob,7\nann,3\n");
        dir.write("app.toml", manifest);
        Self(dir)
    }

    #[track_caller]
    fn changed(from: &str, to: &str) -> Self {
        assert!(COUNT.contains(from));
        Self::new(COUNT.replacen(from, to, 1))
    }

    /// From another folder, since paths are relative to the file.
    fn up(&self) -> Cmd {
        seif(["up", &self.0.path("app.toml")]).cwd("/")
    }

    fn check(&self) -> Cmd {
        seif(["check", "app.toml"]).cwd(&self.0.root())
    }
}

#[test]
fn a_declassifier_releases_what_comes_down_its_pipe() {
    assert_eq!(App::new(COUNT).up().prints("2 /data/a.csv\n").errors(), "");
}

#[test]
fn without_its_privilege_it_releases_nothing() {
    let app = App::changed("priv = \"alice\"\n", "");
    app.up().prints("").says("app.toml:14: once release reads").says("release rose from public");
}

#[test]
fn the_status_counts_only_tasks_that_may_be_shown() {
    let tasks = |label| {
        format!(
            "[task.a]\ncommand = ['true']\n[task.b]\ncommand = ['sh', '-c', 'exit 3']\nlabel = '{label}'"
        )
    };
    App::new(tasks("public")).up().exits(3);
    App::new(tasks("alice")).up().exits(0);
    App::new(tasks("alice")).up().args(["--stdio-label", "alice"]).exits(3);
}

#[test]
fn a_task_has_only_its_own_mounts() {
    App::changed(r#"["cat"]"#, r#"["sh", "-c", "test -e /data || cat"]"#)
        .up()
        .prints("2 /data/a.csv\n");
}

#[test]
fn a_tasks_own_time_limit_ends_it_alone() {
    let manifest = "[pipe.p]\n[task.slow]\ncommand = ['sleep', '1000']\ntimeout = '300ms'\nstdout = 'p'\n\
                    [task.after]\ncommand = ['sh', '-c', 'read line; echo after']\nstdin = 'p'";
    App::new(manifest).up().exits(124).prints("after\n").says("slow reached the time limit");
}

#[test]
fn tasks_find_each_other_by_name() {
    let app = App::new("[task.ping]\ncommand = ['./ping']\n[task.pong]\ncommand = ['./pong']");
    let script = |name, body| {
        let ask = r#"exec 3<>/dev/seif; ask() { echo "$1" >&3; read -r reply <&3; }"#;
        app.0.executable(name, format!("#!/bin/sh\n{ask}\n{body}\n"))
    };
    script(
        "ping",
        r#"ask '{"op":"lookup","name":"pong"}'; id=${reply#*'"task":'}
           ask '{"op":"send","label":"public","data":"hello","to":'"$id""#,
    );
    script("pong", r#"ask '{"op":"recv","wait":true}'; echo "$reply""#);
    app.up().exits(0).shows(r#""data":"hello""#);
}

#[test]
fn a_version_1_manifest_with_every_key_runs() {
    let app = App::new(fs::read(repo_path("tests/samples/v1/every-key.toml")).unwrap());
    app.check().exits(0).shows("0 errors, 0 warnings");
    app.up().prints("first: bob,7\n");
    let report: Value = app.0.read("report.json").parse().unwrap();
    assert_eq!(report["tasks"][1]["name"], "release");
    assert!(app.0.read("trace.jsonl").contains(r#""event":"privilege""#));
}

#[test]
fn check_lists_where_data_can_go_and_through_whom() {
    App::new(COUNT).check().prints(
        "\
Data labeled alice
  is in           mount records, pipe counts, task count
  can be read by  count, release
  can end up in   the output (public), through the privilege of release

Data labeled public
  is in           stdin, task release
  can be read by  count, release
  can end up in   the output (public)

app.toml: 0 errors, 0 warnings
",
    );
}

#[test]
fn check_counts_privileges_that_no_pipe_connects() {
    let app = App::new(
        "[task.a]\ncommand = ['true']\nmount = 'records:/data:ro:alice & bob'\npriv = 'alice'\n\
         [task.b]\ncommand = ['true']\npriv = 'bob'\nclearance = 'public'\nnet = '127.0.0.1:9'",
    );
    app.check().exits(0).shows("endpoint 127.0.0.1:9 (public), through the privileges of a and b");
}

#[test]
fn check_starts_nothing() {
    let app = App::new(
        "trace = 'trace'\n[task.a]\ncommand = ['touch', '/out/made']\nmount = 'records:/out:rw'",
    );
    app.check().exits(0).shows("mount records (public)");
    assert!(!["trace", "records/made"].iter().any(|name| fs::exists(app.0.path(name)).unwrap()));
}

#[test]
fn check_flags_wiring_that_can_never_work() {
    for (from, to, finding) in [
        ("priv = \"alice\"\n", "", "14: error: once release reads pipe counts it is at alice"),
        ("label = \"alice\"", "label = \"bob\"", "10: error: count can never write to pipe counts"),
        (
            "priv = \"alice\"",
            "clearance = \"bob\"",
            "15: error: release can never read pipe counts",
        ),
        ("priv = \"alice\"", "label = \"bob\"", "15: error: release can never use pipe counts"),
        (":ro:alice", ":rw:public", "9: error: count can never write to mount records"),
        ("stdin = \"counts\"", "", "3: error: no task reads pipe counts"),
        ("stdout = \"counts\"", "", "3: error: no task writes to pipe counts"),
        ("stdout =", "net = '127.0.0.1:9'\nstdout =", "10: error: count can never use endpoint"),
        (
            "stdout =",
            "clearance = 'bob'\nstdout =",
            "6: error: task count: the label alice does not",
        ),
        ("\"wc\"", "\"no-such-wc\"", "6: error: task count: \"no-such-wc\" was not found"),
        ("records:", "missing:", "6: error: cannot mount \"missing\""),
        ("stdin =", "mount = 'records:/data'\nstdin =", "same host files under two labels"),
    ] {
        App::changed(from, to).check().exits(1).shows(finding);
    }
}

#[test]
fn mistakes_point_at_their_line_and_say_what_was_meant() {
    for (from, to, message) in [
        ("mount =", "mounts =", "9: unknown key `mounts`; did you mean `mount`?"),
        ("priv =", "privilege =", "14: unknown key `privilege`; did you mean `priv`?"),
        ("stdio-label", "stdio_label", "1: unknown key `stdio_label`; did you mean `stdio-label`?"),
        ("[task.count]", "[tasks.count]", "6: unknown key `tasks`; did you mean `task`?"),
        ("\"counts\"", "\"count\"", "10: there is no [pipe.count]; did you mean `counts`?"),
        ("[\"cat\"]", "\"cat\"", "13: `command` takes a list of words"),
        ("priv = \"alice\"", "priv = \"alice &\"", "14: bad `priv`: expected a principal"),
        ("priv = \"alice\"", "priv = alice", "14: this is not valid TOML"),
        ("priv =", "priv\u{a0}=", "14: this is not valid TOML: the line has the special space"),
        ("[\"cat\"]", "[“cat”]", "13: this is not valid TOML: the line has the curly quote"),
        ("priv = \"alice\"", "scheduler = \"seq\"", "14: `scheduler` belongs to the whole run"),
        (
            "stdio-label = \"public\"",
            "version = 2\nnew = 1",
            "1: this seif reads manifests of version 1",
        ),
    ] {
        App::changed(from, to).up().exits(125).prints("").says(&format!("app.toml:{message}"));
    }
    App::changed("\"cat\"", "\"no-such-cat\"").up().exits(127).says("app.toml:12: task release");
}

#[test]
fn files_saved_on_windows_read_the_same() {
    let expected = App::new(COUNT).check().exits(0).stdout;
    let text = format!("\u{feff}{}", COUNT.replace('\n', "\r\n"));
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.into_bytes(), utf16] {
        App::new(bytes).check().prints(&expected);
    }
    App::new(b"\n# zo\xeb\n").check().exits(125).says("app.toml:2: this line is not UTF-8");
}
