//! Random programs get the same answers in real guests as on the reference model.

use std::ops::Range;

use seif_model::lattice::text;
use seif_model::rules::{Configuration, Transcripts, run_sequentially};
use seif_model::twins::start;
use seif_tests::{cargo_bin, run};

/// Gives the number of tasks that ran.
fn compare(seeds: Range<u64>) -> usize {
    let tasks = |seed: u64| {
        let (label, privilege, program) = start(seed);
        let mut expected = run_sequentially(Configuration::new(label, privilege), program);
        expected.retain(|_, transcript| !transcript.is_empty());

        // The model has no budgets, so there must be enough for many rises.
        let output = run(["--scheduler", "seq", "--stdio-label", "top"])
            .args(["--memory", "1024G", "--max-tasks", "1000000"])
            .args(["--label", &label.to_string(), "--priv", text(privilege)])
            .args([cargo_bin("seif-tests", "model"), seed.to_string()])
            .output();
        let mut told = Transcripts::new();
        for (name, answer) in output.text().lines().filter_map(|line| line.split_once(' ')) {
            told.entry(name.into()).or_default().push(answer.into());
        }
        output.check(told == expected, || format!("the model's transcripts: {expected:#?}"));
        told.len()
    };
    seeds.map(tasks).sum()
}

#[test]
fn guests_agree_with_the_model() {
    assert!(compare(0..3) > 6);
}

#[test]
fn heavy_guests_agree_with_the_model() {
    assert!(compare(3..seif_model::seeds(40).end) > 100);
}
