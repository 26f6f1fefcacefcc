//! Sequences of hostile hypercalls. None may panic the host, mint budget or leave anything behind.
//!
//! Calls start out well formed, so that they get past the decoder, and are then damaged.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use seif_abi::boot::Boot;
use seif_abi::{Call, Error, NEVER, ifc, process};
use seif_calls::Caller;
use seif_model::program::{Program, Repertoire};
use seif_model::sim::{Host, drain};
use seif_model::{seeds, wire};
use seif_monitor::*;
use zerocopy::IntoBytes;

const GRANT: [(Resource, u64); 4] = [
    (Resource::Memory, 1 << 20),
    (Resource::Tasks, 16),
    (Resource::Handles, 200),
    (Resource::Queued, 2 << 20),
];
/// Free room in a guest's memory, for the records that some calls point to.
const SPARE: usize = 44 << 10;

struct Guest {
    program: Program,
    caller: Caller,
}

struct Fuzzer {
    rng: Rng,
    monitor: Monitor,
    memory: Vec<u8>,
    guests: BTreeMap<TaskId, Guest>,
    alive: BTreeSet<TaskId>,
    /// Recent values from replies: ids, handles, pids and lengths.
    words: Vec<u64>,
}

impl Fuzzer {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let schedulers = [Scheduler::RoundRobin, Scheduler::Sequential, Scheduler::Lockstep];
        let (scheduler, trace) = (schedulers[rng.usize(..3)], rng.bool());
        let config =
            Config { scheduler, trace, kill_on_violation: rng.u8(..10) == 0, ..Config::default() };
        let mut monitor = Monitor::new(config);
        let budget = GRANT.iter().fold(Budget::default(), |it, &(of, amount)| it.with(of, amount));
        let privilege = ["true", "alice", "false"][rng.usize(..3)].parse().unwrap();
        let task = monitor
            .add_root(Root { budget, privilege, template: true, ..Root::default() })
            .unwrap();
        monitor.launch(task);
        let repertoire = Repertoire { processes: true, everything: true, ..Repertoire::default() };
        let guest = Guest { program: Program::new(seed, repertoire), caller: Caller::new(task) };
        let (memory, guests) = (vec![0; wire::MEMORY], [(task, guest)].into());
        Self { rng, monitor, memory, guests, alive: BTreeSet::new(), words: vec![0] }
    }

    fn word(&mut self) -> u64 {
        let end = wire::MEMORY as u64;
        match self.rng.u8(..8) {
            0 => 0,
            1 => self.rng.u64(..16),
            2 => self.rng.u64(..end),
            3 => end - self.rng.u64(..16),
            4 => (1u64 << self.rng.u8(..64)).wrapping_sub(self.rng.u64(..2)),
            5 => u64::MAX - self.rng.u64(..16),
            _ => self.words[self.rng.usize(self.words.len().saturating_sub(12)..self.words.len())],
        }
    }

    fn place(&mut self, bytes: &[u8]) -> [u64; 2] {
        self.memory[SPARE..][..bytes.len()].copy_from_slice(bytes);
        [SPARE as u64, bytes.len() as u64]
    }

    /// Now and then, in place of `call`, one of those that programs of the model never make.
    fn vary(&mut self, call: Call) -> Call {
        let recent = self.words[self.words.len() - 1];
        match self.rng.u8(..40) {
            0..3 => {
                let [calls, _] = self.place([call; 3].as_bytes());
                self.memory[..8].fill(0);
                Call::new(ifc::BATCH, [calls, calls + 512, 3, 0])
            }
            3 => {
                let [boot, len] = self.place(&Boot::default().encode());
                Call::new(process::SANDBOX_BOOT, [0, 0, boot, len])
            }
            4..6 => {
                let [boot, len] = self.place(&Boot::default().encode());
                Call::new(process::SPAWN, [recent, boot, len, 0, 0, 0, self.rng.u64(..2)])
            }
            6 => Call::new(process::RESERVE, []),
            7 => Call::new(ifc::LABEL_DOWNGRADE, [call.args[0], call.args[1], 0, 1024]),
            8 => Call::new(self.rng.u32(..0x60), []),
            9 => Call::new(self.rng.u32(0x400..0x430), []),
            10 => Call::new(process::RELATIVES, [0, 1024]),
            _ => call,
        }
    }

    /// Says whether it did anything.
    fn damage(&mut self, call: &mut Call) -> bool {
        let blows = self.rng.u8(..12).saturating_sub(8);
        for _ in 0..blows {
            match self.rng.u8(..8) {
                0 => call.flags ^= 1 << self.rng.u8(7..13),
                1 => call.op ^= 1 << self.rng.u8(..12),
                2..4 => self.memory[3072 + self.rng.usize(..64)] = self.rng.u8(..),
                _ => {
                    let used = call.args.iter().rposition(|&word| word != 0).unwrap_or(0);
                    call.args[self.rng.usize(..(used + 2).min(10))] = self.word();
                }
            }
        }
        blows > 0
    }

    /// Has one task make a call, and gives the call's number if it succeeded.
    fn step(&mut self, task: TaskId) -> Option<u32> {
        let op = self.guests.get_mut(&task)?.program.next_op();
        let Some(call) = wire::encode(&op, &mut self.memory, 0) else {
            match self.rng.u8(..60) {
                0 => self.monitor.end(task, Outcome::Faulted(11)),
                1 => self.monitor.signal_from_host(task, self.rng.u8(..16)),
                2..9 => self.monitor.end_round(task),
                _ => self.monitor.expire(task),
            }
            return None;
        };
        let (meant, mut call) = (call, self.vary(call));
        let intact = !self.damage(&mut call) && call.op == meant.op && call.args == meant.args;
        if self.monitor.begin(task, seif_calls::access(&call)) != Turn::Go {
            return None;
        }
        let failure = [Error::BUDGET, Error::HOST].get(self.rng.usize(..20)).copied();
        let (monitor, memory) = (&mut self.monitor, &mut self.memory);
        let mut host = Host { monitor, memory, started: Vec::new(), failure };
        let guest = self.guests.get_mut(&task)?;
        let reply = guest.caller.answer(&mut host, &call);
        let started = host.started;
        guest.program.prolong();
        if intact {
            guest.program.learn(&op, &wire::decode(&op, &reply, &self.memory));
        }
        for (child, _) in started {
            let mut program = self.guests[&task].program.clone();
            program.stir(child);
            self.guests.insert(child, Guest { program, caller: Caller::new(child) });
        }
        if reply.result() == Err(Error::WOULD_BLOCK) && self.rng.u8(..8) == 0 {
            self.monitor.block(
                task,
                Sleep { deadline: [NEVER, NEVER - 1, 9000][self.rng.usize(..3)], outside: false },
            );
        } else {
            let _ = self.monitor.finish(task);
        }
        self.words.extend(reply.values.into_iter().filter(|&word| word != 0));
        (reply.error == 0).then_some(call.op)
    }

    /// Each task begins once and ends once.
    fn settle(&mut self) {
        for effect in drain(&mut self.monitor) {
            match effect {
                Effect::Made { task, .. } => assert!(self.alive.insert(task)),
                Effect::Ended { task, .. } => assert!(self.alive.remove(&task)),
                _ => {}
            }
        }
        self.guests.retain(|task, _| self.alive.contains(task));
        assert_eq!(self.monitor.census().tasks, self.alive.len());
    }

    /// Has every task take all that it can: together they get no more than the run was given.
    fn audit(&mut self) {
        for (resource, granted) in GRANT {
            let take = |&task| {
                let account = self.monitor.account(task).unwrap();
                account.hold(resource, account.available(resource)).unwrap()
            };
            let taken: Vec<_> = self.alive.iter().map(take).collect();
            let places = if resource == Resource::Tasks { self.alive.len() as u64 } else { 0 };
            let sum = places + taken.iter().map(Charge::amount).sum::<u64>();
            assert!(sum <= granted, "{resource} was minted");
        }
    }
}

#[test]
fn hostile_calls_break_nothing() {
    let mut succeeded = BTreeSet::new();
    for seed in seeds(300) {
        println!("seed {seed}");
        let mut fuzzer = Fuzzer::new(seed);
        for _ in 0..600 {
            fuzzer.settle();
            let Some(&task) = fuzzer.rng.choice(fuzzer.guests.keys()) else { break };
            succeeded.extend(fuzzer.step(task));
        }
        fuzzer.settle();
        fuzzer.audit();
        fuzzer.monitor.end_all(Outcome::TimeLimit);
        fuzzer.settle();
        assert_eq!(fuzzer.monitor.census(), Census::default());
    }
    assert_eq!(succeeded.len(), 60, "every call has to succeed somewhere: {succeeded:x?}");
}
