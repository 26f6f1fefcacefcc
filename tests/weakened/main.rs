//! Weakens each guard and each remedy in turn, in a copy that only the tests have,
//! and requires a property to fail.

#[allow(dead_code, reason = "the build script reads the other fields")]
mod weakenings;

use seif_abi::process::PID_LIMIT;
use seif_weakened::model::{pairs, twins};
use seif_weakened::monitor::{Rise, Scheduler};
use seif_weakened::{PIDS, WEAKENED, host};
use weakenings::{Property, WEAKENINGS};

/// A weakening must show within as many seeds as the property is tried with. One of the host's that
/// takes more than a few dozen wants a subject in `tests/host/src/calls/focus.rs`, not more seeds.
fn seeds(property: Property) -> u64 {
    match property {
        Property::Host | Property::HostWithFewPids => host::CASES,
        Property::HostTrees => host::CASES / 2,
        Property::HostSockets | Property::HostTreeSockets => host::CASES / 9,
        Property::Trees | Property::LockstepTrees | Property::ModelTrees => 300,
        _ => 700,
    }
}

fn fails(property: Property, seed: u64) -> bool {
    PIDS.set(if matches!(property, Property::HostWithFewPids) { 128 } else { PID_LIMIT });
    match property {
        Property::Rr => pairs::compare(pairs::rr(seed)).is_err(),
        Property::Seq => pairs::compare(pairs::seq(seed)).is_err(),
        Property::Lockstep => pairs::compare(pairs::lockstep(seed)).is_err(),
        Property::LockstepFromAbove => pairs::compare(pairs::lockstep_from_above(seed)).is_err(),
        Property::Model => twins::in_any_order(seed, Rise::Alone).is_err(),
        Property::Trees => pairs::compare(pairs::rr(seed).together()).is_err(),
        Property::LockstepTrees => pairs::compare(pairs::lockstep(seed).together()).is_err(),
        Property::ModelTrees => twins::in_any_order(seed, Rise::Together).is_err(),
        Property::HostTrees => {
            host::compare(host::Case::new(Scheduler::RoundRobin, seed).together()).is_err()
        }
        Property::HostSockets => {
            host::compare(host::Case::new(Scheduler::RoundRobin, seed).with_sockets()).is_err()
        }
        Property::HostTreeSockets => {
            host::compare(host::Case::new(Scheduler::RoundRobin, seed).with_sockets().together())
                .is_err()
        }
        Property::Host | Property::HostWithFewPids => {
            host::compare(host::Case::new(Scheduler::RoundRobin, seed)).is_err()
        }
    }
}

#[test]
fn every_weakening_is_noticed() {
    let mut unnoticed = Vec::new();
    for weakening in WEAKENINGS {
        for &property in weakening.breaks {
            WEAKENED.set(weakening.what);
            let seed = (0..seeds(property)).find(|&seed| fails(property, seed));
            WEAKENED.set("");
            println!("{}: {property:?} fails at seed {seed:?}", weakening.what);
            // The control: the same case passes on the code as it ships.
            if seed.is_none_or(|seed| fails(property, seed)) {
                unnoticed.push((weakening.what, property));
            }
        }
    }
    assert!(unnoticed.is_empty(), "not noticed, or no longer found in the source: {unnoticed:#?}");
}

/// With as many pids as there really are, no two tasks of a case would get the same.
#[test]
fn pids_that_collide_across_labels_leak_nothing() {
    let failing = (0..host::CASES).find(|&seed| fails(Property::HostWithFewPids, seed));
    assert_eq!(failing, None);
}

#[test]
#[ignore = "it measures, for whoever changes the random programs"]
fn how_often_each_weakening_of_the_host_shows() {
    let is_of_host = |it: &&Property| format!("{it:?}").starts_with("Host");
    for weakening in WEAKENINGS {
        for &property in weakening.breaks.iter().filter(is_of_host) {
            WEAKENED.set(weakening.what);
            let failing = (0..seeds(property)).filter(|&seed| fails(property, seed));
            println!("{:?} {property:?}: {}", failing.take(3).collect::<Vec<_>>(), weakening.what);
        }
    }
}
