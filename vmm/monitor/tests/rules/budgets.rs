//! Who pays, who gets it back, and that nothing is minted.

use Resource::*;

use crate::run::*;

fn carved(resource: Resource, amount: u64) -> Sandbox {
    Sandbox { budget: Budget::default().with(resource, amount), ..Sandbox::default() }
}

#[test]
fn tasks_at_one_label_share_a_pool() {
    let mut run = Run::new();
    let parent = run.limited(Memory, 100);
    let child = run.child(parent, Sandbox::default());
    let mut charge = run.account(child).unwrap().hold(Memory, 70).unwrap();
    assert_eq!(run.charge(parent, Memory, 31), Err(Refusal::Budget(Memory)));
    assert_eq!(Refusal::Budget(Memory).to_string(), "the budget of memory is used up");
    charge.resize(50).unwrap();
    assert_eq!(run.available(parent, Memory), 50);
    run.end(child, DONE);
    assert_eq!((run.available(parent, Memory), run.available(child, Memory)), (100, 0));
    drop(charge);
    assert_eq!(run.available(parent, Memory), 100);
}

#[test]
fn a_charge_for_labeled_state_outlasts_the_task_and_returns_only_to_a_pool_that_sees_that_label() {
    let mut run = Run::new();
    let parent = run.limited(Tmp, 100);
    let child = run.child(parent, Sandbox::default());
    let account = run.account(child).unwrap().clone();
    let charges = ["public", "alice"].map(|label| account.pay_at(&l(label), Tmp, 35).unwrap());
    run.end(child, DONE);
    assert_eq!(run.charge(parent, Tmp, 31), Err(Refusal::Budget(Tmp)));
    drop(charges);
    assert_eq!(run.available(parent, Tmp), 65);
}

#[test]
fn a_lone_task_takes_the_whole_pool_when_it_rises() {
    let mut run = Run::new();
    let task = run.limited(Memory, 100);
    run.charge(task, Memory, 40).unwrap();
    for label in ["alice", "alice & bob", "top"] {
        run.rise(task, label);
        assert_eq!(run.available(task, Memory), 60);
    }
}

#[test]
fn a_rising_task_takes_a_fixed_share_that_never_returns() {
    let mut run = Run::new();
    let parent = run.limited(Descriptors, 1300);
    let first = run.child(parent, Sandbox::default());
    run.charge(first, Descriptors, 100).unwrap();
    run.rise(first, "alice");
    assert_eq!([parent, first].map(|it| run.available(it, Descriptors)), [800, 400]);
    let other = run.child(parent, at("bob"));
    assert_eq!([parent, other].map(|it| run.available(it, Descriptors)), [600, 200]);
    run.end(first, DONE);
    let second = run.child(parent, at("alice"));
    assert_eq!([parent, second].map(|it| run.available(it, Descriptors)), [600, 500]);
}

#[test]
fn a_pool_that_others_may_reach_keeps_a_part_for_them() {
    let mut run = Run::new();
    let parent = run.limited(Descriptors, 900);
    let first = run.child(parent, at("alice"));
    run.rise(first, "top");
    let second = run.child(parent, at("alice"));
    assert_eq!([first, second].map(|it| run.available(it, Descriptors)), [100, 200]);
}

#[test]
fn an_endless_series_of_secret_tasks_leaves_a_quarter() {
    let mut run = Run::new();
    let parent = run.limited(Descriptors, 1200);
    for _ in 0..100 {
        let child = run.child(parent, Sandbox::default());
        run.charge(child, Descriptors, 30).unwrap();
        run.rise(child, "alice");
        run.end(child, DONE);
    }
    assert_eq!(run.available(parent, Descriptors), 300);
}

#[test]
fn a_task_that_does_not_fit_at_its_new_label_ends_there() {
    let mut run = Run::new();
    let parent = run.limited(Descriptors, 1200);
    let [hog, late] = [(); 2].map(|()| run.child(parent, Sandbox::default()));
    run.rise(hog, "alice");
    run.charge(hog, Descriptors, 400).unwrap();
    run.charge(late, Descriptors, 600).unwrap();
    assert_eq!(run.set_label(late, &l("alice"), None), Err(Ended));
    let ending = |it: &Effect| {
        matches!(it, Effect::Ended { outcome: Outcome::OutOfMemory, visible: false, .. })
    };
    assert!(run.effects().iter().any(ending));
    assert_eq!(run.available(parent, Descriptors), 800);
}

