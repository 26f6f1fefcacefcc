//! Messages, and sending them.

use std::borrow::Cow;
use std::time::Duration;

use seif_abi::{Reply, ifc};

use crate::gate::{Request, batch, explain};
use crate::{Decode, Encode, Handle, Label, Privilege, Result, TaskId};

/// A message that was received.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Message {
    /// Who sent it.
    pub from: TaskId,
    /// Its label.
    pub label: Label,
    /// Its payload.
    pub data: Vec<u8>,
    /// The handles attached to it, which the receiver now holds.
    pub handles: Vec<Handle>,
}

impl Message {
    /// The value in the payload.
    pub fn decode<T: Decode>(&self) -> Result<T> {
        T::decode(self.data.as_slice().into())
    }
}

/// Sends a message at the caller's current label. See [`Outgoing`] for more choices.
#[inline]
pub fn send(to: TaskId, value: &(impl Encode + ?Sized)) -> Result<()> {
    Outgoing::new(to, value)?.send()
}

/// A message to send. Sending never waits, and does not tell whether the receiver exists.
///
/// ```no_run
/// use seif_sdk::{Labeled, Outgoing};
///
/// # let log = seif_sdk::task_id()?;
/// let secret = Labeled::new("alice", &42)?;
/// Outgoing::new(log, "file this")?.attach(secret).send()?;
/// Outgoing::new(log, "for alice only")?.label("alice").send()?;
/// # Ok::<(), seif_sdk::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Outgoing<'a> {
    to: TaskId,
    label: &'a str,
    data: Cow<'a, [u8]>,
    handles: Vec<u64>,
    privilege: u64,
    lossy: bool,
}

impl<'a> Outgoing<'a> {
    /// A message at the label that the caller has when it is sent.
    #[inline]
    pub fn new(to: TaskId, value: &'a (impl Encode + ?Sized)) -> Result<Self> {
        let data = value.encode()?;
        Ok(Self { to, label: "", data, handles: Vec::new(), privilege: 0, lossy: false })
    }

    /// Gives it a label between the caller's label and its clearance.
    pub fn label(mut self, label: &'a str) -> Self {
        self.label = label;
        self
    }

    /// Lets the receiver hold a value, a reference or a privilege. The caller keeps it too.
    pub fn attach(mut self, handle: impl Into<Handle>) -> Self {
        self.handles.push(handle.into().0);
        self
    }

    /// Uses a privilege to send it below the caller's label.
    pub fn privilege(mut self, privilege: Privilege) -> Self {
        self.privilege = privilege.0;
        self
    }

    /// Drops it silently if the receiver is too far behind, in place of charging the caller's
    /// budget for it. This suits an endless stream to a higher label.
    pub fn lossy(mut self) -> Self {
        self.lossy = true;
        self
    }

    /// Queues a copy for the receiver.
    #[inline]
    pub fn send(&self) -> Result<()> {
        self.request().run().map(drop)
    }

    #[inline]
    pub(crate) fn request(&self) -> Request<'_> {
        let request = Request::new(ifc::SEND).word(self.to.0).text(self.label).input(&self.data);
        request.input(&self.handles).word(self.privilege).flag(ifc::LOSSY, self.lossy)
    }
}

/// Sends many messages with few hypercalls. Like [`Write::write`](std::io::Write::write) it
/// returns how many were sent, and fails only if the first cannot be: pass the rest again to
/// learn why it stopped.
pub fn send_all(messages: &[Outgoing<'_>]) -> Result<usize> {
    let mut sent = 0;
    for chunk in messages.chunks(ifc::MAX_BATCH) {
        let calls: Vec<_> = chunk.iter().map(|message| message.request().call).collect();
        let mut replies = vec![Reply::default(); calls.len()];
        let (reply, done) = batch(&calls, &mut replies, Some(Duration::ZERO))?;
        sent += replies[..done].iter().take_while(|reply| reply.error == 0).count();
        match reply.result().and(replies[done.saturating_sub(1)].result()) {
            Ok(_) => {}
            Err(code) if sent == 0 => return Err(explain(code)),
            Err(_) => break,
        }
    }
    Ok(sent)
}
