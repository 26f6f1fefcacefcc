//! `send` and `recv`.

use seif_label::{Label, Privilege};

use crate::ledger::Window;
use crate::mailbox::{Letter, Postage};
use crate::{Effect, Handle, Message, Monitor, Refusal, Resource, Result, TaskId};

/// What a message costs beside its bytes, its label and its handles.
const ENVELOPE: usize = 160;
/// The usual size of a window for lossy messages.
const WINDOW: u64 = 1 << 20;

/// A message to send.
#[derive(Clone, Debug, Default)]
pub struct Outgoing {
    /// Its label. If left out, the sender's; for a host task, `public`.
    pub label: Option<Label>,
    /// Its bytes.
    pub data: Vec<u8>,
    /// Handles that the receiver will hold too.
    pub handles: Vec<Handle>,
    /// A privilege to send it with.
    pub using: Option<Handle>,
    /// Whether it goes through a window, and is dropped if that is full.
    pub lossy: bool,
}

/// How to receive.
#[derive(Clone, Copy, Debug, Default)]
pub struct Receive {
    /// A privilege to see more messages with.
    pub using: Option<Handle>,
    /// Whether to discard the messages that the task cannot see, as the paper does.
    pub drop_hidden: bool,
}

impl Monitor {
    /// I-send. Nothing that the sender is told depends on the receiver.
    pub fn send(&mut self, from: TaskId, to: TaskId, outgoing: Outgoing) -> Result<()> {
        let Outgoing { label, data, handles, using, lossy } = outgoing;
        let label = self.label_or_current(from, label)?;
        let privilege = self.privilege(from, using)?;
        handles.iter().try_for_each(|&handle| self.object(from, handle).map(drop))?;
        self.may_allocate(from, &label, &privilege, &|| format!("sending to {to}"))?;

        let price = (ENVELOPE + label.size() + data.len() + size_of_val(&*handles)) as u64;
        let (postage, room) = if lossy {
            let window = self.window(from, to, price)?;
            let room = self.task(to).is_ok_and(|task| task.mailbox.has_room(window, price));
            (Postage::Lossy { window: window.id, price }, room)
        } else {
            (Postage::Paid(self.pay(from, Resource::Queued, price)?), self.task(to).is_ok())
        };
        if self.config.trace {
            let (label, bytes) = (label.clone(), data.len());
            self.effects.push(Effect::Sent { from, to, label, bytes, queued: room });
        }
        handles.iter().for_each(|&handle| self.retain(handle));
        let message = Message { from, label, data, handles };
        let letter = Letter { message, sent: self.stamp(Some(from)), postage };
        if room {
            return self.deliver(to, letter);
        }
        // For all the sender may know, a task that is not there is alive and hidden.
        let receiver = self.label(to).cloned().unwrap_or_else(|_| Label::top());
        self.discard(letter, &receiver);
        Ok(())
    }

    /// I-recv and I-noRecv. `accept` sees the message first, and says how many of its handles to
    /// take, or with `None` that it does not fit. A host task sees every message.
    pub fn recv(
        &mut self,
        id: TaskId,
        how: Receive,
        accept: impl FnOnce(&Message) -> Option<usize>,
    ) -> Result<Message> {
        let privilege = self.privilege(id, how.using)?;
        if how.drop_hidden {
            self.drop_hidden(id, &privilege)?;
        }
        let (task, now) = (self.task(id)?, self.now(id)?);
        let current = task.label.clone();
        let letter = match task.mailbox.first(&current, &privilege) {
            Some(letter) if letter.sent <= now => letter,
            coming => return Err(self.await_mail(id, privilege, coming.map(|letter| letter.sent))),
        };
        let label = letter.message.label.clone();
        let taken = accept(&letter.message).ok_or(Refusal::TooSmall)?;
        let handles = letter.message.handles[..taken.min(letter.message.handles.len())].to_vec();
        if !handles.is_empty() {
            self.acquire(id, &handles)?;
        }

        let letter = self.task_mut(id)?.mailbox.pop(&label).ok_or(Refusal::WouldBlock)?;
        let message = Message { handles, ..self.discard(letter, &current) };
        let (from, bytes) = (message.from, message.data.len());
        self.note_privilege(id, &label, &current, &privilege, &|| format!("receiving from {from}"));
        if self.config.trace {
            self.effects.push(Effect::Received { from, to: id, label, bytes });
        }
        Ok(message)
    }

    pub(crate) fn label_or_current(&self, task: TaskId, label: Option<Label>) -> Result<Label> {
        let task = self.task(task)?;
        Ok(label.unwrap_or_else(|| match task.is_host() {
            true => Label::public(),
            false => task.label.clone(),
        }))
    }

    /// A letter leaves the queue of a task at `label`.
    pub(crate) fn discard(&mut self, letter: Letter, label: &Label) -> Message {
        if let Postage::Paid(receipt) = letter.postage {
            self.ledger.settle(receipt, label);
        }
        letter.message.handles.iter().for_each(|&handle| self.release(handle, label));
        letter.message
    }

    fn window(&mut self, from: TaskId, to: TaskId, price: u64) -> Result<Window> {
        let share = &self.tasks.get(&from).ok_or(Refusal::Ended)?.shares[Resource::Queued];
        self.ledger.window(share, to, price, WINDOW).ok_or(Refusal::Budget(Resource::Queued))
    }

    /// A message wakes only a receiver that waits for it and can see it.
    fn deliver(&mut self, to: TaskId, letter: Letter) -> Result<()> {
        let task = self.task(to)?;
        if let Some(label) = task.mailbox.missed_purge(&letter) {
            self.discard(letter, &label);
            return Ok(());
        }
        let (label, sent) = (&letter.message.label, letter.sent);
        let visible = task.is_host() || label.flows_to(&task.label);
        let awaited = task.mailbox.awaited.as_ref();
        let wakes = awaited.is_some_and(|privilege| label.flows_to_with(&task.label, privilege));
        if visible {
            letter.message.handles.iter().for_each(|&handle| self.note_power(to, handle));
        }
        self.task_mut(to)?.mailbox.push(letter, visible);
        if wakes {
            self.wake_at(to, sent);
        }
        Ok(())
    }

    fn drop_hidden(&mut self, id: TaskId, privilege: &Privilege) -> Result<()> {
        let (label, now) = (self.label(id)?.clone(), self.now(id)?);
        if self.keeps_time(id) {
            self.task_mut(id)?.mailbox.remember_purge(&label, privilege, now);
        }
        for letter in self.task_mut(id)?.mailbox.take_hidden(&label, privilege, now) {
            self.discard(letter, &label);
        }
        Ok(())
    }

    fn await_mail(
        &mut self,
        id: TaskId,
        privilege: Privilege,
        coming: Option<crate::sched::Stamp>,
    ) -> Refusal {
        if let Ok(task) = self.task_mut(id) {
            task.mailbox.awaited = Some(match task.mailbox.awaited.take() {
                Some(other) if other != privilege => other.and(&privilege).unwrap_or(privilege),
                _ => privilege,
            });
        }
        self.await_change(id, coming);
        Refusal::WouldBlock
    }
}
