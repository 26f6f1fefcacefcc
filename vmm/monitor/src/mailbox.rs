//! A task's queue of messages. Each has its own label, and only [`Mailbox::first`] shows one.
//!
//! Messages that the task could not see when they came are filed by label. A *view* indexes those
//! that it sees now, so that a receive costs the same however many are hidden.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};

use seif_label::{Label, Privilege};

use crate::ledger::Window;
use crate::sched::Stamp;
use crate::steps::{self, Fuel};
use crate::{Charge, Handle, Result, TaskId};

/// How many purges are remembered.
const MAX_PURGES: usize = 16;
/// The cost of moving one letter; see [`Fuel`].
const LETTER_COST: usize = 4;

/// What one task sent to another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// The sender.
    pub from: TaskId,
    /// The label it was sent with.
    pub label: Label,
    /// Its bytes.
    pub data: Vec<u8>,
    /// The handles attached to it.
    pub handles: Vec<Handle>,
}

/// A message in a queue.
pub(crate) struct Letter {
    pub message: Message,
    pub sent: Stamp,
    pub postage: Postage,
}

/// How a message has been paid for.
pub(crate) enum Postage {
    Paid(Charge),
    Lossy { window: u64, price: u64 },
}

/// Where a letter is filed: under the number of its label, unless it was visible when it came.
pub(crate) type Place = (Option<u64>, Stamp);

type Letters = BTreeMap<Stamp, Box<Letter>>;

#[derive(Default)]
pub(crate) struct Mailbox {
    /// Those that were visible when they came, and still are.
    visible: Letters,
    /// Those that were visible until a privilege lowered the owner, and have yet to be filed.
    unfiled: Vec<Letters>,
    filed: BTreeMap<(u64, Stamp), Box<Letter>>,
    /// The labels of the filed letters, numbered as they first came.
    numbers: BTreeMap<Label, u64>,
    labels: BTreeMap<u64, Label>,
    last_number: u64,
    /// The view with no privilege, and that with the privilege that was used last.
    views: [Option<View>; 2],
    /// How full each lossy window is.
    windows: BTreeMap<u64, u64>,
    /// The latest purges, newest first.
    purges: VecDeque<Purge>,
    /// When the purge in progress began, the last label that it has finished, and its last label.
    purging: Option<(Stamp, u64, u64)>,
    /// The privilege with which the owner waits for a message, if it does.
    pub awaited: Option<Privilege>,
}

/// The filed letters that a task at one label sees with one privilege.
struct View {
    label: Label,
    privilege: Privilege,
    /// The labels up to this number have been looked at.
    scanned: u64,
    /// The oldest letter of each that it sees.
    heads: BTreeSet<(Stamp, u64)>,
}

/// A time when the owner dropped what it could not see. Under `lockstep` a hidden sender may lag,
/// and its letter come after a purge that was later.
pub(crate) struct Purge {
    pub at: Stamp,
    pub label: Label,
    pub privilege: Privilege,
    pub _charge: Charge,
}

impl Letter {
    /// The cost of discarding it at `label`; see [`Fuel`].
    pub fn cost(&self, label: &Label) -> usize {
        LETTER_COST
            + match &self.postage {
                Postage::Paid(charge) => steps::refund_cost(charge, label),
                Postage::Lossy { .. } => 0,
            }
    }
}

impl Mailbox {
    pub fn push(&mut self, letter: Letter, is_visible: bool) {
        if let Postage::Lossy { window, price } = letter.postage {
            *self.windows.entry(window).or_default() += price;
        }
        if is_visible {
            self.visible.insert(letter.sent, Box::new(letter));
        } else {
            self.file(Box::new(letter));
        }
    }

    pub fn has_room(&self, window: Window, price: u64) -> bool {
        self.windows.get(&window.id).unwrap_or(&0) + price <= window.size
    }

    /// The oldest letter that a task at `label` sees with `privilege`. It works in steps.
    pub fn first(
        &mut self,
        label: &Label,
        privilege: &Privilege,
    ) -> Result<Option<(Place, &Letter)>> {
        let is_plain = self.filed.is_empty() && self.unfiled.is_empty();
        let filed =
            if is_plain { None } else { self.view(label, privilege)?.heads.first().copied() };
        let filed =
            filed.map(|(sent, number)| ((Some(number), sent), &*self.filed[&(number, sent)]));
        let visible = self.visible.first_key_value().map(|(&sent, it)| ((None, sent), &**it));
        Ok(visible.into_iter().chain(filed).min_by_key(|(_, letter)| letter.sent))
    }

    /// Takes the letter that [`Self::first`] gave.
    pub fn take(&mut self, (number, sent): Place) -> Option<Letter> {
        let letter = match number {
            None => self.visible.remove(&sent)?,
            Some(number) => self.unfile(number, sent)?,
        };
        if let Postage::Lossy { window, price } = letter.postage
            && let Some(left @ 1..) = self.windows.remove(&window).map(|used| used - price)
        {
            self.windows.insert(window, left);
        }
        Some(*letter)
    }

