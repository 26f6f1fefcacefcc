//! Warm programs, cloned for each request.

use std::fmt;
use std::time::{Duration, Instant};

use seif_engine::Observer as _;

use crate::run::Shared;
use crate::{Error, Failure, History, Host, Label, Labeled, Message, TaskId, TaskReport};

/// A program that has warmed up and called `freeze`. Each clone of it returns from that call, with
/// the template's memory and nothing of any other clone's.
///
/// Threads may share it. Dropping it ends the template, and leaves its clones running.
///
/// ```
/// use seif::{Sandbox, Task};
///
/// let program = "import seif; host = seif.freeze(); seif.send(host, seif.recv().data * 2)";
/// let mut task = Task::new("/usr/bin/python3");
/// let mut run = Sandbox::new().template("double", task.args(["-c", program])).spawn()?;
/// let template = run.template("double")?;
///
/// for caller in ["alice", "bob"] {
///     let instance = template.spawn(&caller.parse()?)?;
///     instance.send("21")?;
///     let reply = instance.recv()?;
///     assert_eq!((&*reply.data, reply.label), (&b"42"[..], caller.parse()?));
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Template {
    shared: Shared,
    id: seif_monitor::TaskId,
    label: Label,
    clearance: Label,
    /// How it ended, if that was before it froze and is a secret.
    ended: Option<Box<TaskReport>>,
}

/// A running clone of a [`Template`]. Dropping it kills the clone and its descendants.
#[derive(Debug)]
pub struct Instance {
    id: TaskId,
    label: Label,
    pub(crate) host: Host,
}

/// A request that a clone is answering. Dropping it kills the clone and its descendants.
#[derive(Debug)]
pub struct Call {
    instance: Result<Instance, Failure>,
    history: History,
}

impl Template {
    pub(crate) fn new(shared: Shared, id: seif_monitor::TaskId, range: (Label, Label)) -> Self {
        Self { shared, id, label: range.0, clearance: range.1, ended: None }
    }

    pub(crate) fn frozen(self) -> Result<Self, Error> {
        if self.shared.engine.wait_frozen(self.id) {
            return Ok(self);
        }
        Err(Error::NotFrozen(self.shared.observer.task_report(self.id)?.into()))
    }

    pub(crate) fn frozen_or_secret(mut self) -> Result<Self, Error> {
        if !self.shared.engine.wait_frozen(self.id) {
            let report = Box::new(self.shared.observer.task_report(self.id)?);
            if report.label.secrecy().is_true() {
                return Err(Error::NotFrozen(report));
            }
            self.ended = Some(report);
        }
        Ok(self)
    }

    /// Starts a clone whose label and clearance are both `label`. It can read only what flows to
    /// that label, so all that it does and sends may be shown at that label.
    pub fn spawn(&self, label: &Label) -> Result<Instance, Error> {
        self.spawn_with_clearance(label, label)
    }

    /// Sends a request to a new clone, which stays at the join of the template's first label and
    /// the request's. Its answer has that label, and so has its failure to give one.
    pub fn call(&self, request: Labeled<Vec<u8>>) -> Result<Call, Error> {
        let (data, history) = request.into_parts();
        let history = History::from(self.label.clone()).join(&history)?;
        history.check(&self.clearance)?;
        let instance = match self.spawn(history.label()) {
            // The template's last label may depend on a secret, so it is not named.
            Err(Error::Denied { .. }) => {
                Err(Failure("the template rose above the request's label as it warmed up".into()))
            }
            Err(Error::NotFrozen(report)) => {
                Err(Failure(format!("the template {} before it called freeze", report.cause)))
            }
            // The request's size is as secret as the request.
            spawned => {
                spawned.map(|it| it.send(data).and(Ok(it)))?.map_err(|it| Failure(it.to_string()))
            }
        };
        Ok(Call { instance, history })
    }

