//! Pids that the hash makes twice, or too small. The keys come from a search.

use crate::run::*;

/// Makes two tasks whose pids have the same hash: a root's 32nd and 41st ids, under this key.
fn twins(first: impl FnOnce(&mut Run, TaskId) -> Pid) -> (Run, TaskId, Pid, (TaskId, Pid)) {
    let mut run = Run::with(Config { key: 661_767, ..Config::default() });
    let parent = run.root("public");
    let skip = |run: &mut Run, ids| {
        (0..ids).for_each(|_| _ = run.new_value(parent, None, vec![], None).unwrap());
    };
    skip(&mut run, 31);
    let pid = first(&mut run, parent);
    skip(&mut run, 8);
    let second = run.forked(parent);
    (run, parent, pid, second)
}

#[test]
fn a_pid_is_not_that_of_a_child_still_to_be_waited_for() {
    let (_, _, zombie, (_, pid)) = twins(|run, parent| {
        let (child, pid) = run.forked(parent);
        run.end(child, DONE);
        pid
    });
    assert_ne!(pid, zombie);
}

#[test]
fn a_pid_is_not_that_of_a_group_that_has_outlived_its_leader() {
    let (_, _, group, (_, pid)) = twins(|run, parent| {
        let leader = run.child(parent, Sandbox::default());
        let (member, _) = run.forked(leader);
        run.end(leader, DONE);
        run.identity(member, 0).unwrap().group
    });
    assert_ne!(pid, group);
}

#[test]
fn a_hidden_task_may_share_a_childs_pid_and_gets_none_of_its_signals() {
    let mut hidden = TaskId::default();
    let (mut run, parent, taken, (child, pid)) = twins(|run, parent| {
        hidden = run.child(parent, at("alice"));
        run.pid(hidden).unwrap()
    });
    assert_eq!(pid, taken);
    run.signal(parent, pid, 9).unwrap();
    run.signal(parent, pid, 9).unwrap();
    assert!(!run.is_alive(child) && run.is_alive(hidden));
}

#[test]
fn no_task_has_the_pid_of_init() {
    let mut run = Run::with(Config { key: 270_332_162, ..Config::default() });
    let task = run.root("public");
    assert!(run.pid(task).unwrap() > 1);
}
