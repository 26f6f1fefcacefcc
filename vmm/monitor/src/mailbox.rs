//! A task's queue of messages, kept so that hidden ones cost a receiver nothing.

use std::collections::{BTreeMap, VecDeque};

use seif_label::{Label, Privilege};

use crate::ledger::{Receipt, Window};
use crate::sched::Stamp;
use crate::{Handle, TaskId};

/// How many purges are remembered.
const MAX_PURGES: usize = 16;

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

pub(crate) struct Letter {
    pub message: Message,
    pub sent: Stamp,
    pub postage: Postage,
}

pub(crate) enum Postage {
    Paid(Receipt),
    Lossy { window: u64, price: u64 },
}

#[derive(Default)]
pub(crate) struct Mailbox {
    /// Those whose label flows to the owner's, oldest first.
    visible: VecDeque<Letter>,
    /// The rest by label, oldest first. No queue here is empty.
    hidden: BTreeMap<Label, VecDeque<Letter>>,
    /// How full each lossy window is.
    windows: BTreeMap<u64, u64>,
    /// When the owner has dropped what it could not see, at which label and with what privilege.
    purges: VecDeque<(Stamp, Label, Privilege)>,
    /// The privilege with which the owner waits for a message, if it does.
    pub awaited: Option<Privilege>,
}

impl Mailbox {
    pub fn push(&mut self, letter: Letter, visible: bool) {
        if let Postage::Lossy { window, price } = letter.postage {
            *self.windows.entry(window).or_default() += price;
        }
        let queue = match visible {
            true => &mut self.visible,
            false => self.hidden.entry(letter.message.label.clone()).or_default(),
        };
        let is_earlier = |other: &Letter| other.sent < letter.sent;
        match queue.back().is_none_or(is_earlier) {
            true => queue.push_back(letter),
            false => queue.insert(queue.partition_point(is_earlier), letter),
        }
    }

    pub fn has_room(&self, window: Window, price: u64) -> bool {
        self.windows.get(&window.id).unwrap_or(&0) + price <= window.size
    }

    /// The oldest letter that a task at `label` sees with `privilege`.
    pub fn first(&self, label: &Label, privilege: &Privilege) -> Option<&Letter> {
        if privilege.is_none() {
            return self.visible.front();
        }
        let unlocked = self.hidden.iter().filter(|(of, _)| of.flows_to_with(label, privilege));
        let fronts = unlocked.map(|(_, queue)| queue).chain([&self.visible]);
        fronts.filter_map(VecDeque::front).min_by_key(|letter| letter.sent)
    }

    /// Takes the letter that [`Self::first`] gave, which has this label.
    pub fn pop(&mut self, label: &Label) -> Option<Letter> {
        let queue = self.hidden.get_mut(label).unwrap_or(&mut self.visible);
        let letter = queue.pop_front()?;
        if queue.is_empty() {
            self.hidden.remove(label);
        }
        self.vacate(&letter);
        Some(letter)
    }

    /// Takes the letters sent by `now` that a task at `label` does not see with `privilege`.
    pub fn take_hidden(&mut self, label: &Label, privilege: &Privilege, now: Stamp) -> Vec<Letter> {
        let mut taken = Vec::new();
        self.hidden.retain(|of, queue| {
            if !of.flows_to_with(label, privilege) {
                taken.extend(queue.drain(..queue.partition_point(|letter| letter.sent <= now)));
            }
            !queue.is_empty()
        });
        taken.iter().for_each(|letter| self.vacate(letter));
        taken
    }

    /// Under `lockstep` a hidden sender may lag, and its letter come after a purge that was later.
    pub fn remember_purge(&mut self, label: &Label, privilege: &Privilege, now: Stamp) {
        self.purges.retain(|(_, at, with)| (at, with) != (label, privilege));
        self.purges.truncate(MAX_PURGES - 1);
        self.purges.push_front((now, label.clone(), privilege.clone()));
    }

    /// The owner's label at the purge that this letter has missed.
    pub fn missed_purge(&self, letter: &Letter) -> Option<Label> {
        let missed = self.purges.iter().rfind(|(now, label, privilege)| {
            letter.sent <= *now && !letter.message.label.flows_to_with(label, privilege)
        });
        missed.map(|(_, label, _)| label.clone())
    }

    pub fn into_letters(self) -> impl Iterator<Item = Letter> {
        self.visible.into_iter().chain(self.hidden.into_values().flatten())
    }

    /// Sorts the letters anew after the owner's label has changed.
    pub fn review(&mut self, from: &Label, to: &Label) {
        if !from.flows_to(to) {
            for letter in std::mem::take(&mut self.visible) {
                self.hidden.entry(letter.message.label.clone()).or_default().push_back(letter);
            }
        }
        let before = self.visible.len();
        let revealed = self.hidden.extract_if(.., |label, _| label.flows_to(to));
        self.visible.extend(revealed.flat_map(|(_, queue)| queue));
        if self.visible.len() != before {
            self.visible.make_contiguous().sort_by_key(|letter| letter.sent);
        }
    }

    fn vacate(&mut self, letter: &Letter) {
        if let Postage::Lossy { window, price } = letter.postage
            && let Some(left @ 1..) = self.windows.remove(&window).map(|used| used - price)
        {
            self.windows.insert(window, left);
        }
    }
}
