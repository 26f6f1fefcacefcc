//! The rules of *IFC Inside* with its extensions, and its erasure function.
//!
//! Nothing here is clever: a queue is a list, nothing is ever freed, and there are no budgets.
#![allow(missing_docs, reason = "the names are the paper's")]

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use seif_abi::Error;
use seif_abi::ifc::{kind, outcome};

use crate::lattice::{Formula, Label, TOP, TRUE, implies};
use crate::program::{Answer, Id, Op, Program};

/// `Σ; t, ...`, apart from the tasks' expressions and their order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Configuration {
    pub tasks: BTreeMap<Id, Task>,
    pub store: BTreeMap<Id, Object>,
    /// Whether the processes of a tree are one task, with one label and one clearance.
    pub rises_together: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Task {
    pub label: Label,
    clearance: Label,
    /// Those with the same number here have the same label and clearance.
    tree: Id,
    own: Formula,
    own_handle: Id,
    held: BTreeSet<Id>,
    queue: Vec<Message>,
    result: Vec<u8>,
    made: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Message {
    label: Label,
    from: Id,
    data: Vec<u8>,
    handles: Vec<Id>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Object {
    /// `None` is `•`, or a result still to come.
    Cell {
        reference: bool,
        label: Label,
        contents: Option<Answer>,
    },
    Privilege(Formula),
}

fn premise(holds: bool) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::DENIED) }
}

fn contents(data: &[u8], how: u64, code: u8) -> Option<Answer> {
    Some(Answer::Contents { data: data.to_vec(), how, code: code.into() })
}

impl Task {
    fn new(tree: Id, label: Label, clearance: Label, own: Formula, held: BTreeSet<Id>) -> Self {
        Self {
            label,
            clearance,
            tree,
            own,
            own_handle: 0,
            held,
            queue: Vec::new(),
            result: Vec::new(),
            made: 0,
        }
    }

    /// `l ⊑ l'`, restricted by the clearance.
    fn may_write(&self, label: Label, privilege: Formula) -> Result<(), Error> {
        premise(self.label.flows_with(label, privilege) && label.flows_to(self.clearance))
    }
}

impl Configuration {
    /// One task, whose id is 1.
    pub fn new(label: Label, own: Formula) -> Self {
        let root = Task::new(1, label, TOP, own, BTreeSet::new());
        Self { tasks: [(1, root)].into(), store: BTreeMap::new(), rises_together: false }
    }

    /// `ε_l`. An object that no task in sight can name is as good as absent.
    #[must_use]
    pub fn erase(&self, l: Label) -> Self {
        let mut erased = self.clone();
        erased.tasks.retain(|_, task| task.label.flows_to(l));
        let mut named = BTreeSet::<Id>::new();
        for task in erased.tasks.values_mut() {
            task.queue.retain(|message| message.label.flows_to(l));
            named.extend(task.held.iter().chain(task.queue.iter().flat_map(|it| &it.handles)));
        }
        erased.store.retain(|id, _| named.contains(id));
        for object in erased.store.values_mut() {
            if let Object::Cell { label, contents, .. } = object {
                contents.take_if(|_| !label.flows_to(l));
            }
        }
        erased
    }

    /// Task `i` takes a step. One that has no rule is refused, and changes nothing.
    pub fn step(&mut self, i: Id, op: &Op) -> Answer {
        self.rule(i, op).unwrap_or_else(|error| Answer::Refused(error.0))
    }

