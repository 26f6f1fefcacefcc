//! The embedding program as a task, and templates.

use crate::run::*;

#[test]
fn the_host_reads_and_sends_at_any_label_and_cannot_be_killed() {
    for scheduler in [Scheduler::RoundRobin, Scheduler::Sequential] {
        let mut run = Run::with(Config { scheduler, kill_on_violation: true, ..Config::default() });
        let host = run.add_host(Some("host".into())).unwrap();
        let (task, almighty) = run.privileged("alice", "false");
        assert_eq!((run.lookup("host"), run.lookup("other")), (Some(host), None));
        assert_eq!(run.mail(host), "");
        run.post(task, host, "alice", "question");
        assert_eq!((run.events(host), run.mail(host)), (READY, "question".into()));
        run.send(host, task, Outgoing::default()).unwrap();
        assert_eq!(run.take(task, Receive::default()).unwrap().label, l("public"));
        run.kill(task, host, almighty).unwrap();
        run.block(task, FOR_EVER);
        assert!(!run.effects().contains(&Effect::Stalled));
        run.end_all(Outcome::Killed);
        assert_eq!(
            (run.endings(), run.label(host)),
            (vec![(task, Outcome::Killed)], Ok(&l("bottom")))
        );
    }
}

#[test]
fn a_template_is_cloned_at_or_above_its_label() {
    let mut run = Run::with(Config { kill_on_violation: true, ..Config::default() });
    let host = run.add_host(None).unwrap();
    let template = run.start(Root { label: l("alice"), template: true, ..Root::default() });
    let value = run.new_value(template, None, "warm".into(), None).unwrap();
    let principal = run.new_principal(template).unwrap();
    run.new_pipe(template, Style::Pipe).unwrap();
    let root = |label| Root { label: l(label), ..Root::default() };
    assert_eq!(run.clone_template(host, template, root("alice"), None), Err(NotTemplate));
    assert!(run.may_freeze(template) && !run.may_freeze(host));
    assert_eq!((run.freeze(template), run.freeze(template)), (Ok(()), Err(NotTemplate)));
    assert_eq!((run.may_run(template), run.census().pipes), (Turn::Wait, 0));

    assert_eq!(run.clone_template(host, template, root("bob"), None), Err(Denied));
    assert_eq!(run.clone_template(host, template, root("top"), Some(l("alice"))), Err(Denied));
    let clone = run.clone_template(host, template, root("alice"), Some(l("alice & bob"))).unwrap();
    run.launch(clone);
    assert_eq!((run.may_run(clone), run.clearance(clone)), (Turn::Go, Ok(&l("alice & bob"))));
    assert_eq!(text(run.unlabel(clone, value, None)), "warm");
    assert_eq!(run.describe(clone, principal), Err(BadHandle));
    run.kill(clone, template, None).unwrap();
    run.set_result(clone, "answer".into()).unwrap();
    run.end(clone, DONE);
    assert_eq!(text(run.unlabel(host, Handle(clone.0), None)), "answer");
    assert!(run.is_alive(template));
}

#[test]
fn only_a_sandbox_that_the_host_may_write_to_is_allowed_to_freeze() {
    let mut run = Run::new();
    let root = run.root("public");
    let (low, high) = (run.child(root, at("public")), run.child(root, at("alice")));
    let process = run.forked(root).0;
    for (task, writer) in [(low, "alice"), (root, "public"), (process, "public")] {
        assert_eq!(run.allow_freeze(task, &l(writer)), Err(Refusal::NotTemplate));
        assert_eq!(run.freeze(task), Err(Refusal::NotTemplate));
    }
    run.allow_freeze(high, &l("alice")).unwrap();
    run.freeze(high).unwrap();
    assert_eq!(run.allow_freeze(high, &l("alice")), Err(Refusal::NotTemplate));
}