#[test]
fn a_childs_budget_is_carved_out_and_returns_at_the_same_label() {
    let mut run = Run::new();
    let parent = run.limited(Descriptors, 100);
    assert_eq!(run.sandbox(parent, carved(Descriptors, 101)), Err(Refusal::Budget(Descriptors)));
    let child = run.child(parent, carved(Descriptors, 60));
    let grandchild = run.child(child, carved(Descriptors, 10));
    assert_eq!([parent, child, grandchild].map(|it| run.available(it, Descriptors)), [40, 50, 10]);
    run.end(child, DONE);
    assert_eq!(run.available(parent, Descriptors), 90);
    run.rise(grandchild, "alice");
    run.end(grandchild, DONE);
    assert_eq!(run.available(parent, Descriptors), 90);
    run.rise(parent, "alice");
    assert_eq!(run.available(parent, Descriptors), 100);
}

#[test]
fn budgets_nest_to_a_stated_depth() {
    let mut run = Run::new();
    let root = run.limited(Memory, 100);
    let deepest = (0..32).fold(root, |parent, _| run.child(parent, carved(Memory, 100)));
    assert_eq!(run.sandbox(deepest, carved(Memory, 1)), Err(Refusal::Budget(Memory)));
    run.end_all(Outcome::Killed);
    assert_eq!(run.census(), Census::default());
}

#[test]
fn a_fork_bomb_costs_other_labels_nothing() {
    let mut run = Run::new();
    let parent = run.limited(Tasks, 11);
    let bomb = run.child(parent, at("alice"));
    let mut count = |task| (0..99).take_while(|_| run.fork(task).is_ok()).count();
    assert_eq!([count(bomb), count(parent)], [3, 6]);
    assert_eq!(run.fork(bomb), Err(Refusal::Budget(Tasks)));
}

#[test]
fn postage_returns_only_from_a_receiver_that_the_payer_sees() {
    let mut run = Run::new();
    let (near, far) = (postage("public") + 40, postage("alice") + 14 + 2 * 8);
    let from = run.limited(Queued, near + far + 600);
    let [peer, high] = ["public", "alice"].map(|label| run.root(label));
    let value = run.new_value(from, None, vec![], None).unwrap();
    let outgoing = Outgoing { handles: vec![value; 2], ..letter("alice", &"x".repeat(14)) };
    run.post(from, peer, "public", &"x".repeat(40));
    run.send(from, high, outgoing).unwrap();
    let long = letter("public", &"x".repeat(600));
    assert_eq!(run.send(from, peer, long), Err(Refusal::Budget(Queued)));
    assert_eq!(run.available(from, Queued), 600);
    assert_eq!([peer, high].map(|to| run.mail(to).len()), [40, 14]);
    assert_eq!(run.available(from, Queued), 600 + near);
    run.post(from, peer, "public", "");
    run.end(peer, DONE);
    assert_eq!(run.available(from, Queued), 600 + near);
    run.post(from, peer, "public", "");
    assert_eq!(run.available(from, Queued), 640);
}

#[test]
fn an_objects_price_returns_unless_a_hidden_task_held_it() {
    let mut run = Run::new();
    let (task, high) = (run.limited(Memory, 2 * shell("alice") + 1340), run.root("alice"));
    assert_eq!(run.new_value(task, None, vec![0; 2500], None), Err(Refusal::Budget(Memory)));
    let [kept, shared] =
        [(); 2].map(|()| run.new_ref(task, Some(l("alice")), vec![0; 170], None).unwrap());
    assert_eq!(run.available(task, Memory), 1000);
    run.write_ref(task, kept, vec![0; 70], None).unwrap();
    assert_eq!(run.available(task, Memory), 1100);
    run.send(task, high, Outgoing { handles: vec![shared], ..Outgoing::default() }).unwrap();
    run.mail(high);
    run.write_ref(high, shared, vec![], None).unwrap();
    run.end(high, DONE);
    assert_eq!(run.available(task, Memory), 1100);
    run.destroy(task, shared, None).unwrap();
    [kept, shared].into_iter().for_each(|cell| run.free(task, cell).unwrap());
    assert_eq!(run.available(task, Memory), 1340 + shell("alice"));
}