    fn rule(&mut self, i: Id, op: &Op) -> Result<Answer, Error> {
        let t = self.tasks[&i].clone();
        match *op {
            // I-getTaskId, I-getLabel, I-labelOp
            Op::TaskId => return Ok(Answer::Task(i)),
            Op::GetLabel => return Ok(Answer::Label(t.label)),
            Op::GetClearance => return Ok(Answer::Label(t.clearance)),
            Op::Flows { a, b, using } => {
                return Ok(Answer::Bool(a.flows_with(b, self.privilege(i, using)?)));
            }
            Op::Join(a, b) => return Ok(Answer::Label(a.join(b))),
            Op::Meet(a, b) => return Ok(Answer::Label(a.meet(b))),
            // I-setLabel
            Op::SetLabel { label, using } => {
                t.may_write(label, self.privilege(i, using)?)?;
                self.tree(i).for_each(|task| task.label = label);
            }
            Op::SetClearance(label) => {
                t.may_write(label, TRUE)?;
                self.tree(i).for_each(|task| task.clearance = label);
            }
            // I-send
            Op::Send { to, label, ref data, ref handles, using, .. } => {
                let label = label.unwrap_or(t.label);
                handles.iter().try_for_each(|&handle| self.object(i, handle).map(drop))?;
                t.may_write(label, self.privilege(i, using)?)?;
                let message =
                    Message { label, from: i, data: data.clone(), handles: handles.clone() };
                self.tasks.entry(to).and_modify(|receiver| receiver.queue.push(message));
            }
            // I-recv, I-noRecv
            Op::Recv { using, drop_hidden, .. } => {
                let privilege = self.privilege(i, using)?;
                let visible = |message: &Message| message.label.flows_with(t.label, privilege);
                let task = self.task(i);
                task.queue.retain(|message| visible(message) || !drop_hidden);
                let oldest = task.queue.iter().position(visible).ok_or(Error::WOULD_BLOCK)?;
                let Message { label, from, data, handles } = task.queue.remove(oldest);
                task.held.extend(&handles);
                return Ok(Answer::Message { from, label, data, handles });
            }
            // I-sandbox
            Op::Sandbox { label, clearance, result, using, .. } => {
                let (own, bound) = (self.privilege(i, using)?, result.unwrap_or(t.clearance));
                let (label, clearance) = (label.unwrap_or(t.label), clearance.unwrap_or(bound));
                premise(t.label.flows_with(label, own) && label.flows_to(clearance))?;
                premise(clearance.flows_to(bound) && bound.flows_to(t.clearance))?;
                let inherited =
                    |id: &Id| *id == using || matches!(self.store[id], Object::Cell { .. });
                let held = t.held.iter().copied().filter(inherited).collect();
                let child = match result {
                    Some(label) => {
                        self.allocate(i, Object::Cell { reference: false, label, contents: None })
                    }
                    None => self.fresh(i),
                };
                self.tasks.insert(
                    child,
                    Task { own_handle: using, ..Task::new(child, label, clearance, own, held) },
                );
                return Ok(Answer::Child(child));
            }
            Op::Fork => {
                let child = self.fresh(i);
                let (tree, clearance) =
                    if self.rises_together { (t.tree, t.clearance) } else { (child, t.label) };
                let task = Task::new(tree, t.label, clearance, t.own, t.held);
                self.tasks.insert(child, Task { own_handle: t.own_handle, ..task });
                return Ok(Answer::Child(child));
            }
            // I-done
            Op::Exit(status) => self.end(i, outcome::EXITED, status),
            Op::SetResult(ref data) => self.task(i).result.clone_from(data),
            Op::Kill { target, using } => {
                let privilege = self.privilege(i, using)?;
                if self.tasks.get(&target).is_some_and(|it| t.label.flows_with(it.label, privilege))
                {
                    self.end(target, outcome::KILLED, 0);
                }
            }
            // I-label, I-new
            Op::New { reference, label, ref data, using } => {
                let (label, contents) = (label.unwrap_or(t.label), contents(data, 0, 0));
                t.may_write(label, self.privilege(i, using)?)?;
                return Ok(Answer::Handle(
                    self.allocate(i, Object::Cell { reference, label, contents }),
                ));
            }
            // I-unlabel, I-read
            Op::Read { reference, handle, using, .. } => {
                let (label, contents) = self.cell(i, handle, Some(reference))?;
                let privilege = self.privilege(i, using)?;
                if !label.flows_with(t.label, privilege) {
                    let raised = t.label.join(label.downgrade(privilege));
                    premise(raised.flows_to(t.clearance))?;
                    self.tree(i).for_each(|task| task.label = raised);
                }
                return contents.ok_or(Error::WOULD_BLOCK);
            }
            // I-write
            Op::Write { handle, ref data, using } => {
                t.may_write(self.cell(i, handle, Some(true))?.0, self.privilege(i, using)?)?;
                self.fill(handle, contents(data, 0, 0));
            }
            // I-labelOf, I-labelOf2
            Op::LabelOf(handle) => {
                let (kind, label) = match *self.object(i, handle)? {
                    Object::Cell { reference: false, label, .. } => (kind::VALUE, label),
                    Object::Cell { reference: true, label, .. } => (kind::REFERENCE, label),
                    Object::Privilege(formula) => (kind::PRIVILEGE, Label(formula, TRUE)),
                };
                return Ok(Answer::Described { kind, label });
            }
            Op::Free { handle, destroy, using } => {
                self.object(i, handle)?;
                if destroy {
                    t.may_write(self.cell(i, handle, None)?.0, self.privilege(i, using)?)?;
                    self.fill(handle, contents(&[], outcome::DESTROYED, 0));
                }
                self.task(i).held.remove(&handle);
            }
            Op::OwnPrivilege if t.held.contains(&t.own_handle) => {
                return Ok(Answer::Handle(t.own_handle));
            }
            Op::OwnPrivilege if t.own == TRUE => return Ok(Answer::Handle(0)),
            Op::OwnPrivilege => {
                let handle = self.allocate(i, Object::Privilege(t.own));
                self.task(i).own_handle = handle;
                return Ok(Answer::Handle(handle));
            }
            Op::Delegate { from, to } => {
                premise(implies(self.privilege(i, from)?, to))?;
                return Ok(Answer::Handle(self.allocate(i, Object::Privilege(to))));
            }
            Op::Combine(a, b) => {
                let both = self.privilege(i, a)? & self.privilege(i, b)?;
                return Ok(Answer::Handle(self.allocate(i, Object::Privilege(both))));
            }
            Op::Linux { .. } | Op::Engine(_) | Op::Spin => return Err(Error::UNKNOWN_CALL),
        }
        Ok(Answer::Done)
    }

