//! Syscall sites that become jumps. Each case must pass on the host too.

use std::path::Path;

use seif_tests::{Program, host, run};

fn check(case: &str) {
    let source = || Program::file("linux/rewriting.c");
    let library = source().flags(["-DLIBRARY", "-shared"]).build();
    let program = source().flags(["-fPIC", &library]).build();
    let folder = Path::new(&library).parent().unwrap().to_str().unwrap();
    host([&program, case]).exits(0);
    run(["-v", folder, "-e", "REWRITTEN=1", &program, case]).exits(0);
    run(["-v", folder, "--rewrite-syscalls", "off", &program, case]).exits(0);
}

macro_rules! cases {
    ($($case:ident)*) => {$(
        #[test]
        fn $case() {
            check(stringify!($case));
        }
    )*};
}

cases! {
    registers_flags_and_the_red_zone_are_kept
    a_handler_sees_the_site_and_a_call_restarts
    a_thread_that_waits_at_the_site_goes_on
    a_jump_to_the_next_instruction_works
    code_that_is_made_writable_is_as_in_its_file
    single_steps_stay_in_the_program
}

/// The child boots in another guest, which shares the C library's pages with its parent.
#[test]
fn no_other_task_sees_a_rewritten_site() {
    let program = Program::source(
        "sites.c",
        r#"#include <stdio.h>
        #include <stdlib.h>
        #include <unistd.h>
        int main(int argc, char **argv) {
            for (int i = 0; argc == 1 && i < 200; i++) getppid();
            printf("%02x\n", ((volatile unsigned char *)getppid)[5]);
            fflush(stdout);
            if (argc == 1 && !vfork()) execl(argv[0], argv[0], "child", (char *)0);
        }"#,
    );
    run([program.build()]).prints("e9\n0f\n");
}

#[test]
fn the_report_counts_exits_hypercalls_and_faults() {
    const DD: &str = "exec dd if=/dev/zero of=/dev/null bs=4M count=1 status=none";
    let counts = |writes: u32| {
        let script = format!("i=0; while [ $((i += 1)) -le {writes} ]; do echo; done; {DD}");
        let (_, report) = run(["--polling", "off", "sh", "-c", &script]).with_report();
        ["exits", "hypercalls", "faults"].map(|name| report[name].as_u64().unwrap())
    };
    let (few, [exits, hypercalls, faults]) = (counts(10), counts(60));
    assert_eq!(hypercalls - few[1], 50);
    assert!(faults > 0 && exits > hypercalls + faults, "{exits} {hypercalls} {faults}");
}
