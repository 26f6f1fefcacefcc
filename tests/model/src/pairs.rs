//! Two runs that are equal after erasure look the same to the observer.
//!
//! Each pair has the same visible tasks. The hidden tasks differ in number, and a task that rises
//! out of sight goes on with a different program in each run, or spins. The observer sees every
//! answer and event of the visible tasks, with ids, errors and budgets, and their order.

use fastrand::Rng;
use seif_abi::process::WAIT;
use seif_monitor::{Budget, Config, Outcome, PipeEnd, Resource, Rise, Root, Scheduler, TaskId};

use crate::lattice::{ALICE, BOB, CAROL, Formula, Label, PUBLIC, TOP, TRUE, text};
use crate::program::{Op, Program, Repertoire};
use crate::sim::{Entry, Happening, Sim};

/// All that the two runs of a pair have in common.
#[derive(Clone, Copy, Debug)]
pub struct Case {
    scheduler: Scheduler,
    seed: u64,
    /// The label of the first tasks.
    start: Label,
    /// Who looks on.
    pub observer: Label,
    /// Their privilege, which releases nothing that the observer cannot see anyway.
    pub privilege: Formula,
    repertoire: Repertoire,
    rise: Rise,
}

impl Case {
    /// The same with process trees that rise together.
    #[must_use]
    pub fn together(self) -> Self {
        Self {
            rise: Rise::Together,
            repertoire: Repertoire { forks: true, ..self.repertoire },
            ..self
        }
    }
}

const EVERYTHING: Repertoire =
    Repertoire { processes: true, everything: true, sleeps: false, forks: false };

/// A task under `lockstep` may lag behind those below it. What it reads of their files, pids and
/// budgets then depends on how far, so those steps are left out.
const TIMELESS: Repertoire = Repertoire { everything: false, sleeps: true, ..EVERYTHING };

/// A pair under `rr`, where hidden tasks may also spin for ever.
pub fn rr(seed: u64) -> Case {
    case(Scheduler::RoundRobin, seed)
}

/// A pair under `seq`, where they may not.
pub fn seq(seed: u64) -> Case {
    case(Scheduler::Sequential, seed)
}

/// A pair under `lockstep`, seen from the label of the first tasks.
pub fn lockstep(seed: u64) -> Case {
    let case = case(Scheduler::Lockstep, seed);
    let repertoire = Repertoire { sleeps: true, ..EVERYTHING };
    Case { observer: case.start, privilege: TRUE, repertoire, ..case }
}

/// A pair under `lockstep`, seen from any label.
pub fn lockstep_from_above(seed: u64) -> Case {
    Case { repertoire: TIMELESS, ..case(Scheduler::Lockstep, seed) }
}

fn case(scheduler: Scheduler, seed: u64) -> Case {
    let (start, observer, privilege) = [
        (PUBLIC, PUBLIC, TRUE),
        (PUBLIC, Label(ALICE, TRUE), TRUE),
        (PUBLIC, Label(ALICE | BOB, TRUE), TRUE),
        (PUBLIC, Label(ALICE & CAROL, TRUE), CAROL),
        (Label(TRUE, BOB), Label(TRUE, BOB), TRUE),
        (Label(TRUE, BOB), Label(BOB, TRUE), TRUE),
    ][Rng::with_seed(seed).usize(..6)];
    Case { scheduler, seed, start, observer, privilege, repertoire: EVERYTHING, rise: Rise::Alone }
}

fn boot(case: Case, secret: u64) -> Sim {
    let Case { scheduler, seed, repertoire, rise, .. } = case;
    let kill_on_violation = seed % 16 == 0;
    let mut sim = Sim::new(Config {
        scheduler,
        rise,
        key: seed.into(),
        kill_on_violation,
        ..Config::default()
    });
    let tight = [(Resource::Memory, 400_000), (Resource::Tasks, 12), (Resource::Handles, 90)];
    let tight = tight.into_iter().chain([(Resource::Queued, 700_000), (Resource::Cpu, 3000)]);
    let tight = tight.filter(|_| repertoire.everything && seed % 2 == 0);
    let budget = tight.fold(Budget::default(), |budget, (of, amount)| budget.with(of, amount));

    // As in a manifest: two tasks that know each other, and a pipe up to a secret label.
    let pipe = sim.monitor.add_pipe(Label(ALICE, TRUE).real());
    let mut roots = vec![(case.start, seed), (case.start, !seed)];
    let hidden = [Label(ALICE, TRUE), Label(BOB, TRUE), TOP].into_iter();
    roots.extend(hidden.filter(|label| !label.flows_to(case.observer)).zip(0..secret % 3));
    let ids: Vec<_> = roots
        .iter()
        .map(|(label, _)| {
            let privilege = text(case.privilege).parse().unwrap();
            sim.monitor
                .add_root(Root { label: label.real(), privilege, budget, ..Root::default() })
                .unwrap()
        })
        .collect();
    for (index, (&id, &(_, seed))) in ids.iter().zip(&roots).enumerate() {
        let mut program = Program::new(seed, repertoire);
        let end = if index == 0 { PipeEnd::Write } else { PipeEnd::Read };
        program.introduce(
            ids[usize::from(index == 0)].0,
            &[sim.monitor.attach(id, pipe, end).unwrap()],
        );
        sim.start(id, program);
        sim.monitor.launch(id);
    }
    sim.settle();
    sim
}

