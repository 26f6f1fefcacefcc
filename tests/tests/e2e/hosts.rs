//! What differs from one host to another. `other_host.c` fakes the hosts that are not at hand.

use std::fs;

use seif_tests::{Cmd, Program, Scratch, emulated, run, seif};

fn counter() -> String {
    Program::file("machine/counter.c").musl().build()
}

fn on_host(name: &str, command: Cmd) -> Cmd {
    let library = Program::file("machine/other_host.c").flags(["-shared", "-fPIC"]).build();
    command.env("LD_PRELOAD", library).env("HOST", name)
}

#[test]
fn the_time_stamp_counter_does_not_tell_when_a_guest_was_made() {
    run([&counter(), "shared"]).prints("goes on\n".repeat(3));
}

#[test]
fn nor_does_it_where_kvm_cannot_set_its_offset() {
    on_host("no-tsc-offset", run([&counter(), "shared"])).prints("goes on\n".repeat(3));
}

#[test]
fn the_clock_runs_on_after_a_suspend() {
    on_host("suspended", run([&counter(), "running"])).prints("runs\n");
}

#[test]
fn files_move_between_folders_under_the_first_landlock() {
    let dir = Scratch::new();
    dir.write("out/from/file", "kept\n");
    // `mv` would copy a file that it cannot rename.
    let script = "cd /out; mkdir to; ln from/file to/link && perl -e 'rename q(from), q(to/moved)'";
    on_host("landlock-1", run(["--mount", &dir.mount("out", "/out:rw"), "sh", "-c", script]))
        .exits(0);
    assert_eq!([dir.read("out/to/link"), dir.read("out/to/moved/file")], ["kept\n"; 2]);
}

#[test]
fn a_guest_that_kvm_has_no_thread_for_fails_with_the_cause() {
    let limited = |vms, script| on_host("no-kvm-thread", run(["sh", "-c", script])).env("VMS", vms);
    limited("0", "echo ran").exits(135).prints("").says("pids.max");
    limited("1", "(echo ran); echo $?").prints("135\n");
}

#[test]
fn a_run_keeps_within_the_limit_on_threads() {
    let script = "pipe my $r, my $w; my ($n, $pid) = 0;
         while ($pid = fork) { $n++ } if (defined $pid) { close $w; <$r>; exit } print $n";
    // Of 32 threads, 16 are left for 8 guests: the parent, its children and a wiped one.
    // In a user namespace of its own, the user's other processes do not count.
    run(["--max-tasks", "30", "perl", "-e", script])
        .under(["unshare", "--map-root-user", "prlimit", "--nproc=32"])
        .prints("6");
}

#[test]
fn the_doctor_says_what_this_host_does() {
    let report = seif(["doctor"]).exits(0).text();
    let row = |name: &str| {
        let found = report.lines().find_map(|line| line.trim().strip_prefix(name));
        found.unwrap_or_else(|| panic!("no {name} in {report}")).trim()
    };
    let is_pvm = row("KVM").starts_with("PVM");
    assert_eq!(row("rdtsc").starts_with("open"), is_pvm, "{report}");
    if is_pvm || emulated() {
        assert_eq!(row("paging").starts_with("nested"), emulated(), "{report}");
    }
    let has_rdrand = fs::read_to_string("/proc/cpuinfo").unwrap().contains(" rdrand");
    assert_eq!(row("rdrand").starts_with("open"), has_rdrand && row("KVM") != "VT-x", "{report}");
}
