//! Tasks with several vCPUs. `linux.rs` runs its cases on several too, and `leaks.rs` has the races.

use seif_tests::{Cmd, Program, Scratch, run, seif};

fn program() -> String {
    Program::file("linux/cpus.c").build()
}

fn on_three(options: &[&str], case: &str) -> Cmd {
    run(["--cpus", "3"]).args(options).args([&program(), case])
}

macro_rules! cases {
    ($($case:ident)*) => {$(
        #[test]
        fn $case() {
            on_three(&[], stringify!($case)).exits(0).shows(stringify!($case));
        }
    )*};
}

cases! {
    a_fork_and_a_sandbox_copy_one_moment
    a_stop_holds_every_thread
    a_signal_reaches_a_thread_on_another_cpu
    no_write_lands_after_mprotect_or_munmap
    every_cpu_sees_distant_mappings_come_and_go
    a_breakpoint_survives_a_flush
    a_mapping_is_replaced_in_one_step
    no_write_to_a_shared_file_is_lost
    membarrier_orders_another_thread
    processor_time_counts_every_thread
}

#[test]
fn an_event_during_the_last_hypercall_is_not_lost() {
    let case = "an_event_during_the_last_hypercall_is_not_lost";
    on_three(&["--polling", "off"], case).exits(0).shows(case);
}

#[test]
fn one_of_three_execs_wins() {
    on_three(&[], "one_of_three_execs_wins").prints("executed\n");
}

#[test]
fn a_sandbox_with_all_threads_has_their_registers() {
    let case = "a_sandbox_with_all_threads_has_their_registers";
    on_three(&[], case).exits(0).shows(case).shows("the clone's threads go on");
}

#[test]
fn limits_end_every_vcpu() {
    on_three(&["--timeout", "300ms"], "spin_for_ever").exits(124);
    let (output, report) = on_three(&["--cpu-time", "300ms"], "spin_for_ever").with_report();
    output.exits(124);
    assert!(report["cpu_seconds"].as_f64().unwrap() >= 0.28, "{report}");
}

#[test]
fn a_task_whose_vcpus_all_wait_for_ever_is_stuck() {
    let alone = run(["--cpus", "1", &program(), "wait_for_ever"]).output();
    on_three(&[], "wait_for_ever").exits(alone.status).says(alone.errors().trim());
}

#[test]
fn every_way_of_counting_cpus_agrees() {
    let script = "nproc; getconf _NPROCESSORS_ONLN; grep -c ^processor /proc/cpuinfo
        grep -c '^cpu[0-9]' /proc/stat; cd /sys/devices/system/cpu; ls -d cpu* | wc -l
        cat online cpu33/topology/thread_siblings*; grep Cpus_allowed /proc/self/status
        taskset -c 1,3-4,99 sh -c 'nproc; grep allowed_list /proc/self/status'";
    run(["--cpus", "36", "sh", "-c", script]).prints(
        "36\n36\n36\n36\n36\n0-35\n2,00000000\n33\nCpus_allowed:\tf,ffffffff\n\
         Cpus_allowed_list:\t0-35\n3\nCpus_allowed_list:\t1,3-4\n",
    );
}

#[test]
fn the_count_follows_the_host_the_scheduler_and_the_limit() {
    let cores = std::thread::available_parallelism().unwrap().get().min(64);
    run(["nproc"]).prints(format!("{cores}\n"));
    run(["--cpus", "1000", "nproc"]).prints("64\n");
    run(["--cpus", "0", "nproc"]).exits(125).says("--cpus");
    for scheduler in ["seq", "lockstep"] {
        run(["--cpus", "4", "--scheduler", scheduler, "nproc"]).prints("1\n");
    }
    let dir = Scratch::new();
    let manifest = dir.write("run.toml", "cpus = 5\n[task.a]\ncommand = ['nproc']\n");
    seif(["up", &manifest]).prints("5\n");
}
