//! The theorems, as properties of the real decoder and monitor.

use seif_model::lattice::{ALICE, BOB, Label, PUBLIC, TOP};
use seif_model::pairs::{self, Case, compare};
use seif_model::seeds;
use seif_model::sim::{Entry, Happening};
use seif_monitor::Effect;

fn check(case: Case) -> Vec<Entry> {
    compare(case).unwrap_or_else(|difference| panic!("{difference}"))
}

fn check_all(cases: impl Iterator<Item = Case>) {
    let (mut pairs, mut seen, mut hidden) = (0, 0, 0);
    for case in cases {
        let entries = check(case);
        let hides = |entry: &&Entry| match &entry.what {
            Happening::Effect(Effect::Rose { to, .. }) => !Label::from(to).flows_to(case.observer),
            _ => false,
        };
        pairs += 1;
        seen += entries.len();
        hidden += entries.iter().filter(hides).count();
    }
    assert!(seen > 30 * pairs && hidden > pairs / 2, "the programs do too little to show a leak");
}

#[test]
fn rr_is_termination_sensitive_non_interfering() {
    check_all(seeds(700).map(pairs::rr));
}

#[test]
fn seq_is_termination_insensitive_non_interfering() {
    check_all(seeds(700).map(pairs::seq));
}

#[test]
fn lockstep_gives_the_lowest_observer_identical_transcripts() {
    check_all(seeds(700).map(pairs::lockstep));
}

#[test]
fn lockstep_gives_higher_observers_identical_transcripts() {
    check_all(seeds(700).map(pairs::lockstep_from_above));
}

#[test]
fn trees_that_rise_together_are_non_interfering_under_each_scheduler() {
    for pair in [pairs::rr, pairs::seq, pairs::lockstep, pairs::lockstep_from_above] {
        check_all(seeds(300).map(|seed| pair(seed).together()));
    }
}

#[test]
fn lockstep_is_deterministic_at_every_label() {
    for seed in seeds(300) {
        let mut case = pairs::lockstep_from_above(seed);
        case.observer = TOP;
        check(case);
        check(case.together());
    }
}

/// The control: the comparison does see a leak when the tasks hold a privilege to make one.
#[test]
fn a_privilege_lets_the_secret_through() {
    let leaks = |seed| {
        let mut case = pairs::rr(seed);
        (case.observer, case.privilege) = (PUBLIC, ALICE & BOB);
        compare(case).is_err()
    };
    assert!((0..40).any(leaks));
}
