//! Weakens each guard and each remedy of the monitor in turn, in a copy that only this test has,
//! and requires a property to fail.

include!(concat!(env!("OUT_DIR"), "/modules.rs"));

#[allow(dead_code, reason = "the build script reads the other fields")]
mod weakenings;

use std::cell::Cell;

use model::{pairs, twins};
use weakenings::{Property, WEAKENINGS};

/// A weakening must show within this many seeds, which is as many as non-interference is tried with.
const SEEDS: u64 = 700;

thread_local!(static WEAKENED: Cell<Option<usize>> = const { Cell::new(None) });

fn is_weakened(index: usize) -> bool {
    WEAKENED.get() == Some(index)
}

fn fails(property: Property, seed: u64) -> bool {
    match property {
        Property::Rr => pairs::compare(pairs::rr(seed)).is_err(),
        Property::Seq => pairs::compare(pairs::seq(seed)).is_err(),
        Property::Lockstep => pairs::compare(pairs::lockstep(seed)).is_err(),
        Property::LockstepFromAbove => pairs::compare(pairs::lockstep_from_above(seed)).is_err(),
        Property::Model => twins::in_any_order(seed).is_err(),
    }
}

#[test]
fn every_weakening_is_noticed() {
    let mut unnoticed = Vec::new();
    for (index, weakening) in WEAKENINGS.iter().enumerate() {
        for &property in weakening.breaks {
            WEAKENED.set(Some(index));
            let seed = (0..SEEDS).find(|&seed| fails(property, seed));
            WEAKENED.set(None);
            println!("{}: {property:?} fails at seed {seed:?}", weakening.what);
            // The control: the same case passes on the monitor as it ships.
            if seed.is_none_or(|seed| fails(property, seed)) {
                unnoticed.push((weakening.what, property));
            }
        }
    }
    assert!(unnoticed.is_empty(), "not noticed, or no longer found in the source: {unnoticed:#?}");
}
