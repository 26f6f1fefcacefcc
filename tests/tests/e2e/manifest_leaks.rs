//! Channels between the tasks of a manifest. Each test has a control, in which the task that would
//! leak is public, and what it does shows.

use std::fs::File;
use std::net::TcpListener;
use std::path::Path;

use seif_tests::{Cmd, Scratch, seif};

fn up(dir: &Scratch, manifest: &str) -> Cmd {
    seif(["up", &dir.write("app.toml", manifest)])
}

/// What a public task prints by `watch`, once a task at `label` has done `act`.
fn seen_after(label: &str, act: &str, watch: &str) -> String {
    let dir = Scratch::new();
    let (done, go) = (dir.folder("spy") + "/done", dir.folder("watcher") + "/go");
    dir.folder("shared");
    let manifest = format!(
        "stdio-label = 'public'
         [task.spy]
         label = '{label}'
         mount = ['spy:/own:rw:{label}', 'shared:/shared:rw']
         command = ['sh', '-c', '{act}; : >/own/done; until [ -e /shared/end ]; do sleep 0.1; done']
         [task.watcher]
         mount = ['watcher:/own:rw', 'shared:/shared:rw']
         command = ['sh', '-c', 'until [ -e /own/go ]; do sleep 0.1; done; {watch}; : >/shared/end']"
    );
    let (reader, mut writer) = std::io::pipe().unwrap();
    std::io::Write::write_all(&mut writer, b"one\ntwo\n").unwrap();
    drop(writer);
    let mut running = up(&dir, &manifest).configure(|seif| seif.stdin(reader)).spawn();
    running.wait_for_state("the spy to act", || Path::new(&done).exists());
    File::create(go).unwrap();
    running.finish().exits(0).text()
}

#[test]
fn a_secret_task_reads_stdin_without_taking_from_a_public_one() {
    let act = "read line; [ $line = one ] || exit";
    assert_eq!(seen_after("alice", act, "cat"), "one\ntwo\n");
    assert_eq!(seen_after("public", act, "cat"), "two\n");
}

#[test]
fn only_a_public_tasks_lock_holds_a_public_one_up() {
    let (act, watch) = ("exec 3</shared; flock -s 3 || exit", "flock -n /shared true; echo $?");
    assert_eq!(seen_after("alice", act, watch), "0\n");
    assert_eq!(seen_after("public", act, watch), "1\n");
}

#[test]
fn two_tasks_cannot_give_one_server_two_labels() {
    let (dir, server) = (Scratch::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = server.local_addr().unwrap().port();
    let manifest = |host: &str, label: &str| {
        format!(
            "[task.a]\ncommand = ['true']\nnet = '{host}:{port}={label}'
             [task.b]\ncommand = ['true']\nnet = '127.0.0.1:{port}'"
        )
    };
    up(&dir, &manifest("localhost", "public")).exits(0);
    for host in ["localhost", "127.0.0.1"] {
        up(&dir, &manifest(host, "alice")).exits(125).says("only one label");
    }
    seif(["check", &dir.path("app.toml")]).exits(1).shows("only one label");
}
