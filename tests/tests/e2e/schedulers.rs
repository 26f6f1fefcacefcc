//! `rr`, `seq`, `lockstep` and `--on-violation`, in real guests.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use seif_tests::{Cmd, Program, emulated, host, run};

const ALL: [&str; 3] = ["rr", "seq", "lockstep"];

fn under(scheduler: &str, options: &[&str], mode: &str) -> Cmd {
    let program = Program::file("schedulers.c").musl().build();
    run(["--scheduler", scheduler]).args(options).args([&program, mode])
}

/// The different outputs of runs whose tasks take different real times between their calls.
fn outputs(scheduler: &str, mode: &str, runs: u32) -> BTreeSet<String> {
    let output = |jitter| under(scheduler, &["--seed", "7"], mode).args([format!("{jitter:03}")]);
    (0..runs).map(|jitter| output(jitter).exits(0).text()).collect()
}

#[test]
fn lockstep_orders_racing_senders_the_same_way_each_time() {
    let outputs = outputs("lockstep", "race", if emulated() { 3 } else { 100 });
    assert_eq!(outputs.len(), 1, "{outputs:#?}");
    let order = outputs.first().unwrap().lines().find(|line| line.len() == 60).unwrap();
    assert!(["a", "b", "c"].iter().all(|name| order[..9].contains(name)), "no race: {order}");
}

#[test]
fn heavy_lockstep_does_so_under_load() {
    let done = AtomicBool::new(false);
    let outputs = std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    std::hint::spin_loop()
                }
            });
        }
        let outputs = scope.spawn(|| outputs("lockstep", "race", 100)).join();
        done.store(true, Ordering::Relaxed);
        outputs.unwrap()
    });
    assert_eq!(outputs, self::outputs("lockstep", "race", 1));
}

/// The control.
#[test]
fn heavy_rr_lets_real_time_decide_the_race() {
    assert!(outputs("rr", "race", 10).len() > 1);
}

#[test]
fn lockstep_derives_threads_clocks_ids_and_randomness_from_the_seed() {
    let outputs = outputs("lockstep", "surroundings", if emulated() { 2 } else { 10 });
    assert_eq!(outputs.len(), 1, "{outputs:#?}");
    let reseeded = under("lockstep", &["--seed", "8"], "surroundings").args(["000"]).exits(0);
    assert!(!outputs.contains(&reseeded.text()));
}

#[test]
fn a_diverging_secret_task_stalls_a_public_one_under_seq_alone() {
    let limit = if emulated() { "8" } else { "1" };
    for scheduler in ["rr", "lockstep"] {
        under(scheduler, &["--timeout", limit], "diverge").prints("before\nafter\n");
    }
    under("seq", &["--timeout", limit], "diverge").exits(124).prints("before\n");
}

#[test]
fn heavy_a_spinning_peer_holds_up_lockstep() {
    under("lockstep", &["--timeout", "1"], "hold_up").exits(124).prints("");
}

#[test]
fn seq_runs_a_child_first_and_switches_only_when_a_task_blocks() {
    under("seq", &[], "nested").prints("12345678\n");
}

#[test]
fn a_crashed_or_stuck_task_does_not_stop_the_others() {
    for scheduler in ALL {
        under(scheduler, &[], "casualties").prints("still here\n");
    }
}

#[test]
fn a_run_ends_when_all_its_tasks_are_stuck() {
    for scheduler in ALL {
        let (output, report) = under(scheduler, &[], "stuck").with_report();
        output.exits(124).says("nobody left to wake it");
        assert_eq!(report["outcome"], "stuck");
    }
}

#[test]
fn heavy_blocked_tasks_use_no_cpu() {
    std::thread::scope(|scope| {
        for scheduler in ALL {
            // Nine tasks wait for two seconds. One that polled would meet this limit.
            let limit = ["prlimit", "--cpu=1"];
            scope.spawn(move || under(scheduler, &[], "idle").under(limit).exits(0));
        }
    });
}

#[test]
fn a_violation_is_an_error_or_removes_the_task() {
    let kill = ["--on-violation", "kill"];
    under("rr", &[], "offending_child").prints("refused\nexited\n");
    for scheduler in ALL {
        under(scheduler, &kill, "offending_child").prints("removed\n");
    }
    let (output, report) = under("rr", &kill, "offend").with_report();
    output.exits(137).prints("").says("does not flow to bottom").says("--on-violation kill");
    assert_eq!(report["outcome"], "violation");
}

fn same_under_seq_and_lockstep(argv: &[&str]) {
    for scheduler in ["seq", "lockstep"] {
        host(argv).stdin("b 2\na 1\nb 3\n").same_in_seif(&["--scheduler", scheduler]);
    }
}

#[test]
fn a_pipeline_works_under_seq_and_lockstep() {
    same_under_seq_and_lockstep(&["sh", "-c", "sort | { read line; echo $line; exit 3; }"]);
}

#[test]
fn heavy_scripts_work_under_seq_and_lockstep() {
    let script = "seq 100000 | gzip | gunzip | sort -rn | head -2; yes | head -1
        sleep 0.1 & first=$!; sleep 30 & kill $!; wait $! 2>/dev/null; echo $?; wait $first
        echo $(awk '{ sum[$1] += $2 } END { print sum[\"b\"] }'); timeout 0.1 sleep 30; echo $?";
    same_under_seq_and_lockstep(&["bash", "-c", script]);
}

#[test]
fn heavy_python_works_under_seq_and_lockstep() {
    let script = "import asyncio, concurrent.futures, subprocess, sys, time
print(list(concurrent.futures.ThreadPoolExecutor(3).map(len, sys.stdin)))
print(subprocess.run(['tr', 'a', 'b'], input=b'a' * 200000, capture_output=True).stdout.count(b'b'))
start = time.monotonic()
asyncio.run(asyncio.sleep(0.05))
while time.monotonic() < start + 0.06: pass
print('done')";
    same_under_seq_and_lockstep(&["python3", "-c", script]);
}
