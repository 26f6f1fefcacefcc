//! Threads, signals, processes and memory behave as on Linux. Each test is a case of a program in
//! `tests/programs/linux`, which must also pass on the host.

use seif_tests::{Program, host, run, same_as_host};

fn source(subject: &str) -> Program {
    Program::file(&format!("linux/{subject}.c")).flags(["-lm"])
}

/// The same program in a guest that already uses all its vCPUs.
fn spread(subject: &str) -> Program {
    source(subject).flags(["-include", "spread.h"])
}

/// Tests for each case: one with glibc and with musl, and one on three vCPUs.
macro_rules! cases {
    ($($subject:ident: $($case:ident)*;)*) => {$(
        mod $subject {
            $(#[test]
            fn $case() {
                let source = || super::source(stringify!($subject));
                for program in [source().build(), source().musl().build()] {
                    super::same_as_host([&program, stringify!($case)]).exits(0);
                }
            })*

            mod heavy_on_three_vcpus {
                $(#[test]
                fn $case() {
                    let program = super::super::spread(stringify!($subject)).build();
                    seif_tests::run(["--cpus", "3", &program, stringify!($case)]).exits(0);
                })*
            }
        }
    )*};
}

cases! {
    streams:
        each_kind_of_descriptor_reaches_another_process
        a_descriptor_in_flight_outlasts_its_sender_a_fork_and_an_exec
        a_descriptor_that_nobody_can_receive_is_closed
        a_socket_may_be_in_flight_in_itself
        a_socket_knows_its_peer_and_each_sender
        datagrams_go_to_another_process_and_back
        a_client_may_send_and_leave_before_it_is_accepted
        a_shutdown_holds_for_all_who_have_the_socket
        a_full_pair_keeps_every_packet_through_a_fork
        a_fifo_waits_for_its_other_end
        each_write_is_an_edge_and_a_read_is_none
        status_flags_are_shared_with_a_child
        a_counter_a_timer_and_an_epoll_are_shared_with_a_child
        a_busy_stream_keeps_its_order_as_its_users_change
        a_busy_socket_answers_each_message_and_still_carries_descriptors
        a_killed_writer_leaves_whole_writes_and_a_closed_reader_ends_the_next;
    threads:
        a_mutex_excludes_and_thread_locals_are_apart
        a_mutex_that_inherits_priority_excludes
        many_threads_take_turns_by_a_condition
        a_timed_wait_ends_no_sooner_than_its_deadline
        spinning_threads_are_preempted_and_keep_their_registers
        a_thread_that_reads_blocks_no_other
        a_thread_that_reads_keeps_no_other_asleep
        a_robust_mutex_tells_of_its_dead_owner
        a_blocked_thread_can_be_cancelled
        a_process_outlives_its_main_thread
        a_forked_child_holds_nothing_for_threads_it_lacks
        any_thread_may_execute_a_program
        threads_read_and_set_each_others_names
        futex_waiters_are_moved_and_woken_by_an_operation
        processor_time_goes_to_the_thread_that_runs;
    signals:
        a_handler_learns_who_sent_the_signal
        blocked_signals_merge_and_real_time_ones_queue
        a_handler_sees_and_changes_the_context
        faults_have_linuxs_codes_and_addresses
        an_overflow_is_handled_on_the_alternate_stack
        a_read_is_restarted_only_on_request
        timers_interrupt_a_program_that_spins
        a_posix_timer_carries_its_value_and_counts_overruns
        a_suspended_mask_comes_back_after_the_handler
        a_signal_goes_to_a_thread_that_does_not_block_it
        default_actions_end_or_spare_the_process
        a_signal_reaches_a_child_that_spins
        values_reach_another_process_in_order
        a_child_stops_and_continues;
    processes:
        a_forked_child_has_its_own_memory_and_random_stream
        a_vfork_child_shares_memory_but_not_descriptors
        a_vfork_child_may_fork
        a_child_that_shares_memory_runs_beside_its_parent
        a_spawned_child_inherits_what_execve_keeps
        execve_fails_as_on_linux
        scripts_nest_and_get_their_arguments
        execve_keeps_the_pid_and_the_alarm
        waiting_can_poll_and_peek
        a_descriptor_names_a_process
        descriptors_can_be_closed_while_they_are_listed
        a_process_tells_which_signals_it_ignores
        the_parent_always_exists
        a_named_semaphore_excludes_and_counts_across_processes
        a_process_that_computes_lets_go_of_a_named_semaphore
        a_group_is_signalled_as_one
        an_orphan_sees_its_parent_change
        processor_time_never_goes_back_and_leaves_out_sleep
        an_orphan_gets_the_signal_that_it_asked_for
        the_auxiliary_vector_and_the_clocks_are_whole;
    interfaces:
        loopback_is_listed_with_its_address
        loopback_is_found_by_name_and_by_index
        a_request_about_no_interface_is_refused;
    watches:
        a_folder_tells_of_each_change_to_its_entries
        a_wait_ends_when_another_process_makes_a_change
        bad_watches_get_linuxs_errors
        a_folder_signals_a_change;
    mappings:
        a_range_that_is_mapped_anew_keeps_nothing_of_the_old_one
        a_right_that_is_taken_away_is_gone_at_once_and_the_bytes_stay
        a_program_that_is_loaded_again_has_only_what_it_maps
        bad_requests_get_linuxs_errors
        a_mapping_moves_with_its_contents
        the_break_grows_and_shrinks
        a_limit_on_the_address_space_stops_growth
        advice_drops_private_pages_and_hides_them_from_children
        generated_code_runs_as_last_written
        the_stack_follows_a_raised_limit
        a_shared_file_and_its_mapping_agree
        a_child_may_ignore_shared_memory_or_only_read_a_file;
    sharing:
        a_child_shares_anonymous_memory_and_a_private_mapping_stays_apart
        mappings_and_calls_on_a_file_agree_at_once
        a_mapping_follows_its_files_size
        a_mapping_gets_no_right_that_its_descriptor_lacks
        seals_hold_in_every_process
        a_posix_segment_keeps_its_bytes_between_users
        a_system_v_segment_is_found_counted_and_removed
        a_futex_is_one_word_of_a_file_wherever_it_is_mapped
        threads_of_two_processes_take_turns
        a_robust_mutex_tells_of_a_process_that_has_ended;
    queues:
        messages_are_chosen_by_type_and_bounded
        processes_pass_many_messages_in_order
        objects_are_found_by_key_and_listed_by_index
        operations_on_semaphores_happen_all_or_not_at_all
        a_waiter_sees_a_passing_zero_and_a_removal
        a_fork_does_not_copy_a_wait
        adjustments_are_undone_however_a_process_ends
        a_semaphore_excludes_across_processes
        a_named_queue_orders_by_priority_and_is_bounded
        a_named_queue_wakes_another_process_and_can_be_polled
        a_named_queue_signals_its_first_message_once
        a_named_queue_starts_a_thread_for_its_first_message;
    packets:
        an_ipv4_datagram_tells_of_its_header
        two_processes_listen_on_a_socket_that_they_share
        closing_without_lingering_resets_the_connection;
}

