//! The model is non-interfering, and the monitor does what the model does.

use std::collections::{BTreeMap, HashSet};
use std::mem::discriminant;

use fastrand::Rng;
use seif_model::lattice::{ALICE, BOB, CAROL, Label, PUBLIC, TRUE};
use seif_model::program::{Program, Repertoire};
use seif_model::rules::{Configuration, run_sequentially};
use seif_model::seeds;
use seif_model::twins::{in_any_order, start, step, under_seq};
use seif_monitor::Rise;

/// The two lemmas of the paper's proof: a hidden task's step leaves the erased configuration as
/// it is, and a visible task's step depends on nothing else.
#[test]
fn steps_of_the_model_commute_with_erasure() {
    for seed in seeds(120) {
        let mut rng = Rng::with_seed(seed);
        let (observer, privilege) = [
            (PUBLIC, TRUE),
            (Label(ALICE, TRUE), TRUE),
            (Label(ALICE & CAROL, TRUE), CAROL),
            (Label(TRUE, BOB), TRUE),
        ][rng.usize(..4)];
        let mut model = Configuration::new(Label(TRUE, BOB), privilege);
        model.rises_together = seed % 2 == 0;
        let repertoire = Repertoire { forks: true, ..Repertoire::default() };
        let mut programs = BTreeMap::from([(1, Program::new(seed, repertoire))]);
        while let Some(&id) = rng.choice(programs.keys()) {
            let op = programs.get_mut(&id).unwrap().next_op();
            let mut erased = model.erase(observer);
            let answer = step(&mut model, &mut programs, id, &op);
            if erased.tasks.contains_key(&id) {
                let same = erased.step(id, &op) == answer;
                erased = erased.erase(observer);
                assert!(same || !erased.tasks.contains_key(&id), "seed {seed}: {op:?}");
            }
            assert_eq!(erased, model.erase(observer), "seed {seed}: {op:?}");
        }
    }
}

#[test]
fn the_monitor_agrees_with_the_model_in_any_order() {
    for rise in [Rise::Alone, Rise::Together] {
        let steps = |seed| {
            let steps = in_any_order(seed, rise);
            steps.unwrap_or_else(|error| panic!("seed {seed}, {rise:?}: {error}"))
        };
        let kinds: HashSet<_> = seeds(300).flat_map(steps).map(|op| discriminant(&op)).collect();
        assert_eq!(kinds.len(), 23, "every kind of step has to succeed somewhere");
    }
}

#[test]
fn the_monitor_agrees_with_the_model_under_seq() {
    for seed in seeds(200) {
        let (label, privilege, program) = start(seed);
        let expected = run_sequentially(Configuration::new(label, privilege), program);
        assert_eq!(under_seq(seed), expected, "seed {seed}");
    }
}
