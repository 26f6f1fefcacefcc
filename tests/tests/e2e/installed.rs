//! The binary on a user's machine. `ci/install` tests the installation itself.

use std::fs;

use seif_tests::{Scratch, host, repo_path, seif};

#[test]
fn the_header_and_the_modules_are_those_of_the_source() {
    let dir = Scratch::new();
    seif(["sdk", &dir.path("new/sdk")]).exits(0).shows("seif.h");
    for name in ["include/seif.h", "python/seif.py", "node/seif.js", "node/seif.d.ts"] {
        let source = fs::read_to_string(repo_path(&format!("guest/bindings/{name}"))).unwrap();
        assert_eq!(dir.read(&format!("new/sdk/{name}")), source);
    }
}

#[test]
fn bash_completes_an_option() {
    let script = seif(["completions", "bash"]).exits(0).text()
        + "COMP_WORDS=(seif run --clea); COMP_CWORD=2; _seif seif --clea run; echo ${COMPREPLY[*]}";
    host(["bash"]).stdin(script).prints("--clearance\n");
    seif(["completions", "zsh"]).exits(0).shows("#compdef seif");
    seif(["completions", "fish"]).exits(0).shows("-l stdio-label");
}

#[test]
fn each_subcommand_has_a_man_page() {
    seif(["man"]).exits(0).shows(".TH seif 1").shows(r"seif\-run(1)");
    let dir = Scratch::new();
    seif(["man", &dir.root()]).exits(0).shows("seif-label-flows.1");
    let page = dir.read("seif-run.1");
    assert!(page.contains(r"\-\-stdio\-label") && page.contains("123"), "{page}");
}

#[test]
fn common_first_mistakes_get_advice() {
    let dir = Scratch::new();
    dir.write("records/a.csv", "");
    let run = |args: &[&str]| seif(["run"]).args(args).cwd(&dir.root());
    run(&["cat", "records/a.csv"]).exits(1).says("records/a.csv is a host file");
    run(&["echo", "records/a.csv"]).exits(0).hides("host file");
    run(&["--mount", "records:/records", "grep", "x", "records/a.csv"]).exits(1).hides("host file");
    run(&["--mount", "records:/data:ro:alice", "sh", "-c", "cat /data/a.csv; exit"]).exits(1).says(
        "a child process cannot rise above its parent; to start that high pass --label alice",
    );
}
