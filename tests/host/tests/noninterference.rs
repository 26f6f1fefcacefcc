//! With two secrets, all that the observer may see of the whole host is the same.

use std::collections::BTreeSet;

use seif_abi::{memory, process};
use seif_host::{CASES, Case, Sight, compare};
use seif_model::seeds;
use seif_monitor::Scheduler;

fn check_all(scheduler: Scheduler) {
    let (mut succeeded, mut answers, mut hidden) = (BTreeSet::new(), 0, 0);
    for seed in seeds(CASES) {
        for sight in compare(Case::new(scheduler, seed)).unwrap_or_else(|it| panic!("{it}")) {
            hidden += u64::from(sight == Sight::Hid);
            if let Sight::Answer { call: (op, ..), reply: (error, _), .. } = sight {
                succeeded.extend((error == 0).then_some(op));
                answers += 1;
            }
        }
    }
    assert!(
        answers > 100 * CASES && hidden > 2 * CASES,
        "the programs do too little to show a leak"
    );
    // With no shared memory, there is no futex to wait on or to wake.
    let calls = if scheduler == Scheduler::Lockstep { 91 } else { 93 };
    assert_eq!(succeeded.len(), calls, "every call has to succeed somewhere: {succeeded:x?}");
}

#[test]
fn under_rr() {
    check_all(Scheduler::RoundRobin);
}

#[test]
fn under_seq() {
    check_all(Scheduler::Sequential);
}

#[test]
fn under_lockstep() {
    check_all(Scheduler::Lockstep);
}

#[test]
fn with_trees_that_rise_together() {
    for scheduler in [Scheduler::RoundRobin, Scheduler::Sequential, Scheduler::Lockstep] {
        for seed in seeds(CASES / 2) {
            compare(Case::new(scheduler, seed).together()).unwrap_or_else(|it| panic!("{it}"));
        }
    }
}

#[test]
fn with_sockets_and_what_goes_through_them() {
    let mut succeeded = BTreeSet::new();
    let schedulers = [Scheduler::RoundRobin, Scheduler::Sequential, Scheduler::Lockstep];
    for (scheduler, seed) in seeds(CASES / 9).flat_map(|seed| schedulers.map(|it| (it, seed))) {
        let case = Case::new(scheduler, seed).with_sockets();
        for case in [case, case.together()] {
            for sight in compare(case).unwrap_or_else(|it| panic!("{it}")) {
                if let Sight::Answer { call: (op, flags, _), reply: (0, values), .. } = sight {
                    succeeded.insert((op, flags & memory::RING != 0 || values[3] != 0));
                }
            }
        }
    }
    let plain = (process::OPEN..=process::FLAGS).map(|op| (op, false));
    // A ring is mapped, and an envelope arrives.
    for call in plain.chain([(memory::MAP, true), (process::READ, true)]) {
        assert!(succeeded.contains(&call), "{call:x?} has to succeed somewhere");
    }
}

/// The control: the comparison does see a leak when the tasks hold a privilege to make one.
#[test]
fn a_privilege_lets_the_secret_through() {
    let leaks = |seed| {
        let mut case = Case::new(Scheduler::RoundRobin, seed);
        (case.observer, case.privilege) = ("public", "alice & bob");
        compare(case).is_err()
    };
    assert!((0..10).all(leaks));
}
