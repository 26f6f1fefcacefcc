//! `rr`, `seq`, and the end of a run.

use crate::run::*;

/// Which of the tasks may run.
fn running<const N: usize>(run: &mut Run, tasks: [TaskId; N]) -> Vec<usize> {
    (0..N).filter(|&i| run.may_run(tasks[i]) == Turn::Go).collect()
}

fn spawn(run: &mut Run, parent: TaskId, label: &str) -> TaskId {
    assert_eq!(run.begin(parent, Access::Shared), Turn::Go);
    let child = run.child(parent, at(label));
    assert_eq!(run.finish(parent), Finish::Return);
    child
}

#[test]
fn a_diverging_secret_child_stalls_its_parent_under_seq_and_not_under_rr() {
    for (scheduler, expected) in
        [(Scheduler::RoundRobin, &[0, 1][..]), (Scheduler::Sequential, &[1])]
    {
        let mut run = Run::under(scheduler);
        let parent = run.root("public");
        let child = spawn(&mut run, parent, "alice");
        assert_eq!(running(&mut run, [parent, child]), expected);
        run.end(child, Outcome::Faulted(11));
        assert_eq!((run.may_run(parent), run.may_run(child)), (Turn::Go, Turn::Ended));
    }
}

#[test]
fn seq_yields_to_the_most_recently_suspended_task_that_can_run() {
    let mut run = Run::under(Scheduler::Sequential);
    let [first, second] = ["public"; 2].map(|label| run.root(label));
    let child = spawn(&mut run, first, "public");
    let grandchild = spawn(&mut run, child, "public");
    let all = [first, second, child, grandchild];
    for (blocks, next) in [(grandchild, 2), (child, 0), (first, 1)] {
        run.effects();
        run.block(blocks, FOR_EVER);
        assert_eq!(
            (run.effects(), running(&mut run, all)),
            (vec![Effect::Resume(all[next])], vec![next])
        );
    }
    [child, grandchild].into_iter().for_each(|task| run.wake(task, Some(second)));
    assert_eq!((run.finish(second), running(&mut run, all)), (Finish::Return, vec![1]));
    run.end(second, DONE);
    assert_eq!(running(&mut run, all), [2]);
    run.end(child, DONE);
    assert_eq!(running(&mut run, all), [3]);
}

#[test]
fn a_task_runs_only_once_launched_and_sleeps_until_it_expires() {
    let mut run = Run::new();
    let task = run.add_root(Root::default()).unwrap();
    assert_eq!(run.may_run(task), Turn::Wait);
    run.launch(task);
    run.block(task, Sleep { deadline: 5, outside: false });
    run.launch(task);
    assert_eq!(run.begin(task, Access::Shared), Turn::Wait);
    run.effects();
    run.expire(task);
    assert_eq!(
        (run.effects(), run.begin(task, Access::Shared)),
        (vec![Effect::Resume(task)], Turn::Go)
    );
}

#[test]
fn a_wake_up_that_comes_before_the_block_is_not_lost() {
    let mut run = Run::new();
    let task = run.root("public");
    run.wake(task, None);
    for turn in [Turn::Go, Turn::Wait] {
        run.block(task, FOR_EVER);
        assert_eq!(run.begin(task, Access::Shared), turn);
    }
}

#[test]
fn a_run_stalls_once_when_nothing_can_wake_anyone() {
    let cases = [(NEVER, false, true), (5, false, false), (NEVER, true, false)];
    for (deadline, outside, stalls) in cases {
        let mut run = Run::new();
        let [a, b] = ["public"; 2].map(|label| run.root(label));
        run.block(a, Sleep { deadline, outside });
        assert!(!run.effects().contains(&Effect::Stalled));
        run.end(b, DONE);
        assert_eq!((run.effects().contains(&Effect::Stalled), run.effects()), (stalls, vec![]));
    }
}

#[test]
fn at_the_time_limit_a_task_is_stuck_unless_one_that_it_may_hear_from_is_active() {
    let outcome = |spinner: &str, relay: bool| {
        let mut run = Run::new();
        let task = run.root("public");
        run.root(spinner);
        run.block(task, FOR_EVER);
        if relay {
            let (relay, _) = run.privileged("alice & bob", "alice & bob");
            run.block(relay, FOR_EVER);
        }
        run.end_all(Outcome::TimeLimit);
        run.endings().into_iter().find(|it| it.0 == task).unwrap().1
    };
    assert_eq!(outcome("alice", false), Outcome::Stuck);
    assert_eq!(outcome("public", false), Outcome::TimeLimit);
    assert_eq!(outcome("alice", true), Outcome::TimeLimit);
    assert_eq!(outcome("carol", true), Outcome::Stuck);
}

#[test]
fn a_tasks_own_time_limit_does_not_tell_whether_its_hidden_child_still_runs() {
    for scheduler in [Scheduler::RoundRobin, Scheduler::Sequential, Scheduler::Lockstep] {
        let outcome = |spinner: Option<&str>, limit| {
            let mut run = Run::under(scheduler);
            let parent = run.root("public");
            let child = spawn(&mut run, parent, spinner.unwrap_or("alice"));
            let bystander = run.add_root(Root { label: l("bob"), ..Root::default() }).unwrap();
            if spinner.is_none() {
                run.end(child, DONE);
            }
            let _ = run.begin(parent, Access::Shared);
            run.block(parent, FOR_EVER);
            run.end_some(&[child, parent], limit);
            let ending = run.endings().into_iter().find(|it| it.0 == parent);
            assert!(run.is_alive(bystander) && !run.is_alive(child));
            ending.unwrap().1
        };
        assert_eq!(outcome(None, Outcome::TimeLimit), Outcome::Stuck);
        assert_eq!(outcome(Some("alice"), Outcome::TimeLimit), Outcome::Stuck);
        assert_eq!(outcome(Some("public"), Outcome::TimeLimit), Outcome::TimeLimit);
        assert_eq!(outcome(Some("alice"), Outcome::Killed), Outcome::Killed);
    }
}
