//! The embedding program as a trusted task.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;
use std::time::Duration;

use crate::run::Shared;
use crate::{Error, Label};

/// Names a task within its run. As text it is 16 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TaskId(pub(crate) seif_monitor::TaskId);

/// What a task sent to the host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// The sender.
    pub from: TaskId,
    /// The label of the data. The host is trusted to send it only where this label flows.
    pub label: Label,
    /// The bytes, which are untrusted.
    pub data: Vec<u8>,
}

/// The embedding program as a task, which others look up by name. This is how to give tasks an
/// outside effect, such as a database or a log.
///
/// It is trusted: it receives messages of every label, and sends at any. Threads may share it.
/// Dropping it ends the task.
///
/// ```
/// use seif::{Sandbox, Task};
///
/// let ask = "import seif; seif.send(seif.lookup('shout'), 'hi'); print(seif.recv().data)";
/// let mut task = Task::new("/usr/bin/python3");
/// task.args(["-c", ask]).stdout(seif::Stdio::piped());
/// let mut run = Sandbox::new().host("shout").task(&task).spawn()?;
///
/// run.host("shout")?.serve(|request| request.data.to_ascii_uppercase())?;
/// assert_eq!(run.wait_with_output()?.stdout, b"HI\n");
/// # Ok::<(), seif::Error>(())
/// ```
pub struct Host {
    pub(crate) shared: Shared,
    id: seif_monitor::TaskId,
    /// The one task that this host talks to, if it was made for one.
    pub(crate) peer: Option<seif_monitor::TaskId>,
}

impl Host {
    pub(crate) fn new(shared: Shared, id: seif_monitor::TaskId) -> Self {
        Self { shared, id, peer: None }
    }

    /// Queues a message of up to 64 MiB. The receiver sees it once `label` flows to its own. As
    /// for any task, it succeeds whether or not the receiver exists.
    pub fn send(&self, to: TaskId, label: &Label, data: impl Into<Vec<u8>>) -> Result<(), Error> {
        let data = data.into();
        if data.len() > seif_abi::ifc::MAX_DATA {
            return Err(Error::MessageTooLarge(data.len()));
        }
        Ok(self.shared.engine.send(self.id, to.0, label, data)?)
    }

    /// Waits for the next message. It fails with [`Error::Ended`] when no more can come.
    pub fn recv(&self) -> Result<Message, Error> {
        self.receive(None)?.ok_or(Error::Ended)
    }

    /// The same, or `None` if no message comes in time.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<Option<Message>, Error> {
        self.receive(Some(timeout))
    }

    /// Answers each message at its own label, until the run ends. An answer must hold nothing
    /// that may not flow to the request's label.
    pub fn serve(&self, mut answer: impl FnMut(&Message) -> Vec<u8>) -> Result<(), Error> {
        loop {
            match self.recv().and_then(|ask| self.send(ask.from, &ask.label, answer(&ask))) {
                Ok(()) => {}
                Err(Error::Ended) => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }

    fn receive(&self, timeout: Option<Duration>) -> Result<Option<Message>, Error> {
        let message = self.shared.engine.recv(self.id, self.peer, timeout)?;
        Ok(message.map(|m| Message { from: TaskId(m.from), label: m.label, data: m.data }))
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.shared.engine.kill_task(self.id);
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Host({})", self.id)
    }
}

impl fmt::Display for TaskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for TaskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TaskId({self})")
    }
}

impl FromStr for TaskId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        u64::from_str_radix(text, 16).map(|id| Self(seif_monitor::TaskId(id)))
    }
}
