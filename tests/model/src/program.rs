//! Random programs. One is a seed: each step is drawn from it and from all answers so far.
#![allow(missing_docs, reason = "the steps are the calls of the ABI, under the same names")]

use std::hash::{DefaultHasher, Hash, Hasher};

use fastrand::Rng;
use seif_abi::{ifc, process};

use crate::lattice::{ALICE, BOB, BOTTOM, CAROL, FALSE, Formula, Label, PUBLIC, TOP, TRUE};

/// A task or a handle; zero is none.
pub type Id = u64;

/// The labels that programs name. Several are incomparable.
const LABELS: [Label; 12] = [
    PUBLIC,
    PUBLIC,
    Label(ALICE, TRUE),
    Label(ALICE, TRUE),
    Label(BOB, TRUE),
    Label(CAROL, TRUE),
    Label(ALICE | BOB, TRUE),
    Label(ALICE & BOB, TRUE),
    Label(ALICE & CAROL, TRUE),
    Label(TRUE, BOB),
    BOTTOM,
    TOP,
];

/// One step. The model knows all but the last three.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    TaskId,
    GetLabel,
    SetLabel {
        label: Label,
        using: Id,
    },
    GetClearance,
    SetClearance(Label),
    Flows {
        a: Label,
        b: Label,
        using: Id,
    },
    Join(Label, Label),
    Meet(Label, Label),
    Send {
        to: Id,
        label: Option<Label>,
        data: Vec<u8>,
        handles: Vec<Id>,
        using: Id,
        lossy: bool,
    },
    Recv {
        using: Id,
        drop_hidden: bool,
        wait: bool,
    },
    Sandbox {
        label: Option<Label>,
        clearance: Option<Label>,
        result: Option<Label>,
        using: Id,
        budget: [u64; 4],
    },
    SetResult(Vec<u8>),
    Kill {
        target: Id,
        using: Id,
    },
    New {
        reference: bool,
        label: Option<Label>,
        data: Vec<u8>,
        using: Id,
    },
    Read {
        reference: bool,
        handle: Id,
        using: Id,
        wait: bool,
    },
    Write {
        handle: Id,
        data: Vec<u8>,
        using: Id,
    },
    LabelOf(Id),
    Free {
        handle: Id,
        destroy: bool,
        using: Id,
    },
    OwnPrivilege,
    Delegate {
        from: Id,
        to: Formula,
    },
    Combine(Id, Id),
    /// `fork`, with no word of pids.
    Fork,
    Exit(u8),
    /// A process call. A buffer, if it has one, is `data` long and comes after `first`.
    Linux {
        op: u32,
        flags: u32,
        first: u64,
        second: u64,
        data: Vec<u8>,
    },
    /// What the engine does for memory, files and sleep.
    Engine(Service),
    /// Runs for ever without a call.
    Spin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Charge(u64),
    Refund(u64),
    Spend(u64),
    /// Tells how much is left of each resource.
    Probe,
    /// Opens a file on a read-only mount.
    Open(Label),
    /// Appends to the file at a label, and reads back what is there.
    Append(Label, u8),
    /// Writes to an output that nothing in the run reads.
    Print(Label, u8),
    Poll(u64),
    Sleep(u64),
}

/// What a step gives.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Answer {
    Done,
    Refused(u64),
    Bool(bool),
    Label(Label),
    Task(Id),
    /// The child, in the parent.
    Child(Id),
    /// The parent, in the child.
    Born(Id),
    Handle(Id),
    Message {
        from: Id,
        label: Label,
        data: Vec<u8>,
        handles: Vec<Id>,
    },
    Contents {
        data: Vec<u8>,
        how: u64,
        code: u64,
    },
    Described {
        kind: u64,
        label: Label,
    },
    Raw([u64; 5], Vec<u8>),
}

/// Which steps a program may take beside those of the model.
#[derive(Clone, Copy, Debug, Default)]
pub struct Repertoire {
    /// `fork`, `wait`, `SIGCHLD`, pipes and outputs.
    pub processes: bool,
    /// All that tells of budgets or of other tasks' pids, or reads a writable file.
    pub everything: bool,
    pub sleeps: bool,
    /// The model's `fork`.
    pub forks: bool,
}