#[test]
fn every_way_of_linking_loads() {
    let hello = Program::source(
        "hello.c",
        r#"#include <stdio.h>
        static __thread int local = 5;
        static char zeros[100000];
        int main(int argc, char **argv) {
            int sum = 0;
            for (int i = 0; i < sizeof zeros; i++) sum += ((volatile char *)zeros)[i];
            int nested(void) { return argc + local + sum; }
            int (*volatile on_the_stack)(void) = nested;
            printf("%s %d\n", argv[1], on_the_stack());
        }"#,
    );
    let flags = ["-static", "-static-pie", "-no-pie", "-Wl,-z,max-page-size=0x200000"];
    let glibc = flags.map(|flag| hello.clone().flags([flag]));
    let musl = [hello.clone().musl(), hello.musl_dynamic()];
    for program in glibc.into_iter().chain(musl).map(Program::build).collect::<Vec<_>>() {
        run([&program, "word"]).prints("word 7\n");
    }
}

#[test]
fn the_loader_finds_the_vdso() {
    let finder = Program::source(
        "vdso.c",
        r#"#define _GNU_SOURCE
        #include <dlfcn.h>
        #include <time.h>
        int main() {
            void *vdso = dlopen("linux-vdso.so.1", RTLD_NOW | RTLD_NOLOAD);
            int (*read)(int, struct timespec *) = dlvsym(vdso, "__vdso_clock_gettime", "LINUX_2.6");
            struct timespec now;
            return read(CLOCK_REALTIME, &now) || now.tv_sec - time(0) > 1 || now.tv_sec < 1e9;
        }"#,
    );
    same_as_host([finder.build()]).exits(0);
}

