//! `send` and `recv`.

use seif_label::{Label, Privilege};

use crate::mailbox::{Letter, Postage, Purge};
use crate::sched::Stamp;
use crate::steps::Chore;
use crate::task::Task;
use crate::{Effect, Handle, Message, Monitor, Refusal, Resource, Result, TaskId};

/// What a message costs beside its bytes, its label and its handles.
const ENVELOPE: usize = 256;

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

        let price = (ENVELOPE + label.footprint() + data.len() + size_of_val(&*handles)) as u64;
        let outlet = self.task(from)?.outlet;
        let is_open = |task: &&Task| outlet.is_none_or(|it| it == to) || task.outlet == outlet;
        let receiver = self.task(to).ok().filter(is_open);
        let (postage, room) = if lossy {
            let window = self.account(from)?.window(to, price, WINDOW)?;
            let room = receiver.is_some_and(|task| task.mailbox.has_room(window, price));
            (Postage::Lossy { window: window.id, price }, room)
        } else {
            let charge = self.account(from)?.pay(Resource::Queued, price)?;
            (Postage::Paid(charge), receiver.is_some())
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
        self.discard(from, letter, &receiver);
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
        let (current, now) = (self.label(id)?.clone(), self.now(id)?);
        let (place, letter) = match self.task_mut(id)?.mailbox.first(&current, &privilege)? {
            Some((place, letter)) if letter.sent <= now => (place, letter),
            coming => {
                let coming = coming.map(|(_, letter)| letter.sent);
                return Err(self.await_mail(id, privilege, coming));
            }
        };
        let label = letter.message.label.clone();
        let taken = accept(&letter.message).ok_or(Refusal::TooSmall)?;
        let handles = letter.message.handles[..taken.min(letter.message.handles.len())].to_vec();
        if !handles.is_empty() {
            self.acquire(id, &handles)?;
        }
        let letter = self.task_mut(id)?.mailbox.take(place).ok_or(Refusal::WouldBlock)?;
        let message = Message { handles, ..self.discard(id, letter, &current) };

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

    /// A letter leaves the queue of a task at `label`, in a call of task `by`.
    pub(crate) fn discard(&mut self, by: TaskId, letter: Letter, label: &Label) -> Message {
        let Letter { mut message, postage, .. } = letter;
        if let Postage::Paid(charge) = postage {
            charge.refund(label);
        }
        if !message.handles.is_empty() {
            let handles = std::mem::take(&mut message.handles).into_iter();
            self.defer(by, Chore::Release(Box::new(handles), label.clone()));
        }
        message
    }

    /// A message wakes only a receiver that waits for it and can see it.
    fn deliver(&mut self, to: TaskId, letter: Letter) -> Result<()> {
        let (task, from) = (self.task(to)?, letter.message.from);
        if let Some(label) = task.mailbox.missed_purge(&letter) {
            self.discard(from, letter, &label);
            return Ok(());
        }
        let (label, sent) = (&letter.message.label, letter.sent);
        let visible = task.is_host() || label.flows_to(&task.label);
        let awaited = task.mailbox.awaited.as_ref();
        let reader = awaited.and_then(|privilege| self.try_read_with(to, label, privilege));
        if visible {
            self.empower(from, to, &letter.message.handles);
        }
        self.task_mut(to)?.mailbox.push(letter, visible);
        reader.into_iter().for_each(|reader| self.wake_reader(&reader, sent));
        Ok(())
    }

    fn drop_hidden(&mut self, id: TaskId, privilege: &Privilege) -> Result<()> {
        let (label, privilege) = (self.label(id)?.clone(), privilege.clone());
        let (at, keeps_time) = (self.stamp(Some(id)), self.keeps_time(id));
        let task = self.task_mut(id)?;
        if keeps_time {
            let size = (label.footprint() + privilege.footprint()) as u64;
            let _charge = task.account.hold(Resource::Memory, size)?;
            let (label, privilege) = (label.clone(), privilege.clone());
            task.mailbox.remember(Purge { at, label, privilege, _charge });
        }
        let mut taken = Vec::new();
        let result = task.mailbox.take_hidden((&label, &privilege), at, &mut taken);
        if !taken.is_empty() {
            self.defer(id, Chore::Discard(Box::new(taken.into_iter()), label));
        }
        result
    }

    fn await_mail(&mut self, id: TaskId, privilege: Privilege, coming: Option<Stamp>) -> Refusal {
        if let Ok(task) = self.task_mut(id) {
            task.mailbox.awaited = Some(match task.mailbox.awaited.take() {
                Some(other) if other != privilege => other.and(&privilege).unwrap_or(privilege),
                _ => privilege,
            });
        }
        self.expect(id, coming);
        Refusal::WouldBlock
    }
}