#[derive(Clone, Debug)]
pub struct Program {
    /// Its place in the family tree, as "0.2.1".
    pub name: String,
    /// Its answers so far, with each id replaced by the order in which it learned it.
    pub transcript: Vec<String>,
    repertoire: Repertoire,
    rng: Rng,
    steps: u32,
    children: u32,
    ids: Vec<Id>,
    tasks: Vec<Id>,
    values: Vec<Id>,
    references: Vec<Id>,
    privileges: Vec<Id>,
    pids: Vec<u64>,
    pipes: Vec<u64>,
    /// Its label when it last looked.
    label: Label,
}

impl Program {
    pub fn new(seed: u64, repertoire: Repertoire) -> Self {
        Self {
            name: "0".to_owned(),
            transcript: Vec::new(),
            repertoire,
            rng: Rng::with_seed(seed),
            steps: 60,
            children: 0,
            ids: vec![0],
            tasks: Vec::new(),
            values: Vec::new(),
            references: Vec::new(),
            privileges: Vec::new(),
            pids: Vec::new(),
            pipes: Vec::new(),
            label: PUBLIC,
        }
    }

    /// Makes all that it does from now on depend on `what`.
    pub fn stir(&mut self, what: impl Hash) {
        let mut hasher = DefaultHasher::new();
        (self.rng.u64(..), what).hash(&mut hasher);
        self.rng.seed(hasher.finish());
    }

    /// Tells it of a task or a pipe handle that it starts with.
    pub fn introduce(&mut self, task: Id, pipes: &[u64]) {
        self.tasks.push(task);
        self.pipes.extend(pipes);
    }

    /// Has it exit soon, and start no tasks.
    pub fn shorten(&mut self) {
        (self.steps, self.children) = (15, 4);
    }

    /// Puts off its exit.
    pub fn prolong(&mut self) {
        self.steps = 60;
    }

    pub fn next_op(&mut self) -> Op {
        let Some(left) = self.steps.checked_sub(1) else { return Op::Exit(self.rng.u8(..4)) };
        self.steps = left;
        match self.rng.u8(..10) {
            0 if self.repertoire.forks && self.may_split() => Op::Fork,
            0..4 if self.repertoire.processes => self.linux(),
            4..6 if self.repertoire.processes => self.service(),
            _ => self.ifc(),
        }
    }

    /// Takes in the answer to a step.
    pub fn learn(&mut self, op: &Op, answer: &Answer) {
        let forked = matches!(op, Op::Linux { op: process::FORK, .. });
        match (op, answer) {
            (_, Answer::Born(_)) => self.become_child(),
            (_, Answer::Raw([_, 1, ..], _)) if forked => self.become_child(),
            (Op::Sandbox { .. } | Op::Fork, _) => self.children += 1,
            _ => self.children += u32::from(forked),
        }
        match (op, answer) {
            (Op::GetLabel, &Answer::Label(label)) => self.label = label,
            (&Op::SetLabel { label, .. }, Answer::Done) => self.label = label,
            (Op::Sandbox { result: Some(_), .. }, &Answer::Child(id)) => self.values.push(id),
            (Op::New { reference: true, .. }, &Answer::Handle(id)) => self.references.push(id),
            (Op::New { .. }, &Answer::Handle(id)) => self.values.push(id),
            (_, &Answer::Handle(id)) => self.privileges.push(id),
            (_, Answer::Message { handles, .. }) => {
                for known in [&mut self.values, &mut self.references, &mut self.privileges] {
                    known.extend(handles);
                }
            }
            (Op::Linux { op, .. }, Answer::Raw(values, _)) => match *op {
                process::FORK | process::RESERVE => self.pids.push(values[0]),
                process::IDENTITY => self.pids.extend(&values[..3]),
                process::PIPE | process::SOCKET_PAIR => self.pipes.extend(&values[..2]),
                _ => {}
            },
            _ => {}
        }
        if let Answer::Task(id)
        | Answer::Child(id)
        | Answer::Born(id)
        | Answer::Message { from: id, .. } = answer
        {
            self.tasks.push(*id);
        }
        let mut plain = answer.clone();
        match &mut plain {
            Answer::Task(id) | Answer::Child(id) | Answer::Born(id) | Answer::Handle(id) => {
                self.number(id)
            }
            Answer::Message { from, handles, .. } => {
                handles.iter_mut().chain([from]).for_each(|id| self.number(id));
            }
            _ => {}
        }
        self.stir(&plain);
        if !self.repertoire.processes {
            self.transcript.push(format!("{plain:?}"));
        }
    }

