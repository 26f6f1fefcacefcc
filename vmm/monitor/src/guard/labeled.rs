//! State that has a label, and the permits that open it.
//!
//! Host state that outlives a call is one of four kinds, and its type says which:
//!
//! | Kind | Type |
//! |---|---|
//! | Fixed before the first task runs | Anything behind a shared reference, with no lock or cell |
//! | One task's own | A field of that task's record, which only its own calls are given |
//! | At one label | [`Labeled`], which opens only to a [`Permit`] |
//! | One copy for each label | [`PerLabel`], where a permit's label picks the copy |

use std::collections::HashMap;
use std::marker::PhantomData;

use seif_label::{Label, Privilege};

use crate::{Account, Pid, TaskId};

/// The right to learn what is at a label.
#[derive(Clone, Copy, Debug)]
pub struct Read;
/// The right to change what is at a label, without learning how that went.
#[derive(Clone, Copy, Debug)]
pub struct Write;
/// Both rights.
#[derive(Clone, Copy, Debug)]
pub struct Modify;

/// [`Read`] or [`Modify`].
pub trait Reads {}
impl Reads for Read {}
impl Reads for Modify {}

/// [`Write`] or [`Modify`].
pub trait Writes {}
impl Writes for Write {}
impl Writes for Modify {}

/// Proof that the guards have given a task a right at a label. It holds until that task's label
/// changes. Only [`Credentials`] and the monitor's guards make one.
#[derive(Clone, Debug)]
pub struct Permit<Right> {
    task: TaskId,
    label: Label,
    right: PhantomData<Right>,
}

impl<Right> Permit<Right> {
    pub(super) fn new(task: TaskId, label: &Label) -> Self {
        Self { task, label: label.clone(), right: PhantomData }
    }

    /// The task that it was given to.
    pub fn task(&self) -> TaskId {
        self.task
    }

    /// The label that it is for.
    pub fn label(&self) -> &Label {
        &self.label
    }
}

impl Permit<Write> {
    /// Adds the right to read, at the same label.
    pub fn and(self, read: &Permit<Read>) -> Permit<Modify> {
        assert!(self.label == read.label, "the permits are for different labels");
        Permit { task: self.task, label: self.label, right: PhantomData }
    }
}

/// Who a task is, as of one call. With it the checks that change nothing need no lock.
#[derive(Clone, Debug)]
pub struct Credentials {
    pub(crate) task: TaskId,
    pub(crate) pid: Pid,
    pub(crate) label: Label,
    pub(crate) privilege: Privilege,
    pub(crate) account: Account,
}

impl Credentials {
    /// The task's id.
    pub fn task(&self) -> TaskId {
        self.task
    }

    /// Its process id.
    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// Its label.
    pub fn label(&self) -> &Label {
        &self.label
    }

    /// The privilege that its ordinary I/O uses.
    pub fn privilege(&self) -> &Privilege {
        &self.privilege
    }

    /// What it pays from.
    pub fn account(&self) -> &Account {
        &self.account
    }

    /// A permit to read at `label`, if that needs no rise: `label ⊑ task`.
    pub fn read(&self, label: &Label) -> Option<Permit<Read>> {
        label.flows_to_with(&self.label, &self.privilege).then(|| Permit::new(self.task, label))
    }

    /// A permit to write at `label`, if `task ⊑ label`.
    pub fn write(&self, label: &Label) -> Option<Permit<Write>> {
        self.label.flows_to_with(label, &self.privilege).then(|| Permit::new(self.task, label))
    }

    /// Both at once.
    pub fn modify(&self, label: &Label) -> Option<Permit<Modify>> {
        Some(self.write(label)?.and(&self.read(label)?))
    }

    /// A task may always read and write at its own label.
    pub fn own(&self) -> Permit<Modify> {
        Permit::new(self.task, &self.label)
    }
}

/// State at one label. A permit for another label is a bug in the host, and panics.
#[derive(Debug)]
pub struct Labeled<T> {
    label: Label,
    state: T,
}

impl<T> Labeled<T> {
    /// Puts `state` at `label`.
    pub fn new(label: Label, state: T) -> Self {
        Self { label, state }
    }

    /// The label, which whoever can name the state may know.
    pub fn label(&self) -> &Label {
        &self.label
    }

    /// Lets a reader see the state.
    pub fn read(&self, permit: &Permit<impl Reads>) -> &T {
        self.check(permit);
        &self.state
    }

    /// Lets a writer change the state. Nothing is returned, since it may not be a reader.
    pub fn write(&mut self, permit: &Permit<impl Writes>, change: impl FnOnce(&mut T)) {
        self.check(permit);
        change(&mut self.state);
    }

    /// Lets a task that is both see and change the state.
    pub fn modify(&mut self, permit: &Permit<Modify>) -> &mut T {
        self.check(permit);
        &mut self.state
    }

    /// Takes the state to another label, with the only tasks that can name it.
    pub(crate) fn relabel(&mut self, permit: &Permit<Modify>, to: &Label) {
        self.check(permit);
        self.label = to.clone();
    }

    /// For the operator's records and for tests. No task may be told of what this gives.
    pub(crate) fn audit(&self) -> &T {
        &self.state
    }

    fn check<Right>(&self, permit: &Permit<Right>) {
        assert!(permit.label == self.label, "the permit is for another label");
    }
}

/// One copy of some state for each label.
#[derive(Debug)]
pub struct PerLabel<T>(HashMap<Label, T>);

impl<T> Default for PerLabel<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T> PerLabel<T> {
    /// The copy at the permit's label, if there is one.
    pub fn read(&self, permit: &Permit<impl Reads>) -> Option<&T> {
        self.0.get(&permit.label)
    }

    /// Changes the copy at the permit's label, which is `None` where there is none.
    pub fn write(&mut self, permit: &Permit<impl Writes>, change: impl FnOnce(&mut Option<T>)) {
        let (label, mut copy) = self.0.remove_entry(&permit.label).unzip();
        change(&mut copy);
        self.0.extend(copy.map(|copy| (label.unwrap_or_else(|| permit.label.clone()), copy)));
    }

    /// The same for a task that may learn how the change went.
    pub fn modify<R>(
        &mut self,
        permit: &Permit<Modify>,
        change: impl FnOnce(&mut Option<T>) -> R,
    ) -> R {
        let mut result = None;
        self.write(permit, |copy| result = Some(change(copy)));
        result.expect("the change has run")
    }

    /// Finds the copies that pass a test, so that their labels can be compared with no lock held.
    pub fn matching(&self, test: impl Fn(&T) -> bool) -> Matches {
        Matches(self.0.iter().filter(|(_, copy)| test(copy)).map(|(at, _)| at.clone()).collect())
    }
}

/// The labels of some copies of a [`PerLabel`].
pub struct Matches(Vec<Label>);

impl Matches {
    /// Whether a task may read one of them without rising or using its privilege. `proceed` comes
    /// before each comparison, and can end the search.
    pub fn is_any_visible(&self, to: &Credentials, mut proceed: impl FnMut() -> bool) -> bool {
        self.0.iter().take_while(|_| proceed()).any(|label| label.flows_to(&to.label))
    }
}