/// Runs until nothing can go on, and gives what the observer saw.
fn run(case: Case, secret: u64) -> Vec<Entry> {
    let mut sim = boot(case, secret);
    let first: Vec<TaskId> = sim.threads.keys().copied().collect();
    let mut hidden_rng = Rng::with_seed(case.seed ^ secret << 32);
    // Under `rr` the guarantee is that the same *can* happen, so the visible tasks get the same
    // schedule in both runs. Under the others no schedule may matter.
    let shared = case.scheduler == Scheduler::RoundRobin;
    let mut visible_rng = if shared { Rng::with_seed(case.seed) } else { hidden_rng.fork() };
    let mut spun = false;
    loop {
        let (mut visible, mut hidden) = (Vec::new(), Vec::new());
        for (id, thread) in sim.runnable() {
            if thread.label.flows_to(case.observer) { &mut visible } else { &mut hidden }.push(id);
        }
        if !hidden.is_empty() && (visible.is_empty() || hidden_rng.bool()) {
            let id = hidden_rng.choice(hidden).unwrap();
            let thread = sim.threads.get_mut(&id).unwrap();
            thread.program.stir(secret);
            if thread.op.is_none()
                && case.scheduler != Scheduler::Sequential
                && hidden_rng.u8(..60) == 0
            {
                (thread.op, spun) = (Some(Op::Spin), true);
            } else {
                sim.advance(id);
            }
        } else if let Some(id) = visible_rng.choice(visible) {
            // Bursts let one task get well ahead of the others.
            for _ in 0..if shared { 1 } else { visible_rng.u8(1..40) } {
                let thread = sim.threads.get(&id);
                if thread
                    .is_some_and(|it| it.label.flows_to(case.observer) && (!it.asleep || it.timed))
                {
                    sim.advance(id);
                }
            }
        } else {
            break;
        }
    }
    let blocked: Vec<TaskId> = sim.threads.keys().copied().collect();
    assert!(spun || blocked.is_empty() || sim.stalled, "{case:?}: the stall was not noticed");
    if !spun {
        let lost =
            blocked.iter().find(|&&id| sim.could_go_on(id)).map(|id| sim.threads[id].op.clone());
        // As on Linux, a child that leaves a group does not wake a parent that waits for the group.
        let lost = lost.flatten().filter(|op| {
            !matches!(op, Op::Linux { op: WAIT, first: ..=0xffff_ffff_ffff_fffe, .. })
        });
        assert_eq!(lost, None, "{case:?}: a wake-up was lost");
    }
    let before_the_end = sim.history.len();
    sim.monitor.end_all(if sim.stalled { Outcome::Stuck } else { Outcome::TimeLimit });
    sim.settle();
    // Nobody is left to be told how the others ended with the run.
    let others: Vec<_> = sim.history.split_off(before_the_end);
    sim.history.extend(others.into_iter().filter(|entry| first.contains(&entry.task)));
    assert_eq!(sim.monitor.census(), Default::default(), "{case:?}");

    sim.history.retain(|entry| entry.label.flows_to(case.observer));
    if case.scheduler == Scheduler::Lockstep {
        // Tasks run in parallel, so their order is that of their clocks, which the entries have.
        let mut clocks = std::collections::HashMap::new();
        for entry in &mut sim.history {
            let clock = clocks.entry(entry.task).or_insert(u64::MAX);
            if !matches!(entry.what, Happening::Effect(_)) {
                *clock = entry.clock;
            }
            entry.clock = *clock;
        }
        sim.history.sort_by_key(|entry| (entry.clock, entry.task));
    }
    sim.history
}

/// What the observer sees of both runs, or the first difference between them.
pub fn compare(case: Case) -> Result<Vec<Entry>, String> {
    let (one, other) = (run(case, 1), run(case, 2));
    let Some(at) = (0..one.len().max(other.len())).find(|&at| one.get(at) != other.get(at)) else {
        return Ok(one);
    };
    let show = |run: &[Entry]| {
        let lines = run.iter().take(at + 2).skip(at.saturating_sub(4));
        lines.map(|entry| format!("{:.300}\n", format!("{entry:?}"))).collect::<String>()
    };
    Err(format!("{case:?}\none run:\n{}the other:\n{}", show(&one), show(&other)))
}
