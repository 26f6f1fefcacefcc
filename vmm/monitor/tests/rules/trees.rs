//! Process trees that rise together.

use crate::run::*;

fn together() -> Run {
    Run::with(Config { rise: Rise::Together, ..Config::default() })
}

/// Reads at `label` as a driver would: the first attempt only asks for the rise.
fn read(run: &mut Run, task: TaskId, label: &str) {
    let rise = ask(run, task, label);
    assert_eq!(Monitor::rise(run, task, &rise), Ok(()));
    assert!(run.may_read(task, &l(label), cause).is_ok());
}

fn ask(run: &mut Run, task: TaskId, label: &str) -> PendingRise {
    assert_eq!(run.may_read(task, &l(label), cause).err(), Some(Again));
    run.take_rise(task).unwrap()
}

#[test]
fn a_read_by_any_member_raises_the_tree_and_no_sandbox() {
    let mut run = together();
    let root = run.root("public");
    let (child, pid) = run.forked(root);
    let (grandchild, apart) = (run.forked(child).0, run.child(child, Sandbox::default()));
    let rise = ask(&mut run, grandchild, "alice");
    assert_eq!(run.label(grandchild), Ok(&l("public")));
    Monitor::rise(&mut run, grandchild, &rise).unwrap();
    let labels = [root, child, grandchild, apart].map(|it| run.label(it).unwrap().to_string());
    assert_eq!(labels, ["alice", "alice", "alice", "public"]);

    run.end(child, DONE);
    let ended = WaitFor { ended: true, ..WaitFor::default() };
    assert_eq!(run.wait(root, -1, ended), Ok((pid, News::Ended(DONE, Usage::default()))));
}

#[test]
fn a_tree_has_one_clearance_even_while_a_child_is_reserved() {
    let mut run = together();
    let root = run.root("public");
    let (child, _) = run.forked(root);
    run.set_clearance(child, &l("alice")).unwrap();
    run.reserve(root).unwrap();
    assert_eq!(run.may_read(root, &l("bob"), cause).err(), Some(Denied));
    read(&mut run, root, "alice");
}

#[test]
fn a_rise_that_another_member_has_overtaken_is_checked_anew() {
    let mut run = together();
    let root = run.root("public");
    let (child, _) = run.forked(root);
    let late = ask(&mut run, root, "alice");
    read(&mut run, child, "bob");
    Monitor::rise(&mut run, root, &late).unwrap();
    assert_eq!(run.label(root), Ok(&l("bob")));

    let late = ask(&mut run, root, "alice");
    run.set_clearance(child, &l("bob")).unwrap();
    Monitor::rise(&mut run, root, &late).unwrap();
    assert_eq!(run.may_read(root, &l("alice"), cause).err(), Some(Denied));
}

#[test]
fn a_set_label_that_has_taken_effect_succeeds_whatever_came_since() {
    let mut run = together();
    let root = run.root("public");
    let (child, _) = run.forked(root);
    assert_eq!(run.set_label(root, &l("alice"), None), Err(Again));
    let rise = run.take_rise(root).unwrap();
    Monitor::rise(&mut run, root, &rise).unwrap();
    read(&mut run, child, "bob");
    assert_eq!(run.set_label(root, &l("alice"), None), Ok(()));
    assert_eq!(run.label(root), Ok(&l("alice & bob")));
    assert_eq!(run.set_label(root, &l("alice"), None), Err(Denied));
}

#[test]
fn inner_pipes_rise_with_their_bytes_and_others_are_cut() {
    let mut run = together();
    let root = run.root("public");
    let [outer, outer_writer, _] = run.new_pipe(root, Style::Pipe).unwrap();
    let apart = run.child(root, Sandbox::default());
    run.close_pipe(apart, outer_writer).unwrap();
    let [inner, inner_writer, _] = run.new_pipe(root, Style::Pipe).unwrap();
    let (child, _) = run.forked(root);
    run.write_pipe(root, inner_writer, b"early ".into()).unwrap();
    read(&mut run, child, "alice");
    assert!(run.effects().contains(&Effect::Cut { task: child, what: Cut::Streams }));

    run.write_pipe(child, inner_writer, b"late".into()).unwrap();
    assert_eq!(run.read_pipe(root, inner, 99, false), Ok((b"early late".into(), 10)));
    assert_eq!(run.write_pipe(root, outer_writer, b"x".into()), Err(Denied));
    assert_eq!(run.read_pipe(apart, outer, 99, false), Ok((Vec::new(), 0)));
}

#[test]
fn a_pipe_that_no_other_task_holds_is_not_reported_as_cut() {
    let mut run = Run::new();
    let root = run.root("public");
    run.new_pipe(root, Style::Pipe).unwrap();
    run.rise(root, "alice");
    assert!(!run.effects().iter().any(|effect| matches!(effect, Effect::Cut { .. })));
}

#[test]
fn a_tree_that_is_alone_in_its_pool_takes_all_of_it_along() {
    let mut run = together();
    let root = run.limited(Resource::Tasks, 10);
    let children = [(); 8].map(|()| run.forked(root).0);
    for label in ["alice", "bob", "carol"] {
        read(&mut run, children[0], label);
    }
    assert_eq!(run.available(root, Resource::Tasks), 1);
    run.end(children[1], DONE);
    assert_eq!(run.available(root, Resource::Tasks), 2);
    run.end_all(DONE);
    assert_eq!(run.census(), Census::default());
}

#[test]
fn a_rise_that_another_vcpu_has_overtaken_with_a_freeze_is_dropped() {
    let mut run = together();
    let template = run.start(Root { template: true, ..Root::default() });
    let late = ask(&mut run, template, "alice");
    run.freeze(template).unwrap();
    Monitor::rise(&mut run, template, &late).unwrap();
    assert_eq!(run.label(template), Ok(&l("public")));
}

#[test]
fn a_frozen_template_stays_behind() {
    let mut run = together();
    let template = run.start(Root { template: true, ..Root::default() });
    let (child, _) = run.forked(template);
    run.freeze(template).unwrap();
    read(&mut run, child, "alice");
    assert_eq!(run.label(template), Ok(&l("public")));
}

#[test]
fn an_orphan_is_signalled_when_its_parent_rises_away_and_not_when_that_ends() {
    let mut run = Run::new();
    let parent = run.root("public");
    let (child, _) = run.forked(parent);
    assert_eq!(run.set_orphan_signal(child, 0, Some(10)), Ok(0));
    run.rise(parent, "alice");
    assert_eq!(run.collect(child).unwrap().map(|(signal, _)| signal.number), Some(10));
    run.rise(parent, "alice & bob");
    run.end(parent, DONE);
    assert_eq!(run.collect(child), Ok(None));
}

#[test]
fn a_task_that_shares_memory_rises_behind_a_barrier_as_do_its_processes() {
    let mut run = Run::new();
    let root = run.root("public");
    run.share_memory(root);
    let (child, apart) = (run.forked(root).0, run.child(root, Sandbox::default()));
    assert!(run.shares_memory(child) && !run.shares_memory(apart));
    read(&mut run, root, "alice");
    assert_eq!(run.label(child), Ok(&l("public")));
}
