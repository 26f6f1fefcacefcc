//! A program that cannot run, or a command line that makes no sense, gets one clear line.

use std::fs;

use seif_tests::{Cmd, Output, Program, Scratch, run, seif};

#[track_caller]
fn one_line(command: Cmd, status: i32, words: &[&str]) {
    let output = words.iter().fold(command.exits(status).prints(""), |out, word| out.says(word));
    output.check(output.errors().lines().count() == 1, || "one line".into());
}

fn elf() -> Vec<u8> {
    fs::read("/bin/true").unwrap()
}

#[test]
fn a_missing_program_is_127() {
    one_line(run(["no-such-program"]), 127, &["no-such-program", "not found"]);
    one_line(run(["/no/such/program"]), 127, &["/no/such/program"]);
}

#[test]
fn a_file_that_is_not_executable_is_126() {
    let dir = Scratch::new();
    one_line(run([dir.write("plain", elf())]), 126, &["plain", "execut"]);
    one_line(run([dir.folder("folder")]), 126, &["folder"]);
}

#[test]
fn a_binary_for_another_machine_is_named_as_that() {
    let dir = Scratch::new();
    for (offset, byte, words) in [(4, 1, "32-bit"), (18, 183, "ARM"), (18, 40, "ARM")] {
        let mut elf = elf();
        elf[offset] = byte;
        one_line(run([dir.executable("foreign", elf)]), 126, &["foreign", words]);
    }
}

#[test]
fn a_truncated_binary_is_named_as_that() {
    let dir = Scratch::new();
    for len in [20, 100, 5000] {
        one_line(run([dir.executable("cut", &elf()[..len])]), 126, &["cut", "truncated"]);
    }
    one_line(run([dir.executable("empty", "")]), 126, &["empty"]);
}

#[test]
fn a_missing_interpreter_is_named() {
    let dir = Scratch::new();
    let loader = Program::source("loaderless.c", "int main() {}");
    let loader = loader.flags(["-Wl,--dynamic-linker=/lib/no-such-loader.so"]).build();
    one_line(run([loader]), 127, &["/lib/no-such-loader.so"]);
    one_line(run([dir.executable("script", "#!/bin/no-such-shell\n")]), 127, &["no-such-shell"]);
}

#[test]
fn a_missing_library_is_named() {
    let library = Program::source("library.c", "void needed(void) {}");
    let library = library.flags(["-shared", "-Wl,-soname,libabsent.so"]).build();
    let program = Program::source("needy.c", "void needed(void); int main() { needed(); }");
    one_line(run([program.flags([library]).build()]), 127, &["libabsent.so"]);
}

#[test]
fn a_malformed_option_is_125_and_is_quoted() {
    for (option, value) in [
        ("--label", "alice &"),
        ("--clearance", "(alice"),
        ("--priv", "alice %% bob"),
        ("--mount", "/usr:relative"),
        ("--image", "./app.tar"),
        ("--mount", "/no/such/folder:/data"),
        ("--mount", "/usr/share:/data:rx"),
        ("--mount", "/var/lib:/data:ro:alice &"),
        ("--timeout", "soon"),
        ("--cpu-time", "1parsec"),
        ("--memory", "lots"),
        ("--scheduler", "fifo"),
    ] {
        let output = run([option, value, "--", "echo", "ran"]).exits(125).prints("");
        output.says(value.split(':').next().unwrap());
    }
    run(["--no-such-option", "true"]).exits(125).says("--no-such-option");
    seif(["run"]).exits(125).says("PROGRAM");
}

#[test]
fn a_label_above_the_clearance_is_refused() {
    one_line(run(["--label", "alice", "--clearance", "bob", "true"]), 125, &["alice", "bob"]);
}

#[test]
fn a_report_that_cannot_be_written_is_known_before_the_run() {
    one_line(run(["--report", "/no/such/report", "echo", "ran"]), 125, &["/no/such/report"]);
}

/// Runs a command as an ordinary user for whom `/dev` holds only what `extra` adds.
fn with_own_dev(command: Cmd, extra: &[&str]) -> Output {
    let sandbox = ["bwrap", "--unshare-user", "--uid", "1000", "--bind", "/", "/", "--dev", "/dev"];
    command.under(sandbox.iter().chain(extra)).output()
}

#[test]
fn a_working_device_passes_the_doctor() {
    seif(["doctor"]).exits(0).shows("/dev/kvm");
}

#[test]
fn a_missing_device_is_explained() {
    with_own_dev(seif(["doctor"]), &[]).exits(1).shows("/dev/kvm").shows("modprobe");
    with_own_dev(run(["true"]), &[]).exits(125).says("/dev/kvm").says("seif doctor");
}

#[test]
fn a_forbidden_device_is_explained() {
    let forbidden = ["--perms", "0000", "--file", "0", "/dev/kvm"];
    with_own_dev(seif(["doctor"]), &forbidden).exits(1).shows("/dev/kvm").shows("group");
    with_own_dev(run(["true"]), &forbidden).exits(125).says("/dev/kvm").says("seif doctor");
}
