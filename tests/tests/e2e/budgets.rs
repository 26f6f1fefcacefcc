//! Whoever uses something up gets an error, and nobody at another label pays.

use seif_tests::{Cmd, Program, run};

fn budgets(options: &[&str], mode: &str) -> Cmd {
    run(options).args([&Program::file("budgets.c").musl().build(), mode])
}

#[test]
fn a_child_is_held_to_each_part_of_its_budget() {
    budgets(&[], "children").prints(
        "15, then the budget of queued bytes is used up\n\
         10, then the budget of handles is used up\n\
         2, then the budget of tasks is used up\n\
         the parent goes on\n",
    );
}

#[test]
fn a_flood_ends_in_an_error_for_its_author() {
    let output = budgets(&["--memory", "64M"], "flood").exits(0);
    output.shows("the budget of queued bytes is used up\nthe price came back\n");
}

#[test]
fn a_fork_bomb_stops_at_the_limit() {
    budgets(&["--max-tasks", "8"], "bomb").exits(124).prints("refused\n".repeat(8));
}

#[test]
fn a_secret_fork_bomb_costs_public_tasks_nothing() {
    // Stdout is secret here, so that the test sees the bomb go off.
    let options = ["--max-tasks", "11", "--stdio-label", "alice"];
    let line = "6, then the budget of tasks is used up\n";
    budgets(&options, "no_bomb").prints(line);
    let output = budgets(&options, "secret_bomb").exits(0).shows(line);
    assert_eq!(output.text().matches("refused").count(), 4, "{output}");
}

#[test]
fn heavy_labels_are_charged_at_what_they_take_in_the_host() {
    let mut seif = budgets(&["--memory", "64M"], "labels").spawn();
    seif.wait_for("the budget of memory is used up");
    let status = std::fs::read_to_string(format!("/proc/{}/status", seif.pid())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    let mib = peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10;
    // The labels have filled 64 MiB of memory and 32 of queues.
    assert!((32..96 + 48).contains(&mib), "{status}");
    seif.finish().exits(0).shows("the budget of queued bytes is used up");
}

#[test]
fn heavy_either_time_limit_strikes_in_the_middle_of_a_batch() {
    for limit in ["--timeout", "--cpu-time"] {
        let (output, report) = budgets(&[limit, "300ms"], "long_batch").with_report();
        output.exits(124).prints("");
        assert!(report["cpu_seconds"].as_f64().unwrap() < 1.0, "{report}");
    }
}
