//! Takes the steps of the engine's threads, and plays the world outside the run.
//!
//! The guarantee under `rr` is that the same *can* happen. So visible tasks get the same schedule
//! with both secrets, and hidden ones run at random in between. Time passes only when all wait.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use seif_abi::NEVER;
use seif_engine::{Detail, Engine, Ids, Job, Observer, Reactor, Role, Step, Worker};
use seif_label::Label;
use seif_monitor::{Census, Effect, Origin, Outcome, Resource, Scheduler, TaskId, Usage};

use crate::guest::Guest;
use crate::platform::Simulated;
use crate::stage::{Stage, label};
use crate::streams::Streams;

/// Something that the observer may know.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are named as in the ABI")]
pub enum Sight {
    /// The sights that follow are this task's.
    Task(TaskId),
    /// What it was told after a call: with its events, its clock, pid, rises and seed, and memory.
    Answer {
        call: (u32, u32, [u64; 3]),
        reply: (u64, [u64; 5]),
        events: u32,
        info: [u64; 5],
        bytes: Vec<u8>,
    },
    /// What was then left of each resource.
    Budget([u64; Resource::ALL.len()]),
    /// It rose out of sight.
    Hid,
    /// It ended.
    Ended(Outcome),
    /// What an output, the endpoint or the embedding program was given.
    Written(Vec<u8>),
    /// What a mount held after the run.
    File { path: PathBuf, mode: u32, bytes: Vec<u8> },
    /// The run was refused.
    Refused(String),
}

/// One of the engine's threads.
struct Thread {
    worker: Box<Worker<Simulated>>,
    cpu: u64,
    /// When it wakes, if it is parked.
    parked: Option<u64>,
    /// Since when its guest has been spinning.
    spinning: Option<u64>,
}

/// What happens outside the run.
enum Cue {
    Feed,
    EndInput,
    Clone(Label),
}

#[derive(Default)]
struct Journal(Mutex<Vec<Effect>>);

impl Observer for Journal {
    fn effect(&self, effect: &Effect) {
        self.0.lock().unwrap().push(effect.clone());
    }

    fn introduce(&self, _: TaskId, _: Role) {}
    fn note(&self, _: TaskId, _: u64, _: &[u8]) {}
    fn detail(&self, _: TaskId, _: Detail) {}
    fn usage(&self, _: TaskId, _: Usage) {}
    fn expect_kill(&self) {}
    fn forget(&self, _: TaskId) {}
}

struct Driver<'a> {
    stage: &'a Stage,
    secret: u64,
    platform: Simulated,
    engine: Engine<Simulated>,
    ids: Ids,
    streams: Streams,
    threads: Vec<Thread>,
    reactor: Option<Reactor<Simulated>>,
    /// Last first.
    cues: Vec<(u64, Cue)>,
    seen: Vec<Sight>,
    /// How many calls each visible task has made.
    calls: HashMap<TaskId, u64>,
    rng: Rng,
}

/// Runs a case once, and gives what the observer sees.
pub fn play(stage: &Stage, round: u64, secret: u64) -> Vec<Sight> {
    let (streams, seed) = (stage.streams(secret), stage.case.seed << 1 | round);
    let plan = match stage.plan(round, &streams) {
        Ok(plan) => plan,
        Err(error) => return vec![Sight::Refused(error.to_string())],
    };
    let (platform, journal) = (Simulated::default(), Arc::new(Journal::default()));
    let (engine, ids) = Engine::start(platform.clone(), plan, journal.clone()).unwrap();
    let may_spin = stage.case.scheduler != Scheduler::Sequential;
    for (index, &task) in ids.tasks.iter().enumerate() {
        let peer = ids.tasks[usize::from(index == 0)];
        let mut guest = Guest::first(task.0, peer, index == 3, stage.case.focus);
        if stage.case.seed % 16 == 14 && index < 3 {
            guest.stall(index, may_spin && stage.secret_at(&label("alice"), secret) == 1);
        } else if stage.case.seed % 16 == 6 && index == 1 {
            guest.crowd();
        }
        platform.board().first.insert(task, guest);
    }
    platform.board().may_spin = may_spin;
    platform.board().focus = stage.case.focus;
    let (cues, rng) = (cues(stage, seed), Rng::with_seed(seed ^ secret << 32));
    let (threads, reactor, seen, calls) = Default::default();
    let mut driver = Driver {
        stage,
        secret,
        platform,
        engine,
        ids,
        streams,
        threads,
        reactor,
        cues,
        seen,
        calls,
        rng,
    };
    while driver.step() || driver.pass_time() {}
    driver.finish(&journal)
}

