//! One program, run on the model and on the real decoder and monitor.

use std::collections::BTreeMap;

use fastrand::Rng;
use seif_monitor::{Census, Config, Rise, Root, Scheduler};

use crate::lattice::{ALICE, BOB, BOTTOM, CAROL, Formula, Label, PUBLIC, TRUE, text};
use crate::program::{Answer, Op, Program, Repertoire};
use crate::rules::{Configuration, Transcripts};
use crate::sim::Sim;

/// The first task of a random run: its label, its privilege and its program.
pub fn start(seed: u64) -> (Label, Formula, Program) {
    let mut rng = Rng::with_seed(seed);
    let label = [PUBLIC, PUBLIC, BOTTOM, Label(TRUE, BOB)][rng.usize(..4)];
    let privilege = [TRUE, CAROL, ALICE & CAROL][rng.usize(..3)];
    (label, privilege, Program::new(seed, Repertoire::default()))
}

fn sim(config: Config, (label, privilege, program): (Label, Formula, Program)) -> Sim {
    let mut sim = Sim::new(config);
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
pub fn step(
    model: &mut Configuration,
    programs: &mut BTreeMap<u64, Program>,
    id: u64,
    op: &Op,
) -> Answer {
    let answer = model.step(id, op);
    if let Answer::Child(child) = answer {
        let mut program = programs[&id].clone();
        program.learn(op, &Answer::Born(if *op == Op::Fork { 0 } else { id }));
        programs.insert(child, program);
    }
    programs.get_mut(&id).unwrap().learn(op, if *op == Op::Fork { &Answer::Done } else { &answer });
    programs.retain(|id, _| model.tasks.contains_key(id));
    answer
}

/// Steps both in one random order. Gives the steps that succeeded, or the first disagreement.
pub fn in_any_order(seed: u64, rise: Rise) -> Result<Vec<Op>, String> {
    let (label, privilege, _) = start(seed);
    let program = Program::new(seed, Repertoire { forks: true, ..Repertoire::default() });
    let mut model = Configuration::new(label, privilege);
    model.rises_together = rise == Rise::Together;
    let mut programs = BTreeMap::from([(1, program.clone())]);
    let mut sim = sim(Config { rise, ..Config::default() }, (label, privilege, program));
    let mut twins: BTreeMap<_, _> = sim.threads.keys().map(|&root| (1, root)).collect();
    let (mut rng, mut succeeded) = (Rng::with_seed(seed), Vec::new());
    while let Some(&id) = rng.choice(programs.keys()) {
        let twin = twins[&id];
        sim.advance(twin);
        let thread = sim.threads.get_mut(&twin).ok_or("a task has ended early")?;
        let (real, expected) = (&thread.program.transcript, &programs[&id].transcript);
        if real != expected {
            return Err(format!("{:?} and not {:?}", real.last(), expected.last()));
        }
        if let Some(Op::Recv { wait, .. } | Op::Read { wait, .. }) = &mut thread.op {
            *wait = false;
        }
        sim.advance(twin);

        let op = programs.get_mut(&id).expect("it was chosen").next_op();
        let answer = step(&mut model, &mut programs, id, &op);
        if let Answer::Child(child) = answer {
            let real = sim.threads.keys().copied().find(|it| twins.values().all(|twin| twin != it));
            twins.insert(child, real.ok_or("a child is missing")?);
        }
        let labels = model.tasks.iter().map(|(id, task)| (twins[id], task.label));
        let real = sim.threads.iter().map(|(&id, thread)| (id, thread.label));
        if !real.eq(labels.collect::<BTreeMap<_, _>>()) {
            return Err(format!("the tasks or their labels differ after {op:?}"));
        }
        succeeded.extend((!matches!(answer, Answer::Refused(_))).then_some(op));
    }
    assert_eq!(sim.monitor.census(), Census::default(), "seed {seed}");
    Ok(succeeded)
}

/// What the tasks are told by the real monitor under `seq`, whose threads race to ask for turns.
pub fn under_seq(seed: u64) -> Transcripts {
    let config = Config { scheduler: Scheduler::Sequential, ..Config::default() };
    let (mut sim, mut rng) = (sim(config, start(seed)), Rng::with_seed(seed));
    let mut transcripts = Transcripts::new();
    while let Some(id) = rng.choice(sim.runnable().map(|(id, _)| id).collect::<Vec<_>>()) {
        sim.advance(id);
        if let Some(thread) = sim.threads.get(&id).filter(|thread| thread.op.is_some()) {
            transcripts.insert(thread.program.name.clone(), thread.program.transcript.clone());
        }
    }
    transcripts
}