    fn become_child(&mut self) {
        self.name = format!("{}.{}", self.name, std::mem::take(&mut self.children));
        self.transcript.clear();
        self.steps = 20 + self.steps / 3;
    }

    fn number(&mut self, id: &mut Id) {
        if !self.ids.contains(id) {
            self.ids.push(*id);
        }
        *id = self.ids.iter().take_while(|known| *known != id).count() as u64;
    }

    fn one_in(&mut self, n: u8) -> bool {
        self.rng.u8(..n) == 0
    }

    /// Mostly one that it can rise to, so that not everything is denied.
    fn any_label(&mut self) -> Label {
        let label = LABELS[self.rng.usize(..LABELS.len())];
        if self.one_in(3) { label } else { label.join(self.label) }
    }

    fn maybe_label(&mut self, one_in: u8) -> Option<Label> {
        self.one_in(one_in).then(|| self.any_label())
    }

    fn data(&mut self) -> Vec<u8> {
        (0..self.rng.u8(..6)).map(|_| self.rng.u8(..)).collect()
    }

    fn pick(&mut self, known: fn(&Self) -> &Vec<u64>) -> u64 {
        let len = known(self).len();
        if len == 0 || self.one_in(30) {
            return 0xdead;
        }
        let index = self.rng.usize(..len).max(self.rng.usize(..len));
        known(self)[index]
    }

    fn object(&mut self) -> Id {
        match self.rng.u8(..5) {
            0..2 => self.pick(|it| &it.values),
            2..4 => self.pick(|it| &it.references),
            _ => self.pick(|it| &it.privileges),
        }
    }

    fn using(&mut self) -> Id {
        if !self.privileges.is_empty() && self.one_in(3) {
            self.pick(|it| &it.privileges)
        } else {
            0
        }
    }

    fn may_split(&self) -> bool {
        self.name.len() < 5 && self.children < 4
    }

    fn ifc(&mut self) -> Op {
        let (using, everything) = (self.using(), self.repertoire.everything);
        match self.rng.u8(..64) {
            0 => Op::TaskId,
            1..3 => Op::GetLabel,
            3 => Op::SetLabel { label: self.any_label(), using },
            4 if self.one_in(2) => Op::GetClearance,
            4 => Op::SetClearance(self.any_label()),
            5 => match (self.any_label(), self.any_label(), self.rng.u8(..3)) {
                (a, b, 0) => Op::Flows { a, b, using },
                (a, b, 1) => Op::Join(a, b),
                (a, b, _) => Op::Meet(a, b),
            },
            6..18 => Op::Send {
                to: self.pick(|it| &it.tasks),
                label: self.maybe_label(2),
                data: self.data(),
                handles: if self.one_in(3) { vec![self.object()] } else { Vec::new() },
                using,
                lossy: everything && self.one_in(4),
            },
            18..28 => Op::Recv { using, drop_hidden: self.one_in(8), wait: self.one_in(10) },
            28..36 if self.may_split() => {
                let some = |on: bool, amount: u64| if on && everything { amount } else { 0 };
                let budget = [4000, 3, 12, 2000].map(|amount| some(self.one_in(5), amount));
                let (label, clearance) = (self.maybe_label(3), self.maybe_label(6));
                Op::Sandbox { label, clearance, result: self.maybe_label(2), using, budget }
            }
            28..38 => Op::SetResult(self.data()),
            38 => Op::Kill { target: self.pick(|it| &it.tasks), using },
            39..44 => {
                let (reference, label) = (self.rng.bool(), self.maybe_label(2));
                Op::New { reference, label, data: self.data(), using }
            }
            44..47 => Op::Read {
                reference: false,
                handle: self.pick(|it| &it.values),
                using,
                wait: self.one_in(2),
            },
            47..51 => Op::Read {
                reference: true,
                handle: self.pick(|it| &it.references),
                using,
                wait: false,
            },
            51..56 => {
                Op::Write { handle: self.pick(|it| &it.references), data: self.data(), using }
            }
            56 => Op::LabelOf(self.object()),
            57..60 => Op::Free { handle: self.object(), destroy: self.one_in(2), using },
            60..62 => Op::OwnPrivilege,
            62 => {
                let to = [CAROL, CAROL | ALICE, ALICE, TRUE, FALSE][self.rng.usize(..5)];
                Op::Delegate { from: self.pick(|it| &it.privileges), to }
            }
            _ => Op::Combine(using, self.using()),
        }
    }

