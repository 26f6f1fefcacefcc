//! What the processor enforces and offers in a guest, and how a crash is told.

use seif_abi::layout::SUPERVISOR;
use seif_tests::{Program, Value, host, run, same_as_host};

fn crash() -> String {
    Program::file("machine/crash.c").musl().build()
}

fn memory() -> String {
    Program::file("machine/memory.c").musl().build()
}

/// Checks that each way to crash gives `SIGSEGV` at the address that the program printed first.
#[track_caller]
fn faults_where_it_says(ways: &[&str]) {
    let crash = crash();
    for way in ways {
        let output = run([&crash, *way]).exits(139).says("SIGSEGV");
        let address = output.text().trim().to_owned();
        assert!(address.starts_with("0x"), "{output}");
        output.says(&address);
    }
}

#[test]
fn code_and_constants_cannot_be_written() {
    faults_where_it_says(&["write-unmapped", "write-code", "write-constant"]);
}

#[test]
fn data_stack_and_heap_cannot_be_run() {
    faults_where_it_says(&["run-data", "run-stack", "run-heap"]);
}

#[test]
fn a_change_of_protection_holds_for_a_page_in_use() {
    faults_where_it_says(&[
        "write-after-mprotect",
        "run-after-mprotect",
        "read-after-mprotect",
        "read-after-munmap",
    ]);
}

#[test]
fn supervisor_memory_cannot_be_read() {
    faults_where_it_says(&["read-kernel"]);
    run([crash(), "read-at".into(), SUPERVISOR.to_string()]).exits(139);
}

#[test]
fn a_program_runs_in_ring_3() {
    let crash = crash();
    for instruction in ["hlt", "cli", "out", "cr3", "rdmsr", "swapgs"] {
        run([&crash, instruction]).exits(139);
    }
    // A forbidden `int` is a protection fault on hardware, and an invalid instruction under PVM.
    let output = run([&crash, "int"]).output();
    output.check([139, 132].contains(&output.status), || "SIGSEGV or SIGILL".into());
}

#[test]
fn each_fault_gives_the_signal_that_linux_gives() {
    let crash = crash();
    for (way, status) in [("divide", 136), ("abort", 134), ("int3", 133), ("overflow", 139)] {
        host([&crash, way]).under(["prlimit", "--core=0"]).exits(status);
        run([&crash, way]).exits(status);
    }
}

#[test]
fn a_crash_reports_its_signal_address_and_instruction() {
    let crash = crash();
    let (output, report) = run([&crash, "ud2"]).with_report();
    let instruction = output.text().trim().to_owned();
    output.exits(132).says("SIGILL").says(&instruction);
    assert_eq!(report["instruction_pointer"], instruction, "{report}");

    let (_, report) = run([&crash, "write-unmapped"]).with_report();
    assert_eq!((&report["signal"], &report["address"]), (&11.into(), &Value::from("0x1234")));
}

#[test]
fn a_huge_reservation_costs_only_what_is_touched() {
    let sixteen_tebibytes = (16 << 20).to_string();
    run(["--memory", "64M", &memory(), &sixteen_tebibytes, "8"]).prints("reserved\nfilled\n");
}

#[test]
fn memory_grows_up_to_the_limit() {
    let (output, report) = run(["--memory", "64M", &memory(), "48", "48"]).with_report();
    output.exits(0).prints("reserved\nfilled\n");
    let peak = report["peak_memory_bytes"].as_u64().unwrap();
    assert!((48 << 20..=64 << 20).contains(&peak), "{report}");
}

#[test]
fn running_out_of_memory_is_reported_as_that() {
    let (output, report) = run(["--memory", "32M", &memory(), "64", "64"]).with_report();
    output.exits(137).prints("reserved\n").says("memory").hides("SIGSEGV");
    assert_eq!(report["outcome"], "out_of_memory");
}

#[test]
fn the_hosts_vector_registers_are_there_and_survive_calls() {
    same_as_host([Program::file("machine/vectors.c").build()]).shows("sse kept").hides("lost");
}

/// The addresses and offsets are those of the first release.
#[test]
fn a_program_can_make_its_own_hypercall_as_it_always_could() {
    let program = Program::source(
        "own_call.c",
        r#"int main(void) {
            volatile unsigned long *request = (void *)0x7fff801f0000, *response = request + 16;
            request[1] = 0x102, request[3] = 0, request[4] = 42; // EXIT with a status
            for (request[0]++; response[0] != request[0];) *(volatile int *)0x7fff801f1000 = 0;
        }"#,
    );
    run([program.build()]).exits(42);
}