#[test]
fn a_child_gets_shared_memory_an_error_or_a_copy() {
    let case = [source("mappings").musl().build(), "share_with_a_child".into()];
    host(&case).exits(0).shows("child 2, parent sees 2");
    run(&case).exits(0).shows("child 2, parent sees 2");
    for refusal in [["--shared-memory", "error"], ["--scheduler", "lockstep"]] {
        let output = run(refusal).args(&case).exits(0);
        output.shows("child 139, parent sees 1").says("--shared-memory copy");
    }
    run(["--shared-memory", "copy"]).args(&case).exits(0).shows("child 2, parent sees 1");
}

#[test]
fn with_no_sharing_a_file_has_one_writable_view_which_agrees_with_it() {
    let case = [source("mappings").build(), "map_a_file_twice".into()];
    host(&case).exits(0).shows("here: Success\nchild: Success");
    let unshared = run(["--shared-memory", "error"]).args(&case);
    let output = unshared.args(["a_shared_file_and_its_mapping_agree"]).exits(0);
    output.shows("here: No such device\nchild: No such device");
}

#[test]
fn threads_race_the_same_way_every_time_under_lockstep() {
    let threads = source("threads").musl().build();
    let race = || run(["--scheduler", "lockstep", "--seed", "1", &threads, "race_and_print"]);
    let first = race().exits(0).shows("ab").shows("ca");
    (0..3).for_each(|_| drop(race().prints(&first.stdout)));
}

#[test]
fn waiting_works_under_every_scheduler() {
    let programs = ["threads", "signals", "processes"].map(|it| source(it).musl().build());
    let cases = [
        "a_thread_that_reads_keeps_no_other_asleep a_timed_wait_ends_no_sooner_than_its_deadline",
        "a_read_is_restarted_only_on_request a_child_stops_and_continues",
        "waiting_can_poll_and_peek a_spawned_child_inherits_what_execve_keeps \
         a_named_semaphore_excludes_and_counts_across_processes",
    ];
    for scheduler in ["lockstep", "seq"] {
        for (program, cases) in programs.iter().zip(cases) {
            run(["--scheduler", scheduler, program]).args(cases.split(' ')).exits(0);
        }
    }
    run(["--scheduler", "lockstep", &programs[0], "a_thread_that_reads_blocks_no_other"]).exits(0);
}

