//! A random program on the shared page. Each call is drawn from its seed and all answers so far.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use fastrand::Rng;
use seif_abi::file::{self, Stat};
use seif_abi::page::Page;
use seif_abi::{Call, Reply, flag, ifc, memory, process, task};
use seif_model::program::{Op, Program, Repertoire};
use seif_model::wire;
use seif_monitor::TaskId;
use zerocopy::{FromBytes, IntoBytes};

use crate::calls::{Calls, Focus};
use crate::driver::Sight;

/// Calls leave their results in memory below this address.
pub const OUTPUT: usize = 3072;
/// A time after this comes from the real clock, which is outside the guarantee.
const REAL_TIMES: i64 = 1_000_000_000;

#[derive(Clone)]
pub struct Guest {
    pub memory: Vec<u8>,
    pub is_spinning: bool,
    /// It makes the IFC and process calls that the model's programs make, and `calls` all others.
    program: Program,
    calls: Calls,
    rng: Rng,
    /// The call that it waits for, and the step of `program` that this is.
    asked: Option<(Call, Option<Op>)>,
    /// A call to make before any other.
    opening: Option<Call>,
    /// How many calls of [`Self::crowd`] are left, and whether it is one of the children.
    crowding: (u8, bool),
}

impl Guest {
    /// A first task, which knows another and has one end of a pipe.
    pub fn first(seed: u64, peer: TaskId, is_template: bool, focus: Focus) -> Self {
        let mut guest = Self::new(seed, Calls::first(is_template, focus));
        guest.program.introduce(peer.0, &[1]);
        guest
    }

    /// A task that another has booted.
    pub fn child(task: TaskId, focus: Focus) -> Self {
        let mut guest = Self::new(task.0, Calls::child(focus));
        guest.program.shorten();
        guest
    }

    fn new(seed: u64, calls: Calls) -> Self {
        let program = Program::new(
            seed,
            Repertoire { processes: true, everything: true, ..Repertoire::default() },
        );
        let (memory, rng) = (vec![0; wire::MEMORY], Rng::with_seed(!seed));
        Self {
            memory,
            is_spinning: false,
            program,
            calls,
            rng,
            asked: None,
            opening: None,
            crowding: (0, false),
        }
    }

    /// Has the first tasks stall at once, unless the secret keeps Alice's busy. The second waits for
    /// a pipe that only the first one's time limit will close. Random programs seldom get there.
    pub fn stall(&mut self, index: usize, is_kept_busy: bool) {
        let call = if index == 1 {
            Call::new(process::READ, [1, 0, 8])
        } else {
            Call::new(task::IDLE, [])
        };
        self.opening = Some(call.with(flag::WAIT));
        self.is_spinning = index == 2 && is_kept_busy;
    }

    /// Has it start ever larger children at Alice's label, with pauses. Each takes more memory, so
    /// the secret decides whether the next can be paid for. Random programs seldom get there.
    pub fn crowd(&mut self) {
        self.crowding = (24, false);
    }

    fn next_in_crowd(&mut self, now: u64) -> Call {
        let (left, is_child) = std::mem::take(&mut self.crowding);
        if is_child {
            return Call::new(memory::MAP, [0, self.rng.u64(..1 << 20)]);
        }
        self.crowding.0 = left - 1;
        match left % 3 {
            0 => Call::new(memory::MAP, [0, self.rng.u64(..1 << 17)]),
            2 => crate::calls::sandbox_for_alice(&mut self.rng, &mut self.memory),
            _ => Call { deadline: now + 1000, ..Call::new(task::IDLE, []).with(flag::WAIT) },
        }
    }

    /// Makes all that it does from now on depend on the secret.
    pub fn stir(&mut self, secret: u64, may_spin: bool) {
        self.program.stir(secret);
        self.mix(secret);
        self.is_spinning |= may_spin && self.rng.u8(..80) == 0;
    }

