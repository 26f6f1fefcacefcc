//! The runtime remembers what it is told of the system folders, and reads ahead in what no task can change.

use seif_tests::{Scratch, host, run};

/// The hypercalls of a script. Logical time keeps answers from growing old in a slow run.
fn calls(options: &[&str], script: &str) -> u64 {
    let (output, report) = run(options)
        .args(["--rewrite-syscalls", "off"])
        .args(["--scheduler", "lockstep", "sh", "-c", script])
        .with_report();
    output.exits(0);
    report["hypercalls"].as_u64().unwrap()
}

/// A folder with files `0` to `count - 1`, each of which holds its name.
fn numbered(count: usize) -> Scratch {
    let dir = Scratch::new();
    (0..count).for_each(|name| drop(dir.write(&format!("data/sub/{name}"), name.to_string())));
    dir
}

#[test]
fn a_repeated_question_about_a_system_file_needs_no_call() {
    let script = |rounds: u32| {
        format!(
            "i=0; while [ $((i += 1)) -le {rounds} ]; do
            [ -f /usr/bin/env ] && [ -x /usr/bin/env ] && [ ! -e /usr/none ] || exit 1; done"
        )
    };
    assert_eq!(calls(&[], &script(1)), calls(&[], &script(30)));
}

#[test]
fn a_new_process_needs_few_calls_for_what_others_have_asked() {
    let ask = "sh -c 'i=0; while [ $((i += 1)) -le 200 ]; do [ ! -e /usr/none$i ] || exit 1; done'";
    let [once, twice] = [1, 2].map(|times| calls(&[], &(format!("{ask} && ").repeat(times) + ":")));
    assert!(once > 200 && twice - once < 100, "{once}, then {twice}");
}

#[test]
fn a_small_file_is_opened_read_and_closed_in_one_call() {
    let read = |count| {
        let (dir, script) = (
            numbered(count),
            "for f in /data/sub/*; do read -r n <$f; [ $n = ${f##*/} ] || exit 1; done",
        );
        calls(&["-v", &dir.mount("data", "/data")], script)
    };
    // Where the attributes have grown old by the end of a file, finding that end takes a call.
    assert!((50..55).contains(&(read(60) - read(10))));
}

#[test]
fn attributes_come_in_batches_and_are_those_that_stat_gives() {
    let find =
        |count| calls(&["-v", &numbered(count).mount("data", "/data")], "find /data -size +9");
    assert!(find(300) - find(10) < 10);

    let dir = numbered(40);
    std::os::unix::fs::symlink("7", dir.path("data/sub/link")).unwrap();
    dir.folder("data/sub/folder");
    let program = "import os, sys
folder = os.open(sys.argv[1], os.O_RDONLY)
for name in sorted(os.listdir(folder) + [entry.name for entry in os.scandir(folder)]):
    for follow in (False, True):
        quick = os.stat(name, dir_fd=folder, follow_symlinks=follow)
        assert quick[:7] == os.stat(f'{sys.argv[1]}/{name}', follow_symlinks=follow)[:7]
        print(name, quick.st_mode, quick.st_nlink)";
    let expected = host(["/usr/bin/python3", "-c", program, &dir.path("data/sub")]).exits(0);
    let mount = dir.mount("data", "/data");
    run(["-v", &mount, "/usr/bin/python3", "-c", program, "/data/sub"]).prints(&expected.stdout);
}

#[test]
fn closing_a_read_only_file_drops_its_locks_then_and_not_later() {
    let dir = numbered(1);
    let program = "import fcntl, os, struct
def is_locked():
    if (child := os.fork()) == 0:
        wanted = struct.pack('hhqqi4x', fcntl.F_WRLCK, 0, 0, 0, 0)
        os._exit(fcntl.fcntl(kept, fcntl.F_GETLK, wanted)[0] != fcntl.F_UNLCK)
    return os.waitpid(child, 0)[1] != 0
kept = open('/data/sub/0')
open('/data/sub/0').close()
fcntl.lockf(kept, fcntl.LOCK_SH)
other = open('/data/sub/0')
print(is_locked(), other.close(), is_locked())";
    let mount = dir.mount("data", "/data");
    run(["-v", &mount, "/usr/bin/python3", "-c", program]).prints("True None False\n");
}

#[test]
fn a_change_by_another_process_shows_at_once() {
    let dir = Scratch::new();
    dir.folder("work");
    let script = r#"for place in /tmp /work /usr/../tmp; do
        look() { [ -e $place/f ] && echo -n y || echo -n n; [ -x $place/f ] && echo -n x; }
        look; touch $place/f; look; chmod +x $place/f; look
        ln -s /usr/bin/env $place/l; [ -f $place/l ] && rm $place/l; [ -f $place/l ] && echo stale
        rm $place/f; look; echo; done"#;
    run(["-v", &dir.mount("work", "/work:rw"), "sh", "-c", script]).prints("nyyxn\n".repeat(3));
}
