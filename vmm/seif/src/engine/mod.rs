//! Runs a [`Plan`]: guests, their threads, timers and limits.
//!
//! All that happens is told to the [`Observer`], from which reports, traces and notices are made.
#![expect(unused_variables, reason = "there is no machine to drive yet")]

use std::sync::Arc;
use std::time::Duration;

use seif_monitor::{Message, TaskId, Usage};

use crate::observer::Observer;
use crate::plan::Plan;
use crate::{Error, Label};

/// A handle on a run. It is `Send` and `Sync`, and every method may be called from any thread at
/// any time, also after the run has ended.
#[derive(Clone)]
pub(crate) struct Engine {}

/// The ids that a plan's tasks and hosts were given, in the plan's order.
pub(crate) struct Ids {
    pub tasks: Vec<TaskId>,
    pub hosts: Vec<TaskId>,
}

/// A clone of a template, and a host task made for it alone, which it knows as its parent.
pub(crate) struct Cloned {
    pub task: TaskId,
    pub host: TaskId,
}

impl Engine {
    /// Starts the plan's tasks. After an error none of them has run.
    pub fn start(plan: Plan, observer: Arc<Observer>) -> Result<(Self, Ids), Error> {
        Err(Error::Machine(std::io::Error::from(std::io::ErrorKind::Unsupported).into()))
    }

    /// Waits until every guest has ended, the observer knows it, the terminal is restored and the
    /// plan's descriptors are closed. Gives what all tasks used together.
    pub fn wait(&self) -> Result<Usage, Error> {
        Err(Error::Ended)
    }

    /// Whether [`Self::wait`] would return at once.
    pub fn is_finished(&self) -> bool {
        true
    }

    /// Ends every guest as killed, without waiting.
    pub fn kill(&self) {}

    /// Ends one task without waiting: a host task, a template, or a clone with its descendants.
    pub fn kill_task(&self, task: TaskId) {}

    /// Waits until a task has ended and the observer knows its outcome and usage.
    pub fn wait_task(&self, task: TaskId) {}

    /// Queues a message from a host task. It succeeds whether or not `to` exists.
    pub fn send(
        &self,
        host: TaskId,
        to: TaskId,
        label: &Label,
        data: Vec<u8>,
    ) -> Result<(), Error> {
        Err(Error::Ended)
    }

    /// Takes a host task's oldest message, or gives `None` after `timeout`. With the queue empty,
    /// it fails with [`Error::Ended`] once `peer` has ended, or if there is none, all guests.
    pub fn recv(
        &self,
        host: TaskId,
        peer: Option<TaskId>,
        timeout: Option<Duration>,
    ) -> Result<Option<Message>, Error> {
        Err(Error::Ended)
    }

    /// Waits until a template has frozen. False if it ended first, as by [`Self::wait_task`].
    pub fn wait_frozen(&self, template: TaskId) -> bool {
        false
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
        Err(Error::Ended)
    }
}