    fn task(&mut self, i: Id) -> &mut Task {
        self.tasks.get_mut(&i).expect("only live tasks step")
    }

    fn tree(&mut self, i: Id) -> impl Iterator<Item = &mut Task> {
        let tree = self.tasks[&i].tree;
        self.tasks.values_mut().filter(move |task| task.tree == tree)
    }

    fn fresh(&mut self, i: Id) -> Id {
        self.task(i).made += 1;
        let mut hasher = DefaultHasher::new();
        (i, self.task(i).made).hash(&mut hasher);
        hasher.finish()
    }

    fn allocate(&mut self, i: Id, object: Object) -> Id {
        let id = self.fresh(i);
        self.store.insert(id, object);
        self.task(i).held.insert(id);
        id
    }

    fn object(&self, i: Id, handle: Id) -> Result<&Object, Error> {
        self.store
            .get(&handle)
            .filter(|_| self.tasks[&i].held.contains(&handle))
            .ok_or(Error::BAD_HANDLE)
    }

    fn cell(
        &self,
        i: Id,
        handle: Id,
        mutable: Option<bool>,
    ) -> Result<(Label, Option<Answer>), Error> {
        match self.object(i, handle)? {
            Object::Cell { reference, label, contents }
                if mutable.is_none_or(|it| it == *reference) =>
            {
                Ok((*label, contents.clone()))
            }
            _ => Err(Error::BAD_HANDLE),
        }
    }

