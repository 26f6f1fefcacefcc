//! The runtime remembers what it is told of the system folders, and of nothing else.

use seif_tests::{Scratch, run};

#[test]
fn a_repeated_question_about_a_system_file_needs_no_call() {
    let calls = |rounds: u32| {
        let script = format!(
            "i=0; while [ $((i += 1)) -le {rounds} ]; do
            [ -f /usr/bin/env ] && [ -x /usr/bin/env ] && [ ! -e /usr/none ] || exit 1; done"
        );
        // Logical time keeps the answers from growing old in a slow run.
        let (output, report) = run(["--scheduler", "lockstep", "sh", "-c", &script]).with_report();
        output.exits(0);
        report["hypercalls"].as_u64().unwrap()
    };
    assert_eq!(calls(1), calls(30));
}

#[test]
fn a_change_by_another_process_shows_at_once() {
    let dir = Scratch::new();
    dir.folder("work");
    let script = r#"for place in /tmp /work /usr/../tmp; do
        look() { [ -e $place/f ] && echo -n y || echo -n n; [ -x $place/f ] && echo -n x; }
        look; touch $place/f; look; chmod +x $place/f; look
        ln -s /usr/bin/env $place/l; [ -f $place/l ] && rm $place/l; [ -f $place/l ] && echo stale
        rm $place/f; look; echo; done"#;
    run(["-v", &dir.mount("work", "/work:rw"), "sh", "-c", script]).prints("nyyxn\n".repeat(3));
}