#[test]
fn only_the_last_result_is_paid_for() {
    let mut run = Run::new();
    let parent = run.limited(Memory, shell("public") + 1000);
    let child = run.child(parent, with_result("public"));
    run.set_result(parent, vec![0; 5000]).unwrap();
    (0..9).for_each(|_| run.set_result(child, vec![0; 400]).unwrap());
    assert_eq!(run.set_result(child, vec![0; 601]), Err(Refusal::Budget(Memory)));
    run.end(child, DONE);
    run.free(parent, Handle(child.0)).unwrap();
    assert_eq!(run.available(parent, Memory), shell("public") + 1000);
}

#[test]
fn destroying_a_result_gives_nothing_back_that_a_hidden_task_has_set() {
    let left = |bytes| {
        let mut run = Run::new();
        let parent = run.limited(Memory, 100_000);
        let child = run.child(parent, with_result("alice"));
        run.set_result(child, vec![0; 400]).unwrap();
        run.rise(child, "alice");
        if let Some(len) = bytes {
            run.set_result(child, vec![0; len]).unwrap();
        }
        run.end(child, DONE);
        run.destroy(parent, Handle(child.0), None).unwrap();
        run.available(parent, Memory)
    };
    assert_eq!(left(None), left(Some(7)));
}

#[test]
fn a_task_that_cannot_be_paid_for_never_was() {
    let mut run = Run::new();
    let parent = run.limited(Handles, 3);
    let values = [(); 3].map(|()| run.new_value(parent, None, vec![], None).unwrap());
    assert_eq!(run.new_principal(parent), Err(Refusal::Budget(Handles)));
    run.free(parent, values[0]).unwrap();
    run.effects();
    let before = run.census();
    assert_eq!(run.sandbox(parent, with_result("alice")), Err(Refusal::Budget(Handles)));
    assert_eq!(run.fork(parent), Err(Refusal::Budget(Handles)));
    assert_eq!(run.new_pipe(parent, Style::Pipe), Err(Refusal::Budget(Handles)));
    assert_eq!((run.census(), run.effects(), run.available(parent, Handles)), (before, vec![], 1));
}

#[test]
fn a_maker_learns_of_a_failed_start_only_if_it_sees_the_child() {
    let mut run = Run::new();
    let parent = run.root("public");
    let low = run.sandbox(parent, with_result("alice")).unwrap();
    let high =
        run.sandbox(parent, Sandbox { label: Some(l("alice")), ..with_result("alice") }).unwrap();
    let (forked, _) = run.fork(parent).unwrap();
    let told = [low, high, forked, low].map(|child| run.cancel(child, Outcome::OutOfMemory));
    assert_eq!((told, run.events(parent)), ([true, false, true, false], 0));
    assert_eq!(run.wait(parent, -1, WaitFor::default()), Err(Errno::NoChild.into()));
    assert_eq!(run.describe(parent, Handle(low.0)), Err(BadHandle));
    assert_eq!(
        run.unlabel(parent, Handle(high.0), None).unwrap().outcome,
        Some(Outcome::OutOfMemory)
    );
}

#[test]
fn short_tasks_leave_no_records_behind() {
    for scheduler in [Scheduler::RoundRobin, Scheduler::Sequential] {
        let mut run = Run::under(scheduler);
        let parent = run.limited(Memory, 1 << 30);
        let censuses = [(); 3].map(|()| {
            for options in [Sandbox::default(), at("alice"), carved(Memory, 1000)] {
                let child = run.child(parent, options);
                run.end(child, DONE);
            }
            run.census()
        });
        assert_eq!(censuses[1], censuses[2]);
        assert!(censuses[0].tasks == 1 && censuses[0].records > 7);
    }
}

#[test]
fn the_first_task_to_leave_others_for_a_label_pays_for_its_pools() {
    let mut run = Run::new();
    let parent = run.limited(Memory, pools("alice") + 900);
    let children = [(); 2].map(|()| run.child(parent, at("alice")));
    assert_eq!(children.map(|it| run.available(it, Memory)), [300, 300]);
    assert_eq!(run.available(parent, Memory), 600);

    // Memory of its own does not spare it: it shares the other resources.
    let parent = run.limited(Memory, 5000);
    let child = run.child(parent, Sandbox { label: Some(l("alice")), ..carved(Memory, 3000) });
    assert_eq!([parent, child].map(|it| run.available(it, Memory)), [2000, 3000 - pools("alice")]);
}