    fn privilege(&self, i: Id, using: Id) -> Result<Formula, Error> {
        match (using, self.object(i, using)) {
            (0, _) => Ok(TRUE),
            (_, Ok(&Object::Privilege(formula))) => Ok(formula),
            _ => Err(Error::BAD_HANDLE),
        }
    }

    fn fill(&mut self, handle: Id, with: Option<Answer>) {
        if let Some(Object::Cell { contents, .. }) = self.store.get_mut(&handle) {
            *contents = with;
        }
    }

    fn end(&mut self, i: Id, how: u64, code: u8) {
        let task = self.tasks.remove(&i).expect("only live tasks end");
        if let Some(Object::Cell { contents: None, .. }) = self.store.get(&i) {
            self.fill(i, contents(&task.result, how, code));
        }
    }
}

/// A task's expression, and what the scheduler `Seq` knows of it.
struct Thread {
    id: Id,
    program: Program,
    /// The step it is blocked in.
    retry: Option<Op>,
    asleep: bool,
    /// What it has found missing since it was last woken: mail, given a privilege, and results.
    mail: Option<Formula>,
    results: Vec<Id>,
}

impl Thread {
    fn new(id: Id, program: Program) -> Self {
        Self { id, program, retry: None, asleep: false, mail: None, results: Vec::new() }
    }

    fn wake(&mut self) {
        (self.asleep, self.mail, self.results) = (false, None, Vec::new());
    }

    fn has_news(&self, c: &Configuration) -> bool {
        let task = &c.tasks[&self.id];
        let visible =
            |privilege| task.queue.iter().any(|it| it.label.flows_with(task.label, privilege));
        let filled = |&result| c.cell(self.id, result, None).is_ok_and(|(_, it)| it.is_some());
        self.mail.is_some_and(visible) || self.results.iter().any(filled)
    }
}

/// What each task was told, by its name.
pub type Transcripts = BTreeMap<String, Vec<String>>;

/// Runs a program under `Seq`, where a blocked task yields to the most recently suspended one
/// that has been woken.
pub fn run_sequentially(mut c: Configuration, program: Program) -> Transcripts {
    let mut transcripts = BTreeMap::new();
    let (mut suspended, mut running) = (Vec::new(), Some(Thread::new(1, program)));
    while let Some(mut t) = running.take().or_else(|| {
        suspended.iter().rposition(|it: &Thread| !it.asleep).map(|index| suspended.remove(index))
    }) {
        transcripts.insert(t.program.name.clone(), t.program.transcript.clone());
        let op = t.retry.take().unwrap_or_else(|| t.program.next_op());
        let (label, answer) = (c.tasks[&t.id].label, c.step(t.id, &op));
        let alive = c.tasks.contains_key(&t.id);
        if alive && c.tasks[&t.id].label != label {
            t.wake();
        }
        let blocks = answer == Answer::Refused(Error::WOULD_BLOCK.0);
        match op {
            Op::Recv { using, .. } if blocks => {
                t.mail = Some(t.mail.unwrap_or(TRUE) & c.privilege(t.id, using).unwrap_or(TRUE));
            }
            Op::Read { handle, .. } if blocks => t.results.push(handle),
            _ => {}
        }
        if let Answer::Child(child) = answer {
            let mut program = t.program.clone();
            program.learn(&op, &Answer::Born(t.id));
            running = Some(Thread::new(child, program));
        }
        if blocks && matches!(op, Op::Recv { wait: true, .. } | Op::Read { wait: true, .. }) {
            (t.retry, t.asleep) = (Some(op), true);
        } else {
            t.program.learn(&op, &answer);
        }
        match (alive, t.asleep || running.is_some()) {
            (false, _) => {}
            (true, true) => suspended.push(t),
            (true, false) => running = Some(t),
        }
        suspended.retain(|it| c.tasks.contains_key(&it.id));
        suspended
            .iter_mut()
            .chain(&mut running)
            .filter(|it| it.has_news(&c))
            .for_each(Thread::wake);
    }
    transcripts
}
