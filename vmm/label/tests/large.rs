//! Labels near the size limit, which are compared through an index and not clause by clause.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use seif_label::{Formula, Label};

type Clauses = Vec<BTreeSet<u8>>;

fn formula(clauses: &Clauses) -> Formula {
    let names =
        |clause: &BTreeSet<u8>| clause.iter().map(|it| format!("p{it}")).collect::<Vec<_>>();
    let clauses = clauses.iter().map(|clause| format!("({})", names(clause).join("|")));
    clauses.collect::<Vec<_>>().join("&").parse().unwrap()
}

fn clauses(len: std::ops::Range<usize>) -> impl Strategy<Value = Clauses> {
    prop::collection::vec(prop::collection::btree_set(0..16_u8, len), 20..200)
}

proptest! {
    #![proptest_config(Config {
        cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default()
    })]

    #[test]
    fn large_formulas_follow_the_definitions(a in clauses(2..5), b in clauses(4..10)) {
        let follows = |clause: &BTreeSet<u8>| a.iter().any(|premise| premise.is_subset(clause));
        prop_assert_eq!(formula(&a).implies(&formula(&b)), b.iter().all(follows));

        let both: BTreeSet<_> = a.iter().chain(&b).collect();
        let is_least = |it: &&BTreeSet<u8>| both.iter().all(|c| c == it || !c.is_subset(it));
        let least: Clauses = both.iter().copied().filter(is_least).cloned().collect();
        let conjunction = formula(&a).and(&formula(&b)).unwrap();
        prop_assert_eq!(conjunction.clauses().len(), least.len());
        prop_assert_eq!(conjunction, formula(&least));
    }
}

/// Counts what this thread holds, as glibc's allocator lays it out.
struct Counting;

thread_local!(static HELD: Cell<usize> = const { Cell::new(0) });

fn chunk(layout: Layout) -> usize {
    (layout.size() + 8).next_multiple_of(16).max(32)
}

// SAFETY: it passes each request on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HELD.set(HELD.get().wrapping_add(chunk(layout)));
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get().wrapping_sub(chunk(layout)));
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn the_footprint_is_what_the_allocator_gives() {
    let names: Vec<_> = (0..1000).map(|number| format!("p{number}")).collect();
    for text in ["public", "alice %% bob", &names.join("|"), &names.join("&")] {
        let before = HELD.get();
        let label: Label = text.parse().unwrap();
        assert_eq!(label.footprint(), HELD.get().wrapping_sub(before), "{text:.20}");
    }
}