#[test]
fn a_task_that_visits_ever_new_labels_runs_out_of_memory_and_leaves_no_more_records() {
    let mut run = Run::new();
    let task = run.limited(Memory, 100_000);
    run.child(task, Sandbox::default());
    let using = run.new_principal(task).ok();
    let own = run.privilege(task, using).unwrap();
    let mut visit = |n| {
        run.set_label(task, &l(&format!("{own} | n{n}")), using)?;
        run.set_label(task, &l("public"), using)
    };
    assert_eq!((0..50).try_for_each(&mut visit), Err(Ended));
    assert_eq!(run.endings(), [(task, Outcome::OutOfMemory)]);

    let poor = run.limited(Memory, 2048);
    let before = run.census();
    let child = run.child(poor, at("alice"));
    assert_eq!(run.endings(), [(child, Outcome::OutOfMemory)]);
    assert_eq!((run.census(), run.available(poor, Memory)), (before, 2048));
}

#[test]
fn a_task_that_cannot_pay_for_a_label_leaves_its_pool_without_waiting_for_that_label() {
    let mut run = Run::under(Scheduler::Lockstep);
    let parent = run.limited(Memory, 1000);
    run.root("alice");
    let child = run.child(parent, Sandbox::default());
    run.charge(child, Memory, 400).unwrap();
    assert_eq!(run.set_label(child, &l("alice"), None), Err(Ended));
    assert_eq!((run.endings(), run.available(parent, Memory)), (vec![], 1000));
}

#[test]
fn the_census_counts_every_record() {
    // Under `lockstep`: three classes in two tables and on two shelves each, and one privileged.
    for (scheduler, scheduling) in
        [(Scheduler::RoundRobin, 0), (Scheduler::Sequential, 3), (Scheduler::Lockstep, 13)]
    {
        let mut run = Run::under(scheduler);
        let (parent, _) = run.privileged("public", "bob");
        assert_eq!(run.may_run(parent), Turn::Go);
        for label in ["public", "alice"] {
            run.child(parent, at(label));
        }
        let (grants, pools, pids, groups) = (Resource::ALL.len(), 2 * Resource::ALL.len(), 3, 3);
        let records = grants + pools + pids + groups + scheduling;
        assert_eq!(run.census(), Census { tasks: 3, objects: 1, pipes: 0, records });
    }
}

#[test]
fn a_lone_task_leaves_no_pool_behind_when_it_rises() {
    let mut run = Run::new();
    let task = run.root("public");
    let before = run.census();
    run.rise(task, "alice");
    assert_eq!(run.census(), before);
}

#[test]
fn a_lone_task_pays_once_for_each_pool_where_it_leaves_something_behind() {
    let mut run = Run::new();
    let [near, far] = ["public", "top"].map(|label| run.root(label));
    let task = run.limited(Memory, 100_000);
    let using = run.new_principal(task).ok();
    let own = run.privilege(task, using).unwrap().to_string();
    let start = run.available(task, Memory);
    let mut round = |receiver| {
        run.post(task, receiver, "public", "hello");
        run.mail(receiver);
        run.rise(task, &own);
        run.set_label(task, &l("public"), using).unwrap();
        start - run.available(task, Memory)
    };
    // First for the privilege, which is memory, and then for a message that may still be queued.
    assert_eq!([near, near, far, far].map(&mut round), [1, 1, 2, 2].map(|n| n * pools("public")));
}

#[test]
fn what_a_hidden_receiver_has_done_does_not_change_the_price_of_a_rise() {
    let price = |receiver, is_read| {
        let mut run = Run::new();
        let (receiver, task) = (run.root(receiver), run.limited(Memory, 10_000));
        run.post(task, receiver, "public", "hello");
        if is_read {
            assert_eq!(run.mail(receiver), "hello");
        }
        run.rise(task, "alice");
        10_000 - run.available(task, Memory)
    };
    assert_eq!([price("bob", false), price("bob", true)], [pools("public"); 2]);
    assert_eq!([price("public", false), price("public", true)], [pools("public"), 0]);
}

#[test]
fn a_lone_task_that_leaves_something_at_ever_new_labels_runs_out_of_memory() {
    let mut run = Run::new();
    let (sink, task) = (run.root("top"), run.limited(Memory, 100_000));
    let mut label = "public".to_owned();
    let visits = (0..100).take_while(|n| {
        run.post(task, sink, &label, "");
        label = (0..=*n).map(|n| format!("n{n}")).collect::<Vec<_>>().join(" & ");
        run.set_label(task, &l(&label), None).is_ok()
    });
    assert!((15..50).contains(&visits.count()));
    assert_eq!(run.endings(), [(task, Outcome::OutOfMemory)]);
}
