//! What the embedding program does as a task: messages, and clones of templates.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use seif_abi::Reply;
use seif_label::Label;
use seif_monitor::{Message, Outcome, Outgoing, Receive, Refusal, Root, TaskId};

use crate::children::{self, Failure, Source};
use crate::context::Context;
use crate::run::RunState;
use crate::slot::Guest;
use crate::table::Template;
use crate::{Engine, Error, Platform, Role};

/// A clone of a template, and a host task made for it alone, which it knows as its parent.
#[derive(Clone, Copy)]
pub struct Cloned {
    /// The clone.
    pub task: TaskId,
    /// The host task.
    pub host: TaskId,
}

impl<P: Platform> Engine<P> {
    /// Queues a message from a host task. It succeeds whether or not `to` exists.
    pub fn send(
        &self,
        host: TaskId,
        to: TaskId,
        label: &Label,
        data: Vec<u8>,
    ) -> Result<(), Error> {
        let mut message = Outgoing { label: Some(label.clone()), data, ..Outgoing::default() };
        Ok(self.0.ask(host, |monitor| monitor.send(host, to, std::mem::take(&mut message)))?)
    }

    /// Takes a host task's oldest message, or gives `None` after `timeout`. With the queue empty,
    /// it fails with [`Error::Ended`] once `peer` has ended, or if there is none, all guests.
    pub fn recv(
        &self,
        host: TaskId,
        peer: Option<TaskId>,
        timeout: Option<Duration>,
    ) -> Result<Option<Message>, Error> {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let mut result = Ok(None);
        let is_done = |state: &mut RunState<P>| {
            let has_ended = peer.map_or(state.is_over, |peer| state.tasks.has_ended(peer));
            // A host sees every message as it comes, so this takes one step.
            result = match state.monitor.recv(host, Receive::default(), |_| Some(0)) {
                Err(Refusal::WouldBlock) if has_ended => Err(Error::Ended),
                Err(Refusal::WouldBlock) => return false,
                result => result.map(Some).map_err(Error::from),
            };
            true
        };
        if self.0.wait_until(deadline, is_done, |state| state.monitor.tidy(host)) {
            self.0.ask(host, |_| Ok(()))?;
        }
        result
    }

    /// Lets a sandbox freeze within `patience`, to be cloned with the budget of a session's copies,
    /// and says whether it may. That is a write to it, by a host that has read all at `writer`.
    pub fn adopt_template(
        &self,
        task: TaskId,
        session: TaskId,
        writer: &Label,
        patience: Duration,
    ) -> bool {
        let deadline = self.0.deadline_after(Some(patience));
        let adopted = self.0.with(|state| {
            let plan = state.tasks.templates.get(&session)?.clone();
            state.monitor.allow_freeze(task, writer).ok()?;
            state.tasks.templates.insert(task, plan);
            state.tasks.start_family(task);
            state.tasks.limit(task, deadline);
            Some(())
        });
        adopted.inspect(|()| self.0.note_deadline()).is_some()
    }

    /// Whether a template has frozen, or `None` while it is still warming up.
    pub fn has_frozen(&self, template: TaskId) -> Option<bool> {
        self.0.with(|state| has_frozen(state, template))
    }

    /// Waits until a template has frozen. False if it ended first, as by [`Self::wait_task`].
    pub fn wait_frozen(&self, template: TaskId) -> bool {
        let look = |state: &mut RunState<P>| has_frozen(state, template);
        let is_frozen = self.0.wait_until(None, |state| look(state).is_some(), look);
        self.0.tell_observer();
        is_frozen == Some(true)
    }

    /// Starts a clone of a frozen template, with the template's privilege and its limits afresh.
    /// The labels have been checked against the template's first label and its clearance; if it
    /// rose while warming up, this may still fail with [`Error::Denied`].
    pub fn clone_template(
        &self,
        template: TaskId,
        label: &Label,
        clearance: &Label,
    ) -> Result<Cloned, Error> {
        let run = &self.0;
        let (plan, slot, host) = run.with(|state| {
            let plan = state.tasks.templates.get(&template).ok_or(Error::Ended)?.clone();
            let slot = state.tasks.slot(template).ok_or(Error::Ended)?.clone();
            let from = state.monitor.label(template)?.clone();
            if !from.flows_to(label) {
                return Err(Error::Denied(from, label.clone()));
            }
            Ok((plan, slot, state.monitor.add_host_for(label)?))
        })?;
        let root = Root { label: label.clone(), clearance: clearance.clone(), ..Root::default() };
        let cloned = self.copy(
            template,
            &slot.guest.lock(),
            slot.first.page.info.rises.load(Relaxed),
            (host, root),
            &plan,
        );
        let task =
            cloned.inspect_err(|_| run.monitor(|monitor| monitor.end(host, Outcome::Killed)))?;
        let is_next = run.with(|state| {
            state.tasks.limit(task, run.deadline_after(plan.timeout));
            state.monitor.launch(task);
            state.tasks.next_deadline().is_some_and(|(_, first)| first == task)
        });
        if is_next {
            run.note_deadline();
        }
        Ok(Cloned { task, host })
    }

    fn copy(
        &self,
        template: TaskId,
        guest: &Guest<P>,
        rises: u64,
        (host, root): (TaskId, Root),
        plan: &Template,
    ) -> Result<TaskId, Error> {
        let (run, original) = (&self.0, guest.task.as_ref().filter(|task| task.id == template));
        let files = original.ok_or(Error::Ended)?.files.fork_apart();
        let root = Root { privilege: plan.privilege.clone(), budget: plan.budget, ..root };
        let task = loop {
            let made = run.with(|state| {
                if state.tasks.clone_descriptors < plan.descriptors {
                    return Err(Refusal::Budget(seif_monitor::Resource::Descriptors));
                }
                let task = state.monitor.clone_template(host, template, root.clone(), None)?;
                if plan.is_sealed {
                    state.monitor.seal(task, host)?;
                }
                state.tasks.lend_descriptors(task, plan.descriptors);
                run.observer.introduce(task, Role::Instance(template));
                Ok(task)
            });
            if made != Err(Refusal::Unfinished) {
                break made?;
            }
        };
        let (reply, rises) = (Reply::ok([host.0, 1]), rises.wrapping_add(1));
        let source = Source::Clone { parent: &guest.space, reply, rises };
        let placed = children::place(&mut Context::new(run, task, None), task, Ok(source), files);
        placed.and(Ok(task)).map_err(|failure| {
            run.monitor(|monitor| monitor.end(task, Outcome::Killed));
            run.observer.forget(task);
            match failure {
                Failure::Budget => Error::Budget,
                Failure::Host(fault) => fault.into(),
            }
        })
    }
}

fn has_frozen<P: Platform>(state: &RunState<P>, template: TaskId) -> Option<bool> {
    let is_frozen = state.tasks.templates.get(&template).is_some_and(|it| it.is_frozen);
    (is_frozen || state.tasks.is_gone(template)).then_some(is_frozen)
}