#[test]
fn a_program_that_boots_in_a_guest_of_its_own_goes_by_its_own_name() {
    let crash = Program::source("crash.c", "int main() { return *(volatile int *)0; }");
    let crash = crash.musl().build();
    let name = crash.rsplit('/').next().unwrap();
    let folder = crash.strip_suffix(name).unwrap();
    // Dash starts a command by `vfork`.
    let spawned = format!("/programs/{name}; true");
    let sandboxed =
        format!(r#"echo '{{"op":"sandbox","argv":["/programs/{name}"]}}' >/dev/seif; true"#);
    for script in [spawned, sandboxed] {
        let (output, trace) =
            run(["--mount", &format!("{folder}:/programs"), "dash", "-c", &script]).with_trace();
        output.exits(0).says(&format!("seif: {name}")).hides("seif: dash");
        let renamed: Vec<_> = trace.iter().filter(|it| it["event"] == "program").collect();
        assert_eq!(renamed.len(), 1, "{renamed:?}");
        assert_eq!(renamed[0]["name"], name);
    }
}

#[test]
fn a_reply_that_the_gate_cannot_write_is_a_segmentation_fault() {
    let asker = Program::source(
        "gate.c",
        r#"#include <stdlib.h>
        #include <unistd.h>
        int main(int argc, char **argv) {
            void (*gate)(void *, void *) = (void *)syscall(0x5e1f, 1);
            // TASK_ID, with the flags that are given.
            long call[12] = {atol(argv[1]) << 32};
            gate(call, 0);
        }"#,
    );
    let asker = asker.musl().build();
    // A call that may wait takes the gate's slow path.
    for flags in ["0", "1"] {
        run([&asker, flags]).exits(139);
    }
}

#[test]
fn a_limit_of_no_processes_stops_a_fork() {
    // The host would exempt root.
    let script = "$! = 0; defined fork or print $!";
    run(["--", "prlimit", "--nproc=0", "perl", "-e", script])
        .prints("Resource temporarily unavailable");
}

#[test]
fn an_absent_syscall_fails_and_is_named_in_the_report() {
    let asker = Program::source(
        "absent.c",
        "#include <errno.h>\n#include <sys/syscall.h>\n#include <unistd.h>\n\
         int main() { return syscall(SYS_acct, 0) != -1 || errno != ENOSYS || syscall(999) != -1; }",
    );
    let (output, report) = run([asker.musl().build()]).with_report();
    output.exits(0);
    let report = report.to_string();
    assert!(report.contains("\"acct\"") && report.contains("\"syscall_999\""), "{report}");
}

#[test]
fn the_interface_is_fixed_and_serves_both_families() {
    let both = "both_families_count_as_configured_and_each_address_can_be_bound";
    run([&source("interfaces").build(), "nothing_can_be_changed", both]).exits(0);
}

#[test]
fn protocols_that_a_host_may_lack_work() {
    let cases = ["an_ipv6_datagram_tells_of_its_header", "udp_lite_has_ports_of_its_own"];
    run([source("packets").build()]).args(cases).exits(0);
}

#[test]
fn ps_and_pkill_find_the_other_processes_of_the_tree() {
    // The FIFO opens once the child runs its new program.
    let script = "cd $(mktemp -d); mkfifo fifo; cat fifo - & exec 3>fifo; rm -r $PWD; cd /
        [ $(ps -o ppid= -p $!) = $$ ] && ps -o comm=,args= -p $!; readlink /proc/$!/exe
        ls /proc/$!/task | wc -l; [ $(pgrep -P $$ -x cat) = $! ] && pkill -P $$ -x cat
        wait $! 2>/dev/null; echo $?; ps -o comm= -p $!";
    same_as_host(["sh", "-c", script]).exits(1).shows("cat fifo -").shows("143");
}

#[test]
fn what_another_process_does_not_show_is_denied_and_not_missing() {
    // psutil takes a missing file for an error of its own.
    let script = "ionice -p $$; cat /proc/$$/environ 2>&1; readlink -v /proc/$$/cwd 2>&1; exit 1";
    let output = run(["sh", "-c", script]).exits(1).shows("none: prio 0");
    output.shows("environ: Permission denied").shows("cwd: Permission denied");
}

#[test]
fn ps_lists_the_threads_of_another_process_as_they_come_and_go() {
    let program = Program::source(
        "threads.c",
        r#"#define _GNU_SOURCE
        #include <pthread.h>
        #include <stdlib.h>
        #include <unistd.h>
        static void *stay(void *_) { pause(); }
        int main() {
            pthread_t one, other;
            const char *list = "ps -L -o nlwp=,comm= -p $PPID | sort";
            pthread_setname_np(pthread_self(), "first");
            pthread_create(&one, 0, stay, 0);
            pthread_create(&other, 0, stay, 0);
            pthread_setname_np(other, "other");
            system(list);
            pthread_cancel(one);
            pthread_join(one, 0);
            system(list);
        }"#,
    );
    let output = same_as_host([program.build()]).exits(0).text();
    let words: Vec<_> = output.split_whitespace().collect();
    assert_eq!(words.join(" "), "3 first 3 first 3 other 2 first 2 other");
}

#[test]
fn queues_and_semaphores_work_under_every_scheduler() {
    let program = source("queues").musl().build();
    let cases = [
        "processes_pass_many_messages_in_order",
        "adjustments_are_undone_however_a_process_ends",
        "a_named_queue_wakes_another_process_and_can_be_polled",
    ];
    for scheduler in ["lockstep", "seq"] {
        run(["--scheduler", scheduler, &program]).args(cases).exits(0);
    }
}

#[test]
fn heavy_node_sees_a_change_that_the_host_makes_to_a_mount() {
    let dir = seif_tests::Scratch::new();
    let script = "const watcher = require('fs').watch('/in', (what, name) => {
        console.log(what, name); watcher.close() }); console.log('watching')";
    let mut node = run(["--mount", &dir.mount("in", "/in"), "node", "-e", script]).spawn();
    node.wait_for("watching");
    dir.write("in/new", "");
    node.finish().exits(0).prints("watching\nrename new\n");
}

#[test]
fn named_semaphores_work_where_no_memory_is_shared() {
    let case = "a_named_semaphore_excludes_and_counts_across_processes";
    let (program, spread) = (source("processes").build(), spread("processes").build());
    run(["--scheduler", "lockstep", &program, case]).exits(0);
    run(["--shared-memory", "copy", "--cpus", "2", &spread, case]).exits(0);
}