    /// Starts a clone that may rise. Its messages carry their own labels, but when and how it ends
    /// is as secret as `clearance`.
    pub fn spawn_with_clearance(
        &self,
        label: &Label,
        clearance: &Label,
    ) -> Result<Instance, Error> {
        for (from, to) in [(&self.label, label), (label, clearance), (clearance, &self.clearance)] {
            if !from.flows_to(to) {
                return Err(Error::Denied { from: from.clone(), to: to.clone() });
            }
        }
        match &self.ended {
            Some(report) if report.label.flows_to(label) => {
                return Err(Error::NotFrozen(report.clone()));
            }
            Some(report) => {
                return Err(Error::Denied { from: report.label.clone(), to: label.clone() });
            }
            None => {}
        }
        let cloned = self.shared.engine.clone_template(self.id, label, clearance)?;
        let mut host = Host::new(self.shared.clone(), cloned.host);
        host.peer = Some(cloned.task);
        Ok(Instance { id: TaskId(cloned.task), label: label.clone(), host })
    }
}

impl Instance {
    /// The clone's id.
    pub fn id(&self) -> TaskId {
        self.id
    }

    /// Sends it a message at the label it was started with.
    pub fn send(&self, data: impl Into<Vec<u8>>) -> Result<(), Error> {
        self.host.send(self.id, &self.label, data)
    }

    /// Waits for the next message to the task that `freeze` gave the clone. It fails with
    /// [`Error::Ended`] once the clone has ended and left no more. Other tasks can send there too,
    /// so heed the message's label.
    pub fn recv(&self) -> Result<Message, Error> {
        self.host.recv()
    }

    /// The same, or `None` if no message comes in time.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<Option<Message>, Error> {
        self.host.recv_timeout(timeout)
    }

    /// The same, of the messages that flow to its label. Any task that learns the host's id can send
    /// there, as a clone for a more secret request can through a shared folder.
    fn answer(&self, timeout: Duration) -> Result<Option<Message>, Error> {
        let start = Instant::now();
        loop {
            match self.recv_timeout(timeout.saturating_sub(start.elapsed()))? {
                Some(message) if message.label.flows_to(&self.label) => return Ok(Some(message)),
                Some(_) if start.elapsed() < timeout => {}
                _ => return Ok(None),
            }
        }
    }

    /// Kills the clone and its descendants, without waiting.
    pub fn kill(&self) {
        self.host.shared.engine.kill_task(self.id.0);
    }

    /// Waits until the clone has ended, and tells how.
    pub fn wait(&self) -> Result<TaskReport, Error> {
        self.host.shared.engine.wait_task(self.id.0);
        self.host.shared.observer.task_report(self.id.0)
    }
}

impl Call {
    /// Waits for the first message to the task that `freeze` gave the clone, and then kills it.
    /// Messages that do not flow to the call's label are dropped.
    pub fn wait(&self, timeout: Option<Duration>) -> Labeled<Result<Vec<u8>, Failure>> {
        let answer = self.instance.as_ref().map_err(Failure::clone).and_then(|instance| {
            let answer = instance.answer(timeout.unwrap_or(Duration::MAX));
            instance.kill();
            let cause = match answer {
                Ok(Some(message)) => return Ok(message.data),
                Ok(None) => "reached the time limit".into(),
                Err(_) => instance.wait().map_or("ended".into(), |report| report.cause),
            };
            Err(Failure(format!("the clone {cause} before it answered")))
        });
        Labeled::from_parts(answer, self.history.clone())
    }

    /// Kills the clone and its descendants, without waiting.
    pub fn kill(&self) {
        self.instance.iter().for_each(Instance::kill);
    }
}

impl Drop for Template {
    fn drop(&mut self) {
        self.shared.engine.kill_task(self.id);
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        self.kill();
        self.host.shared.observer.forget(self.id.0);
    }
}

impl fmt::Debug for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Template({})", self.id)
    }
}
