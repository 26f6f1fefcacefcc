//! The host runs out of something, or something ends abruptly; and many tasks in a row.

use std::fs;

use seif_tests::{Program, Scratch, Signal, emulated, run};

fn load() -> String {
    Program::file("load.c").musl().build()
}

#[test]
fn too_few_descriptors_to_start_is_a_clear_error() {
    let load = load();
    let start = |limit| run([&load, ""]).under(["prlimit", &format!("--nofile={limit}")]).output();
    let failures: Vec<_> = (4..200).map(start).take_while(|output| output.status != 0).collect();
    assert!((1..100).contains(&failures.len()), "{} limits fail", failures.len());
    for output in failures {
        output.check((125..=126).contains(&output.status), || "status 125 or 126".into());
        output.says("open files").hides("panicked");
    }
}

#[test]
fn a_task_outlives_the_hosts_descriptors_running_out() {
    let (load, dir) = (load(), Scratch::new());
    dir.write("data/file", "");
    let limited = |job| {
        run(["--mount", &dir.mount("data", "/data:rw"), &load, job])
            .under(["prlimit", "--nofile=96"])
    };
    limited("files").prints("open: no room\nrecovered\n");
    limited("crowd").prints("fork: no room\nrecovered\n");
}

#[test]
fn too_little_host_memory_to_start_is_a_clear_error() {
    let limited = run([&load(), ""]).under(["prlimit", &format!("--as={}", 100 << 20)]);
    limited.exits(125).says("memory").hides("panicked");
}

#[test]
fn a_task_outlives_the_hosts_memory_running_out() {
    let limit = format!("--as={}", 4_u64 << 30);
    let limited = run(["--memory", "256M", &load(), "crowd"]).under(["prlimit", &limit]);
    limited.prints("fork: no room\nrecovered\n");
}

#[test]
fn a_full_disk_fails_the_write_and_keeps_the_earlier_ones() {
    let (load, dir) = (load(), Scratch::new());
    let disk = dir.folder("disk");
    let script =
        r#"mount -t tmpfs -o size=8k none disk; "$@" >acknowledged; s=$?; cp disk/log .; exit $s"#;
    run(["--mount", &format!("{disk}:/out:rw"), &load, "fill", "/out/log"])
        .cwd(&dir.root())
        .under(["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh"])
        .exits(1)
        .says("No space left on device");
    assert_eq!(dir.read("log").len(), 8192);
    assert_eq!(dir.read("log"), dir.read("acknowledged"));
}

#[test]
fn labels_on_one_disk_cannot_take_each_others_room() {
    let public_status = |label: &str| {
        let dir = Scratch::new();
        dir.folder("disk");
        let manifest = format!(
            "scheduler = 'lockstep'
             [task.filler]
             label = '{label}'
             mount = 'disk/a:/out:rw:{label}'
             command = ['dd', 'if=/dev/zero', 'of=/out/file', 'bs=16k']
             [task.writer]
             mount = 'disk/b:/out:rw'
             command = ['sh', '-c', 'sleep 1; head -c 32k /dev/zero >/out/file; echo $?']"
        );
        let script = r#"mount -t tmpfs -o size=256k none disk; mkdir disk/a disk/b; exec "$@""#;
        seif_tests::seif(["up", &dir.write("app.toml", manifest)])
            .cwd(&dir.root())
            .under(["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh"])
            .output()
            .text()
    };
    assert_eq!(["alice", "public"].map(public_status), ["0\n", "1\n"]);
}

#[test]
fn a_mount_grows_no_further_than_the_disk_limit() {
    let dir = Scratch::new();
    run(["--disk", "64K", "--mount", &dir.mount("out", "/out:rw")])
        .args(["dd", "if=/dev/zero", "of=/out/file", "bs=4k", "count=100"])
        .exits(1)
        .says("No space left on device");
    assert_eq!(dir.read("out/file").len(), 60 << 10);
}

#[test]
fn a_full_disk_under_the_report_or_trace_is_an_error() {
    for option in ["--report", "--trace"] {
        run([option, "/dev/full", "true"]).exits(125).says("/dev/full").says("No space");
    }
}

#[test]
fn a_reader_that_leaves_gives_the_task_sigpipe() {
    let mut yes = run(["yes"]).spawn();
    yes.wait_for("y\n");
    yes.close_stdout();
    let output = yes.wait().exits(141);
    assert_eq!(output.signal, None, "it was seif that died");
}

#[test]
fn closed_stdio_is_not_mistaken_for_another_file() {
    let dir = Scratch::new();
    let script = "echo out; echo err >&2; cat; echo kept >/out/file";
    run(["--mount", &dir.mount("out", "/out:rw"), "--report", &dir.path("report")])
        .args(["sh", "-c", script])
        .under(["sh", "-c", r#"exec "$@" <&- >&- 2>&-"#, "sh"])
        .exits(0);
    assert_eq!(dir.read("out/file"), "kept\n");
    assert!(dir.read("report").starts_with('{'));
}

#[test]
fn a_sender_that_is_killed_leaves_only_whole_messages() {
    run([&*load(), "mid-send", if emulated() { "3" } else { "30" }]).prints("all whole\n");
}

#[test]
fn sigkill_keeps_acknowledged_writes_and_leaves_nothing_else() {
    let (load, dir) = (load(), Scratch::new());
    let script = "echo private >/tmp/file; sleep 1000 & exec \"$0\" fill /out/log";
    let folder = load.strip_suffix("/load").unwrap();
    let mut seif = run(["--mount", &dir.mount("out", "/out:rw")])
        .args(["--mount", &format!("{folder}:/programs"), "sh", "-c", script, "/programs/load"])
        .env("TMPDIR", dir.folder("tmp"))
        .spawn();
    seif.wait_for("000000000000100\n");
    seif.signal(Signal::KILL);
    // This returns only once no process holds the pipes.
    let acknowledged = seif.wait().exits(137).text();
    assert!(dir.read("out/log").starts_with(&acknowledged));
    assert_eq!(fs::read_dir(dir.path("tmp")).unwrap().count(), 0);
}

/// What a process holds: KiB of memory, mappings, descriptors and threads.
fn holdings(pid: u32) -> [usize; 4] {
    let read = |name| fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap();
    let count = |name| fs::read_dir(format!("/proc/{pid}/{name}")).unwrap().count();
    let pages: usize = read("statm").split(' ').nth(1).unwrap().parse().unwrap();
    [pages * 4, read("maps").lines().count(), count("fd"), count("task")]
}

/// `SEIF_LOAD_TASKS=100000` makes this the long test.
#[test]
fn heavy_short_tasks_leave_memory_descriptors_and_threads_flat() {
    let total: usize = std::env::var("SEIF_LOAD_TASKS").map_or(3000, |text| text.parse().unwrap());
    let patience = std::time::Duration::from_millis(100 * total as u64);
    let mut seif =
        run([load(), "churn".into(), (total / 10).to_string()]).patience(patience).spawn();
    let rounds = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10].map(|round| {
        seif.send("go\n");
        seif.wait_for(&format!("round {round}\n"));
        holdings(seif.pid())
    });
    seif.finish().exits(0);
    println!("KiB, mappings, descriptors and threads after each round: {rounds:?}");
    // Pools fill and teardown lags by amounts that depend on timing, but a leak only ever grows.
    for (i, slack) in [8 << 10, 64, 32, 16].into_iter().enumerate() {
        let early = rounds[..3].iter().map(|round| round[i]).max().unwrap();
        let late = rounds[7..].iter().map(|round| round[i]).min().unwrap();
        assert!(late <= early + slack, "figure {i} grew: {rounds:?}");
    }
}
