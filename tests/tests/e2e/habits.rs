//! The spellings that users bring from other tools, and the defaults that they expect.

use seif_tests::{Scratch, Value, json_lines, run};

#[test]
fn text_is_utf8_unless_the_user_says_otherwise() {
    run(["grep", "-c", "^Zo.,"]).stdin("Zoë,1\n").env("LANG", "C").prints("1\n");
    run(["wc", "-m"]).stdin("ë").prints("1\n");
    run(["-e", "LANG=C", "wc", "-m"]).stdin("ë").prints("2\n");
}

#[test]
fn a_mount_without_a_destination_is_at_its_own_path() {
    let dir = Scratch::new();
    dir.write("data/file", "text\n");
    for source in ["data", "./data/", "data/file", ".", "data/../data", "$PWD/data", "data:ro"] {
        dir.shell(&format!("seif run -v {source} -w $PWD/data cat file")).prints("text\n");
    }
    dir.shell("seif run --mount data touch $PWD/data/new").exits(1).says("Read-only");
    dir.shell("seif run --mount data:rw touch $PWD/data/new").exits(0);
    dir.shell("seif run --mount data:ro:alice cat $PWD/data/file").exits(123);
}

#[test]
fn a_relative_program_may_start_from_the_tasks_folder() {
    let dir = Scratch::new();
    dir.executable("project/build", "#!/bin/sh\necho $0\n");
    dir.shell("seif run -v project:/p -w /p ./build").prints("/p/build\n");
}

#[test]
fn a_variable_without_a_value_is_the_hosts() {
    let show = ["sh", "-c", "echo $A ${B-unset} $C ${D-unset}"];
    let command = run(["-e", "A", "--env", "B", "-e", "C=x=y"]).args(show);
    command.env("A", "a").env("D", "d").prints("a unset x=y unset\n");
    run(["-e", "=x", "true"]).exits(125).says("NAME");
}

#[test]
fn a_dash_sends_a_record_to_stderr() {
    let dir = Scratch::new();
    let report = dir.shell("seif run --report - echo out").prints("out\n").errors();
    assert_eq!(report.parse::<Value>().unwrap()["outcome"], "exited");
    dir.shell("echo old >log; seif run --trace - sh -c 'echo own >&2' 2>>log").exits(0);
    let log = dir.read("log");
    assert_eq!(json_lines(log.strip_prefix("old\nown\n").unwrap())[0]["event"], "run");
    dir.shell("seif run --trace - --report - true").exits(0).says("\"end\"").says("exit_code");
    dir.shell("ls").prints("log\n");
}

#[test]
fn a_manifest_has_the_same_habits() {
    let dir = Scratch::new();
    dir.write("app/data/file", "text\n");
    let task = format!("command = ['sh', '-c', 'echo $A; cat {}']", dir.path("app/data/file"));
    dir.write(
        "app/app.toml",
        format!("report = '-'\n[task.a]\n{task}\nmount = 'data'\nenv = ['A']"),
    );
    dir.shell("A=a seif up app/app.toml && ls app")
        .prints("a\ntext\napp.toml\ndata\n")
        .says("exit_code");
}
