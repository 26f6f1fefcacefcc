//! The IFC language in real guests. The scenarios are in `tests/src/bin/ifc`.

use std::time::Duration;
use std::{fs, thread};

use seif_tests::{Cmd, Scratch, cargo_bin, host, run};

/// Runs a scenario with Alice's file at `/data/a.csv`, and stdio that shows every task.
fn scenario<T>(name: &str, options: &[&str], check: impl FnOnce(Cmd) -> T) -> T {
    let dir = Scratch::new();
    dir.write("records/a.csv", "secret\n");
    let mount = dir.mount("records", "/data:ro:alice");
    let command = run(["--stdio-label=top", "--stdin-label=public", "--mount", &mount]);
    check(command.args(options).args(["--", &cargo_bin("seif-tests", "ifc"), name]))
}

macro_rules! scenarios {
    ($options:expr => $($name:ident),* $(,)?) => {$(
        #[test]
        fn $name() {
            crate::ifc::scenario(stringify!($name), &$options, |command| command.prints("ok\n"));
        }
    )*};
}

scenarios! { [] =>
    a_label_only_rises_and_stops_at_the_clearance,
    labels_compare_join_and_meet,
    messages_keep_their_order_sender_and_label,
    a_hidden_message_waits_for_a_rise,
    drop_hidden_follows_the_paper,
    a_send_tells_nothing_of_the_receiver,
    a_receive_times_out,
    a_payload_of_16_mib_arrives_whole,
    send_recv_and_batches_lose_nothing,
    a_waiting_thread_does_not_block_the_others,

    a_clone_has_its_parents_memory_and_shares_none,
    each_clone_sees_the_memory_of_its_own_moment,
    clones_nest,
    each_clone_has_its_own_random_stream,
    a_child_takes_the_label_clearance_and_privilege_it_is_given,
    a_fresh_boot_has_only_its_arguments,
    a_fresh_boot_needs_a_program_that_can_be_run,

    only_reading_a_value_raises,
    a_public_task_forwards_a_value_unread,
    a_handle_cannot_be_forged,
    a_reference_is_shared_under_its_label,
    a_freed_handle_is_gone_and_a_destroyed_object_is_empty,
    a_fresh_principal_is_its_makers_alone,

    to_labeled_cures_label_creep,
    the_result_label_bounds_the_child,
    errors_panics_and_crashes_stay_inside_the_value,
    a_join_raises_even_if_it_times_out,
    kill_ends_a_task_that_spins_or_waits,

    each_budget_ends_in_an_error_for_the_child_alone,
    a_lossy_stream_upward_never_runs_out,
}

scenarios! { ["--priv", "alice & bob"] =>
    a_privilege_works_only_where_it_is_passed,
    a_privilege_delegates_only_what_it_implies,
    declassifying_and_endorsing_are_separate,
    kill_does_not_reach_down,
}

scenarios!(["--cpu-time", "1000"] => limits_stay_inside_the_value);
scenarios!(["--on-violation", "kill"] => a_violation_ends_only_its_task);

mod seq {
    scenarios! { ["--scheduler", "seq"] =>
        send_recv_and_batches_lose_nothing,
        a_public_task_forwards_a_value_unread,
        errors_panics_and_crashes_stay_inside_the_value,
    }

    #[test]
    fn a_child_runs_before_its_parent_and_a_stuck_or_crashed_one_is_passed_over() {
        super::scenario("show_who_runs_first", &["--scheduler", "seq"], |command| {
            command.prints("grandchild\nchild\nparent\nok\n")
        });
    }
}

mod lockstep {
    scenarios! { ["--scheduler", "lockstep"] =>
        a_receive_times_out,
        send_recv_and_batches_lose_nothing,
        a_waiting_thread_does_not_block_the_others,
        each_clone_has_its_own_random_stream,
        a_fresh_boot_has_only_its_arguments,
        errors_panics_and_crashes_stay_inside_the_value,
    }
}

#[test]
fn outside_seif_the_rust_sdk_says_so() {
    let program = cargo_bin("seif-tests", "ifc");
    host([&program, "a_receive_times_out"]).exits(1).says("not running in Seif");
}

/// Looks at the `seif` process while the scenario is paused.
fn while_paused(name: &str, look: impl FnOnce(u32)) {
    scenario(name, &[], |command| {
        let mut running = command.spawn();
        running.wait_for("ready\n");
        look(running.pid());
        running.finish().exits(0).prints("ready\nok\n")
    });
}

#[test]
fn blocked_tasks_use_no_cpu() {
    while_paused("wait_in_many_ways", |pid| {
        // Fields 14 and 15 are user and system time, the guests' included.
        let ticks = || {
            let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
            stat.split(' ').skip(13).take(2).map(|n| n.parse::<u64>().unwrap()).sum::<u64>()
        };
        let idle_for_a_while = |_| {
            let before = ticks();
            thread::sleep(Duration::from_millis(500));
            ticks() == before
        };
        assert!((0..60).any(idle_for_a_while));
    });
}

mod heavy {
    scenarios!([] => a_thousand_tasks_are_alive_at_once);

    #[test]
    fn clones_of_an_unchanged_heap_do_not_copy_it_again() {
        super::while_paused("clone_a_large_heap", |pid| {
            let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
            let kib = |key| {
                let line = status.lines().find_map(|line| line.strip_prefix(key)).unwrap();
                line.trim().trim_end_matches(" kB").parse::<u64>().unwrap()
            };
            // Twelve copies of the 128 MiB would be four times this.
            assert!(kib("RssAnon:") + kib("RssShmem:") < 3 * (128 << 10), "{status}");
        });
    }
}