    /// Moves to `taken` the letters sent by `now` that a task at `label` does not see with
    /// `privilege`. It works in steps.
    pub fn take_hidden(
        &mut self,
        (label, privilege): (&Label, &Privilege),
        now: Stamp,
        taken: &mut Vec<Letter>,
    ) -> Result<()> {
        self.view(label, privilege)?;
        let (now, mut done, last) = *self.purging.get_or_insert((now, 0, self.last_number));
        let mut fuel = Fuel::new();
        while let Some(&(number, sent)) =
            self.filed.range((done + 1, Stamp::FIRST)..).next().map(|(place, _)| place)
            && number <= last
        {
            self.purging = Some((now, done, last));
            fuel.burn(LETTER_COST + steps::weigh(self.labels[&number].footprint()))?;
            let view = &self.views[usize::from(!privilege.is_none())];
            if sent > now || view.as_ref().is_some_and(|it| it.heads.contains(&(sent, number))) {
                done = number;
            } else {
                taken.extend(self.take((Some(number), sent)));
            }
        }
        self.purging = None;
        Ok(())
    }

    pub fn remember(&mut self, purge: Purge) {
        self.purges.retain(|it| (&it.label, &it.privilege) != (&purge.label, &purge.privilege));
        self.purges.truncate(MAX_PURGES - 1);
        self.purges.push_front(purge);
    }

    /// The owner's label at the purge that this letter has missed.
    pub fn missed_purge(&self, letter: &Letter) -> Option<Label> {
        let missed = self.purges.iter().rfind(|Purge { at, label, privilege, .. }| {
            letter.sent <= *at && !letter.message.label.flows_to_with(label, privilege)
        });
        missed.map(|purge| purge.label.clone())
    }

    pub fn into_letters(self) -> impl Iterator<Item = Letter> {
        let loose = self.unfiled.into_iter().chain([self.visible]).flat_map(Letters::into_values);
        // The labels go one by one too, since there may be as many.
        let mut labels = self.labels.into_iter().zip(self.numbers);
        loose.chain(self.filed.into_values().inspect(move |_| drop(labels.next()))).map(|it| *it)
    }

    /// The owner's label has changed. `is_rise` says whether the old one flows to the new.
    pub fn relabel(&mut self, is_rise: bool) {
        if !self.visible.is_empty() && !is_rise {
            self.unfiled.push(std::mem::take(&mut self.visible));
        }
        self.views = [None, None];
    }

    /// Brings a view up to date, in steps.
    fn view(&mut self, label: &Label, privilege: &Privilege) -> Result<&View> {
        let mut fuel = Fuel::new();
        while let Some(letters) = self.unfiled.last_mut() {
            let first = letters.first_key_value().map(|(_, letter)| &letter.message.label);
            fuel.burn(LETTER_COST + first.map_or(0, |of| steps::cost(of, label, privilege)))?;
            match letters.pop_first() {
                Some((_, letter)) => self.file(letter),
                None => drop(self.unfiled.pop()),
            }
        }
        let slot = &mut self.views[usize::from(!privilege.is_none())];
        slot.take_if(|view| view.privilege != *privilege);
        let view = slot.get_or_insert_with(|| {
            let (label, privilege) = (label.clone(), privilege.clone());
            View { label, privilege, scanned: 0, heads: BTreeSet::new() }
        });
        for (&number, of) in self.labels.range((Excluded(view.scanned), Unbounded)) {
            fuel.burn(LETTER_COST + steps::cost(of, label, privilege))?;
            view.scan(number, of, head(&self.filed, number));
        }
        view.scanned = self.last_number;
        Ok(view)
    }

    fn file(&mut self, letter: Box<Letter>) {
        let (label, sent) = (letter.message.label.clone(), letter.sent);
        if let Some(&number) = self.numbers.get(&label) {
            let old = head(&self.filed, number);
            self.filed.insert((number, sent), letter);
            return self.move_head(number, old);
        }
        // The sender does this, so that a hidden label costs the receiver no time.
        for view in self.views.iter_mut().flatten().filter(|it| it.scanned == self.last_number) {
            view.scan(self.last_number + 1, &label, Some(sent));
        }
        self.last_number += 1;
        self.filed.insert((self.last_number, sent), letter);
        self.labels.insert(self.last_number, label.clone());
        self.numbers.insert(label, self.last_number);
    }

    fn unfile(&mut self, number: u64, sent: Stamp) -> Option<Box<Letter>> {
        let letter = self.filed.remove(&(number, sent))?;
        self.move_head(number, Some(sent));
        // The tables keep the oldest letter's copy of the label, which that letter has paid for.
        self.numbers.remove(&self.labels.remove(&number)?);
        if let Some(next) = head(&self.filed, number) {
            let label = &self.filed[&(number, next)].message.label;
            self.labels.insert(number, label.clone());
            self.numbers.insert(label.clone(), number);
        }
        Some(letter)
    }

    fn move_head(&mut self, number: u64, old: Option<Stamp>) {
        let new = head(&self.filed, number);
        for view in self.views.iter_mut().flatten().filter(|_| new != old) {
            if old.is_some_and(|old| view.heads.remove(&(old, number))) {
                view.heads.extend(new.map(|new| (new, number)));
            }
        }
    }
}

impl View {
    fn scan(&mut self, number: u64, label: &Label, head: Option<Stamp>) {
        self.scanned = number;
        if label.flows_to_with(&self.label, &self.privilege) {
            self.heads.extend(head.map(|head| (head, number)));
        }
    }
}

/// When the oldest letter with a label was sent.
fn head(filed: &BTreeMap<(u64, Stamp), Box<Letter>>, number: u64) -> Option<Stamp> {
    let (&(found, sent), _) = filed.range((number, Stamp::FIRST)..).next()?;
    (found == number).then_some(sent)
}