fn cues(stage: &Stage, seed: u64) -> Vec<(u64, Cue)> {
    let mut rng = Rng::with_seed(seed);
    let mut cues = vec![Cue::Feed, Cue::Feed, Cue::Feed];
    cues.extend(rng.bool().then_some(Cue::EndInput));
    cues.extend(
        [stage.start.clone(), label("alice"), label("bob"), stage.start.clone()].map(Cue::Clone),
    );
    let mut cues: Vec<_> = cues.into_iter().map(|cue| (rng.u64(..40_000_000), cue)).collect();
    cues.sort_by_key(|(time, _)| !time);
    cues
}

impl Driver<'_> {
    /// Lets one thread take a step, unless all wait.
    fn step(&mut self) -> bool {
        self.take_jobs();
        let (now, mut hidden, mut visible) = (self.platform.board().now, Vec::new(), Vec::new());
        for (index, thread) in self.threads.iter().enumerate() {
            if thread.parked.is_some_and(|until| until > now) && !thread.worker.is_unparked() {
                continue;
            }
            match thread.worker.task() {
                None => return self.advance(index, None),
                Some(task) if self.is_visible(task) => {
                    visible.push((self.priority(task), index, task))
                }
                Some(_) => hidden.push(index),
            }
        }
        // Under `seq`, the order of alarms that go off at once is a matter of real time.
        let is_due =
            |&(_, index, _): &(_, usize, _)| self.threads[index].parked.is_some_and(|at| at <= now);
        if self.stage.case.scheduler == Scheduler::Sequential && visible.iter().any(is_due) {
            hidden.clear();
        }
        match visible.into_iter().min().filter(|_| hidden.is_empty() || self.rng.bool()) {
            Some((_, index, task)) => self.advance(index, Some(task)),
            None => self.rng.choice(hidden).is_some_and(|index| self.advance(index, None)),
        }
    }

    fn is_visible(&self, task: TaskId) -> bool {
        let who = self.engine.inspect(|monitor| monitor.credentials(task));
        who.is_ok_and(|who| who.label().flows_to(&self.stage.observer))
    }

    /// It changes only when the task's guest runs, so a wake-up that comes to nothing changes no order.
    fn priority(&self, task: TaskId) -> u64 {
        let steps = self.calls.get(&task);
        BuildHasherDefault::<DefaultHasher>::default().hash_one((task, steps))
    }

    /// Takes a step of one thread. `visible` is its task, unless that is hidden.
    fn advance(&mut self, index: usize, visible: Option<TaskId>) -> bool {
        let thread = &mut self.threads[index];
        let mut board = self.platform.board();
        board.cpu = thread.cpu + thread.spinning.take().map_or(0, |since| board.now - since);
        board.secret = visible.is_none().then_some(self.secret);
        drop(board);
        let step = thread.worker.step();
        let mut board = self.platform.board();
        (thread.cpu, thread.parked) = (board.cpu, board.spins_until.take());
        thread.spinning = thread.parked.map(|_| board.now);
        let told = board.told.take();
        drop(board);
        match step {
            Step::Continue => {}
            Step::Park(until) => thread.parked = Some(until),
            Step::Exit => drop(self.threads.remove(index)),
        }
        // What a task writes may arrive at stdin. When that is noticed is a matter of real time.
        self.reactor.iter().for_each(|reactor| reactor.wait(Duration::ZERO));
        if let Some((task, told)) = visible.zip(told) {
            let who = self.engine.inspect(|monitor| monitor.credentials(task)).unwrap();
            let budget = Sight::Budget(Resource::ALL.map(|it| who.account().available(it)));
            self.seen.extend([Sight::Task(task), told, budget]);
            *self.calls.entry(task).or_default() += 1;
        }
        // One that ends as it rises out of sight keeps its turn until it has been reaped. That takes
        // real time, as the rest of its rise does, so here it is part of the same step.
        let has_ended = |task| self.engine.inspect(|monitor| monitor.label(task).is_err());
        let is_leaving = |task| has_ended(task) && !self.is_visible(task);
        if self.stage.case.scheduler == Scheduler::Lockstep
            && step == Step::Continue
            && visible.is_some_and(is_leaving)
            && self.threads[index].worker.task() == visible
        {
            return self.advance(index, visible);
        }
        true
    }

    fn take_jobs(&mut self) {
        let jobs = std::mem::take(&mut self.platform.board().jobs);
        for job in jobs {
            match job {
                Job::Worker(worker) => {
                    self.threads.push(Thread { worker, cpu: 0, parked: None, spinning: None })
                }
                Job::Reactor(reactor) => self.reactor = Some(reactor),
                Job::Poller(_) => unreachable!("polling is off"),
            }
        }
    }

    /// Goes on to the next thing that happens by itself, unless the run is over.
    fn pass_time(&mut self) -> bool {
        let reactor = self.reactor.as_ref().expect("the run has a time limit");
        reactor.wait(Duration::ZERO);
        let limit = reactor.enforce_time_limits();
        if self.threads.iter().any(|thread| thread.worker.is_unparked()) {
            return true;
        } else if self.threads.is_empty() {
            return false;
        }
        let alarms = self.threads.iter().filter_map(|thread| thread.parked);
        let next = alarms.chain(self.cues.last().map(|(time, _)| *time)).fold(limit, u64::min);
        assert!(next != NEVER, "{:?}: the run has not ended", self.stage.case);
        self.platform.board().now = next;
        reactor.enforce_time_limits();
        while let Some((time, cue)) = self.cues.pop_if(|(time, _)| *time <= next) {
            self.act(time, &cue);
        }
        self.reactor.iter().for_each(|reactor| reactor.wait(Duration::ZERO));
        true
    }

    fn act(&mut self, time: u64, cue: &Cue) {
        match (cue, self.ids.tasks.get(3)) {
            (Cue::Feed, _) => {
                let secret = self.stage.secret_at(&self.stage.stream_label(0), self.secret);
                self.streams.feed(Some(format!("{time} {secret}\n").as_bytes()));
            }
            (Cue::EndInput, _) => self.streams.feed(None),
            (Cue::Clone(label), Some(&template))
                if self.engine.has_frozen(template) == Some(true) =>
            {
                if let Ok(cloned) = self.engine.clone_template(template, label, &Label::top()) {
                    self.engine.send(cloned.host, cloned.task, label, b"request".to_vec()).unwrap();
                    self.ids.hosts.push(cloned.host);
                }
            }
            (Cue::Clone(_), _) => {}
        }
    }

    fn finish(mut self, journal: &Journal) -> Vec<Sight> {
        let (stage, observer) = (self.stage, &self.stage.observer);
        self.reactor = None;
        self.engine.wait().unwrap();
        let mut sights = Vec::new();
        for &host in &self.ids.hosts {
            while let Ok(Some(message)) = self.engine.recv(host, None, Some(Duration::ZERO)) {
                sights.extend(
                    message.label.flows_to(observer).then_some(Sight::Written(message.data)),
                );
            }
            self.engine.kill_task(host);
        }
        let Census { tasks, pipes, .. } = self.engine.inspect(|it| it.census());
        assert_eq!((tasks, pipes), (0, 0), "{:?}", stage.case);

        self.note_ends(&journal.0.lock().unwrap());
        sights.extend(self.streams.written(observer).into_iter().map(Sight::Written));
        self.seen.into_iter().chain(sights).chain(stage.aftermath()).collect()
    }

    fn note_ends(&mut self, effects: &[Effect]) {
        let (sees, mut first) = (|label: &Label| label.flows_to(&self.stage.observer), Vec::new());
        let mut ends = Vec::new();
        for effect in effects {
            let (task, sight) = match effect {
                Effect::Made { task, origin: Origin::Root | Origin::Template, .. } => {
                    first.push(task);
                    continue;
                }
                Effect::Rose { task, from, to, .. } if sees(from) && !sees(to) => {
                    (task, Sight::Hid)
                }
                // Nobody is told which of these two ended a child with the whole run.
                Effect::Ended { task, outcome: Outcome::Stuck, label, .. }
                    if sees(label) && !first.contains(&task) =>
                {
                    (task, Sight::Ended(Outcome::TimeLimit))
                }
                Effect::Ended { task, outcome, label, .. }
                    if sees(label) && !self.ids.hosts.contains(task) =>
                {
                    (task, Sight::Ended(*outcome))
                }
                _ => continue,
            };
            ends.push((*task, sight));
        }
        ends.sort_by_key(|(task, _)| *task);
        self.seen.extend(ends.into_iter().flat_map(|(task, sight)| [Sight::Task(task), sight]));
    }
}
