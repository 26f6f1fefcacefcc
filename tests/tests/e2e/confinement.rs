//! The confinement of `seif` itself. What it refuses is tested beside its rules, in `vmm/seif`.

use std::fs;
use std::os::unix::fs::MetadataExt;

use seif_tests::{Cmd, Program, Scratch, run, seif_path};

/// How many seccomp filters each thread of a running `seif` has.
fn filters(command: Cmd) -> Vec<u32> {
    let mut seif = command.args(["sh", "-c", "echo started; read line"]).spawn();
    seif.wait_for("started");
    let threads = fs::read_dir(format!("/proc/{}/task", seif.pid())).unwrap().flatten();
    threads
        .map(|thread| count(&fs::read_to_string(thread.path().join("status")).unwrap()))
        .collect()
}

fn count(status: &str) -> u32 {
    let line = status.lines().find_map(|line| line.strip_prefix("Seccomp_filters:"));
    line.unwrap().trim().parse().unwrap()
}

#[test]
fn every_thread_is_filtered_unless_that_is_turned_off() {
    let own = count(&fs::read_to_string("/proc/self/status").unwrap());
    for (options, added) in [(&[][..], 1), (&["--confine", "off"], 0)] {
        let found = filters(run(options));
        assert!(found.len() > 1 && found.iter().all(|&count| count == own + added), "{found:?}");
    }
}

#[test]
fn an_older_kernel_gets_what_it_has() {
    let without = Program::file("without.c").build();
    let own = count(&fs::read_to_string("/proc/self/status").unwrap());
    let missing = |call: i64| run([""; 0]).under([&without, &call.to_string()]);
    assert!(filters(missing(libc::SYS_landlock_create_ruleset)).iter().all(|&n| n == own + 2));
    missing(libc::SYS_openat2)
        .args(["sh", "-c", "cd /usr/lib/../bin; echo $PWD"])
        .prints("/usr/bin\n");
    missing(libc::SYS_seccomp).args(["true"]).exits(125).says("--confine off");
    missing(libc::SYS_seccomp).args(["--confine", "off", "true"]).exits(0);
}

/// Root becomes a user with no capabilities. Where `/dev/kvm` is not open to all, as it is in the
/// QEMU lane, it keeps the id that owns the device and loses the capabilities alone.
fn as_ordinary_user(command: Cmd) -> Cmd {
    if !rustix::process::geteuid().is_root() {
        return command;
    }
    let is_open = fs::metadata("/dev/kvm").unwrap().mode() & 0o006 == 0o006;
    let user = if is_open { &["--reuid=4321", "--regid=4321", "--clear-groups"][..] } else { &[] };
    command.under(["setpriv", "--bounding-set=-all", "--inh-caps=-all"].iter().chain(user))
}

#[test]
fn an_ordinary_user_runs_the_main_job() {
    let dir = Scratch::new();
    dir.write("records/a.csv", "b\na\n");
    dir.write("records/closed", "");
    let seif = dir.executable("seif", fs::read(seif_path()).unwrap());
    let (records, out) =
        (dir.mount("records", "/data:ro:alice"), dir.mount("out", "/out:rw:alice"));
    let open_up = "chmod -R a+rwX . && chmod 0 records/closed";
    seif_tests::host(["sh", "-c", open_up]).cwd(&dir.root()).exits(0);
    let script = "sort /data/a.csv >/out/sorted; cat /out/sorted - /data/closed";
    let job = |label| {
        let options = ["run", "--label", label, "--mount", &records, "--mount", &out];
        let command = seif_tests::host([&seif]).args(options).args(["sh", "-c", script]);
        as_ordinary_user(command.cwd(&dir.root()).stdin("typed\n"))
    };
    job("alice").exits(1).prints("a\nb\ntyped\n").says("Permission denied");
    job("public").exits(123).prints("");
}
