//! What the monitor tells its driver, the user and the trace.

use seif_abi::ifc::{MAX_REASON, outcome};

use crate::run::*;

fn traced() -> Run {
    Run::with(Config { trace: true, ..Config::default() })
}

#[test]
fn only_the_rise_that_hides_a_task_is_shown() {
    let mut run = Run::with(Config { stdio: l("alice"), ..Config::default() });
    let task = run.root("public");
    assert!(matches!(run.effects()[0], Effect::Made { origin: Origin::Root, visible: true, .. }));
    let mut from = l("public");
    for (to, hid, visible) in
        [("alice", false, true), ("alice & bob", true, false), ("top", false, false)]
    {
        run.may_read(task, &l(to), cause).unwrap();
        let from = std::mem::replace(&mut from, l(to));
        assert_eq!(
            run.effects(),
            [Effect::Rose { task, from, to: l(to), by: task, cause: cause(), hid }]
        );
        run.may_write(task, &l("public"), cause).unwrap_err();
        assert!(matches!(run.effects()[..], [Effect::Denied { visible: it, .. }] if it == visible));
    }
    run.end(task, DONE);
    assert_eq!(
        run.effects(),
        [Effect::Ended { task, outcome: DONE, label: l("top"), visible: false }]
    );
}

#[test]
fn the_trace_has_messages_and_needed_privileges() {
    for trace in [false, true] {
        let mut run = Run::with(Config { trace, ..Config::default() });
        let (task, using) = run.privileged("alice", "alice");
        run.effects();
        run.send(task, task, Outgoing { using, ..letter("public", "abc") }).unwrap();
        run.send(task, TaskId(7), Outgoing { using, ..letter("alice", "") }).unwrap();
        run.mail(task);
        let (privilege, cause) = ("alice".parse().unwrap(), format!("sending to {task}"));
        let expected = [
            Effect::UsedPrivilege { task, privilege, from: l("alice"), to: l("public"), cause },
            Effect::Sent { from: task, to: task, label: l("public"), bytes: 3, queued: true },
            Effect::Sent { from: task, to: TaskId(7), label: l("alice"), bytes: 0, queued: false },
            Effect::Received { from: task, to: task, label: l("public"), bytes: 3 },
        ];
        assert_eq!(run.effects(), expected[..if trace { 4 } else { 0 }]);
    }
}

#[test]
fn a_refused_kill_is_for_the_trace_alone() {
    let mut run = traced();
    let [low, high] = ["bottom", "public"].map(|label| run.root(label));
    run.effects();
    run.kill(high, low, None).unwrap();
    assert!(matches!(run.effects()[..], [Effect::Denied { visible: false, .. }]));
    assert_eq!(run.reason(high), Ok(""));
}

#[test]
fn a_reason_is_cut_between_characters() {
    let mut run = Run::new();
    let task = run.root("public");
    run.set_reason(task, &"€".repeat(MAX_REASON));
    assert_eq!(run.reason(task).unwrap(), "€".repeat(MAX_REASON / 3));
}

#[test]
fn outcomes_and_refusals_have_the_numbers_of_the_abi() {
    assert_eq!(Outcome::Faulted(11).encode(), (outcome::FAULTED, 11));
    assert_eq!(Outcome::Stuck.encode(), (outcome::STUCK, 0));
    assert_eq!(seif_abi::Error::from(Linux(Errno::BrokenPipe)).0, 32);
}
