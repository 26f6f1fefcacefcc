//! What the embedding program does as a task: messages, and clones of templates.

use std::time::{Duration, Instant};

use seif_abi::Reply;
use seif_monitor::{Message, Outcome, Outgoing, Receive, Refusal, Root, TaskId};

use super::children::{self, Failure, Source};
use super::seat::{Room, Seat};
use super::{Cloned, Engine, lock};
use crate::observer::Role;
use crate::{Error, Label};

impl Engine {
    /// Queues a message from a host task. It succeeds whether or not `to` exists.
    pub fn send(
        &self,
        host: TaskId,
        to: TaskId,
        label: &Label,
        data: Vec<u8>,
    ) -> Result<(), Error> {
        let message = Outgoing { label: Some(label.clone()), data, ..Outgoing::default() };
        self.0.monitor(|monitor| monitor.send(host, to, message)).map_err(error)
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
        let core = self.0.wait_until(deadline, |core| {
            let has_ended = peer.map_or(core.is_over, |peer| core.roster.has_ended(peer));
            result = match core.monitor.recv(host, Receive::default(), |_| Some(0)) {
                Err(Refusal::WouldBlock) if has_ended => Err(Error::Ended),
                Err(Refusal::WouldBlock) => return false,
                result => result.map(Some).map_err(error),
            };
            true
        });
        self.0.unlock(core);
        result
    }

    /// Waits until a template has frozen. False if it ended first, as by [`Self::wait_task`].
    pub fn wait_frozen(&self, template: TaskId) -> bool {
        let mut is_frozen = false;
        drop(self.0.wait_until(None, |core| {
            is_frozen = core.roster.templates.get(&template).is_some_and(|it| it.is_frozen);
            is_frozen || core.roster.is_gone(template)
        }));
        is_frozen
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
        let (cloned, seat, timeout) = run.with(|core| {
            let plan = core.roster.templates.get(&template).ok_or(Error::Ended)?.clone();
            let seat = core.roster.get(template).and_then(|it| it.seat.clone());
            let (seat, from) = (seat.ok_or(Error::Ended)?, core.monitor.label(template));
            let from = from.map_err(error)?.clone();
            if !from.flows_to(label) {
                return Err(Error::Denied { from, to: label.clone() });
            }
            let root = Root {
                label: label.clone(),
                clearance: clearance.clone(),
                privilege: plan.privilege,
                budget: plan.budget,
                ..Root::default()
            };
            let host = core.monitor.add_host(None).map_err(error)?;
            let task = core.monitor.clone_template(host, template, root, None);
            let task =
                task.inspect_err(|_| core.monitor.end(host, Outcome::Killed)).map_err(error)?;
            run.observer.introduce(task, Role::Instance(template));
            Ok((Cloned { task, host }, seat, plan.timeout))
        })?;

        let Cloned { task, host } = cloned;
        if let Err(error) = self.copy(template, &seat, &cloned) {
            run.monitor(|monitor| [task, host].map(|it| monitor.end(it, Outcome::Killed)));
            run.observer.forget(task);
            return Err(error);
        }
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let is_next = run.with(|core| {
            core.roster.limit(task, deadline);
            core.monitor.launch(task);
            core.roster.deadlines.first().is_some_and(|&(_, first)| first == Some(task))
        });
        if is_next {
            run.reactor.nudge(run);
        }
        Ok(cloned)
    }

    fn copy(&self, template: TaskId, seat: &Seat, cloned: &Cloned) -> Result<(), Error> {
        let Room { space, tenant } = &*lock(&seat.room);
        let is_there = self.0.with(|core| !core.roster.has_ended(template));
        let tenant = tenant.as_ref().filter(|_| is_there).ok_or(Error::Ended)?;
        let rises = seat.page.info.rises.load(std::sync::atomic::Ordering::Relaxed).wrapping_add(1);
        let source = Source::Clone { parent: space, reply: Reply::ok([cloned.host.0, 1]), rises };
        children::place(&self.0, cloned.task, source, tenant.files.fork_apart()).map_err(
            |failure| match failure {
                Failure::Budget => Error::Budget,
                Failure::Machine(error) => Error::Machine(error.into()),
            },
        )
    }
}

pub(super) fn error(refusal: Refusal) -> Error {
    match refusal {
        Refusal::Budget(_) => Error::Budget,
        Refusal::TooLarge(error) => error.into(),
        _ => Error::Ended,
    }
}