    /// Takes in all that the host has put on the page and into its memory.
    pub fn listen(&mut self, Page { response, info, .. }: &Page) -> Sight {
        let reply: Reply =
            zerocopy::transmute!(response.reply.each_ref().map(|it| it.load(Relaxed)));
        let (call, op) = self.asked.take().unwrap_or((Call::new(task::IDLE, []), None));
        if matches!(call.op, file::OPEN | file::STAT | file::STAT_ENTRIES) {
            self.forget_real_times();
        }
        self.calls.learn(&call, &reply);
        match op {
            Some(op) => self.program.learn(&op, &wire::decode(&op, &reply, &self.memory)),
            None if call.op == ifc::SANDBOX && reply.values[1] == 1 => {
                self.program.shorten();
                self.crowding.1 = true;
            }
            None => {}
        }

        let output = &mut self.memory[..OUTPUT];
        let bytes =
            output[..output.iter().rposition(|&byte| byte != 0).map_or(0, |at| at + 1)].to_vec();
        output.fill(0);
        let events = info.events.swap(0, SeqCst);
        let info = [&info.now, &info.pid, &info.rises, &info.seed[0], &info.flag_changes]
            .map(|it| it.load(Relaxed));
        self.mix((reply.as_bytes(), events, &bytes));
        let call = (call.op, call.flags, [call.args[0], call.args[1], call.args[2]]);
        Sight::Answer { call, reply: (reply.error, reply.values), events, info, bytes }
    }

    /// Puts its next call on the page.
    pub fn ask(&mut self, Page { request, info, .. }: &Page) {
        let (call, op) = self.next(info.now.load(Relaxed));
        let words: [u64; 12] = zerocopy::transmute!(call);
        request.call.iter().zip(words).for_each(|(slot, word)| slot.store(word, Relaxed));
        request.sequence.fetch_add(1, SeqCst);
        self.asked = Some((call, op));
    }

    fn next(&mut self, now: u64) -> (Call, Option<Op>) {
        if let Some(call) = self.opening.take() {
            return (call, None);
        } else if self.crowding.0 > 0 {
            return (self.next_in_crowd(now), None);
        }
        let one_in = match self.calls.focus {
            Focus::Anything => 2,
            Focus::Sockets => 5,
            _ => 3,
        };
        let op = (self.rng.u8(..one_in) == 0).then(|| self.program.next_op());
        let (mut call, op) =
            match (op.as_ref().and_then(|op| wire::encode(op, &mut self.memory, 0)), op) {
                (Some(call), op) => (call, op),
                // Some stay, so that runs also end by a stall or a time limit.
                (_, Some(Op::Exit(1..))) if self.rng.bool() => {
                    let waits = [Call::new(process::READ, [1, 0, 8]), Call::new(task::IDLE, [])];
                    return (waits[self.rng.usize(..2)].with(flag::WAIT), None);
                }
                (_, Some(Op::Exit(status))) => {
                    (Call::new(task::EXIT, [self.rng.u64(..3), u64::from(status) + 1]), None)
                }
                _ => (self.calls.next(&mut self.rng, &mut self.memory, now), None),
            };
        // Most waits end, so that the program gets further.
        if call.flags & flag::WAIT != 0 && self.rng.u8(..4) != 0 {
            call.deadline = now + self.rng.u64(..8_000_000);
        }
        (call, op)
    }

    fn mix(&mut self, what: impl Hash) {
        let mut hasher = DefaultHasher::new();
        (self.rng.u64(..), what).hash(&mut hasher);
        self.rng.seed(hasher.finish());
    }

    fn forget_real_times(&mut self) {
        let bytes = &mut self.memory[crate::calls::OUT..][..size_of::<Stat>()];
        let mut stat = Stat::read_from_bytes(bytes).unwrap();
        for time in [&mut stat.accessed, &mut stat.modified, &mut stat.changed] {
            if time.seconds > REAL_TIMES {
                *time = file::Time::default();
            }
        }
        bytes.copy_from_slice(stat.as_bytes());
    }
}
