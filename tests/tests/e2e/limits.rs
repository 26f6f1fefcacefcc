//! Time limits and interruption.

use std::fs;

use seif_tests::{Scratch, Signal, run};

const SPIN: &str = "echo started; while :; do :; done";

#[test]
fn the_time_limit_ends_a_task_that_spins_sleeps_or_waits_for_input() {
    for script in ["while :; do :; done", "exec sleep 1000", "read line"] {
        run(["--timeout", "500ms", "--", "sh", "-c", script])
            .spawn()
            .wait()
            .exits(124)
            .says("time");
    }
}

#[test]
fn the_time_limit_ends_a_task_whose_reader_has_stalled() {
    let (_unread, stdout) = std::io::pipe().unwrap();
    run(["--timeout", "1", "--", "yes"]).configure(|seif| seif.stdout(stdout)).exits(124);
}

#[test]
fn output_from_before_the_time_limit_is_delivered() {
    let limit = if seif_tests::emulated() { "10" } else { "3" };
    let (output, report) = run(["--timeout", limit, "--", "sh", "-c", SPIN]).with_report();
    output.exits(124).prints("started\n");
    assert_eq!(report["outcome"], "time_limit");
}

#[test]
fn the_cpu_limit_ends_a_task_that_spins() {
    let (output, report) = run(["--cpu-time", "1", "--", "sh", "-c", SPIN]).with_report();
    output.exits(124).says("CPU");
    assert_eq!(report["outcome"], "cpu_limit");
    assert!(report["cpu_seconds"].as_f64().unwrap() >= 1.0, "{report}");
}

#[test]
fn sleep_counts_as_wall_time_and_not_as_cpu_time() {
    let sleep =
        seif_tests::Program::source("nap.c", "#include <unistd.h>\nint main() { sleep(2); }");
    let (output, report) = run(["--cpu-time", "1", &sleep.musl().build()]).with_report();
    output.exits(0);
    assert!(report["wall_seconds"].as_f64().unwrap() >= 2.0, "{report}");
}

#[test]
fn a_limit_that_is_not_reached_delays_nothing() {
    run(["--timeout", "100000", "--cpu-time", "100000s", "--", "echo", "done"]).prints("done\n");
}

#[test]
fn a_signal_ends_the_run_and_leaves_nothing_behind() {
    let waits = "echo started; read line";
    for (signal, script) in [(Signal::INT, SPIN), (Signal::INT, waits), (Signal::TERM, SPIN)] {
        let dir = Scratch::new();
        let script = format!("echo kept >/tmp/file; {script}");
        let seif = run(["sh", "-c", &script]).env("TMPDIR", dir.root()).cwd(&dir.root());
        let mut seif = seif.spawn();
        seif.wait_for("started");
        seif.signal(signal);
        seif.wait().exits(128 + signal.as_raw());
        assert_eq!(fs::read_dir(dir.root()).unwrap().count(), 0);
    }
}
