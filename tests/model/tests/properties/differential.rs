//! The model is non-interfering, and the monitor does what the model does.

use std::collections::{BTreeMap, HashSet};
use std::mem::discriminant;

use fastrand::Rng;
use seif_model::lattice::{ALICE, BOB, BOTTOM, CAROL, Formula, Label, PUBLIC, TRUE, text};
use seif_model::program::{Answer, Op, Program, Repertoire};
use seif_model::rules::{Configuration, run_sequentially};
use seif_model::seeds;
use seif_model::sim::{Happening, Sim};
use seif_monitor::{Config, Root, Scheduler};

fn start(seed: u64) -> (Label, Formula, Program) {
    let mut rng = Rng::with_seed(seed);
    let label = [PUBLIC, PUBLIC, BOTTOM, Label(TRUE, BOB)][rng.usize(..4)];
    let privilege = [TRUE, CAROL, ALICE & CAROL][rng.usize(..3)];
    (label, privilege, Program::new(seed, Repertoire::default()))
}

fn sim(scheduler: Scheduler, (label, privilege, program): (Label, Formula, Program)) -> Sim {
    let mut sim = Sim::new(Config { scheduler, ..Config::default() });
    let root = Root {
        label: label.real(),
        privilege: text(privilege).parse().unwrap(),
        ..Root::default()
    };
    let task = sim.monitor.add_root(root).unwrap();
    sim.start(task, program);
    sim.monitor.launch(task);
    sim.settle();
    sim
}

/// Steps a task of the model, with a step that would block taken as a poll.
fn step(
    model: &mut Configuration,
    programs: &mut BTreeMap<u64, Program>,
    id: u64,
    op: &Op,
) -> Answer {
    let answer = model.step(id, op);
    if let Answer::Child(child) = answer {
        let mut program = programs[&id].clone();
        program.learn(op, &Answer::Born(id));
        programs.insert(child, program);
    }
    programs.get_mut(&id).unwrap().learn(op, &answer);
    programs.retain(|id, _| model.tasks.contains_key(id));
    answer
}

/// The two lemmas of the paper's proof: a hidden task's step leaves the erased configuration as
/// it is, and a visible task's step depends on nothing else.
#[test]
fn steps_of_the_model_commute_with_erasure() {
    for seed in seeds(60) {
        let mut rng = Rng::with_seed(seed);
        let (observer, privilege) = [
            (PUBLIC, TRUE),
            (Label(ALICE, TRUE), TRUE),
            (Label(ALICE & CAROL, TRUE), CAROL),
            (Label(TRUE, BOB), TRUE),
        ][rng.usize(..4)];
        let mut model = Configuration::new(Label(TRUE, BOB), privilege);
        let mut programs = BTreeMap::from([(1, Program::new(seed, Repertoire::default()))]);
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
    let mut succeeded = HashSet::new();
    for seed in seeds(300) {
        let (label, privilege, program) = start(seed);
        let mut model = Configuration::new(label, privilege);
        let mut programs = BTreeMap::from([(1, program)]);
        let mut sim = sim(Scheduler::RoundRobin, start(seed));
        let mut twins = BTreeMap::from([(1, *sim.threads.keys().next().unwrap())]);
        let mut rng = Rng::with_seed(seed);
        while let Some(&id) = rng.choice(programs.keys()) {
            let twin = twins[&id];
            sim.advance(twin);
            let thread = sim.threads.get_mut(&twin).unwrap();
            assert_eq!(thread.program.transcript, programs[&id].transcript, "seed {seed}");
            if let Some(Op::Recv { wait, .. } | Op::Read { wait, .. }) = &mut thread.op {
                *wait = false;
            }
            sim.advance(twin);

            let op = programs.get_mut(&id).unwrap().next_op();
            let answer = step(&mut model, &mut programs, id, &op);
            if let Answer::Child(child) = answer {
                let real = sim.history.iter().rev().find_map(|entry| match entry.what {
                    Happening::Answered(_, Answer::Child(real)) => Some(real),
                    _ => None,
                });
                twins.insert(child, seif_monitor::TaskId(real.unwrap()));
            }
            if !matches!(answer, Answer::Refused(_)) {
                succeeded.insert(discriminant(&op));
            }
            let labels = model.tasks.iter().map(|(id, task)| (twins[id], task.label));
            let real = sim.threads.iter().map(|(&id, thread)| (id, thread.label));
            assert!(real.eq(labels.collect::<BTreeMap<_, _>>()), "seed {seed}: {op:?}");
        }
        assert_eq!(sim.monitor.census(), Default::default(), "seed {seed}");
    }
    assert_eq!(succeeded.len(), 22, "every kind of step has to succeed somewhere");
}

#[test]
fn the_monitor_agrees_with_the_model_under_seq() {
    for seed in seeds(200) {
        let (label, privilege, program) = start(seed);
        let expected = run_sequentially(Configuration::new(label, privilege), program);
        let (mut sim, mut rng) = (sim(Scheduler::Sequential, start(seed)), Rng::with_seed(seed));
        let mut transcripts = BTreeMap::new();
        while let Some(id) = rng.choice(sim.runnable().map(|(id, _)| id).collect::<Vec<_>>()) {
            sim.advance(id);
            if let Some(thread) = sim.threads.get(&id).filter(|thread| thread.op.is_some()) {
                transcripts.insert(thread.program.name.clone(), thread.program.transcript.clone());
            }
        }
        assert_eq!(transcripts, expected, "seed {seed}");
    }
}