    fn linux(&mut self) -> Op {
        use process::*;
        let everything = self.repertoire.everything;
        let (pipe, pid) = (self.pick(|it| &it.pipes), self.pick(|it| &it.pids));
        let which = [pid, pid, pid.wrapping_neg(), 0, u64::MAX][self.rng.usize(..5)];
        let wait = if self.one_in(6) { seif_abi::flag::WAIT } else { 0 };
        let call =
            |op, flags, first, second| Op::Linux { op, flags, first, second, data: Vec::new() };
        match self.rng.u8(..32) {
            0..3 if self.may_split() => call(FORK, 0, 0, 0),
            0..6 => {
                call(WAIT, wait | STOPPED | CONTINUED, if everything { which } else { u64::MAX }, 0)
            }
            6..8 => call(PIPE, 0, 0, 0),
            8 => call(SOCKET_PAIR, 0, [1, 2, 5][self.rng.usize(..3)], 0),
            9..14 => Op::Linux { op: READ, flags: wait, first: pipe, second: 0, data: vec![0; 4] },
            14..19 => {
                let data = if self.one_in(6) { vec![7; 40_000] } else { self.data() };
                Op::Linux { op: WRITE, flags: wait, first: pipe, second: 0, data }
            }
            19..21 => call(CLOSE, 0, pipe, 0),
            21 => call(SHUTDOWN, 0, pipe, self.rng.u64(..3)),
            22 => call(STATUS, 0, pipe, 0),
            n if n < 25 || !everything => call(COLLECT, 0, 0, 0),
            25..28 => call(SIGNAL, 0, which, [0, 0, 10, 40, 40, 9][self.rng.usize(..6)]),
            28..30 => call(IDENTITY, 0, if self.rng.bool() { pid } else { 0 }, 0),
            _ => match self.rng.u8(..8) {
                0..3 => call(SET_GROUP, 0, which, if self.rng.bool() { pid } else { 0 }),
                3 => call(NEW_SESSION, 0, 0, 0),
                4 => call(REPORT_STOP, 0, 19 * self.rng.u64(..2), 0),
                5 => call(RESERVE, 0, 0, 0),
                6 => call(ABANDON, 0, pid, 0),
                _ => call(RESIZE, 0, pipe, self.rng.u64(..200_000)),
            },
        }
    }

    fn service(&mut self) -> Op {
        let Repertoire { everything, sleeps, .. } = self.repertoire;
        Op::Engine(match self.rng.u8(..16) {
            0 => Service::Open(self.any_label()),
            1..3 => Service::Print(self.any_label(), self.rng.u8(..)),
            3 if sleeps => Service::Sleep(self.rng.u64(..2_000_000)),
            3..6 => Service::Poll(self.pick(|it| &it.pipes)),
            _ if !everything => {
                return Op::Linux {
                    op: ifc::REASON,
                    flags: 0,
                    first: 0,
                    second: 0,
                    data: vec![0; 1024],
                };
            }
            6..8 => Service::Charge(self.rng.u64(..20_000)),
            8 => Service::Refund(self.rng.u64(..20_000)),
            9 => Service::Spend(self.rng.u64(..1000)),
            10 => Service::Append(self.any_label(), self.rng.u8(..)),
            _ => Service::Probe,
        })
    }
}
