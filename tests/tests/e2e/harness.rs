//! The harness itself: other tests prove nothing if it loses output or misses a hang.

use std::time::Duration;

use seif_tests::{Program, Signal, host};

#[test]
fn more_than_a_pipe_holds_passes_both_ways() {
    let bytes: Vec<u8> = (0..=250).cycle().take(1 << 20).collect();
    host(["cat"]).stdin(bytes.clone()).prints(bytes);
}

#[test]
#[should_panic(expected = "not to hang")]
fn a_hang_fails_the_test() {
    host(["sleep", "1000"]).patience(Duration::from_millis(20)).output();
}

#[test]
fn a_running_command_can_be_fed_and_signalled() {
    let mut cat = host(["cat"]).spawn();
    cat.send("ping\n");
    cat.wait_for("ping");
    cat.signal(Signal::TERM);
    cat.wait().exits(143).prints("ping\n");
}

#[test]
fn a_command_can_be_interrupted() {
    let mut cat = host(["cat"]).stdin("ping\n").spawn();
    cat.wait_for("ping");
    cat.signal(Signal::INT);
    cat.finish().exits(130);
}

#[test]
fn it_can_be_even_if_the_tests_run_as_a_background_job() {
    let tests = std::env::current_exe().unwrap().display().to_string();
    let job = ["env", "--ignore-signal=INT", &tests, "--exact"];
    host(job).args(["harness::a_command_can_be_interrupted"]).exits(0).shows("1 passed");
}

#[test]
fn other_flags_give_another_program() {
    let program = Program::source("status.c", "int main(void) { return STATUS; }").musl();
    let [three, four] = ["-DSTATUS=3", "-DSTATUS=4"].map(|f| program.clone().flags([f]).build());
    host([three]).exits(3);
    host([four]).exits(4);
}
